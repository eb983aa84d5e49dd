import { query, records, sqlText } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { amount } from "../../lib/format.js";
import { href } from "../../lib/router.js";
import { badge, time } from "../../widgets/labels.js";
import { footnote, table } from "../../widgets/layout.js";
/** @import { Service } from "../../lib/types.js" */
/** @import { View } from "../../lib/view.js" */

/** @param {View} view @param {Service} service @param {{version: number, current: boolean}[]} versions */
export function versionsTab(view, { service }, versions) {
  const sql = `select version, count(*) as started, sum(ended_at is null) as open, sum(status = 'failed') as failed, max(started_at) as last_at
    from instances where service = ${sqlText(service)} group by 1`;
  const usage = view.use(sql, async (signal) => records(await query(sql, signal))).value;
  const of = (/** @type {number} */ version) => usage?.find((row) => row.version === version);
  const count = (/** @type {number} */ version, /** @type {string} */ column) =>
    usage ? amount(of(version)?.[column] ?? 0) : "–";
  return h(
    "div.card",
    table(
      [
        {
          title: "Version",
          cell: ({ version, current }) => [
            h("a.title", { href: href(["services", service], { version }) }, `v${version}`),
            " ",
            current && badge("current"),
          ],
        },
        {
          title: "Instances",
          class: "number",
          cell: ({ version }) => h("a", { href: href(["instances"], { service, version }) }, count(version, "started")),
        },
        { title: "Not ended", class: "number", cell: ({ version }) => count(version, "open") },
        { title: "Failed", class: "number", cell: ({ version }) => count(version, "failed") },
        { title: "Last started", cell: ({ version }) => time(of(version)?.last_at ?? null) },
      ],
      versions.toSorted((a, b) => b.version - a.version),
    ),
    footnote("New instances get the current version, and each keeps the one that it started with."),
  );
}
