// The services that are deployed to this node.

import { route } from "../lib/api.js";
import { canRun, setKind } from "../lib/deployments.js";
import { h, typed } from "../lib/dom.js";
import { href, param, select } from "../lib/router.js";
import { startButton } from "../widgets/controls.js";
import { chips } from "../widgets/labels.js";
import { pageHeader, table } from "../widgets/layout.js";
import { empty, loaded } from "../widgets/states.js";
/** @import { Deployment, NodeCatalogue } from "../lib/types.js" */
/** @import { Page } from "../lib/view.js" */

/** @param {Deployment[]} services @param {NodeCatalogue | undefined} own this node's part of the catalogue */
function serviceTable(services, own) {
  const describe = (/** @type {string} */ name) =>
    own?.services?.find((offer) => offer.service === `${own.node}/${name}`)?.description;
  return table(
    [
      {
        title: "Service",
        class: "wide",
        cell: ({ service, ...kind }) => [
          h("a.title", { href: href(["services", service]) }, service),
          !canRun(kind) && [" ", h("span.chip", setKind(kind))],
          h("div.muted", describe(service)),
        ],
      },
      { title: "Version", cell: ({ version }) => `v${version}` },
      { title: "Nodes", cell: ({ nodes }) => chips(nodes) },
      {
        title: "Actions",
        class: "actions",
        cell: ({ service, ...kind }) =>
          canRun(kind) &&
          h("div.row", h("a.button", { href: href(["instances"], { service }) }, "Instances"), startButton(service)),
      },
    ],
    services,
    ({ service }) => service,
  );
}

/** @type {Page} */
export function servicesPage(view) {
  view.title("Services");
  const oninput = (/** @type {Event} */ event) => select({ find: typed(event) });
  return () => {
    const own = view.get(route(["catalogue"])).value?.nodes[0];
    const list = (/** @type {{services: Deployment[]}} */ { services }) => {
      if (!services.length)
        return empty("Nothing is deployed here", ["Deploy a definition with ", h("code", "selfserv deploy FILE"), "."]);
      const found = services.filter(({ service }) => service.toLowerCase().includes(param("find").toLowerCase()));
      return found.length ? serviceTable(found, own) : empty("No service has that in its name");
    };
    return [
      pageHeader({
        title: "Services",
        about: "The composite services, policy sets and rule sets that are deployed to this node.",
        actions: h("input", {
          type: "search",
          placeholder: "Find a service",
          "aria-label": "Find a service",
          "data-search": true,
          value: param("find"),
          oninput,
        }),
      }),
      h("div.card", loaded(view.get(route(["services"]), { every: 10_000 }), list)),
    ];
  };
}
