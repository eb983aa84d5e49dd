// A coordinator's routing tables: when it starts, and whom it notifies.

import { h } from "../lib/dom.js";
import { provider } from "./labels.js";
import { table } from "./layout.js";
/** @import { Coordinator, Service } from "../lib/types.js" */

/** @param {string} condition */
const guard = (condition) => (condition === "true" ? h("span.muted", "always") : h("code", condition));

/** @param {string} title @param {string[]} lines */
const list = (title, lines) =>
  lines.length > 0 && [
    h("h4", title),
    h(
      "ul.lines",
      lines.map((line) => h("li", h("code", line))),
    ),
  ];

/** @param {Coordinator} coordinator @param {(node: string) => string} colourOf */
export function coordinatorTables({ kind, node, service, preconditions, postprocessing, actions, recovery }, colourOf) {
  return h(
    "div.coordinator",
    h("p", h("span.chip", kind), service && [" ", h("code", service)], " on ", provider(node, colourOf(node))),
    h("h4", "Preconditions"),
    table(
      [
        { title: "Event", cell: (row) => h("code", row.event) },
        { title: "Condition", cell: (row) => guard(row.condition) },
      ],
      preconditions,
    ),
    h("h4", "Postprocessing"),
    table(
      [
        {
          title: "When",
          cell: (row) => [
            row.event && h("code", row.event, " "),
            (!row.event || row.condition !== "true") && guard(row.condition),
          ],
        },
        {
          title: "Notify",
          cell: (row) => [h("code.whole", row.notify), h("div", provider(row.node, colourOf(row.node)))],
        },
        { title: "Carrying", cell: (row) => h("span.muted", row.carries.join(", ") || "nothing") },
      ],
      postprocessing,
    ),
    list("On completion", actions),
    list("Recovery", recovery),
  );
}

/** A state may have several coordinators, or none. @param {Service} service @param {string} state @param {(node: string) => string} colourOf */
export function tablesOf(service, state, colourOf) {
  const coordinators = service.tables?.coordinators.filter((coordinator) => coordinator.state === state) ?? [];
  if (coordinators.length > 0) return coordinators.map((coordinator) => coordinatorTables(coordinator, colourOf));
  return h(
    "p.padded.muted",
    "This state has no coordinator. Its routing is compiled into the tables of the states around it.",
  );
}
