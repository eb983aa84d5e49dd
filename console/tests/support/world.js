// What the flows share, and the ways in which they look at a page.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { after, before, describe, it } from "node:test";
import { launchBrowser, watchedPage } from "./browser.js";
import { startShop } from "./shop.js";

export const world = {};

/** Runs groups of flows in turn, with one mesh of real nodes and one browser. Each flow makes the data that it asserts on. */
export function inOneWorld(name, groups) {
  describe(name, () => {
    before(async () => {
      Object.assign(world, await startShop());
      world.browser = await launchBrowser();
    });
    after(async () => {
      await world.browser?.close();
      await world.mesh?.stop();
    });
    for (const group of groups) describe(group.name, group);
  });
}

/**
 * A test with a fresh page. Chromium logs every refused request as an error, so a flow lists those that it causes as `expected`.
 * `on` gives a mesh other than the shared one.
 */
export function flow(name, run, { expected, on = () => world.mesh, ...options } = {}) {
  it(name, async () => {
    const mesh = on();
    const { page, problems } = await watchedPage(world.browser, mesh.url, options);
    try {
      await run(page, mesh);
      assert.equal(await page.locator("img[src=x]").count(), 0, "text became markup");
      assert.deepEqual(
        problems.filter((problem) => !expected?.test(problem)),
        [],
      );
    } catch (error) {
      console.error(page.url(), problems, await page.locator("body").innerText());
      throw error;
    } finally {
      await page.context().close();
    }
  });
}

export const button = (within, name) => within.getByRole("button", { name, exact: true });
export const link = (within, name) => within.getByRole("link", { name, exact: true });
export const region = (page, name) => page.getByRole("region", { name, exact: true });
export const labelled = (within, name) => within.getByLabel(name, { exact: true });
export const row = (within, text) => within.getByRole("row").filter({ hasText: text });
export const tab = (page, name) => page.getByRole("navigation", { name: "Views" }).getByRole("link", { name });
export const state = (page, name) => page.locator(`g.state[data-state="${name}"]`);

/** Each of these asserts by waiting, and fails if what it waits for does not come. */
export const shows = (within, text) => within.getByText(text).first().waitFor();
export const hasStatus = (page, status) =>
  page.getByRole("status", { name: "Status" }).getByText(status, { exact: true }).waitFor();
export const isMarked = (page, name, status) =>
  page.locator(`g.state[data-state="${name}"][data-status="${status}"]`).waitFor();
export const hasRows = (page, count) =>
  page.waitForFunction((wanted) => document.querySelectorAll("tbody tr").length === wanted, count);
export const hasFocus = (locator) => locator.and(locator.page().locator(":focus")).waitFor();

export async function signIn(page, token) {
  await labelled(page, "Token").fill(token);
  await page.keyboard.press("Enter");
}

export const instanceIdOf = (page) => new URL(page.url()).pathname.split("/").pop();

export async function downloaded(page, trigger) {
  const [download] = await Promise.all([page.waitForEvent("download"), trigger.click()]);
  return readFile(await download.path(), "utf8");
}

/** The list of the page's requests to the API, which grows as it makes them. */
export function requestsOf(page) {
  const requests = [];
  page.on("request", (request) => request.url().includes("/v1/") && requests.push(request));
  return requests;
}
