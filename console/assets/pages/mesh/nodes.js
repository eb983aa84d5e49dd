// Who is up, how their links are doing, and what they offer.

import { route } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { amount, bytes } from "../../lib/format.js";
import { href } from "../../lib/router.js";
import { tabs } from "../../widgets/controls.js";
import { badge, chips } from "../../widgets/labels.js";
import { footnote, pageHeader, table } from "../../widgets/layout.js";
import { empty, loaded, notice } from "../../widgets/states.js";
import { meshMap } from "./map.js";
/** @import { NodeStatus, Offer, NodeCatalogue } from "../../lib/types.js" */
/** @import { Page } from "../../lib/view.js" */

/** @param {NodeStatus} node */
function linkSummary({ links }) {
  if (!links?.length) return "–";
  const down = links.filter((link) => !link.up).map((link) => link.to);
  return [
    `${links.length - down.length} of ${links.length} up`,
    down.length > 0 && h("div.fault", `not to ${down.join(", ")}`),
  ];
}

/** @param {NodeStatus[]} nodes */
function nodeTable(nodes) {
  const versions = (/** @type {NodeStatus} */ { deployments = [] }) =>
    [...Map.groupBy(deployments, (one) => one.service)].map(
      ([service, all]) => `${service} ${all.map((one) => `v${one.version}`).join(" ")}`,
    );
  return table(
    [
      {
        title: "Node",
        class: "whole",
        cell: (node) => [h("strong", node.node), node === nodes[0] && h("span.muted", " this one")],
      },
      { title: "Status", cell: ({ up, ready }) => badge(up ? (ready ? "up" : "not ready") : "down") },
      { title: "Release", cell: ({ version }) => version ?? "–" },
      { title: "Links", class: "whole", cell: linkSummary },
      {
        title: "Backlog",
        class: "number",
        cell: ({ links }) => (links ? bytes(links.reduce((sum, link) => sum + link.backlog_bytes, 0)) : "–"),
      },
      {
        title: "Instances held",
        class: "number",
        cell: ({ resident_instances: held }) => (held === undefined ? "–" : amount(held)),
      },
      {
        title: "Takes part in",
        class: "wide",
        cell: (node) => [node.problem && h("div.fault", node.problem), chips(versions(node))],
      },
    ],
    nodes,
    ({ node }) => node,
  );
}

/** @param {NodeStatus[]} nodes */
function linkMatrix(nodes) {
  /** @param {NodeStatus} from @param {string} to */
  function cell(from, to) {
    const link = from.links?.find((one) => one.to === to);
    if (!link) return h("span.muted", from.node === to || from.up ? "·" : "unknown");
    return [
      badge(link.up ? "up" : "down"),
      link.backlog_bytes > 0 && h("div", h("small", `${bytes(link.backlog_bytes)} waiting`)),
    ];
  }
  const columns = nodes.map(({ node }) => ({
    title: `to ${node}`,
    cell: (/** @type {NodeStatus} */ from) => cell(from, node),
  }));
  return [
    table(
      [{ title: "From", class: "whole", cell: ({ node }) => h("strong", node) }, ...columns],
      nodes,
      ({ node }) => node,
    ),
    footnote("What waits on a link is kept, and is delivered when the peer is back."),
  ];
}

/** @param {{nodes: NodeCatalogue[]}} catalogue */
function offers({ nodes }) {
  const all = nodes.flatMap((node) => node.services ?? []);
  const name = (/** @type {Offer} */ { service, kind }) => {
    const [node, local] = service.split("/");
    if (kind === "community") return h("a", { href: href(["communities"], { community: service }) }, service);
    return kind === "composite" && node === nodes[0].node
      ? h("a", { href: href(["services", local]) }, service)
      : service;
  };
  const list = table(
    [
      { title: "Service", class: "whole", cell: name },
      { title: "Kind", cell: ({ kind, version }) => h("span.chip", version ? `${kind} v${version}` : kind) },
      { title: "Description", class: "wide", cell: ({ description }) => h("span.muted", description) },
    ],
    all,
    ({ service }) => service,
  );
  return [silentNodes(nodes), h("div.card", all.length ? list : empty("No services are offered"))];
}

/** @param {NodeCatalogue[]} nodes */
export const silentNodes = (nodes) =>
  nodes.map(
    ({ node, problem }) =>
      problem &&
      notice("warn", [
        h("strong", `${node} did not answer,`),
        " so what it offers is not listed. ",
        h("span.muted", problem),
      ]),
  );

/** @type {Page} */
export function meshPage(view) {
  view.title("Mesh");
  return () => {
    const status = view.get(route(["status"]), { every: 2000 });
    return [
      pageHeader({ title: "Mesh", about: "Each organisation runs a node, and the nodes talk to each other directly." }),
      tabs([
        {
          name: "nodes",
          label: "Nodes",
          count: status.value?.nodes.length,
          body: () => loaded(status, ({ nodes }) => [meshMap(nodes), h("div.card", nodeTable(nodes))]),
        },
        {
          name: "links",
          label: "Links",
          body: () =>
            h(
              "div.card",
              loaded(status, ({ nodes }) => linkMatrix(nodes)),
            ),
        },
        {
          name: "offers",
          label: "Services offered",
          body: () => loaded(view.get(route(["catalogue"]), { every: 5000 }), offers),
        },
      ]),
    ];
  };
}
