import assert from "node:assert/strict";
import { after, before } from "node:test";
import { Mesh } from "../support/mesh.js";
import { button, flow, hasStatus, labelled, link, requestsOf, shows, signIn } from "../support/world.js";

const [ADMIN, AUDITOR, WEBSITE] = ["admin-token-for-the-tests", "auditor-token-for-tests", "website-token-for-tests"];

export function access() {
  let vault;
  const on = () => vault;
  before(async () => {
    vault = await Mesh.start("guarded-mesh", { token: ADMIN });
    await vault.deploy("approval");
  });
  after(() => vault?.stop());

  flow(
    "takes a token, keeps it to the tab and the header, and gives it up",
    async (page) => {
      const id = await vault.run("approval", {}, "running");
      const requests = requestsOf(page);
      await page.goto(`instances/${id}`);
      await signIn(page, "not-a-token-of-this-node");
      await shows(page.getByRole("alert"), "does not know that token");
      await signIn(page, ADMIN);
      await hasStatus(page, "running");
      await page.reload();
      await button(page, "Freeze").click();
      await hasStatus(page, "frozen");
      assert.ok(!requests.some((request) => (request.url() + request.postData()).includes(ADMIN)));
      assert.deepEqual(await page.evaluate(() => [localStorage.length, document.cookie]), [0, ""]);

      await button(page, "Sign out").click();
      await labelled(page, "Token").waitFor();
      assert.equal(await page.evaluate(() => sessionStorage.length), 0);
      assert.ok(!(await page.locator("body").innerText()).includes(id));
    },
    { on },
  );

  flow(
    "asks again for a token that the node no longer knows",
    async (page) => {
      await page.addInitScript(() => sessionStorage.setItem("selfserv.token", "a-token-that-was-withdrawn"));
      await page.goto("services");
      await labelled(page, "Token").waitFor();
      assert.equal(await page.evaluate(() => sessionStorage.length), 0);
    },
    { on },
  );

  flow(
    "disables what a reader may not do, and says why",
    async (page) => {
      await page.goto(`instances/${await vault.run("approval", {}, "running")}`);
      await signIn(page, AUDITOR);
      const requests = requestsOf(page);
      for (const [name, role] of [
        ["Signal…", "run"],
        ["Freeze", "operate"],
        ["Cancel…", "operate"],
      ]) {
        assert.ok(await button(page, name).isDisabled());
        assert.match(await button(page, name).getAttribute("title"), new RegExp(`needs the role “${role}”`));
      }
      await button(page, "Freeze").press("Enter");
      await shows(page, "needs the role “operate”");
      await link(page, "Services").click();
      assert.ok(await button(page, "Start").isDisabled());
      assert.ok(requests.every((request) => request.method() === "GET"));
    },
    { on },
  );

  flow(
    "lets a token that may only run start an instance and see its outcome",
    async (page) => {
      await page.goto("mesh");
      await signIn(page, WEBSITE);
      await shows(page, "needs the role “read”");
      await page.goto("services/approval/start");
      await button(page, "Start instance").click();
      await button(page, "Signal…").click();
      await labelled(page, "Signal").fill("answer");
      await labelled(page, "Payload").fill('"granted"');
      await button(page, "Send").click();
      await shows(labelled(page, "Output"), "granted");
    },
    { on },
  );

  flow(
    "keeps what it has while the node is out of reach, and recovers",
    async (page) => {
      await page.goto(`instances/${await vault.run("approval", {}, "running")}`);
      await signIn(page, ADMIN);
      await page.locator(".chart").waitFor();
      await vault.kill("vault");
      const warning = page.getByRole("alert").filter({ hasText: "may be stale" });
      await warning.waitFor();
      await hasStatus(page, "running");
      await link(page, "Services").click();
      await page.getByRole("heading", { name: "The node is out of reach" }).waitFor();
      await vault.launch("vault");
      await link(page, "approval").waitFor();
      await warning.waitFor({ state: "detached" });
    },
    { on, expected: /net::ERR_|status of 503/ },
  );
}
