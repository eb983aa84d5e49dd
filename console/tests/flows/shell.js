import assert from "node:assert/strict";
import { HOSTILE } from "../support/shop.js";
import { button, flow, hasFocus, hasStatus, labelled, link, region, shows, state } from "../support/world.js";

/** Presses Tab until `target` has the focus. */
async function tabTo(page, target) {
  await target.waitFor();
  for (let presses = 0; presses < 40; presses++) {
    if (await target.evaluate((element) => element === document.activeElement)) return;
    await page.keyboard.press("Tab");
  }
  assert.fail("the keyboard does not reach it");
}

const isDark = (locator, property) =>
  locator.evaluate((element, name) => Number(/\d+/.exec(getComputedStyle(element)[name])[0]) < 80, property);

export function shell() {
  flow("works with the keyboard alone", async (page) => {
    const { keyboard } = page;
    await page.goto("");
    await link(page, "Services").waitFor();
    await keyboard.press("Tab");
    await hasFocus(link(page, "Skip to content"));
    await keyboard.press("Enter");
    await hasFocus(page.getByRole("main"));
    await keyboard.press("?");
    await page.getByRole("dialog", { name: "Keyboard shortcuts" }).waitFor();
    await keyboard.press("Escape");

    await keyboard.type("gs/order");
    await tabTo(page, link(page, "order"));
    await keyboard.press("Enter");
    await tabTo(page, state(page, "reserve"));
    await keyboard.press("Enter");
    await shows(region(page, "reserve"), "Postprocessing");
    await keyboard.press("Escape");
    await region(page, "Who runs what").waitFor();

    await tabTo(page, link(page, "Start"));
    await keyboard.press("Enter");
    await tabTo(page, labelled(page, "customer"));
    await keyboard.type("Keys");
    await keyboard.press("Tab");
    await keyboard.type("good");
    await keyboard.press("Tab");
    await keyboard.press("Enter");
    await hasStatus(page, "completed");
  });

  flow(
    "follows the system's theme until it is switched",
    async (page) => {
      const look = async () => [
        await isDark(page.locator("body"), "backgroundColor"),
        await isDark(state(page, "pack").locator(".box"), "fill"),
      ];
      await page.goto("services/order");
      assert.deepEqual(await look(), [true, true]);
      await button(page, "Light theme").click();
      await page.reload();
      assert.deepEqual(await look(), [false, false]);
      await button(page, "System theme").click();
      assert.deepEqual(await look(), [true, true]);
    },
    { colorScheme: "dark" },
  );

  flow(
    "fits a narrow screen",
    async (page, mesh) => {
      const id = await mesh.run("order", { customer: "Phone", card: "good" });
      const pages = {
        "": "table",
        instances: "table",
        [`instances/${id}`]: ".timeline",
        "services/order": ".chart",
        "services/survey/start": "fieldset",
        mesh: "table",
        communities: "table",
        "reports/variants": "table",
        sql: ".schema",
      };
      for (const [path, content] of Object.entries(pages)) {
        await page.goto(path);
        await page.locator(content).first().waitFor();
        assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 380, path);
      }
    },
    { viewport: { width: 380, height: 800 } },
  );

  flow(
    "says what it cannot find",
    async (page) => {
      await page.goto("no/such/page");
      await shows(page, "Page not found");
      for (const section of ["instances", "services", "reports"]) {
        await page.goto(`${section}/${encodeURIComponent(HOSTILE)}`);
        await page.getByRole("heading", { name: "Not found" }).waitFor();
      }
    },
    { expected: /status of 404/ },
  );
}
