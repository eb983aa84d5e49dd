import assert from "node:assert/strict";
import { after, before } from "node:test";
import { Mesh, until } from "../support/mesh.js";
import { HOSTILE } from "../support/shop.js";
import {
  button,
  flow,
  hasFocus,
  hasRows,
  hasStatus,
  isMarked,
  labelled,
  link,
  region,
  row,
  shows,
  signIn,
  state,
} from "../support/world.js";

const tokenOf = (name) => `${name}-token-for-the-tests`;
const queue = (page, name) => page.getByRole("navigation", { name: "Queues" }).getByRole("link", { name });
const sections = (page) => page.getByRole("navigation", { name: "Sections" }).getByRole("link");
const dialog = (page) => page.getByRole("dialog");
const workAs = (page, person) => labelled(page, "Work as").selectOption(person);
const isOnList = (page) => page.getByRole("heading", { name: "Work", exact: true }).waitFor();

/** Starts an instance, and gives it with its first work item. */
async function open(mesh, service, input) {
  const instance = await mesh.run(service, input, "running");
  const list = `work?instance=${instance}`;
  const item = await until("an item", async () => (await mesh.ask("GET", `/v1/${list}`)).items[0]?.id);
  const act = (person, action, body = {}) =>
    mesh.ask("POST", `/v1/work/${item}/${action}?as=${person}`, JSON.stringify(body));
  return { instance, act, list, address: `work/${encodeURIComponent(item)}` };
}

async function visitAs(page, address, person) {
  await page.goto(address);
  await workAs(page, person);
}

