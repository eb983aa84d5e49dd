// Why a rule tree chose what it did.

import { h } from "../../lib/dom.js";
import { table } from "../../widgets/layout.js";
/** @import { Selection } from "../../lib/types.js" */

/** @param {Selection} selection */
export function rulePath({ rule_set, version, on, path, fired }) {
  return h(
    "figure.rule-path",
    { "aria-label": "Rules tried" },
    h(
      "p",
      h("strong", fired === null ? "No rule" : `Rule ${fired}`),
      [" of ", h("code", rule_set), version !== null && h("span.muted", ` v${version}`)],
      [" fired on ", h("code", on), "."],
    ),
    path.length > 0 &&
      table(
        [
          { title: "Rule", cell: ({ rule }) => rule },
          { title: "When", cell: ({ when }) => (when === null ? h("span.muted", "always") : h("code", when)) },
          {
            title: "Outcome",
            class: "whole",
            cell: ({ rule, holds }) =>
              rule === fired ? h("span.badge.good", "fired") : holds ? "holds" : h("span.muted", "does not hold"),
          },
        ],
        path,
      ),
  );
}
