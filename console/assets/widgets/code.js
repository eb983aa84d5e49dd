// JSON and YAML, coloured.

import { h } from "../lib/dom.js";
import { amount } from "../lib/format.js";
import { pretty } from "../lib/json.js";
import { copyButton } from "./controls.js";
import { footnote } from "./layout.js";
/** @import { Content } from "../lib/dom.js" */

const MOST_CHARACTERS = 20_000;
const JSON_TOKEN =
  /(?<name>"(?:[^"\\]|\\.)*"(?=:))|(?<string>"(?:[^"\\]|\\.)*")|(?<literal>-?\d[\d.eE+-]*|true|false|null)/g;
const YAML_TOKEN = /(?<comment>(?<=^|\s)#.*)|(?<string>"(?:[^"\\]|\\.)*")|(?<name>(?<![\w-])[\w-]+(?=:(?:\s|$)))/g;

/** @param {string} text @param {RegExp} token each named group is a class */
function coloured(text, token) {
  /** @type {Content[]} */
  const parts = [];
  let end = 0;
  for (const match of text.matchAll(token)) {
    const kind = Object.entries(match.groups ?? {}).find(([, found]) => found)?.[0];
    parts.push(text.slice(end, match.index), h("span", { class: `token-${kind}` }, match[0]));
    end = match.index + match[0].length;
  }
  return [parts, text.slice(end)];
}

/** @param {string} label @param {unknown} value */
export function jsonBlock(label, value) {
  const text = pretty(value);
  return h(
    "figure.code",
    { "aria-label": label },
    h(
      "figcaption",
      label,
      copyButton(`Copy ${label.toLowerCase()}`, () => text),
    ),
    h("pre", { tabindex: 0 }, coloured(text.slice(0, MOST_CHARACTERS), JSON_TOKEN)),
    text.length > MOST_CHARACTERS &&
      footnote(`The first ${amount(MOST_CHARACTERS)} of ${amount(text.length)} characters. Copy it to get all.`),
  );
}

/** @param {string} text */
export function yamlBlock(text) {
  return h(
    "pre.source",
    { tabindex: 0 },
    text
      .trimEnd()
      .split("\n")
      .map((line) => h("span.source-line", coloured(line, YAML_TOKEN), "\n")),
  );
}
