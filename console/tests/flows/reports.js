import assert from "node:assert/strict";
import { HOSTILE } from "../support/shop.js";
import { button, downloaded, flow, hasRows, labelled, link, region, requestsOf, row, shows } from "../support/world.js";

export function reports() {
  flow("each have a chart and a table", async (page, mesh) => {
    const [id] = await Promise.all([
      mesh.run("order", { customer: "A", card: "good" }),
      mesh.run("order", { customer: "B", card: "stolen" }, "failed"),
    ]);
    await mesh.ask("POST", "/v1/services", "service: outer\nstates: {inner: {call: shop/approval}}");
    const outer = await mesh.run("outer", {}, "running");
    const inner = await mesh.childOf(outer);
    await mesh.ask("POST", `/v1/instances/${inner}/freeze`);
    await mesh.reaches(inner, "frozen");
    await mesh.ask("POST", `/v1/instances/${inner}/resume`);
    await mesh.ask("POST", `/v1/instances/${inner}/signals/answer`);
    await mesh.reaches(outer, "completed");

    const needed = { instance: id, pattern: "running, frozen" };
    await page.goto("reports");
    for (const { title, parameters } of (await mesh.ask("GET", "/v1/reports")).reports) {
      await link(page, title).click();
      for (const { name } of parameters.filter((parameter) => parameter.required)) {
        await shows(page, `This report needs its ${name}`);
        await region(page, title).locator(`[name=${name}]`).fill(needed[name]);
        await button(page, "Run report").click();
      }
      await region(page, "Table").locator("tbody tr").first().waitFor();
      assert.ok(await page.locator(".bar-track span, .column span").count(), `${title} has no chart`);
      assert.doesNotMatch(await page.getByRole("main").innerText(), /NaN|undefined|\bnull\b/, title);
    }
  });

  flow(
    "keep their parameters in the address, and show a refusal",
    async (page, mesh) => {
      await mesh.run("packing", {});
      await page.goto("reports/slowest");
      await page.getByRole("combobox", { name: "By" }).selectOption("provider");
      await page.getByRole("combobox", { name: "Service" }).selectOption("packing");
      await button(page, "Run report").click();
      await page.reload();
      await hasRows(page, 1);
      await page.getByRole("cell", { name: "warehouse", exact: true }).waitFor();
      await labelled(page, "From").fill("soon");
      await button(page, "Run report").click();
      await shows(page.getByRole("alert"), "refused");
    },
    { expected: /status of 400/ },
  );

  flow(
    "come from SQL too, which a link never runs",
    async (page) => {
      const sql = `select 9223372036854775807 as huge, '${HOSTILE}' as text`;
      const requests = requestsOf(page);
      await page.goto(`sql?${new URLSearchParams({ sql })}`);
      await region(page, "Tables").getByText("bids").click();
      await shows(region(page, "Tables"), "round, price, valid");
      assert.equal(await labelled(page, "Query").inputValue(), sql);
      assert.ok(!requests.some((request) => request.postData()?.includes("huge")));

      await labelled(page, "Query").press("Control+Enter");
      await shows(row(page, "9223372036854775807"), HOSTILE);
      assert.match(await downloaded(page, button(page, "Download CSV")), /^"huge","text"\r?\n9223372036854775807,/);

      await labelled(page, "Query").fill("selec 1");
      await button(page, "Run").click();
      await shows(page.getByRole("alert"), "syntax error");
    },
    { expected: /status of 400/ },
  );

  flow("have SQL examples that all run", async (page) => {
    await page.goto("sql");
    await button(page, "The latest instances").waitFor();
    for (const example of await region(page, "Examples").getByRole("button").all()) {
      await example.click();
      const sql = await labelled(page, "Query").inputValue();
      const answered = page.waitForResponse((response) => response.request().postData() === JSON.stringify({ sql }));
      await page.keyboard.press("Control+Enter");
      assert.equal((await answered).status(), 200, sql);
      await region(page, "Result").waitFor();
    }
  });
}
