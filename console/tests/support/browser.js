// Chromium, with pages that fail their test on any error or violation of the content security policy.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

const FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
];
const TYPES = { html: "text/html", js: "text/javascript", css: "text/css", svg: "image/svg+xml" };

export function launchBrowser() {
  const onPath = process.env.PATH.split(delimiter).flatMap((folder) =>
    ["chromium", "chromium-browser"].map((name) => join(folder, name)),
  );
  const executablePath = process.env.CHROMIUM ?? onPath.find(existsSync);
  assert.ok(executablePath, "put chromium on PATH, or name it in CHROMIUM");
  return chromium.launch({ executablePath, args: FLAGS });
}

/** Serves the console from a folder in place of the binary's copy, under the node's own policy. */
export async function serveAssets(context, url, folder) {
  const policy = (await fetch(`${url}/console/`)).headers.get("content-security-policy");
  await context.route(`${url}/console/**`, (route) => {
    const name = /^\/console\/assets\/(.+)/.exec(new URL(route.request().url()).pathname)?.[1] ?? "index.html";
    const contentType = `${TYPES[name.split(".").pop()]}; charset=utf-8`;
    return route.fulfill({
      body: readFileSync(join(folder, name)),
      contentType,
      headers: { "content-security-policy": policy },
    });
  });
}

/** A page in a profile of its own, and the list of all that goes wrong in it. */
export async function watchedPage(browser, url, options = {}) {
  const context = await browser.newContext({
    baseURL: `${url}/console/`,
    viewport: { width: 1440, height: 900 },
    ...options,
  });
  context.setDefaultTimeout(20_000);
  if (process.env.SELFSERV_CONSOLE_ASSETS) await serveAssets(context, url, process.env.SELFSERV_CONSOLE_ASSETS);
  await context.addInitScript(() =>
    addEventListener("securitypolicyviolation", (event) => console.error(`violates ${event.violatedDirective}`)),
  );
  const page = await context.newPage();
  const problems = [];
  page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
  page.on("pageerror", (error) => problems.push(error.stack));
  page.on("dialog", (dialog) => {
    problems.push(`a script opened ${dialog.type()}`);
    return dialog.dismiss();
  });
  return { page, problems };
}
