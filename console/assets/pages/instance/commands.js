// Signal, freeze, resume and cancel.

import { post, route } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { parseTyped } from "../../lib/json.js";
import { actionButton, codeArea, field } from "../../widgets/controls.js";
import { openDialog } from "../../widgets/dialog.js";
import { icon } from "../../widgets/icons.js";
import { reporting, toast } from "../../widgets/toast.js";
/** @import { Instance } from "../../lib/types.js" */

/** @param {string} id @param {string[]} signals @param {(text: string) => void} done */
function askForSignal(id, signals, done) {
  openDialog({
    title: "Send a signal",
    body: () => [
      field(
        "Signal",
        h("input", {
          name: "name",
          required: true,
          list: "signals",
          autocomplete: "off",
          value: signals.length === 1 ? signals[0] : "",
        }),
        signals.length > 0 && `This service takes ${signals.join(", ")}.`,
      ),
      h(
        "datalist",
        { id: "signals" },
        signals.map((value) => h("option", { value })),
      ),
      field("Payload", codeArea({ name: "payload" }), "JSON. An empty one is null."),
    ],
    action: {
      label: "Send",
      async run({ name, payload }) {
        if (payload.trim()) parseTyped("The payload", payload);
        await post(route(["instances", id, "signals", name.trim()]), payload.trim() || "null");
        done(`Signal ${name} sent`);
      },
    },
  });
}

/** @param {string} id @param {(text: string) => void} done */
function askToCancel(id, done) {
  /** @param {string} value @param {string} title @param {string} text */
  const option = (value, title, text) =>
    h(
      "label.option",
      h("input", { type: "radio", name: "undo", value, checked: value === "true" }),
      h("div", h("strong", title), h("small", text)),
    );
  openDialog({
    title: "Cancel this instance?",
    body: () => [
      h("p", "All that runs is aborted, in nested instances too. This cannot be taken back."),
      h(
        "div.options",
        { role: "radiogroup", "aria-label": "Completed work" },
        option("true", "Undo completed work", "Providers reverse what they did, latest first"),
        option("false", "Leave it as it is", "Nothing is undone"),
      ),
    ],
    action: {
      label: "Cancel instance",
      isDanger: true,
      async run({ undo }) {
        await post(route(["instances", id, "cancel"], { undo }));
        done("Cancelling");
      },
    },
  });
}

/** @param {Instance} instance @param {string[]} signals @param {() => void} refresh */
export function commands({ id, status }, signals, refresh) {
  const done = (/** @type {string} */ text) => {
    toast(text);
    refresh();
  };
  const [command, label, glyph, progress] =
    status === "frozen" ? ["resume", "Resume", "play", "Resuming"] : ["freeze", "Freeze", "pause", "Freezing"];
  const toggle = reporting(() => post(route(["instances", id, command])).then(() => done(progress)));
  const about =
    status === "frozen" ? "Go on, and retry any open incidents" : "Let calls under way finish, and start nothing new";
  return [
    actionButton("run", { onclick: () => askForSignal(id, signals, done) }, icon("signal"), "Signal…"),
    actionButton("operate", { onclick: toggle, title: about }, icon(glyph), label),
    actionButton("operate", { class: "wary", onclick: () => askToCancel(id, done) }, icon("close"), "Cancel…"),
  ];
}
