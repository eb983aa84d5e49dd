// The instances that this one's calls of composite services started.

import { h } from "../../lib/dom.js";
import { amount } from "../../lib/format.js";
import { session } from "../../lib/session.js";
import { lengthOf } from "../../widgets/instance-table.js";
import { badge, instanceLink } from "../../widgets/labels.js";
import { footnote, table } from "../../widgets/layout.js";
/** @import { Instance } from "../../lib/types.js" */
/** @import { History } from "./history.js" */

/** `kept` is the instance, if this node has its trace. @typedef {{id: string, state?: string, node?: string, service?: string | null, status: string, kept?: Instance}} Nested */

const MOST_ROWS = 200;

/** @param {History} history @returns {Nested[]} */
export function nestedOf({ steps, activities, trace }) {
  /** @type {Map<string, Nested>} */
  const nested = new Map();
  for (const { child, state, provider, service, status, kind } of steps) {
    if (child && (kind === "call" || !nested.has(child)))
      nested.set(child, { id: child, state, node: provider, service, status });
  }
  for (const { child, state, node } of activities)
    if (child && !nested.has(child)) nested.set(child, { id: child, state, node, status: "running" });
  for (const { instance } of trace.children) {
    nested.set(instance.id, {
      service: instance.service,
      ...nested.get(instance.id),
      id: instance.id,
      status: instance.status,
      kept: instance,
    });
  }
  return [...nested.values()];
}

/** @param {Nested[]} nested */
export function nestedTab(nested) {
  const isHere = (/** @type {Nested} */ { kept, node }) => kept !== undefined || node === session.caller?.node;
  return h(
    "div.card",
    table(
      [
        { title: "Status", cell: ({ status }) => badge(status) },
        {
          title: "Instance",
          cell: (one) =>
            isHere(one) ? instanceLink(one.id) : [h("code", one.id), h("span.muted", ` in the console of ${one.node}`)],
        },
        { title: "Service", cell: ({ service }) => service },
        { title: "Called by", cell: ({ state }) => state },
        { title: "Duration", class: "number", cell: ({ kept }) => (kept ? lengthOf(kept) : "–") },
      ],
      nested.slice(0, MOST_ROWS),
      ({ id }) => id,
    ),
    nested.length > MOST_ROWS && footnote(`The first ${MOST_ROWS} of ${amount(nested.length)}.`),
  );
}
