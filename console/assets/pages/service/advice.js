// Restructurings that the traces of failed work suggest.

import { route } from "../../lib/api.js";
import { h, submitted } from "../../lib/dom.js";
import { download } from "../../lib/download.js";
import { amount, counted, duration, words } from "../../lib/format.js";
import { here, param, select } from "../../lib/router.js";
import { yamlBlock } from "../../widgets/code.js";
import { field } from "../../widgets/controls.js";
import { icon } from "../../widgets/icons.js";
import { chips, prose } from "../../widgets/labels.js";
import { card, facts } from "../../widgets/layout.js";
import { empty, loaded } from "../../widgets/states.js";
/** @import { Advice, Service } from "../../lib/types.js" */
/** @import { View } from "../../lib/view.js" */

/** @param {View} view @param {Service} service @param {Advice} advice */
function restructured(view, { service, version }, { id }) {
  return loaded(view.get(route(["services", service, "advice", id], { version })), ({ definition }) => [
    yamlBlock(definition),
    h(
      "footer.row.spread",
      h(
        "span.muted",
        "Read it first: traces show where faults arise, but not always why. Nothing changes until you deploy it.",
      ),
      h("button", { onclick: () => download(`${service}.yaml`, new Blob([definition])) }, icon("download"), "Download"),
    ),
  ]);
}

/** @param {View} view @param {Service} service @param {Advice} advice */
function adviceCard(view, service, advice) {
  const isOpen = param("advice") === String(advice.id);
  const listed = (/** @type {string[]} */ names) => names.length > 0 && chips(names);
  const evidence = facts([
    ["Seen", `${counted(advice.frequency, "time")} in ${counted(advice.instances, "instance")}`],
    ["Needless undos", amount(advice.needless_undos)],
    ["Needless calls", amount(advice.needless_calls)],
    ["Time lost", duration(advice.needless_ms)],
    ["Scopes", listed(advice.scopes)],
    ["States", listed(advice.states)],
    ["Faults", listed(advice.faults)],
  ]);
  return card(
    words(advice.pattern),
    [h("div.padded.stack", h("p", prose(advice.summary)), evidence), isOpen && restructured(view, service, advice)],
    h(
      "a.button",
      { href: here({ advice: isOpen ? null : advice.id }) },
      isOpen ? "Hide the definition" : "Show the new definition",
    ),
  );
}

/** @param {View} view @param {Service} service */
export function adviceTab(view, service) {
  const answer = view.get(
    route(["services", service.service, "advice"], { version: service.version, threshold: param("threshold") }),
  );
  const threshold = h("input.short", {
    name: "threshold",
    type: "number",
    min: 1,
    value: param("threshold"),
    placeholder: answer.value?.threshold,
  });
  return [
    h("form.filters", { onsubmit: submitted(select) }, field("Least times seen", threshold), h("button", "Apply")),
    loaded(answer, ({ advice, instances, truncated }) => [
      h("p.muted", `From ${truncated ? "the latest " : ""}${counted(instances, "instance")} of v${service.version}.`),
      advice.length
        ? advice.map((/** @type {Advice} */ one) => adviceCard(view, service, one))
        : h(
            "div.card",
            empty(
              "No advice",
              "Advice appears when faults often undo or repeat work that another structure would have spared.",
            ),
          ),
    ]),
  ];
}
