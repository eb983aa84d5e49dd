// The notifications between coordinators, as a sequence diagram of their nodes.

import { h } from "../../lib/dom.js";
import { amount, counted, duration, shortened } from "../../lib/format.js";
import { param, select } from "../../lib/router.js";
import { footnote } from "../../widgets/layout.js";
import { empty } from "../../widgets/states.js";
/** @import { Notification } from "../../lib/types.js" */
/** @import { History } from "./history.js" */

const MOST_ARROWS = 300;
const [GUTTER, COLUMN, HEAD, ROW] = [66, 150, 52, 34];

/** @param {Notification[]} notifications @param {number} startedAt @param {(node: string) => string} colourOf */
function diagram(notifications, startedAt, colourOf) {
  const nodes = [...new Set(notifications.flatMap((one) => [one.from_node, one.to_node]))];
  const xOf = (/** @type {string} */ node) => GUTTER + COLUMN * (nodes.indexOf(node) + 0.4);
  const [width, height] = [GUTTER + COLUMN * (nodes.length + 0.8), HEAD + ROW * notifications.length + 16];

  const lifeline = (/** @type {string} */ node) =>
    h(
      "g.lifeline",
      { class: colourOf(node), transform: `translate(${xOf(node)} 0)` },
      h("line", { y1: 38, y2: height }),
      h("rect", { x: -54, y: 10, width: 108, height: 28, rx: 6 }),
      h("text", { y: 28.5 }, shortened(node, 14)),
    );

  const arrow = (
    /** @type {Notification} */ { from_node, to_node, from_state, to_state, sent_at },
    /** @type {number} */ index,
  ) => {
    const [from, to] = [xOf(from_node), xOf(to_node)];
    const back = to > from ? -7 : 7;
    const isSelected = [from_state, to_state].includes(param("state"));
    return h(
      "g.message",
      {
        class: `${colourOf(from_node)}${isSelected ? " selected" : ""}`,
        transform: `translate(0 ${HEAD + ROW * index + 22})`,
        role: "listitem",
        "aria-label": `${from_state} on ${from_node} to ${to_state} on ${to_node}`,
      },
      h("text.when", { x: GUTTER, y: 4 }, `+${duration(Math.max(0, sent_at - startedAt))}`),
      h("path.shaft", { d: from === to ? `M${from} -12h18v12h-14` : `M${from} 0H${to + back}` }),
      h("path.head", { d: `M${to} 0l${back} -4v8z` }),
      h(
        "text",
        {
          x: from === to ? from + 26 : from + (to > from ? 10 : -10),
          y: from === to ? -2 : -7,
          "text-anchor": to < from ? "end" : null,
        },
        shortened(`${from_state} → ${to_state}`, 44),
      ),
    );
  };
  return h(
    "svg.sequence",
    { width, height, role: "list", "aria-label": "Notifications" },
    nodes.map(lifeline),
    notifications.map(arrow),
  );
}

/** @param {History} history @param {(node: string) => string} colourOf */
export function sequenceTab({ instance, notifications: all }, colourOf) {
  const between = all.filter((one) => one.from_node !== one.to_node);
  const withLocal = param("local") !== "" || between.length === 0;
  const notifications = withLocal ? all : between;
  if (!all.length) return h("div.card", empty("No notifications yet"));
  const onchange = () => select({ local: withLocal ? null : 1 });
  return h(
    "div.card",
    h(
      "header",
      h(
        "span.muted",
        `${counted(between.length, "notification")} from peer to peer, and ${amount(all.length - between.length)} within a node`,
      ),
      between.length > 0 &&
        h("label.check", h("input", { type: "checkbox", checked: withLocal, onchange }), "Show those within a node"),
    ),
    h("div.scrolling", { tabindex: 0 }, diagram(notifications.slice(0, MOST_ARROWS), instance.started_at, colourOf)),
    notifications.length > MOST_ARROWS &&
      footnote(`The first ${MOST_ARROWS} of ${amount(notifications.length)}. SQL has all, in the table notifications.`),
  );
}
