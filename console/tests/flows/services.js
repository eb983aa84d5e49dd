import assert from "node:assert/strict";
import { HOSTILE } from "../support/shop.js";
import { button, downloaded, flow, hasRows, labelled, link, region, row, shows, state, tab } from "../support/world.js";

export function services() {
  flow("are listed and found, with their descriptions as text", async (page) => {
    await page.goto("services");
    await shows(row(page, "survey"), HOSTILE);
    await labelled(page, "Find a service").fill("ord");
    await hasRows(page, 1);
    await link(page, "order").click();
    await page.getByRole("heading", { level: 1, name: "order" }).waitFor();
    await page.goBack();
    assert.equal(await labelled(page, "Find a service").inputValue(), "ord");
  });

  flow("show a coordinator's tables on a click, and again after a reload", async (page) => {
    await page.goto("services/order");
    await state(page, "screen").click();
    await page.reload();
    await shows(region(page, "screen"), "ready(wrapper)");
    await shows(row(region(page, "screen"), "charge"), "shop");
    const stripe = (name) =>
      state(page, name)
        .locator(".stripe")
        .evaluate((part) => getComputedStyle(part).fill);
    assert.equal(await stripe("screen"), await stripe("charge"));
    assert.notEqual(await stripe("screen"), await stripe("reserve"));
    await tab(page, "Coordinators").click();
    await shows(region(page, "wrapper"), "ready(ship)");
  });

  flow("have a chart that zooms, pans and fits", async (page) => {
    await page.goto("services/order?state=pack");
    await state(page, "pack").hover();
    const box = () => state(page, "pack").boundingBox();
    const fitted = await box();
    await page.mouse.down();
    await page.mouse.move(fitted.x + fitted.width / 2 + 80, fitted.y);
    await page.mouse.up();
    assert.ok(Math.abs((await box()).x - fitted.x - 80) < 2);
    assert.match(page.url(), /state=pack/);
    await button(page, "Zoom in").click();
    assert.ok((await box()).width > fitted.width * 1.2);
    await button(page, "Fit").click();
    assert.equal(Math.round((await box()).x), Math.round(fitted.x));
  });

  flow("open a long chart at the selected state, large enough to read", async (page, mesh) => {
    const steps = Array.from({ length: 40 }, (_, n) => [
      `step${n}`,
      { call: "shop/echo", next: n < 39 ? `step${n + 1}` : "end" },
    ]);
    await mesh.ask("POST", "/v1/services", JSON.stringify({ service: "long", states: Object.fromEntries(steps) }));
    await page.goto("services/long?state=step30");
    await page.waitForFunction(() => {
      const { x, y, width, height } = document.querySelector("[data-state=step30]")?.getBoundingClientRect() ?? {};
      return height > 30 && document.elementFromPoint(x + width / 2, y + height / 2)?.closest("[data-state=step30]");
    });
    await button(page, "Fit").click();
    assert.ok((await state(page, "step30").boundingBox()).height < 15);
  });

  flow("keep the source of each version", async (page, mesh) => {
    await mesh.deploy("approval", (source) => source.replace("a yes or a no", "a verdict"));
    await page.goto("services/approval?tab=versions");
    await shows(row(page, "v2"), "current");
    await tab(page, "Source").click();
    await shows(region(page, "Definition"), "a verdict");
    await labelled(page, "Version").selectOption("1");
    await shows(region(page, "Definition"), "a yes or a no");
  });

  flow("include policy sets, which have a source and nothing to start", async (page, mesh) => {
    await mesh.ask(
      "POST",
      "/v1/services",
      "policy_set: house\npolicies: {outage: {fault: any, rules: [{do: [skip]}]}}",
    );
    await page.goto("services");
    await link(row(page, "policy set"), "house").click();
    await shows(region(page, "Definition"), "outage");
    assert.equal(await link(page, "Start").count(), 0);
  });

  flow("get advice once a scope has often retried too much", async (page, mesh) => {
    await page.goto("services/booking?tab=advice");
    await shows(page, "No advice");
    await Promise.all([mesh.run("booking", {}), mesh.run("booking", {})]);
    await page.getByLabel("Least times seen").fill("2");
    await button(page, "Apply").click();
    await link(region(page, "Lower sequential split"), "Show the new definition").click();
    assert.match(await downloaded(page, button(page, "Download")), /service: booking[^]*retry/);
  });
}
