// The communities of the mesh: their members, and how those have bid.

import { query, records, route, sqlText } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { amount, duration, percent } from "../../lib/format.js";
import { plain } from "../../lib/json.js";
import { here, param } from "../../lib/router.js";
import { badge, instanceLink, time } from "../../widgets/labels.js";
import { card, facts, footnote, pageHeader, table } from "../../widgets/layout.js";
import { empty, loaded, notice } from "../../widgets/states.js";
import { silentNodes } from "./nodes.js";
/** @import { Community, Member, Offer, NodeCatalogue } from "../../lib/types.js" */
/** @import { Page, View } from "../../lib/view.js" */

const LIVE = { every: 5000 };

/** @param {Member} member */
function terms({ terms }) {
  if (!terms) return h("span.muted", "Only the owner and the member see them");
  return h(
    "span.chips",
    Object.entries(terms).map(([name, value]) => h("span.chip", h("span.muted", `${name} `), h("code", plain(value)))),
  );
}

/** @param {Member[]} members */
function memberTable(members) {
  /** @param {(history: NonNullable<Member["history"]>) => string} show */
  const seen =
    (show) =>
    (/** @type {Member} */ { history }) =>
      history ? show(history) : "–";
  return table(
    [
      {
        title: "Member",
        class: "whole",
        cell: ({ service, expires_at }) => [
          h("strong", service),
          expires_at && h("div", h("small.muted", "lease until ", time(expires_at))),
        ],
      },
      { title: "Status", cell: ({ status }) => badge(status) },
      { title: "Calls", class: "number", cell: seen(({ calls }) => amount(calls)) },
      { title: "Failures", class: "number", cell: seen(({ failures }) => amount(failures)) },
      { title: "Busy", class: "number", cell: seen(({ busy }) => amount(busy)) },
      { title: "Latency", class: "number", cell: seen(({ calls, latency_ms }) => duration(calls ? latency_ms : null)) },
      { title: "Reliability", class: "number", cell: seen(({ reliability }) => percent(reliability)) },
      { title: "Terms", class: "wide", cell: terms },
    ],
    members,
    ({ service }) => service,
  );
}

/** Each candidate of the latest calls, with its last valid bid. @param {string} community */
const recentSql = (community) => `
  with recent as materialized (
    select execution, member, position, outcome from candidates where community = ${sqlText(community)} order by execution desc, position limit 30
  ), offers as materialized (
    select execution, member, price, max(round), count(*) as bids from bids
    where community = ${sqlText(community)} and valid and execution >= (select min(execution) from recent) group by 1, 2
  )
  select e.instance, e.started_at, member_outcome.* from (select * from recent left join offers using (execution, member)) member_outcome
  join executions e on e.id = execution where e.kind = 'call' order by execution desc, position`;

/** @param {Record<string, any>[]} rows */
function recentTable(rows) {
  if (!rows.length)
    return empty("No calls in this node's traces", "Bids are kept by the node that hosts the calling service.");
  const isFirst = (/** @type {Record<string, any>} */ row) =>
    rows.find((other) => other.execution === row.execution) === row;
  return [
    table(
      [
        { title: "Called", cell: (row) => isFirst(row) && time(row.started_at) },
        { title: "Instance", cell: (row) => isFirst(row) && instanceLink(row.instance) },
        { title: "Member", class: "whole", cell: (row) => row.member },
        { title: "Outcome", cell: (row) => badge(row.outcome) },
        { title: "Bids", class: "number", cell: (row) => row.bids ?? "–" },
        { title: "Last bid", class: "number", cell: (row) => (row.price === null ? "–" : plain(row.price)) },
      ],
      rows,
      (row) => `${row.execution} ${row.member}`,
    ),
    footnote("From the instances that this node hosts."),
  ];
}

/** @param {View} view @param {Offer} offer @param {Community} community */
function details(view, { service, description }, { select, admit, members }) {
  const sql = recentSql(service);
  const about = facts([
    ["Owner", service.split("/")[0]],
    ["Chooses by", select.replaceAll("_", " ")],
    ["May join", [admit].flat().join(", ") || "listed members only"],
  ]);
  return [
    card(service, [
      h("div.padded.stack", description && h("p", description), about),
      members.length ? memberTable(members) : empty("No members"),
    ]),
    card(
      "Recent bids and choices",
      loaded(
        view.use(sql, async (signal) => records(await query(sql, signal)), { every: 15_000 }),
        recentTable,
      ),
    ),
  ];
}

/** @param {View} view @param {NodeCatalogue[]} nodes */
function communities(view, nodes) {
  const all = nodes.flatMap((node) => node.services ?? []).filter((offer) => offer.community);
  const wanted = param("community");
  const current = wanted ? all.find(({ service }) => service === wanted) : all[0];
  const link = (/** @type {Offer} */ offer) =>
    h(
      "a",
      { href: here({ community: offer.service }), "aria-current": offer === current ? "true" : null },
      offer.service,
      h("span.count", offer.community?.members.length),
    );
  return [
    silentNodes(nodes),
    nodes[0].memberships?.map(
      ({ community, service, problem }) =>
        problem && notice("warn", [h("strong", `${service} in ${community}: `), problem]),
    ),
    all.length > 0 && h("nav.tabs", { "aria-label": "Communities" }, all.map(link)),
    current?.community
      ? details(view, current, current.community)
      : h(
          "div.card",
          wanted
            ? empty("Not found", `No node that answered offers ${wanted}.`)
            : empty("No communities", "A node declares one among its services in the mesh file."),
        ),
  ];
}

/** @type {Page} */
export function communitiesPage(view) {
  view.title("Communities");
  return () => [
    pageHeader({
      title: "Communities",
      about: "Services whose work is done by a member that is chosen at the moment of the call.",
    }),
    loaded(view.get(route(["catalogue"]), LIVE), ({ nodes }) => communities(view, nodes)),
  ];
}
