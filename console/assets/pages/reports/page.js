// The node's ready-made reports, each with the form for its parameters.

import { records, route } from "../../lib/api.js";
import { canRun } from "../../lib/deployments.js";
import { h, submitted } from "../../lib/dom.js";
import { counted, words } from "../../lib/format.js";
import { go, href, param } from "../../lib/router.js";
import { choice, field } from "../../widgets/controls.js";
import { prose } from "../../widgets/labels.js";
import { card, pageHeader } from "../../widgets/layout.js";
import { resultTable } from "../../widgets/result-table.js";
import { empty, loaded } from "../../widgets/states.js";
import { reportChart } from "./charts.js";
/** @import { Deployment, Parameter, Report, Rows } from "../../lib/types.js" */
/** @import { Page, View } from "../../lib/view.js" */

/** The filters that most reports have, which need no explanation each time. */
const COMMON = ["service", "version", "status", "from", "to", "limit"];
/** @type {Record<string, string>} */
const COMMON_EXAMPLES = { version: "any", from: "such as 24h", to: "now" };

/** @param {Parameter} parameter @param {string[]} services */
function parameterField({ name, description, choices, default: usual, required }, services) {
  const offered = choices ?? (name === "service" ? services : null);
  const props = { name, required, title: description, value: param(name), placeholder: usual ?? COMMON_EXAMPLES[name] };
  const control = offered
    ? choice({ ...props, value: param(name) || usual || "" }, usual === null ? [["", "Any"], ...offered] : offered)
    : h("input", { ...props, autocomplete: "off" });
  return h(
    "div",
    { key: name, class: required && "essential" },
    field(words(name), control, !COMMON.includes(name) && prose(description)),
  );
}

/** @param {Report} report @param {Rows} answer */
function results(report, answer) {
  if (!answer.rows.length) return h("div.card", empty("Nothing to report", "No trace matches these parameters."));
  const chart = reportChart(report.name, records(answer));
  return [
    chart && h("div.card", chart),
    card("Table", h("div.bounded", resultTable(answer)), h("span.muted", counted(answer.rows.length, "row"))),
  ];
}

/** @param {View} view @param {Report} report */
function reportView(view, report) {
  const { name, title, description, parameters } = report;
  /** @type {Deployment[]} */
  const deployed = view.get(route(["services"])).value?.services ?? [];
  const services = deployed.filter(canRun).map((one) => one.service);
  const missing = parameters.find((parameter) => parameter.required && !param(parameter.name));
  const answer =
    !missing &&
    view.get(
      route(
        ["reports", name],
        Object.fromEntries(parameters.map((parameter) => [parameter.name, param(parameter.name)])),
      ),
    );
  const onsubmit = submitted((fields) => {
    const before = location.href;
    go(href(["reports", name], fields));
    if (answer && location.href === before) answer.refresh();
  });
  view.title(title);
  const form = h(
    "div.padded.stack",
    h("p.muted", description),
    h(
      "div.parameters",
      parameters.map((parameter) => parameterField(parameter, services)),
    ),
  );
  return [
    h("form", { onsubmit }, card(title, form, h("button.primary", "Run report"))),
    answer
      ? loaded(answer, (rows) => results(report, rows))
      : h("div.card", empty(`This report needs its ${missing?.name}`, "Fill it in above, and run the report.")),
  ];
}

/** @type {Page} */
export function reportsPage(view, name) {
  view.title("Reports");
  return () => [
    pageHeader({
      title: "Reports",
      about: "What the traces say about speed, faults and the paths that instances take.",
    }),
    loaded(view.get(route(["reports"])), (/** @type {{reports: Report[]}} */ { reports }) => {
      const current = name ? reports.find((report) => report.name === name) : reports[0];
      const link = (/** @type {Report} */ report) =>
        h(
          "a",
          { href: href(["reports", report.name]), "aria-current": report === current ? "true" : null },
          report.title,
        );
      return h(
        "div.with-menu",
        h("nav.menu", { "aria-label": "Reports" }, reports.map(link)),
        h(
          "div.stack",
          current ? reportView(view, current) : h("div.card", empty("Not found", `There is no report named ${name}.`)),
        ),
      );
    }),
  ];
}
