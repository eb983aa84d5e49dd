// Which page each path has, and which roles may see it.

import { communitiesPage } from "./pages/mesh/communities.js";
import { incidentsPage } from "./pages/incidents.js";
import { instancePage } from "./pages/instance/page.js";
import { instancesPage } from "./pages/instances.js";
import { meshPage } from "./pages/mesh/nodes.js";
import { overviewPage } from "./pages/overview.js";
import { reportsPage } from "./pages/reports/page.js";
import { servicePage } from "./pages/service/page.js";
import { servicesPage } from "./pages/services.js";
import { sqlPage } from "./pages/sql.js";
import { startPage } from "./pages/start.js";
import { itemPage } from "./pages/work/item.js";
import { worklistPage } from "./pages/work/list.js";
import { href } from "./lib/router.js";
import { isOnlyForWork, refusal, session } from "./lib/session.js";
import { h } from "./lib/dom.js";
import { empty } from "./widgets/states.js";
/** @import { Page } from "./lib/view.js" */

/** @type {[RegExp, Page, string[]][]} */
const ROUTES = [
  [/^$/, overviewPage, ["read"]],
  [/^services$/, servicesPage, ["read"]],
  [/^services\/([^/]+)$/, servicePage, ["read"]],
  [/^services\/([^/]+)\/start$/, startPage, ["read", "run"]],
  [/^instances$/, instancesPage, ["read"]],
  [/^instances\/([^/]+)$/, instancePage, ["read", "run"]],
  [/^incidents$/, incidentsPage, ["read", "operate"]],
  [/^work$/, worklistPage, ["work", "operate"]],
  [/^work\/([^/]+)$/, itemPage, ["work", "operate"]],
  [/^mesh$/, meshPage, ["read"]],
  [/^communities$/, communitiesPage, ["read"]],
  [/^reports(?:\/([^/]+))?$/, reportsPage, ["read"]],
  [/^sql$/, sqlPage, ["read"]],
];

/** @param {string} title @param {string} text @param {boolean} [isLost] @returns {Page} */
const deadEnd = (title, text, isLost) => (view) => {
  view.title(title);
  const home = isOnlyForWork() ? "Go to your work" : "Go to the overview";
  return () => empty(title, text, isLost && h("a.button", { href: href([]) }, home));
};

/** @param {string} text */
function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** @param {string} pathname @returns {{page: Page, name: string}} */
export function pageAt(pathname) {
  const path = pathname.replace(/^\/console\/?|\/$/g, "");
  if (/^work(\/|$)/.test(path) && !session.caller?.has_people)
    return { page: deadEnd("No people", "The mesh file gives this node no people, so it has no work.", true), name: "" };
  for (const [pattern, page, roles] of ROUTES) {
    const match = pattern.exec(path);
    if (!match) continue;
    const reason = refusal(...roles);
    return { page: reason ? deadEnd("Not allowed", reason) : page, name: decoded(match[1] ?? "") };
  }
  return { page: deadEnd("Page not found", "The console has nothing at this address.", true), name: "" };
}
