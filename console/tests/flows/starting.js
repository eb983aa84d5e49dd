import assert from "node:assert/strict";
import { HOSTILE } from "../support/shop.js";
import { button, flow, hasFocus, hasStatus, instanceIdOf, labelled, requestsOf, shows, tab } from "../support/world.js";

const HUGE = "9223372036854775807";

export function starting() {
  flow("builds the input from every kind of field, and keeps every digit", async (page, mesh) => {
    await page.goto("services/survey/start");
    await labelled(page, "name").fill(HOSTILE);
    await labelled(page, "account").fill(HUGE);
    await labelled(page, "weight").fill("2.5");
    await labelled(page, "urgent").selectOption("false");
    await labelled(page, "address.city").fill("Oslo");
    for (const sku of ["gone", "kept"]) {
      await button(page, "Add to lines").click();
      await page.getByLabel(/sku$/).last().fill(sku);
    }
    await button(page, "Remove lines.1").click();
    await labelled(page, "extra").fill(`[-${HUGE}]`);
    await button(page, "Start instance").click();
    await hasStatus(page, "completed");

    const text = await mesh.text("GET", `/v1/instances/${instanceIdOf(page)}`);
    assert.deepEqual(JSON.parse(text.replace(/-?\d{19}/g, '"$&"')).output, {
      name: HOSTILE,
      account: HUGE,
      weight: 2.5,
      urgent: false,
      size: "large",
      address: { city: "Oslo" },
      lines: [{ sku: "kept", count: 1 }],
      extra: [`-${HUGE}`],
    });
    assert.ok((await page.locator(".chart").textContent()).includes(HOSTILE));
    await tab(page, "Input and output").click();
    await shows(labelled(page, "Output"), `"account": ${HUGE}`);
    await shows(labelled(page, "Input"), HOSTILE);
  });

  flow("has a line for a field of several types, and as many items as a list needs", async (page, mesh) => {
    await mesh.deploy("tally");
    await page.goto("services/tally/start");
    await labelled(page, "codes.1").fill("12");
    await labelled(page, "codes.2").fill("007");
    await labelled(page, "limit").fill("none");
    await labelled(page, "remark").fill("Two\nlines");
    await button(page, "Start instance").click();
    await shows(page.getByRole("alert"), "limit must be a number, or true or false");
    await labelled(page, "limit").fill("false");
    await button(page, "JSON").click();
    const json = labelled(page, "Input as JSON");
    assert.deepEqual(JSON.parse(await json.inputValue()), { codes: [12, "007"], limit: false, remark: "Two\nlines" });
    await json.fill('{"codes": ["12"]}');
    await button(page, "Form").click();
    await labelled(page, "codes.2").fill("A-1");
    await button(page, "Start instance").click();
    await hasStatus(page, "completed");
    assert.deepEqual((await mesh.reaches(instanceIdOf(page), "completed")).output, { codes: ["12", "A-1"] });
  });

  flow("carries the input between the form and JSON", async (page) => {
    await page.goto("services/survey/start");
    await button(page, "Use the example").click();
    await button(page, "JSON").click();
    const json = labelled(page, "Input as JSON");
    assert.deepEqual(JSON.parse(await json.inputValue()).lines, [{ sku: "A-1", count: 2 }]);
    await json.fill("{");
    await button(page, "Form").click();
    await shows(page.getByRole("alert"), "not valid JSON");
    await json.fill(`{"account": ${HUGE}, "unlisted": true, "weight": "heavy"}`);
    await button(page, "Form").click();
    assert.equal(await labelled(page, "account").inputValue(), HUGE);
    await button(page, "JSON").click();
    assert.match(await json.inputValue(), new RegExp(`${HUGE}[^]*"heavy"[^]*"unlisted": true`));
  });

  flow(
    "says what is wrong with an input",
    async (page) => {
      await page.goto("services/survey/start");
      await button(page, "Start instance").click();
      await shows(page.getByRole("alert"), "name is required");
      await hasFocus(labelled(page, "name"));
      await button(page, "Use the example").click();
      await labelled(page, "account").fill("1.5");
      await button(page, "Start instance").click();
      await shows(page.getByRole("alert"), "account must be a whole number");
      await labelled(page, "account").fill("");
      await labelled(page, "weight").fill("-1");
      await button(page, "Start instance").click();
      await shows(page.getByRole("alert"), "weight");
    },
    { expected: /status of 422/ },
  );

  flow("starts one instance on a double click, from JSON when there is no schema", async (page, mesh) => {
    await page.goto("services/bulk/start");
    await labelled(page, "Input as JSON").fill('{"items": [], "mark": "twice"}');
    const requests = requestsOf(page);
    await button(page, "Start instance").evaluate((start) => [start.click(), start.click()]);
    await hasStatus(page, "completed");
    const starts = requests.filter((request) => request.method() === "POST");
    assert.equal(starts.length, 2);
    await Promise.all(starts.map((request) => request.response()));
    assert.equal((await mesh.ask("GET", "/v1/instances?input.mark=twice")).instances.length, 1);
  });
}
