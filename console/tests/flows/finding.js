import assert from "node:assert/strict";
import { HOSTILE } from "../support/shop.js";
import { button, downloaded, flow, hasRows, hasStatus, labelled, link, region, row, shows } from "../support/world.js";

export function finding() {
  flow("filters by input, service, status and time, all in the address", async (page, mesh) => {
    const customer = `${HOSTILE} & Co`;
    const [good, bad] = await Promise.all([
      mesh.run("order", { customer, card: "good" }),
      mesh.run("order", { customer, card: "stolen" }, "failed"),
    ]);
    await page.goto("instances");
    await labelled(page, "Id or input field").fill(`customer=${customer}`);
    await page.keyboard.press("Enter");
    await link(page, "Remove the filter input.customer").waitFor();
    await hasRows(page, 2);
    await page.getByRole("combobox", { name: "Service" }).selectOption("order");
    await page.getByRole("combobox", { name: "Status" }).selectOption("failed");
    await page.reload();
    await hasRows(page, 1);
    await shows(row(page, bad), "stolen");
    await shows(row(page, bad), HOSTILE);

    const log = await downloaded(page, button(page, "Export XES"));
    assert.ok(log.includes(bad) && !log.includes(good));

    await labelled(page, "Started before").fill("1h");
    await button(page, "Search").click();
    await shows(page, "No instances match");
    await link(page, "Remove the filter to").click();
    await row(page, bad).waitFor();

    await labelled(page, "Id or input field").fill(good);
    await page.keyboard.press("Enter");
    await hasStatus(page, "completed");
  });

  flow("pages through many", async (page, mesh) => {
    await Promise.all(Array.from({ length: 53 }, () => mesh.run("bulk", { items: [], batch: 7 })));
    await page.goto("instances?input.batch=7");
    await hasRows(page, 50);
    const first = await page.locator("a.id").allTextContents();
    await link(page, "Older").click();
    await hasRows(page, 3);
    assert.equal(new Set([...first, ...(await page.locator("a.id").allTextContents())]).size, 53);
    await link(page, "Newest").click();
    await hasRows(page, 50);
  });

  flow("has the latest on the overview", async (page, mesh) => {
    const id = await mesh.run("bulk", { items: [1] });
    await page.goto("");
    await link(region(page, "Latest instances"), id).waitFor();
    await shows(page.getByRole("link", { name: "Nodes up" }), "6 of 6");
    await page.getByRole("img", { name: /^Instances started/ }).waitFor();
  });
}
