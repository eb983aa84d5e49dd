// The style sheets follow the system unless `data-theme` says otherwise.

import { h } from "../lib/dom.js";
import { words } from "../lib/format.js";
import { icon } from "../widgets/icons.js";

/** @param {string} theme */
function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  try {
    localStorage.setItem("selfserv.theme", theme);
  } catch {
    // Storage is blocked, so the choice lasts until the page is loaded again.
  }
}

/** @param {() => void} redraw */
export function themeSwitch(redraw) {
  const current = document.documentElement.dataset.theme ?? "system";
  const choice = (/** @type {string} */ theme) => {
    const label = `${words(theme)} theme`;
    const onclick = () => {
      setTheme(theme);
      redraw();
    };
    return h("button", { "aria-pressed": theme === current, "aria-label": label, title: label, onclick }, icon(theme));
  };
  return h("div.segments", { role: "group", "aria-label": "Theme" }, ["system", "light", "dark"].map(choice));
}
