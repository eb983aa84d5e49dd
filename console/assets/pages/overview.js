// What needs attention, and what has been going on.

import { records, route } from "../lib/api.js";
import { h, typed } from "../lib/dom.js";
import { amount, percent } from "../lib/format.js";
import { href, param, select } from "../lib/router.js";
import { session } from "../lib/session.js";
import { choice } from "../widgets/controls.js";
import { instanceTable } from "../widgets/instance-table.js";
import { card, pageHeader } from "../widgets/layout.js";
import { activityChart } from "../widgets/plots.js";
import { empty, loaded } from "../widgets/states.js";
/** @import { NodeStatus } from "../lib/types.js" */
/** @import { Page, View } from "../lib/view.js" */

/** @type {[string, string][]} */
const PERIODS = [
  ["5m", "Last 5 minutes"],
  ["1h", "Last hour"],
  ["24h", "Last 24 hours"],
  ["7d", "Last 7 days"],
  ["30d", "Last 30 days"],
];
const LIVE = { every: 5000 };

/** @param {string} label @param {string} address @param {string | undefined} value @param {string} note @param {boolean} [isBad] */
const tile = (label, address, value, note, isBad) =>
  h(
    "a.card.tile",
    { href: address, class: isBad && "bad" },
    h("span", label),
    h("strong", value ?? "–"),
    h("small", note),
  );

/** @param {View} view @param {Record<string, any>[] | undefined} periods @param {string} from */
function tiles(view, periods, from) {
  const sum = (/** @type {string} */ column) => periods?.reduce((total, period) => total + period[column], 0) ?? 0;
  const shown = (/** @type {string} */ column) => periods && amount(sum(column));
  const ended = sum("completed") + sum("failed") + sum("cancelled");
  const open = view.get(route(["incidents"]), LIVE).value?.incidents.length;
  /** @type {NodeStatus[] | undefined} */
  const nodes = view.get(route(["status"]), LIVE).value?.nodes;
  const down = nodes?.filter((node) => !node.up).map((node) => node.node) ?? [];
  return h(
    "div.tiles",
    tile("Started", href(["instances"], { from }), shown("started"), `${amount(sum("completed"))} completed`),
    tile(
      "Running",
      href(["instances"], { from, status: "running" }),
      shown("running"),
      `and ${amount(sum("frozen"))} frozen`,
    ),
    tile(
      "Failed",
      href(["instances"], { from, status: "failed" }),
      shown("failed"),
      `${percent(sum("failed") / (ended || 1))} of those ended`,
    ),
    tile(
      "Open incidents",
      href(["incidents"]),
      open?.toString(),
      open ? "waiting for a decision" : "nothing to decide",
      open > 0,
    ),
    tile(
      "Nodes up",
      href(["mesh"]),
      nodes && `${nodes.length - down.length} of ${nodes.length}`,
      down.length ? `down: ${down.join(", ")}` : "in this mesh",
      down.length > 0,
    ),
  );
}

/** @type {Page} */
export function overviewPage(view) {
  view.title("Overview");
  return () => {
    const from = param("from") || "1h";
    const activity = view.get(route(["reports", "activity"], { from }), LIVE);
    const periods = activity.value && records(activity.value);
    const latest = view.get(route(["instances"], { limit: 8 }), LIVE);
    const onchange = (/** @type {Event} */ event) => select({ from: typed(event) });
    return [
      pageHeader({
        title: "Overview",
        about: `The composite services that ${session.caller?.node} hosts, and the mesh that runs them.`,
        actions: choice({ "aria-label": "Period", value: from, onchange }, PERIODS),
      }),
      tiles(view, periods, from),
      card(
        "Instances by when they started",
        loaded(activity, () =>
          periods?.some((/** @type {any} */ period) => period.started)
            ? activityChart(periods)
            : empty("Nothing started in this period"),
        ),
      ),
      card(
        "Latest instances",
        loaded(latest, ({ instances }) =>
          instances.length
            ? instanceTable(instances)
            : empty(
                "No instances yet",
                "Start one from a service.",
                h("a.button", { href: href(["services"]) }, "See the services"),
              ),
        ),
        h("a", { href: href(["instances"]) }, "All instances"),
      ),
    ];
  };
}
