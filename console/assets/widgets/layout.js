// The parts that pages are made of.

import { h } from "../lib/dom.js";
/** @import { Content } from "../lib/dom.js" */

/** @param {{title: Content, trail?: [string, string][], beside?: Content, about?: Content, actions?: Content}} heading */
export function pageHeader({ title, trail, beside, about, actions }) {
  return h(
    "header.page-header",
    h(
      "div",
      trail &&
        h(
          "nav.trail",
          { "aria-label": "Breadcrumbs" },
          trail.map(([label, href]) => h("a", { href }, label)),
        ),
      h("div.row", h("h1", title), beside),
      about && h("p.muted", about),
    ),
    h("div.row", actions),
  );
}

/** @param {string} title @param {Content} body @param {Content} [tools] */
export const card = (title, body, tools) =>
  h("section.card", { "aria-label": title }, h("header", h("h2", title), h("div.row", tools)), body);

/** Names and values. One with no value is left out. @param {[string, Content][]} pairs */
export const facts = (pairs) =>
  h(
    "dl.facts",
    pairs.map(([name, value]) => (value || value === 0) && h("div", h("dt", name), h("dd", value))),
  );

/** @template T @typedef {{title: string, cell: (row: T) => Content, class?: string}} Column */

/** @template T @param {Column<T>[]} columns @param {T[]} rows @param {(row: T) => string} [keyOf] */
export function table(columns, rows, keyOf) {
  return h(
    "div.table",
    h(
      "table",
      h(
        "thead",
        h(
          "tr",
          columns.map((column) => h("th", { scope: "col", class: column.class }, column.title)),
        ),
      ),
      h(
        "tbody",
        rows.map((row) =>
          h(
            "tr",
            { key: keyOf?.(row) },
            columns.map((column) => h("td", { class: column.class }, column.cell(row))),
          ),
        ),
      ),
    ),
  );
}

/** @param {Content} text */
export const footnote = (text) => h("p.footnote", text);
