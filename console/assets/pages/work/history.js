// What has happened to an item.

import { h } from "../../lib/dom.js";
import { amount, words } from "../../lib/format.js";
import { nameOf } from "../../lib/work.js";
import { time, toneOf } from "../../widgets/labels.js";
import { card, footnote } from "../../widgets/layout.js";
import { ACTIONS } from "./actions.js";
/** @import { Change, Person } from "../../lib/types.js" */

const MOST_CHANGES = 30;

/** @type {Record<string, string>} */
const DONE = { confirm: "Start confirmed", freeze: "Frozen", thaw: "No longer frozen" };

/** @param {Change} change @param {Change | undefined} before @param {Person[]} people */
function entry({ at, action, by, status, person }, before, people) {
  const isHandedOver = person !== null && person !== by && person !== before?.person;
  const name = ACTIONS[action]?.done ?? DONE[action];
  return h(
    "li",
    { class: toneOf(status) },
    h(
      "div",
      h("strong", name ?? (status === "unoffered" ? "Left to an administrator" : words(status))),
      isHandedOver && ` ${!name && status === "started" ? "for" : "to"} ${nameOf(people, person)}`,
      by !== null && ` by ${by === "anonymous" ? "an administrator" : nameOf(people, by)}`,
    ),
    h("small.muted", time(at)),
  );
}

/** The latest come first. @param {Change[]} changes @param {Person[]} people */
export function historyCard(changes, people) {
  const shown = changes.map((change, index) => entry(change, changes[index - 1], people)).slice(-MOST_CHANGES);
  return card("History", [
    h("ul.changes", shown.toReversed()),
    changes.length > shown.length && footnote(`The last ${MOST_CHANGES} of ${amount(changes.length)}.`),
  ]);
}
