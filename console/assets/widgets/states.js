// What stands in for content that is loading, missing or refused.

import { Problem } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { messageOf } from "../lib/format.js";
import { icon } from "./icons.js";
import { prose } from "./labels.js";
/** @import { Content } from "../lib/dom.js" */
/** @import { Resource } from "../lib/resource.js" */

/** @type {Record<number, string>} */
const TITLES = {
  0: "The node is out of reach",
  400: "The node refused this request",
  403: "Not allowed",
  404: "Not found",
};

/** @param {string} title @param {Content} [text] @param {Content} [action] */
export const empty = (title, text, action) => h("div.empty", h("h2", title), text && h("p", text), action);

export const loading = () =>
  h("div.loading", { role: "progressbar", "aria-label": "Loading" }, h("span"), h("span"), h("span"));

/** @param {unknown} error @param {() => void} retry */
export function failure(error, retry) {
  const title = (error instanceof Problem && TITLES[error.status]) || "Something went wrong";
  return h(
    "div.empty",
    { role: "alert" },
    icon("incidents"),
    h("h2", title),
    h("p", prose(messageOf(error))),
    h("button", { type: "button", onclick: retry }, "Try again"),
  );
}

/** @param {"bad" | "warn" | "info"} tone @param {Content} text @param {Content} [action] */
export const notice = (tone, text, action) =>
  h(
    "div.notice",
    { class: tone, role: tone === "bad" ? "alert" : null },
    icon(tone === "info" ? "info" : "incidents"),
    h("div", typeof text === "string" ? prose(text) : text),
    action,
  );

/** @template T @param {Resource<T>} resource @param {(value: T) => Content} describe @returns {Content} */
export function loaded(resource, describe) {
  const { value, error } = resource;
  const retry = () => resource.refresh();
  if (value === undefined) return error ? failure(error, retry) : loading();
  // The frame already says so when the node is out of reach.
  const isStale = Boolean(error) && !(error instanceof Problem && error.status === 0);
  return [
    isStale &&
      notice("warn", `This could not be refreshed: ${messageOf(error)}`, h("button", { onclick: retry }, "Try again")),
    describe(value),
  ];
}
