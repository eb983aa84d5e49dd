// An operator's decision about an incident.

import { post, route } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { words } from "../lib/format.js";
import { parseTyped } from "../lib/json.js";
import { session } from "../lib/session.js";
import { actionButton, codeArea, field } from "./controls.js";
import { openDialog } from "./dialog.js";
import { faultText } from "./labels.js";
import { toast } from "./toast.js";
/** @import { Incident } from "../lib/types.js" */

/** What each decision does, and the JSON that it may take: its key, label and hint. @typedef {Record<string, {does: string, takes: string[][]}>} Decisions */

const INPUT = ["input", "Corrected request", "JSON that replaces the call's request. Leave it empty to send the same."];

/** @type {Decisions} */
const FOR_STATE = {
  retry: {
    does: "Run the state again",
    takes: [INPUT, ["set", "Corrected variables", "A JSON object, for this attempt only."]],
  },
  skip: { does: "Go on with the result null", takes: [] },
  complete: {
    does: "Go on with a result of yours",
    takes: [["result", "Result", "JSON. It is not checked, and has no undo."]],
  },
  fail: {
    does: "Let the fault take its course",
    takes: [["fault", "Another fault", 'Such as {"type": "refused"}. Leave it empty to keep this one.']],
  },
};

/** @type {Decisions} */
const FOR_UNDO = {
  retry: { does: "Send the undo again", takes: [INPUT] },
  skip: { does: "Go on without undoing it", takes: [] },
};

/** @type {Decisions} */
const FOR_EXCEPTION = {
  ...FOR_STATE,
  retry: { ...FOR_STATE.retry, does: "Ask the rules again. With no rule, retry the state or dismiss the trigger" },
  skip: { does: "Dismiss a trigger, or else go on with the result null", takes: [] },
};

/** @param {Incident} incident @param {() => void} onResolved */
function resolve(incident, onResolved) {
  const decisions = { undo: FOR_UNDO, exception: FOR_EXCEPTION }[incident.kind] ?? FOR_STATE;
  let decision = "retry";

  /** @param {Record<string, string>} fields */
  async function run(fields) {
    const given = decisions[decision].takes.filter(([key]) => fields[key].trim());
    const corrections = Object.fromEntries(given.map(([key, label]) => [key, parseTyped(label, fields[key])]));
    const body = JSON.stringify({ ...corrections, by: fields.by || undefined, note: fields.note || undefined });
    await post(route(["instances", incident.instance, "incidents", incident.number, decision]), body);
    toast(`Incident resolved: ${decision}`);
    onResolved();
  }

  /** @param {string} name @param {() => void} redraw */
  function option(name, redraw) {
    const onchange = () => {
      decision = name;
      redraw();
    };
    return h(
      "label.option",
      h("input", { type: "radio", name: "decision", checked: name === decision, onchange }),
      h("div", h("strong", words(name)), h("small", decisions[name].does)),
    );
  }

  openDialog({
    title: `Resolve the incident in ${incident.state}`,
    body: (redraw) => [
      h("p", faultText(incident.fault)),
      h(
        "div.options",
        { role: "radiogroup", "aria-label": "Decision" },
        Object.keys(decisions).map((name) => option(name, redraw)),
      ),
      decisions[decision].takes.map(([key, label, hint]) =>
        h("div", { key }, field(label, codeArea({ name: key, rows: 2 }), hint)),
      ),
      // With tokens, the node records the token's name.
      h(
        "div.halves",
        field("Note", h("input", { name: "note" })),
        !session.caller?.needs_token && field("Your name", h("input", { name: "by" })),
      ),
    ],
    action: { label: "Resolve", run },
  });
}

/** @param {Incident} incident @param {() => void} onResolved */
export const resolveButton = (incident, onResolved) =>
  actionButton("operate", { onclick: () => resolve(incident, onResolved) }, "Resolve…");
