// Bar and column charts. They are plain boxes, so that their text is laid out like any other.

import { h } from "../lib/dom.js";
import { amount, clock, day, moment } from "../lib/format.js";
import { toneOf } from "./labels.js";
/** @import { Content } from "../lib/dom.js" */

/** @param {number} share */
export const portion = (share) => `${(100 * (share || 0)).toFixed(3)}%`;

/** @param {[string, string][]} entries each a label and its class */
export const legend = (entries) =>
  h(
    "ul.key",
    entries.map(([label, tone]) => h("li", { class: tone }, label)),
  );

/** @typedef {{label: Content, text: Content, parts: {from?: number, size: number, tone: string}[]}} Bar */

/** Parts are drawn in order, each from zero or from its `from`. @param {Bar[]} bars @param {Content} [key] */
export function barChart(bars, key) {
  const most = Math.max(...bars.flatMap(({ parts }) => parts.map(({ from = 0, size }) => from + size)));
  const part = (/** @type {Bar["parts"][0]} */ { from = 0, size, tone }) =>
    h("span", { class: tone, style: { left: portion(from / most), width: portion(size / most) } });
  // A part with a place is an event, however short. Any other of size zero is nothing.
  const isDrawn = (/** @type {Bar["parts"][0]} */ { from, size }) => size > 0 || from !== undefined;
  const row = (/** @type {Bar} */ { label, text, parts }) => [
    h("div.bar-label", label),
    h("div.bar-track", parts.filter(isDrawn).map(part)),
    h("div.bar-text", text),
  ];
  return h("div.plot", key, h("div.bars", bars.map(row)));
}

const STATUSES = ["completed", "failed", "cancelled", "frozen", "running"];

/** The least round number that is no less than `most`, and has a whole half. @param {number} most */
function ceiling(most) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(most, 1)));
  return [2, 4, 6, 8, 10].map((times) => times * unit).find((top) => top >= most) ?? most;
}

/** Instances by when they started. @param {Record<string, any>[]} periods rows of the report `activity` */
export function activityChart(periods) {
  const top = ceiling(Math.max(...periods.map((period) => period.started)));
  const [from, to] = [periods[0].from_at, periods[periods.length - 1].to_at];
  const label = (/** @type {number} */ at) => {
    if (to - from > 2 * 86_400_000) return day(at);
    return to - from > 600_000 ? clock(at).slice(0, 5) : clock(at);
  };
  const column = (/** @type {Record<string, any>} */ period) => {
    const present = STATUSES.filter((status) => period[status] > 0);
    const title = [moment(period.from_at), ...present.map((status) => `${amount(period[status])} ${status}`)].join(
      "\n",
    );
    return h(
      "div.column",
      { title },
      present.map((status) => h("span", { class: toneOf(status), style: { height: portion(period[status] / top) } })),
    );
  };
  return h(
    "div.plot",
    legend(STATUSES.map((status) => [status, toneOf(status)])),
    h(
      "div.columns",
      { role: "img", "aria-label": `Instances started from ${moment(from)} to ${moment(to)}` },
      h(
        "div.y-axis",
        [top, top / 2, 0].map((value) => h("span", amount(value))),
      ),
      h("div.column-area", periods.map(column)),
      h(
        "div.x-axis",
        [0, 0.25, 0.5, 0.75, 1].map((share) => h("span", label(from + share * (to - from)))),
      ),
    ),
  );
}
