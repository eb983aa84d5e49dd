// One version of a service.

import { route } from "../../lib/api.js";
import { canRun, setKind } from "../../lib/deployments.js";
import { h, typed } from "../../lib/dom.js";
import { go, here, href, param } from "../../lib/router.js";
import { yamlBlock } from "../../widgets/code.js";
import { choice, copyButton, startButton, tabs } from "../../widgets/controls.js";
import { card, pageHeader } from "../../widgets/layout.js";
import { Statechart } from "../../widgets/statechart.js";
import { loaded } from "../../widgets/states.js";
import { adviceTab } from "./advice.js";
import { chartTab, coordinatorsTab } from "./chart.js";
import { versionsTab } from "./versions.js";
/** @import { Service } from "../../lib/types.js" */
/** @import { Page } from "../../lib/view.js" */

/** @param {Service} service @param {{version: number, current: boolean}[]} versions */
function header(service, versions) {
  const onchange = (/** @type {Event} */ event) => go(here({ version: typed(event), state: null, advice: null }));
  const choices = versions.map(
    ({ version, current }) =>
      /** @type {[string, string]} */ ([String(version), `v${version}${current ? " (current)" : ""}`]),
  );
  return pageHeader({
    trail: [["Services", href(["services"])]],
    title: service.service,
    beside: [
      choice({ "aria-label": "Version", value: String(service.version), onchange }, choices),
      !canRun(service) && h("span.chip", setKind(service)),
    ],
    about: service.description,
    actions: canRun(service) && [
      h("a.button", { href: href(["instances"], { service: service.service }) }, "Instances"),
      startButton(service.service, "primary"),
    ],
  });
}

/** @type {Page} */
export function servicePage(view, name) {
  view.title(name);
  const chart = new Statechart();
  return () =>
    loaded(view.get(route(["services", name], { version: param("version") })), (/** @type {Service} */ service) => {
      const versions = view.get(route(["services", name, "versions"])).value?.versions ?? [];
      const runs = canRun(service);
      const source = () =>
        card(
          "Definition",
          yamlBlock(service.source),
          copyButton("Copy the definition", () => service.source),
        );
      return [
        header(service, versions),
        tabs([
          runs && { name: "chart", label: "Chart", body: () => chartTab(view, service, chart) },
          runs && {
            name: "coordinators",
            label: "Coordinators",
            count: service.tables?.coordinators.length,
            body: () => coordinatorsTab(service),
          },
          { name: "source", label: "Source", body: source },
          {
            name: "versions",
            label: "Versions",
            count: versions.length,
            body: () => versionsTab(view, service, versions),
          },
          runs && { name: "advice", label: "Advice", body: () => adviceTab(view, service) },
        ]),
      ];
    });
}
