// How communities chose their members for this instance.

import { h } from "../../lib/dom.js";
import { amount } from "../../lib/format.js";
import { plain } from "../../lib/json.js";
import { badge } from "../../widgets/labels.js";
import { card, footnote, table } from "../../widgets/layout.js";
/** @import { Bid, Candidate } from "../../lib/types.js" */
/** @import { History } from "./history.js" */

const MOST_CALLS = 30;

/** @param {Bid} bid */
const bidChip = ({ round, price, valid }) =>
  h(
    "span.chip",
    { class: !valid && "void", title: valid ? null : "Not valid" },
    h("span.muted", `round ${round} `),
    h("strong", plain(price)),
  );

/** @param {Candidate[]} candidates @param {Bid[]} bids */
function candidateTable(candidates, bids) {
  const bidsOf = (/** @type {Candidate} */ { member, community }) =>
    bids.filter((bid) => bid.member === member && bid.community === community);
  return table(
    [
      { title: "Member", class: "whole", cell: ({ member }) => member },
      { title: "Outcome", cell: ({ outcome }) => badge(outcome) },
      { title: "Reason", cell: ({ reason }) => h("span.muted", reason ?? "–") },
      { title: "Score", class: "number", cell: ({ score }) => (typeof score === "number" ? amount(score) : "–") },
      { title: "Bids", cell: (candidate) => h("span.chips", bidsOf(candidate).map(bidChip)) },
    ],
    candidates,
  );
}

/** @param {History} history */
export function selectionsTab({ trace, steps }) {
  const calls = [...Map.groupBy(trace.candidates, (candidate) => candidate.execution)];
  return [
    calls.slice(0, MOST_CALLS).map(([execution, candidates]) => {
      const step = steps.find(({ id }) => id === execution);
      const bids = trace.bids.filter((bid) => bid.execution === execution);
      return card(
        candidates[0].community,
        candidateTable(candidates, bids),
        step && h("span.muted", `${step.kind} in ${step.state}`),
      );
    }),
    calls.length > MOST_CALLS &&
      footnote(
        `The first ${MOST_CALLS} of ${amount(calls.length)} calls. SQL has all, in the tables candidates and bids.`,
      ),
  ];
}
