import assert from "node:assert/strict";
import { HOSTILE } from "../support/shop.js";
import { button, flow, hasStatus, isMarked, labelled, row, shows } from "../support/world.js";

const awaitingApproval = (mesh) => mesh.run("order", { customer: "Contoso", card: "good", review: true }, "running");
const declined = (mesh) => mesh.run("order", { customer: "Fabrikam", card: "declined" }, "frozen");

async function resolve(page, within, decision, fields = {}) {
  await button(within, "Resolve…").click();
  await page.getByRole("radio", { name: new RegExp(`^${decision}`) }).check();
  for (const [label, text] of Object.entries(fields)) await labelled(page, label).fill(text);
  await button(page, "Resolve").click();
}

export function commands() {
  flow("freeze, resume and signal", async (page, mesh) => {
    await page.goto(`instances/${await awaitingApproval(mesh)}`);
    await isMarked(page, "approval", "active");
    await button(page, "Freeze").click();
    await hasStatus(page, "frozen");
    await button(page, "Resume").click();
    await hasStatus(page, "running");
    await button(page, "Signal…").click();
    assert.equal(await labelled(page, "Signal").inputValue(), "approve");
    await labelled(page, "Payload").fill("yes");
    await button(page, "Send").click();
    await shows(page.getByRole("dialog"), "not valid JSON");
    await labelled(page, "Payload").fill("9007199254740993");
    await button(page, "Send").click();
    await hasStatus(page, "completed");
    await page.getByRole("img", { name: /^Frozen for/ }).waitFor();
    await page.getByRole("button", { name: /^approval: receive/ }).click();
    await shows(labelled(page, "Output"), "9007199254740993");
  });

  flow("cancel only once confirmed, with or without undoing", async (page, mesh) => {
    for (const [choice, outcome] of [
      [/^Undo/, "undone"],
      [/^Leave/, "done"],
    ]) {
      const id = await awaitingApproval(mesh);
      await page.goto(`instances/${id}`);
      await isMarked(page, "approval", "active");
      await button(page, "Cancel…").click();
      await page.keyboard.press("Enter");
      await page.getByRole("dialog").waitFor({ state: "detached" });
      assert.equal((await mesh.ask("GET", `/v1/instances/${id}`)).status, "running");
      await button(page, "Cancel…").click();
      await page.getByRole("radio", { name: choice }).check();
      await button(page, "Cancel instance").click();
      await hasStatus(page, "cancelled");
      await isMarked(page, "charge", outcome);
    }
  });

  flow("retry an incident with a corrected request", async (page, mesh) => {
    const id = await declined(mesh);
    await page.goto(`instances/${id}`);
    await isMarked(page, "charge", "incident");
    await shows(page.getByRole("alert"), `The bank said ${HOSTILE}`);
    await resolve(page, page, "Retry", { "Corrected request": '{"card": "other"}', "Your name": "night shift" });
    await hasStatus(page, "completed");
    const { instance, incidents } = await mesh.ask("GET", `/v1/instances/${id}/trace`);
    assert.deepEqual([instance.output.receipt, incidents[0].resolved_by], ["R-other", "night shift"]);
  });

  flow("offer only retry and skip for an undo that has failed", async (page, mesh) => {
    const states = {
      work: { call: "shop/echo", undo: { call: "bank/charge", with: { card: "stolen" } }, next: "stop" },
      stop: { fail: { type: "gave_up" } },
    };
    await mesh.ask("POST", "/v1/services", JSON.stringify({ service: "stubborn", states }));
    await page.goto(`instances/${await mesh.run("stubborn", {}, "frozen")}`);
    await shows(page.getByRole("alert"), "Incident in the undo of work");
    await button(page, "Resolve…").click();
    assert.equal(await page.getByRole("radio").count(), 2);
    await labelled(page, "Corrected request").fill('{"card": "good"}');
    await button(page, "Resolve").click();
    await hasStatus(page, "failed");
    await isMarked(page, "work", "undone");
  });

  flow("skip, complete and fail incidents from their list", async (page, mesh) => {
    const [skipped, completed, failed] = await Promise.all([declined(mesh), declined(mesh), declined(mesh)]);
    await page.goto("incidents");
    await shows(row(page, skipped), HOSTILE);
    await resolve(page, row(page, skipped), "Skip");
    await resolve(page, row(page, completed), "Complete", { Result: '{"receipt": "by hand"}' });
    await resolve(page, row(page, failed), "Fail", { "Another fault": '{"type": "refused"}' });
    await shows(page, "No open incidents");
    assert.equal((await mesh.reaches(completed, "completed")).output.receipt, "by hand");
    assert.equal((await mesh.reaches(failed, "failed")).fault.type, "refused");
    assert.equal((await mesh.ask("GET", `/v1/instances/${skipped}/trace`)).incidents[0].resolution, "skip");
  });
}
