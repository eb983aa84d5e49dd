// Every execution, a page at a time.

import { h } from "../../lib/dom.js";
import { amount, duration } from "../../lib/format.js";
import { here, param, select } from "../../lib/router.js";
import { icon } from "../../widgets/icons.js";
import { badge, provider } from "../../widgets/labels.js";
import { table } from "../../widgets/layout.js";
import { empty } from "../../widgets/states.js";
import { stepDetail, stepLength, stepName } from "./step.js";
/** @import { History, Step } from "./history.js" */

const PAGE = 100;

/** @param {History} history @param {(node: string) => string} colourOf */
export function executionsTab({ instance, steps: all }, colourOf) {
  const state = param("state");
  const steps = state ? all.filter((step) => step.state === state) : all;
  const pages = Math.ceil(steps.length / PAGE);
  const page = Math.max(1, Math.min(pages, Math.trunc(Number(param("page"))) || 1));
  const shown = steps.slice((page - 1) * PAGE, page * PAGE);
  const selected = all.find((step) => step.key === param("execution"));
  const opener = (/** @type {Step} */ step) =>
    h(
      "button.link",
      { "aria-pressed": step === selected, onclick: () => select({ execution: step === selected ? null : step.key }) },
      step.state,
    );
  const list = table(
    [
      {
        title: "At",
        class: "number",
        cell: (step) => `+${duration(Math.max(0, step.started_at - instance.started_at))}`,
      },
      { title: "State", cell: opener },
      { title: "What", cell: stepName },
      { title: "Provider", cell: (step) => provider(step.provider, colourOf(step.provider)) },
      {
        title: "Status",
        cell: ({ status, fault }) => [
          badge(status),
          status === "failed" && fault && [" ", h("code.fault", fault.type)],
        ],
      },
      { title: "Duration", class: "number", cell: stepLength },
    ],
    shown,
    (step) => step.key,
  );
  return [
    state &&
      h(
        "div.row",
        h(
          "a.chip.removable",
          { href: here({ state: null }), "aria-label": "Show all states" },
          `state = ${state}`,
          icon("close"),
        ),
      ),
    h(
      "div.card",
      shown.length ? h("div.bounded", list) : empty("No executions yet", "One is listed once it has ended."),
      pages > 1 &&
        h(
          "footer.row.spread",
          h(
            "span.muted",
            `${amount((page - 1) * PAGE + 1)} to ${amount((page - 1) * PAGE + shown.length)} of ${amount(steps.length)}`,
          ),
          h(
            "div.row",
            page > 1 && h("a.button", { href: here({ page: page - 1 }) }, "Earlier"),
            page < pages && h("a.button", { href: here({ page: page + 1 }) }, "Later"),
          ),
        ),
      selected && stepDetail(selected),
    ),
  ];
}
