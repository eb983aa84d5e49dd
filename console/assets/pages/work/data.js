// An item's data, for people who do not read JSON.

import { h } from "../../lib/dom.js";
import { isObject, plain } from "../../lib/json.js";
import { jsonBlock } from "../../widgets/code.js";
import { table } from "../../widgets/layout.js";
/** @import { Content } from "../../lib/dom.js" */

const MOST_DEPTH = 3;
const MOST_COLUMNS = 6;
const MOST_CHARACTERS = 20_000;

/** @param {unknown} value */
export const isBlank = (value) => value === undefined || ["null", '""', "{}", "[]"].includes(JSON.stringify(value));

/** @param {unknown} value */
const isScalar = (value) => !isObject(value) && !Array.isArray(value);

/** A table if the entries are flat and alike. @param {unknown[]} list @param {number} depth @returns {Content} */
function listOf(list, depth) {
  if (list.every(isObject)) {
    const names = [...new Set(list.flatMap(Object.keys))];
    const column = (/** @type {string} */ name) => ({
      title: name,
      cell: (/** @type {Record<string, unknown>} */ row) => shown(Object.hasOwn(row, name) ? row[name] : null, depth),
    });
    if (names.length <= MOST_COLUMNS && list.flatMap(Object.values).every(isScalar))
      return table(names.map(column), list);
  }
  return h(
    "ol",
    list.map((entry) => h("li", shown(entry, depth + 1))),
  );
}

/** @param {unknown} value @param {number} depth @returns {Content} */
function shown(value, depth) {
  if (isBlank(value)) return h("span.muted", "–");
  if (isScalar(value)) return h("span.as-typed", plain(value));
  if (depth > MOST_DEPTH) return h("code", plain(value));
  if (Array.isArray(value)) return listOf(value, depth);
  return h(
    "dl",
    Object.entries(/** @type {object} */ (value)).map(([name, inner]) =>
      h("div", { class: !isScalar(inner) && "compound" }, h("dt", name), h("dd", shown(inner, depth + 1))),
    ),
  );
}

/** @param {unknown} data */
export const dataView = (data) =>
  plain(data).length > MOST_CHARACTERS ? jsonBlock("Data", data) : h("div.data", shown(data, 0));