export function work() {
  let office;
  let guarded;
  const on = () => office;
  const loan = (customer) => open(office, "loan", { customer, amount: 500 });
  before(async () => {
    office = await Mesh.start("office-mesh");
    guarded = await Mesh.start("guarded-office-mesh", { token: tokenOf("admin") });
    for (const name of ["loan", "errand", "choice"]) await office.deploy(name);
    await guarded.deploy("loan");
  });
  after(() => Promise.all([office?.stop(), guarded?.stop()]));

  flow(
    "takes an item from offer to completion, with each person signed in as themselves",
    async (page) => {
      const become = async (name) => {
        await button(page, "Sign out").click();
        await signIn(page, tokenOf(name));
      };
      await page.goto("mesh");
      await signIn(page, tokenOf("ann"));
      await shows(page, "Nothing to do");
      assert.deepEqual(await sections(page).allInnerTexts(), ["Work"]);
      assert.equal(await labelled(page, "Work as").count(), 0);
      await page.keyboard.type("gs");
      await page.getByRole("link", { name: "selfserv" }).click();
      assert.equal(new URL(page.url()).pathname, "/console/work");

      const { instance } = await open(guarded, "loan", { customer: HOSTILE, amount: 500 });
      await shows(row(page, `Assess ${HOSTILE}`), "you, Cy Oh");
      await button(page, "Claim").click();
      await shows(row(page, "Assess"), "allocated");
      await become("cy");
      await shows(page, "Nothing to do");
      await become("bob");
      await queue(page, "Team").click();
      await shows(row(page, "Assess"), "Ann Lee");
      await queue(page, "Mine").click();

      await become("ann");
      await button(page, "Start").click();
      await hasStatus(page, "started");
      await shows(region(page, "Details"), `Ignore ${HOSTILE}`);
      assert.equal(await labelled(page, "amount").inputValue(), "500");
      await labelled(page, "note").fill(HOSTILE);
      await labelled(page, "Approve").check();
      await button(page, "Complete").click();
      await shows(page, "Nothing to do");

      await become("bob");
      await button(row(page, "Sign for"), "Start").click();
      await shows(region(page, "Details"), "approve");
      await button(page, "Complete").click();
      await isOnList(page);
      const { output } = await guarded.reaches(instance, "completed");
      assert.deepEqual(output.verdict, { amount: 500, note: HOSTILE, decision: "approve" });
    },
    { on: () => guarded },
  );

  flow(
    "shows the section to an operator, and not to a reader",
    async (page) => {
      await page.goto("work");
      await signIn(page, "auditor-token-for-tests");
      await shows(page, "needs the role “work” or “operate”");
      assert.equal(await sections(page).filter({ hasText: "Work" }).count(), 0);
      await button(page, "Sign out").click();
      await signIn(page, tokenOf("admin"));
      await queue(page, "Unoffered").waitFor();
      assert.equal(await queue(page, "Mine").count(), 0);
    },
    { on: () => guarded },
  );

  flow("has no such section on a node without people", async (page) => {
    await page.goto("work");
    await shows(page, "No people");
    assert.equal(await sections(page).filter({ hasText: "Work" }).count(), 0);
  });

  flow(
    "keeps a half-filled form through refreshes, a look at the list, and a saved draft",
    async (page) => {
      const { instance, address } = await loan("Halfway");
      await visitAs(page, address, "ann");
      assert.ok(await labelled(page, "note").isDisabled());
      await button(page, "Start").click();
      await hasFocus(labelled(page, "amount"));
      await labelled(page, "note").fill("So far");
      await office.ask("POST", `/v1/instances/${instance}/freeze`);
      await hasStatus(page, "frozen");
      await office.ask("POST", `/v1/instances/${instance}/resume`);
      await page.getByText("Its instance is frozen").waitFor({ state: "detached" });
      assert.equal(await labelled(page, "note").inputValue(), "So far");

      await labelled(page, "Breadcrumbs").getByRole("link").click();
      await link(row(page, "Halfway"), "Continue").click();
      await shows(page, "Not saved");
      await labelled(page, "amount").fill("");
      await button(page, "Save draft").click();
      await shows(region(page, "Answer"), "Draft saved");
      await page.reload();
      assert.equal(await labelled(page, "note").inputValue(), "So far");
      assert.equal(await labelled(page, "amount").inputValue(), "");

      await labelled(page, "note").fill("Further");
      await button(page, "Suspend").click();
      await hasStatus(page, "suspended");
      await page.reload();
      await button(page, "Resume").click();
      await hasStatus(page, "started");
      assert.equal(await labelled(page, "note").inputValue(), "Further");
      await shows(region(page, "History"), "Suspended by Ann Lee");
    },
    { on },
  );

  flow(
    "says what is wrong with an answer",
    async (page) => {
      const { address, act } = await loan("Careless");
      await act("ann", "start");
      await visitAs(page, address, "ann");
      await button(page, "Complete").click();
      await shows(page.getByRole("alert"), "note is required");
      await hasFocus(labelled(page, "note"));
      await page.keyboard.type("Fine\n");
      await shows(page.getByRole("alert"), "Choose a decision");
      await labelled(page, "Reject").check();
      await labelled(page, "amount").fill("9001");
      await button(page, "Complete").click();
      await shows(page.getByRole("alert"), "amount");
      assert.equal(await labelled(page, "note").inputValue(), "Fine");
    },
    { on, expected: /status of 400/ },
  );

  flow(
    "passes an item from hand to hand",
    async (page) => {
      const { address, list, act } = await loan("Passed on");
      await act("ann", "claim");
      await visitAs(page, address, "ann");
      await button(page, "Release").click();
      await button(row(page, "Passed on"), "Claim").click();
      await shows(row(page, "Passed on"), "allocated");
      await link(page, "Assess Passed on").click();
      await button(page, "Delegate…").click();
      await labelled(page, "To").selectOption("cy");
      await button(dialog(page), "Delegate").click();
      await isOnList(page);

      await visitAs(page, list, "cy");
      await button(page, "Start").click();
      await labelled(page, "note").fill("From Cy");
      await button(page, "Reallocate…").click();
      await labelled(page, "To").selectOption("ann");
      await button(dialog(page), "Reallocate").click();
      await shows(page, "Nothing here for this instance");
      await workAs(page, "ann");
      await link(page, "Assess Passed on").click();
      assert.equal(await labelled(page, "note").inputValue(), "From Cy");
      await shows(region(page, "History"), `Reallocated to Ann Lee by Cy ${HOSTILE}`);
    },
    { on },
  );

  flow(
    "withdraws the alternatives of an item that is started",
    async (page) => {
      const { list } = await open(office, "choice", {});
      await visitAs(page, list, "ann");
      await hasRows(page, 2);
      await link(page, "Phone").click();
      await button(page, "Start").click();
      await hasStatus(page, "started");
      await button(page, "Reallocate…").click();
      await shows(dialog(page), "What is filled in is dropped");
      await labelled(page, "To").selectOption("cy");
      await button(dialog(page), "Reallocate").click();
      await isOnList(page);
      await visitAs(page, list, "cy");
      await link(row(page, "Phone"), "Continue").waitFor();
      await hasRows(page, 1);
    },
    { on },
  );

  flow(
    "says so when someone else is first, or the item is withdrawn",
    async (page) => {
      const contested = await loan("Contested");
      await visitAs(page, contested.list, "ann");
      await page.route("**/claim?*", (route) => contested.act("cy", "claim").then(() => route.continue()));
      await button(page, "Claim").click();
      await page.locator(".toast.bad").waitFor();
      await shows(page, "Nothing here for this instance");

      const { instance, address, act } = await loan("Withdrawn");
      await act("ann", "start");
      await page.goto(address);
      await labelled(page, "note").fill("Too late");
      await office.ask("POST", `/v1/instances/${instance}/cancel`);
      await hasStatus(page, "withdrawn");
      assert.equal(await button(page, "Complete").count(), 0);
      assert.equal(await labelled(page, "note").inputValue(), "Too late");

      await page.goto("work/no-such-item");
      await shows(page, "not on your list");
    },
    { on, expected: /status of (403|404|409)/ },
  );

  flow(
    "lets an administrator offer and allocate, and the holder skip or fail",
    async (page) => {
      const skipped = await open(office, "errand", { title: "Water the plants" });
      const failed = await open(office, "errand", { title: "Find the key" });
      await page.goto("");
      await sections(page).filter({ hasText: "Work2" }).click();
      await queue(page, "Unoffered").click();
      await button(row(page, "Find the key"), "Offer…").click();
      await dialog(page).getByLabel("Ann Lee").check();
      await dialog(page).getByLabel("Bob Ray").check();
      await button(dialog(page), "Offer").click();
      await button(row(page, "Water the plants"), "Allocate…").click();
      await labelled(page, "To").selectOption("ann");
      await button(dialog(page), "Allocate").click();
      await shows(page, "Nothing waits to be offered");

      await workAs(page, "ann");
      await link(page, "Water the plants").click();
      await button(page, "Skip…").click();
      await button(dialog(page), "Skip").click();
      await office.reaches(skipped.instance, "completed");
      await shows(row(page, "Find the key"), "you, Bob Ray");
      await button(row(page, "Find the key"), "Start").click();
      await button(page, "Fail…").click();
      await labelled(page, "Reason").fill("It is lost");
      await button(dialog(page), "Fail").click();
      assert.match((await office.reaches(failed.instance, "failed")).fault.message, /It is lost/);
    },
    { on },
  );

  flow(
    "piles and chains, and ends both",
    async (page) => {
      for (const [action, end] of [
        ["Pile", "Unpile"],
        ["Chain", "Unchain"],
      ]) {
        const { list, act } = await loan(action);
        await act("ann", "start");
        await act("ann", "complete", { form: { note: "Fine" }, decision: "approve" });
        await visitAs(page, list, "bob");
        await link(page, `Sign for ${action}`).click();
        await button(page, action).click();
        await shows(region(page, "History"), `${action.replace(/e?$/, "ed")} by Bob Ray`);
        await page.goBack();
        await button(region(page, "Piles and chains"), end).click();
        await region(page, "Piles and chains").waitFor({ state: "detached" });
      }
    },
    { on },
  );

  flow(
    "orders and pages a list",
    async (page) => {
      for (const customer of ["Older", "Newer", "Newest"]) await loan(customer);
      await page.goto("work?limit=2");
      await labelled(page, "Order").selectOption("newest");
      await shows(page.locator("tbody tr").first(), "Assess Newest");
      await hasRows(page, 2);
      await link(page, "Next").click();
      await shows(page.locator("tbody tr").first(), "Assess Older");
    },
    { on },
  );

  flow(
    "shows a human state in its instance",
    async (page) => {
      const { instance, act } = await loan("Watched");
      await page.goto(`instances/${instance}`);
      await isMarked(page, "assess", "active");
      await act("ann", "start");
      await act("ann", "complete", { form: { note: "Sound" }, decision: "approve" });
      await isMarked(page, "assess", "done");
      await state(page, "assess").click();
      await shows(labelled(region(page, "assess"), "Answer"), "Sound");
      await link(page, "Work items").click();
      await link(page, "Sign for Watched").waitFor();
      await hasRows(page, 1);
    },
    { on },
  );

  flow(
    "shows nested data, and fits a narrow screen",
    async (page) => {
      const { list } = await open(office, "loan", {
        customer: "W".repeat(80),
        address: { city: "Oslo" },
        debts: [{ to: HOSTILE, owed: 12 }],
      });
      const width = () => page.evaluate(() => document.documentElement.scrollWidth);
      await visitAs(page, list, "cy");
      const { x, width: across } = await button(page, "Start").boundingBox();
      assert.ok(x + across <= 380 && (await width()) === 380);
      await button(page, "Start").click();
      await shows(row(region(page, "Details"), HOSTILE), "12");
      await shows(region(page, "Details"), "Oslo");
      assert.equal(await width(), 380);
    },
    { on, viewport: { width: 380, height: 800 } },
  );
}
