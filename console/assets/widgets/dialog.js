// A modal form. It stands outside the page, so a live refresh never touches it.

import { create, h, render, submitted } from "../lib/dom.js";
import { messageOf } from "../lib/format.js";
import { notice } from "./states.js";
/** @import { Content } from "../lib/dom.js" */

/**
 * @typedef {object} Dialog
 * @property {string} title
 * @property {(redraw: () => void) => Content} body
 * @property {{label: string, isDanger?: boolean, run: (fields: Record<string, string>) => Promise<unknown>}} [action]
 *   closes the dialog if it succeeds, and otherwise shows why not
 */

/** @param {Dialog} dialog */
export function openDialog({ title, body, action }) {
  const element = /** @type {HTMLDialogElement} */ (
    create(h("dialog", { "aria-label": title, onclose: () => element.remove() }))
  );
  let problem = "";
  let isBusy = false;

  const onsubmit = submitted(async (fields) => {
    if (isBusy) return;
    [isBusy, problem] = [true, ""];
    draw();
    try {
      await action?.run(fields);
      element.close();
    } catch (error) {
      [isBusy, problem] = [false, messageOf(error)];
      draw();
    }
  });

  function draw() {
    const buttons = h(
      "footer",
      h("button", { type: "button", autofocus: action?.isDanger, onclick: () => element.close() }, "Close"),
      action && h("button", { class: action.isDanger ? "danger" : "primary", "aria-disabled": isBusy }, action.label),
    );
    render(
      element,
      h("form", { onsubmit }, h("h2", title), h("div.stack", body(draw), problem && notice("bad", problem)), buttons),
    );
  }

  draw();
  document.body.append(element);
  element.showModal();
}

export function closeDialogs() {
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
}
