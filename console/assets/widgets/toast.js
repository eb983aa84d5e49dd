import { create, h } from "../lib/dom.js";
import { messageOf } from "../lib/format.js";

/** Says briefly how an action went. @param {string} text @param {"good" | "bad"} [tone] */
export function toast(text, tone = "good") {
  const element = create(h("div.toast", { class: tone }, text));
  document.getElementById("toasts")?.append(element);
  setTimeout(() => element.remove(), tone === "bad" ? 8000 : 3500);
}

/** A handler whose failure is shown. @param {() => Promise<unknown>} action */
export const reporting = (action) => () => action().catch((error) => toast(messageOf(error), "bad"));
