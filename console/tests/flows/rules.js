import assert from "node:assert/strict";
import { before } from "node:test";
import { HOSTILE } from "../support/shop.js";
import {
  button,
  flow,
  hasStatus,
  isMarked,
  labelled,
  link,
  region,
  row,
  shows,
  state,
  tab,
  world,
} from "../support/world.js";

export function rules() {
  before(async () => {
    for (const name of ["triage-rules", "triage"]) await world.mesh.deploy(name);
  });

  flow("shows a rule set's source, and does not offer to start it", async (page) => {
    await page.goto("services");
    await shows(row(page, "triage_rules"), "rule set");
    assert.equal(await link(row(page, "triage_rules"), "Start").count(), 0);
    await link(page, "triage_rules").click();
    await shows(page, "input.fever");
    assert.equal(await tab(page, "Chart").count(), 0);
  });

  flow("shows which rules a tree tried", async (page, mesh) => {
    await page.goto(`instances/${await mesh.run("triage", { fever: true, name: "Al" }, "running")}`);
    await isMarked(page, "treat", "done");
    await state(page, "treat").click();
    await shows(region(page, "treat"), "call shop/bulk");
    await region(page, "treat").getByText("selection tree").click();
    const tried = labelled(page, "Rules tried");
    await shows(tried, "Rule 1 of triage_rules v1 fired on selection.");
    await shows(row(tried, "input.fever"), "fired");
    await shows(row(tried, HOSTILE), "does not hold");
    await shows(labelled(page, "Case"), '"name": "Al"');
  });

  flow("dismisses a trigger for which there is no rule", async (page, mesh) => {
    const id = await mesh.run("triage", { fever: false }, "running");
    await page.goto(`instances/${id}`);
    await isMarked(page, "discharge", "active");
    await mesh.ask("POST", `/v1/instances/${id}/exceptions`, '{"trigger": "flood"}');
    await hasStatus(page, "frozen");
    await button(page, "Resolve…").click();
    await page.getByLabel("Dismiss a trigger").check();
    await button(page, "Resolve").click();
    await hasStatus(page, "running");
  });
}
