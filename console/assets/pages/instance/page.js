// One instance, live until it has ended.

import { route } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { palette } from "../../lib/providers.js";
import { href } from "../../lib/router.js";
import { refusal, session } from "../../lib/session.js";
import { mayWork } from "../../lib/work.js";
import { jsonBlock } from "../../widgets/code.js";
import { copyButton, tabs } from "../../widgets/controls.js";
import { lengthOf } from "../../widgets/instance-table.js";
import { badge, faultText, instanceLink, serviceLink, time } from "../../widgets/labels.js";
import { pageHeader } from "../../widgets/layout.js";
import { legend } from "../../widgets/plots.js";
import { resolveButton } from "../../widgets/resolve-incident.js";
import { Statechart } from "../../widgets/statechart.js";
import { loaded, notice } from "../../widgets/states.js";
import { commands } from "./commands.js";
import { executionsTab } from "./executions.js";
import { loadHistory } from "./history.js";
import { nestedOf, nestedTab } from "./nested.js";
import { statePanel } from "./panel.js";
import { selectionsTab } from "./selections.js";
import { sequenceTab } from "./sequence.js";
import { timelineTab } from "./timeline.js";
/** @import { Coordinator, Instance, Service } from "../../lib/types.js" */
/** @import { Page, View } from "../../lib/view.js" */
/** @import { History } from "./history.js" */

const EVERY_MS = 1000;
const STATUS_KEY = legend([
  ["done", "good"],
  ["active", "busy"],
  ["held", "cold"],
  ["failed", "bad"],
  ["undone", "warn"],
  ["cancelled", "idle"],
]);

/** @param {Instance} instance @param {string[]} signals @param {() => void} refresh @param {boolean} [hasWork] */
function header(instance, signals, refresh, hasWork) {
  const { id, service, version, status, started_at, ended_at, parent } = instance;
  return pageHeader({
    trail: [
      ["Instances", href(["instances"])],
      [service, href(["instances"], { service })],
    ],
    title: h("span.mono", id),
    beside: [copyButton("Copy the id", () => id), h("span", { role: "status", "aria-label": "Status" }, badge(status))],
    about: h(
      "span.meta",
      serviceLink(service, version),
      h("span", "started ", time(started_at)),
      h("span", ended_at === null ? "for " : "took ", lengthOf(instance)),
      parent && h("span", "nested in ", instanceLink(parent)),
      hasWork && ended_at === null && h("span", h("a", { href: href(["work"], { instance: id }) }, "Work items")),
      ended_at === null && h("span.live-mark", "live"),
    ),
    actions: ended_at === null && commands(instance, signals, refresh),
  });
}

/** @param {History} history @param {() => void} refresh */
function notices({ instance: { fault }, incidents, unanswered, trace }, refresh) {
  return [
    fault && notice("bad", [h("strong", fault.state ? `Failed in ${fault.state}: ` : "Failed: "), faultText(fault)]),
    incidents.map((incident) =>
      notice(
        "bad",
        [
          h("strong", `Incident in ${incident.kind === "undo" ? "the undo of " : ""}${incident.state}: `),
          faultText(incident.fault),
        ],
        resolveButton(incident, refresh),
      ),
    ),
    unanswered.map(({ node, problem }) =>
      notice("warn", [
        h("strong", `${node} did not answer,`),
        " so its part of this instance is not shown. ",
        h("span.muted", problem),
      ]),
    ),
    trace.truncated &&
      notice("info", "This trace is too long to be sent whole, so the counts here are too low. SQL has all of it."),
  ];
}

/** @param {Instance} instance */
const dataTab = ({ input, output, fault, status }) =>
  h(
    "div.halves",
    input !== undefined && jsonBlock("Input", input),
    status === "completed" && jsonBlock("Output", output),
    fault && jsonBlock("Fault", fault),
  );

/** What a token that may run but not read can see. @param {View} view @param {string} id */
function outcomeOnly(view, id) {
  const summary = view.get(route(["instances", id]), {
    every: EVERY_MS,
    until: (instance) => instance.ended_at !== null,
  });
  return loaded(summary, (instance) => [
    header(instance, [], () => summary.refresh()),
    notice("info", ["The chart and the trace are hidden. ", refusal("read")]),
    dataTab(instance),
  ]);
}

/** @type {Page} */
export function instancePage(view, id) {
  view.title(`Instance ${id}`);
  const chart = new Statechart();
  return () => {
    if (refusal("read")) return outcomeOnly(view, id);
    const live = view.use("history", (signal) => loadHistory(id, signal), {
      every: EVERY_MS,
      until: ({ instance }) => instance.ended_at !== null,
    });
    const refresh = () => live.refresh();
    return loaded(live, (history) => {
      const { instance, progress, steps, trace } = history;
      // A retired version has no definition left, and the trace is shown without it.
      /** @type {Service | undefined} */
      const service = view.get(route(["services", instance.service], { version: instance.version })).value;
      const colourOf = palette(service?.providers ?? []);
      for (const step of steps) colourOf(step.provider);
      const nested = nestedOf(history);
      const views = tabs([
        { name: "timeline", label: "Timeline", body: () => timelineTab(view, history, colourOf) },
        { name: "executions", label: "Executions", count: steps.length, body: () => executionsTab(history, colourOf) },
        { name: "notifications", label: "Notifications", body: () => sequenceTab(history, colourOf) },
        { name: "data", label: "Input and output", body: () => dataTab(instance) },
        nested.length > 0 && { name: "nested", label: "Nested", count: nested.length, body: () => nestedTab(nested) },
        trace.candidates.length > 0 && { name: "bids", label: "Bids", body: () => selectionsTab(history) },
      ]);
      const isForPeople = (/** @type {Coordinator} */ { kind, node }) =>
        kind === "human" && node === session.caller?.node;
      return [
        header(instance, service?.signals ?? [], refresh, mayWork() && service?.tables?.coordinators.some(isForPeople)),
        notices(history, refresh),
        h(
          "div.with-chart.narrow",
          chart.describe(view, instance, { progress, legend: STATUS_KEY }),
          h("div.stack", statePanel(history, service, colourOf), views),
        ),
      ];
    });
  };
}
