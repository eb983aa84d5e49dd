// Rows whose columns are known only by their names, from a report or a query.

import { h } from "../lib/dom.js";
import { amount, duration, percent, shortened, words } from "../lib/format.js";
import { isNumber, plain } from "../lib/json.js";
import { badge, instanceLink, time } from "./labels.js";
import { footnote, table } from "./layout.js";
/** @import { Content } from "../lib/dom.js" */
/** @import { Rows } from "../lib/types.js" */

const MOST_ROWS = 500;
const MOST_CHARACTERS = 400;
const INSTANCE_ID = /^[0-9a-z]{26}$/;

/** @param {string} column @param {unknown} value @returns {Content} */
function literal(column, value) {
  if (value === null) return h("span.muted", "null");
  const isId =
    ["id", "instance", "example", "parent", "child"].includes(column) &&
    typeof value === "string" &&
    INSTANCE_ID.test(value);
  return isId ? instanceLink(value) : h("span.mono", shortened(plain(value), MOST_CHARACTERS));
}

/** @param {string} column @param {unknown} value @returns {Content} */
function readable(column, value) {
  if (value === null) return h("span.muted", "–");
  if (typeof value === "number") {
    if (column.endsWith("_at")) return time(value);
    if (column.endsWith("_ms")) return duration(value);
    return column === "share" || column === "success" ? percent(value) : amount(value);
  }
  if (column === "instance" || column === "example") return instanceLink(plain(value));
  return column === "status" ? badge(plain(value)) : shortened(plain(value), MOST_CHARACTERS);
}

/** @param {Rows} answer @param {{isLiteral?: boolean}} [options] a query's values are shown as they are stored */
export function resultTable({ columns, rows, truncated }, { isLiteral = false } = {}) {
  const shown = rows.slice(0, MOST_ROWS);
  const described = columns.map((name, index) => ({
    title: isLiteral ? name : words(name.replace(/_(at|ms)$/, "")),
    class: shown.some((row) => isNumber(row[index])) && (isLiteral || !name.endsWith("_at")) ? "number" : undefined,
    cell: (/** @type {unknown[]} */ row) => (isLiteral ? literal : readable)(name, row[index]),
  }));
  return [
    table(described, shown),
    rows.length > shown.length && footnote(`The first ${MOST_ROWS} of ${amount(rows.length)} rows.`),
    truncated && footnote("The node cut this answer short. Narrow it down to see the rest."),
  ];
}
