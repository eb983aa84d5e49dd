// Buttons, fields and tabs.

import { h } from "../lib/dom.js";
import { here, href, param } from "../lib/router.js";
import { refusal } from "../lib/session.js";
import { icon } from "./icons.js";
import { reporting, toast } from "./toast.js";
/** @import { Content, Props } from "../lib/dom.js" */

/** @param {string} label @param {Content} control @param {Content} [hint] */
export const field = (label, control, hint) =>
  h("div.field", h("label", h("span", label), control), hint && h("small", hint));

/** @param {Props} props @param {(string | [string, string])[]} choices each a value, or a value and its label */
export function choice(props, choices) {
  const pairs = choices.map((one) => (Array.isArray(one) ? one : [one, one]));
  // A value from the address is shown even if it is none of the choices.
  if (props.value && !pairs.some(([value]) => value === props.value)) pairs.push([props.value, props.value]);
  return h(
    "select",
    props,
    pairs.map(([value, label]) => h("option", { key: value, value }, label)),
  );
}

/** @param {Props} props */
export const codeArea = (props) =>
  h("textarea.mono", { rows: 4, spellcheck: "false", autocapitalize: "off", ...props });

/**
 * A button for those who have the role. For others it stays in the tab order, and says why it does nothing.
 * @param {string} role @param {Props} props @param {...Content} label
 */
export function actionButton(role, props, ...label) {
  const reason = refusal(role);
  if (!reason) return h("button", props, label);
  return h(
    "button",
    { ...props, type: "button", "aria-disabled": true, title: reason, onclick: () => toast(reason, "bad") },
    label,
  );
}

/** @param {string} service @param {string} [style] */
export function startButton(service, style) {
  const label = [icon("play"), "Start"];
  if (refusal("run")) return actionButton("run", { class: style }, label);
  return h("a.button", { class: style, href: href(["services", service, "start"]) }, label);
}

/** @param {string} label @param {() => string} text */
export function copyButton(label, text) {
  const onclick = reporting(async () => {
    if (!navigator.clipboard) throw new Error("The browser allows copying only over HTTPS.");
    await navigator.clipboard.writeText(text());
    toast("Copied");
  });
  return h("button.quiet.copy", { type: "button", title: label, "aria-label": label, onclick }, icon("copy"));
}

/** @typedef {{name: string, label: string, count?: number, body: () => Content}} Tab */

/** @param {string} title @param {{label: string, address: string, isCurrent: boolean, count?: number}[]} links */
export const tabBar = (title, links) =>
  h(
    "nav.tabs",
    { "aria-label": title },
    links.map(({ label, address, isCurrent, count }) =>
      h(
        "a",
        { key: label, href: address, "aria-current": isCurrent ? "true" : null },
        label,
        count ? h("span.count", count.toLocaleString("en")) : null,
      ),
    ),
  );

/** Links that choose one part of a page, and that part. @param {(Tab | false)[]} offered */
export function tabs(offered) {
  const all = offered.filter((tab) => tab !== false);
  const current = all.find(({ name }) => name === param("tab")) ?? all[0];
  const links = all.map((tab) => ({ ...tab, address: here({ tab: tab.name }), isCurrent: tab === current }));
  return h("div", tabBar("Views", links), h("div.stack", { key: current.name }, current.body()));
}
