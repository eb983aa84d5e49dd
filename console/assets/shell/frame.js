// What surrounds every page: navigation, the node's name, and who is signed in.

import { connection, route } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { amount } from "../lib/format.js";
import { href } from "../lib/router.js";
import { refusal, session, signOut } from "../lib/session.js";
import { mayWork, peopleOf, workRoute } from "../lib/work.js";
import { icon } from "../widgets/icons.js";
import { sections } from "./sections.js";
import { showShortcuts } from "./shortcuts.js";
import { themeSwitch } from "./theme.js";
/** @import { View } from "../lib/view.js" */

/** How many items wait for the caller to act. @param {View} view */
function waitingWork(view) {
  const counts = mayWork() && view.get(workRoute([], { limit: 1 }), { every: 5000 }).value?.counts;
  return ["offered", "allocated", "started", "unoffered"].reduce((sum, queue) => sum + (counts?.[queue] ?? 0), 0);
}

/** @param {View} view */
function links(view) {
  const current = location.pathname.split("/")[2] ?? "";
  const open = refusal("read", "operate") ? null : view.get(route(["incidents"]), { every: 5000 }).value;
  const count = open?.incidents.length ? `${open.incidents.length}${open.truncated ? "+" : ""}` : null;
  const waiting = waitingWork(view);
  return sections().map(({ path, label }) =>
    h(
      "a",
      { href: href([path]), "aria-current": path === current ? "page" : null },
      icon(path || "overview"),
      label,
      path === "incidents" && count && h("span.count.alarm", { title: "Open incidents" }, count),
      path === "work" && waiting > 0 && h("span.count", { title: "Items that wait for you" }, amount(waiting)),
    ),
  );
}

/** @param {View} view */
function account(view) {
  const { caller } = session;
  if (!caller?.needs_token) return null;
  const person = caller.person ? peopleOf(view).find(({ id }) => id === caller.person) : undefined;
  return h(
    "div.account",
    h("div", h("strong", person?.name ?? caller.name), h("small", (person ?? caller).roles.join(", "))),
    h("button.quiet", { onclick: signOut, title: "Sign out", "aria-label": "Sign out" }, icon("leave")),
  );
}

/** @param {View} view @param {HTMLElement} main */
export function frame(view, main) {
  // This is tried until it is answered, so the warning goes even from a page that loads nothing.
  if (connection.isLost) view.get(route(["caller"]));
  const skip = (/** @type {Event} */ event) => {
    event.preventDefault();
    main.focus();
  };
  return h(
    "div.frame",
    h("a.skip", { href: "#main", onclick: skip }, "Skip to content"),
    h(
      "header.sidebar",
      h(
        "a.brand",
        { href: href([]) },
        h("img", { src: "/console/assets/icon.svg", alt: "", width: 30, height: 30 }),
        h("div", h("strong", "selfserv"), h("small", `node ${session.caller?.node}`)),
      ),
      h("nav", { "aria-label": "Sections" }, links(view)),
      h(
        "div.preferences",
        account(view),
        h(
          "div.row.spread",
          themeSwitch(view.draw),
          h(
            "button.quiet",
            { onclick: showShortcuts, title: "Keyboard shortcuts", "aria-label": "Keyboard shortcuts" },
            icon("keyboard"),
          ),
        ),
      ),
    ),
    h(
      "div.stage",
      connection.isLost &&
        h(
          "div.offline",
          { role: "alert" },
          icon("incidents"),
          "The node is out of reach. What you see may be stale. Trying again…",
        ),
      main,
    ),
  );
}
