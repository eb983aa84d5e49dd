// The picture for each report. One that has none here is shown as its table alone.

import { h } from "../../lib/dom.js";
import { amount, counted, duration, moment, percent } from "../../lib/format.js";
import { badge, instanceLink, toneOf } from "../../widgets/labels.js";
import { footnote } from "../../widgets/layout.js";
import { activityChart, barChart, legend } from "../../widgets/plots.js";
/** @import { Content } from "../../lib/dom.js" */

/** @typedef {Record<string, any>} Row */

const MOST_BARS = 15;

/** @param {Content} name @param {Content} note */
const labelled = (name, note) => [name, " ", h("span.muted", note)];

/** Spans on one axis of time. @param {Row[]} rows */
function spans(rows) {
  const first = Math.min(...rows.map((row) => row.from_at));
  return barChart(
    rows.map((row) => {
      const size = (row.to_at ?? Date.now()) - row.from_at;
      return {
        label: labelled(instanceLink(row.instance), [row.state ?? row.service, row.status].filter(Boolean).join(", ")),
        text: duration(size),
        parts: [{ from: row.from_at - first, size, tone: toneOf(row.status ?? "frozen") }],
      };
    }),
    h("p.muted", `From ${moment(first)}`),
  );
}

/** @type {Record<string, (rows: Row[]) => Content>} */
const BARS = {
  slowest: (rows) =>
    barChart(
      rows.map((row) => ({
        label: row.constituent,
        text: `${duration(row.mean_ms)} mean`,
        parts: [
          { size: row.max_ms, tone: "faint" },
          { size: row.p95_ms, tone: "soft" },
          { size: row.mean_ms, tone: "work" },
        ],
      })),
      legend([
        ["mean", "work"],
        ["95th percentile", "soft"],
        ["longest", "faint"],
      ]),
    ),
  invoked: (rows) =>
    barChart(
      rows.map((row) => ({
        label: row.constituent,
        text: counted(row.calls, "call"),
        parts: [{ size: row.calls, tone: "work" }],
      })),
    ),
  providers: (rows) =>
    barChart(
      rows.map(({ provider, service, calls, failed, cancelled, success }) => ({
        label: labelled(provider, service),
        text: success === null ? counted(calls, "call") : `${percent(success)} of ${amount(calls)}`,
        parts: [
          { size: calls, tone: "idle" },
          { size: calls - cancelled, tone: "bad" },
          { size: calls - cancelled - failed, tone: "good" },
        ],
      })),
      legend([
        ["completed", "good"],
        ["failed", "bad"],
        ["cancelled", "idle"],
      ]),
    ),
  faults: (rows) =>
    barChart(
      rows.map((row) => ({
        label: labelled(row.type, row.state && `in ${row.state}`),
        text: counted(row.occurrences, "time"),
        parts: [{ size: row.occurrences, tone: "bad" }],
      })),
    ),
  variants: (rows) =>
    barChart(
      rows.map((row) => ({
        label: h("span.path", badge(row.status), h("strong", row.service), h("span.muted", row.path || "no steps")),
        text: `${amount(row.instances)} · ${percent(row.share)}`,
        parts: [{ size: row.instances, tone: toneOf(row.status) }],
      })),
    ),
  first_time(rows) {
    const first = Math.min(...rows.map((row) => row.first_at));
    return barChart(
      rows.map((row) => ({
        label: labelled(row.constituent ?? row.service, row.status),
        text: moment(row.first_at),
        parts: [{ from: row.first_at - first, size: 0, tone: `dot ${toneOf(row.status)}` }],
      })),
    );
  },
  while_frozen: spans,
  sequence: spans,
  critical_path(rows) {
    const first = rows[0].started_at - (rows[0].waited_ms ?? 0);
    return barChart(
      rows.map(({ state, provider, started_at, waited_ms, duration_ms, share, status }) => ({
        label: labelled(state, provider),
        text: `${duration(duration_ms)} · ${percent(share)}`,
        parts: [
          { from: started_at - waited_ms - first, size: waited_ms, tone: "faint" },
          { from: started_at - first, size: duration_ms, tone: status === "failed" ? "bad" : "work" },
        ],
      })),
      legend([
        ["work", "work"],
        ["waiting before it", "faint"],
        ["failed", "bad"],
      ]),
    );
  },
};

/** @param {string} report @param {Row[]} rows at least one */
export function reportChart(report, rows) {
  if (report === "activity") return activityChart(rows);
  if (!Object.hasOwn(BARS, report)) return null;
  return [
    BARS[report](rows.slice(0, MOST_BARS)),
    rows.length > MOST_BARS && footnote(`The first ${MOST_BARS} of ${amount(rows.length)} rows.`),
  ];
}
