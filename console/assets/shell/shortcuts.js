// Keys that work on every page. None of them changes anything on the node.

import { h } from "../lib/dom.js";
import { go, href } from "../lib/router.js";
import { isOnlyForWork } from "../lib/session.js";
import { openDialog } from "../widgets/dialog.js";
import { sections } from "./sections.js";

const CHORD_MS = 1500;

export function showShortcuts() {
  /** @type {[string[], string][]} */
  const onPages = [
    [["/"], "Go to the page's search field"],
    [["Ctrl", "Enter"], "Run the query"],
    [["+", "−", "0"], "Zoom the chart in, out, to fit"],
    [["←", "↑", "↓", "→"], "Pan the chart"],
    [["Esc"], "Close a dialog, or clear the chart's selection"],
  ];
  const line = (/** @type {string[]} */ keys, /** @type {string} */ text) => [
    h(
      "dt",
      keys.map((key) => h("kbd", key)),
    ),
    h("dd", text),
  ];
  openDialog({
    title: "Keyboard shortcuts",
    body: () =>
      h(
        "dl.shortcuts",
        sections().map(({ key, label }) => line(["g", key], label)),
        isOnlyForWork() ? line(["Esc"], "Close a dialog") : onPages.map(([keys, text]) => line(keys, text)),
        line(["?"], "Show this list"),
      ),
  });
}

export function listenForShortcuts() {
  let chordBegan = -Infinity;
  document.addEventListener("keydown", (event) => {
    const isTyping = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
    if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
    const section = event.timeStamp - chordBegan < CHORD_MS && sections().find(({ key }) => key === event.key);
    chordBegan = event.key === "g" ? event.timeStamp : -Infinity;
    const search = document.querySelector("[data-search]");
    if (section) go(href([section.path]));
    else if (event.key === "?") showShortcuts();
    else if (event.key === "/" && search instanceof HTMLElement) search.focus();
    else return;
    event.preventDefault();
  });
}
