// What stands beside the chart: where the instance is, or all about the selected state.

import { h } from "../../lib/dom.js";
import { amount, duration } from "../../lib/format.js";
import { here, param, select } from "../../lib/router.js";
import { tablesOf } from "../../widgets/coordinator-tables.js";
import { icon } from "../../widgets/icons.js";
import { badge, provider, time } from "../../widgets/labels.js";
import { card, footnote } from "../../widgets/layout.js";
import { governedState } from "./history.js";
import { stepData, stepLength, stepName } from "./step.js";
/** @import { Activity, Service } from "../../lib/types.js" */
/** @import { History, Step } from "./history.js" */

const MOST_ITEMS = 20;

/** @param {Activity} activity @param {(node: string) => string} colourOf */
function activityItem({ state, node, activity, since, until, count }, colourOf) {
  return h(
    "li.row",
    { key: `${state} ${node} ${activity}` },
    activity === "active" ? h("span.badge.busy", activity) : badge(activity),
    h("a.title", { href: here({ state }) }, state, count > 1 && ` × ${amount(count)}`),
    h("span.grow", provider(node, colourOf(node))),
    h("span.muted", until ? ["until ", time(until)] : since && `for ${duration(Math.max(0, Date.now() - since))}`),
  );
}

/** @param {Step} step @param {boolean} isLast */
const stepItem = (step, isLast) =>
  h(
    "li",
    { key: step.key },
    h(
      "details",
      { open: isLast },
      h("summary", h("span.grow", stepName(step)), h("small.muted", stepLength(step)), badge(step.status)),
      h("div.halves", stepData(step)),
    ),
  );

/** @param {History} history @param {(node: string) => string} colourOf */
function whereabouts({ instance, activities }, colourOf) {
  if (instance.ended_at !== null) return null;
  const shown = activities.slice(0, MOST_ITEMS);
  const body = [
    shown.length
      ? h(
          "ul.items",
          shown.map((activity) => activityItem(activity, colourOf)),
        )
      : h("p.padded.muted", "No node that answered has work under way."),
    activities.length > shown.length && footnote(`And ${amount(activities.length - shown.length)} more.`),
  ];
  return card("Right now", body, h("small.muted", "Select a state to see its data"));
}

/** @param {History} history @param {Service | undefined} service @param {(node: string) => string} colourOf */
export function statePanel(history, service, colourOf) {
  const state = param("state");
  if (!state) return whereabouts(history, colourOf);
  const steps = history.steps.filter((step) => [step.state, governedState(step)].includes(state));
  const activities = history.activities.filter((activity) => [activity.state, governedState(activity)].includes(state));
  const shown = steps.slice(-MOST_ITEMS);
  const last = shown.findLast((step) => ["call", "human", "selection"].includes(step.kind)) ?? shown.at(-1);
  const body = [
    h(
      "ul.items",
      activities.map((activity) => activityItem(activity, colourOf)),
      shown.map((step) => stepItem(step, step === last)),
    ),
    steps.length + activities.length === 0 && h("p.padded.muted", "The trace has nothing for this state."),
    steps.length > shown.length &&
      footnote(`The last ${MOST_ITEMS} of ${amount(steps.length)}. The tab Executions has all.`),
    service && h("details.more", h("summary", "Coordinator's tables"), tablesOf(service, state, colourOf)),
  ];
  return card(
    state,
    body,
    h("button.quiet", { "aria-label": "Clear the selection", onclick: () => select({ state: null }) }, icon("close")),
  );
}
