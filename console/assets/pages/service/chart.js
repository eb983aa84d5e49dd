// How a service is laid out over its providers.

import { h } from "../../lib/dom.js";
import { counted } from "../../lib/format.js";
import { palette } from "../../lib/providers.js";
import { here, param, select } from "../../lib/router.js";
import { coordinatorTables, tablesOf } from "../../widgets/coordinator-tables.js";
import { icon } from "../../widgets/icons.js";
import { chips, provider } from "../../widgets/labels.js";
import { card, table } from "../../widgets/layout.js";
/** @import { Service } from "../../lib/types.js" */
/** @import { View } from "../../lib/view.js" */
/** @import { Statechart } from "../../widgets/statechart.js" */

/** @param {Service} service @param {(node: string) => string} colourOf */
function placement(service, colourOf) {
  const nodes = [...Map.groupBy(service.tables?.coordinators ?? [], (coordinator) => coordinator.node)];
  return [
    h("p.padded.muted", "Select a state to see its coordinator's tables."),
    h(
      "ul.items",
      nodes.map(([node, coordinators]) => {
        const states = [...new Set(coordinators.map((coordinator) => coordinator.state))];
        return h(
          "li",
          h(
            "div.row.spread",
            provider(node, colourOf(node)),
            h("small.muted", counted(coordinators.length, "coordinator")),
          ),
          h(
            "div.chips",
            states.map((state) => h("a.chip", { href: here({ state }) }, state)),
          ),
        );
      }),
    ),
  ];
}

/** @param {View} view @param {Service} service @param {Statechart} chart */
export function chartTab(view, service, chart) {
  const colourOf = palette(service.providers);
  const state = param("state");
  const clear = h(
    "button.quiet",
    { "aria-label": "Clear the selection", onclick: () => select({ state: null }) },
    icon("close"),
  );
  return h(
    "div.with-chart",
    chart.describe(view, service),
    state
      ? card(state, tablesOf(service, state, colourOf), clear)
      : card("Who runs what", placement(service, colourOf)),
  );
}

/** @param {Service} service */
export function coordinatorsTab(service) {
  const colourOf = palette(service.providers);
  const { coordinators = [], arbiters = [] } = service.tables ?? {};
  const arbiterTable = table(
    [
      { title: "Node", cell: ({ node }) => provider(node, colourOf(node)) },
      { title: "States", cell: ({ states }) => chips(states) },
      { title: "Why one node decides", cell: ({ reasons }) => reasons.join("; ") },
    ],
    arbiters,
  );
  return [
    arbiters.length > 0 && card("Arbiters", arbiterTable),
    h(
      "div.cards",
      coordinators.map((coordinator) => card(coordinator.state, coordinatorTables(coordinator, colourOf))),
    ),
  ];
}
