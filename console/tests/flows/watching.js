import assert from "node:assert/strict";
import { HOSTILE } from "../support/shop.js";
import {
  button,
  flow,
  hasFocus,
  hasRows,
  hasStatus,
  isMarked,
  labelled,
  region,
  requestsOf,
  row,
  shows,
  state,
  tab,
  world,
} from "../support/world.js";

const polled = (page) => page.waitForResponse(/\/trace$/);

export function watching() {
  flow("follows an instance on its chart", async (page, mesh) => {
    const id = await mesh.run("order", { customer: "Live", card: "slow" }, "running");
    await page.goto(`instances/${id}`);
    await isMarked(page, "reserve", "done");
    await isMarked(page, "charge", "active");
    await shows(region(page, "Right now"), "calling");
    assert.equal(await state(page, "ship").getAttribute("data-status"), "");
    await world.till.letThrough("good");
    await hasStatus(page, "completed");
    await isMarked(page, "ship", "done");
  });

  flow("shows retries, the critical path, notifications, bids and nested instances", async (page, mesh) => {
    const id = await mesh.run("order", { customer: "Retried", card: "busy" });
    await page.goto(`instances/${id}`);
    await button(page, "charge, done, 3 visits").waitFor();
    assert.equal(
      await page
        .getByRole("group", { name: "bank" })
        .getByRole("button", { name: /^charge: retry/ })
        .count(),
      2,
    );
    await page.getByRole("button", { name: /^charge: call bank\/charge, failed/ }).click();
    await labelled(page, "Critical path").check();
    await page.reload();
    await shows(labelled(region(page, "Execution"), "Fault"), '"busy"');
    await page.locator(".critical[aria-label^=ship]").waitFor();

    await state(page, "ship").click();
    await shows(labelled(region(page, "ship"), "Output"), '"rail"');
    await tab(page, "Notifications").click();
    await page.getByRole("listitem", { name: "wrapper on shop to reserve on warehouse" }).waitFor();
    await tab(page, "Bids").click();
    await shows(row(page, "rail/haul"), "chosen");
    await shows(row(page, "road/haul"), "round 1 700");
    await tab(page, "Nested").click();
    await row(page, "shop/packing").getByRole("link").click();
    await button(page, "box, done, 2 visits").waitFor();
    await page.getByRole("link", { name: id }).waitFor();
  });

  flow("shows what failed and what was undone", async (page, mesh) => {
    const id = await mesh.run("order", { customer: HOSTILE, card: "slow" }, "running");
    await page.goto(`instances/${id}`);
    await isMarked(page, "reserve", "done");
    await world.till.letThrough("stolen");
    await shows(page.getByRole("alert"), `Reported by ${HOSTILE}`);
    await isMarked(page, "charge", "failed");
    await isMarked(page, "reserve", "undone");
    await page.getByRole("button", { name: /^reserve: undo warehouse\/release/ }).waitFor();
  });

  flow(
    "keeps focus, scroll, selection and typed text through a refresh",
    async (page, mesh) => {
      const id = await mesh.run("order", { customer: "Patient", card: "good", review: true }, "running");
      await page.goto(`instances/${id}?tab=data`);
      await isMarked(page, "approval", "active");
      await tab(page, "Input and output").focus();
      await page.getByText('"Patient"').evaluate((text) => [getSelection().selectAllChildren(text), scrollTo(0, 90)]);
      await polled(page);
      await polled(page);
      assert.deepEqual(await page.evaluate(() => [String(getSelection()), scrollY]), ['"Patient"', 90]);
      await hasFocus(tab(page, "Input and output"));

      await button(page, "Signal…").click();
      await labelled(page, "Payload").fill('{"half');
      await polled(page);
      await polled(page);
      await hasFocus(labelled(page, "Payload"));
      assert.equal(await labelled(page, "Payload").inputValue(), '{"half');
    },
    { viewport: { width: 1440, height: 500 } },
  );

  flow("stops asking while the tab is hidden, and once the instance has ended", async (page, mesh) => {
    const id = await mesh.run("approval", {}, "running");
    const setHidden = (hidden) =>
      page.evaluate((value) => {
        Object.defineProperty(document, "hidden", { value, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
      }, hidden);
    // With the page's clock in hand, a minute without requests takes no time.
    await page.clock.install();
    await page.addInitScript(() => {
      const send = fetch;
      window.asked = 0;
      window.fetch = (path, options) => {
        if (/\/instances\/\w+$/.test(path)) window.asked++;
        return send(path, options);
      };
    });
    const askedInAMinute = async () => {
      await page.evaluate(() => (window.asked = 0));
      await page.clock.runFor(60_000);
      return page.evaluate(() => window.asked);
    };
    await page.goto(`instances/${id}`);
    await isMarked(page, "decide", "active");
    await setHidden(true);
    assert.equal(await askedInAMinute(), 0);

    await mesh.ask("POST", `/v1/instances/${id}/signals/answer`, "true");
    await mesh.reaches(id, "completed");
    await setHidden(false);
    await hasStatus(page, "completed");
    assert.equal(await askedInAMinute(), 0);
  });

  flow("stays usable with 10,000 executions, and says what it leaves out", async (page, mesh) => {
    const id = await mesh.run("bulk", { items: Array.from({ length: 10_000 }, (_, index) => index) });
    const requests = requestsOf(page);
    await page.goto(`instances/${id}`);
    await shows(page, "The first 400 of 10,000 executions");
    await button(page, "copy, done, 10000 visits").waitFor();
    assert.ok((await page.locator("*").count()) < 3000);
    await tab(page, "Executions").click();
    await hasRows(page, 100);
    await page.getByRole("link", { name: "Later" }).click();
    await shows(page, "101 to 200 of 10,000");
    assert.equal(requests.filter((request) => request.url().endsWith("/trace")).length, 1);
  });
}
