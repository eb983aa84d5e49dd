import { HOSTILE } from "../support/shop.js";
import { flow, isMarked, link, region, row, shows, tab } from "../support/world.js";

const rowOf = (page, node) => page.getByRole("row", { name: new RegExp(`^${node}`) });

export function meshes() {
  flow("list what is offered, and a community's members and bids", async (page, mesh) => {
    const id = await mesh.run("order", { customer: "Bidder", card: "good" });
    await page.goto("mesh?tab=offers");
    await shows(row(page, "shop/echo"), HOSTILE);
    await link(page, "shop/carriers").click();
    const member = row(region(page, "shop/carriers"), "rail/haul");
    await shows(member, "active");
    await shows(member, "input.km >= 200");
    const winner = row(region(page, "Recent bids and choices"), id);
    await shows(winner, "chosen");
    await shows(winner, "rail/haul");
  });

  flow("name a node that has been killed, and what waits for it", async (page, mesh) => {
    const id = await mesh.run("pickup", {}, "running");
    await page.goto(`instances/${id}`);
    await isMarked(page, "collect", "active");
    await mesh.kill("courier");
    try {
      await shows(page, "courier did not answer");
      await mesh.run("pickup", {}, "running");
      await link(page, "Mesh").click();
      await shows(rowOf(page, "courier"), /^down$/);
      await shows(rowOf(page, "shop"), "not to courier");
      await tab(page, "Links").click();
      await shows(rowOf(page, "shop"), /B waiting/);
      await tab(page, "Nodes").click();
    } finally {
      await mesh.launch("courier");
      await mesh.allUp();
    }
    await shows(rowOf(page, "courier"), /^up$/);
  });
}
