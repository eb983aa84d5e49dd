// One execution in words, and its data.

import { h } from "../../lib/dom.js";
import { duration, exactMoment } from "../../lib/format.js";
import { select } from "../../lib/router.js";
import { jsonBlock } from "../../widgets/code.js";
import { icon } from "../../widgets/icons.js";
import { badge } from "../../widgets/labels.js";
import { facts } from "../../widgets/layout.js";
import { rulePath } from "./rule-path.js";
/** @import { Selection } from "../../lib/types.js" */
/** @import { Step } from "./history.js" */

/** @param {Step} step */
export function stepName({ kind, service, isRetry }) {
  if (kind === "selection") return `${service} tree`;
  return [isRetry ? "retry" : kind, service].filter(Boolean).join(" ");
}

/** @param {Step} step */
export const stepLength = ({ started_at, ended_at, status }) =>
  duration(status === "running" || ended_at === null ? null : ended_at - started_at);

/** @param {Step} step */
export const stepData = ({ kind, input, output, fault }) => [
  kind === "selection" && output !== null && rulePath(/** @type {Selection} */ (output)),
  input !== null && jsonBlock({ human: "Data", selection: "Case" }[kind] ?? "Input", input),
  kind !== "selection" && output !== null && jsonBlock(kind === "human" ? "Answer" : "Output", output),
  fault && jsonBlock("Fault", fault),
];

/** @param {Step} step */
export function stepDetail(step) {
  return h(
    "section.detail.stack",
    { "aria-label": "Execution" },
    h(
      "div.row.spread",
      h("div.row", h("h3", step.state), h("span.muted", stepName(step)), badge(step.status)),
      h(
        "button.quiet",
        { "aria-label": "Close the execution", onclick: () => select({ execution: null }) },
        icon("close"),
      ),
    ),
    facts([
      ["Provider", step.provider],
      ["Member", step.member],
      ["Started", exactMoment(step.started_at)],
      ["Duration", stepLength(step)],
      ["Nested instance", step.child && h("code", step.child)],
      ["Idempotency key", step.idempotency_key && h("code", step.idempotency_key)],
    ]),
    h("div.halves", stepData(step)),
  );
}
