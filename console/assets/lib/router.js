// The address holds the page in its path, and every filter and selection in its query.

import { pathOf } from "./api.js";
/** @import { Query } from "./api.js" */

export const navigation = new EventTarget();
const announce = () => navigation.dispatchEvent(new Event("change"));

/** @param {(string | number)[]} segments @param {Query} [query] */
export const href = (segments, query = {}) => `/console/${pathOf(segments, query)}`;

/** @param {string} name */
export const param = (name) => new URLSearchParams(location.search).get(name) ?? "";

export const params = () => Object.fromEntries(new URLSearchParams(location.search));

/** This page with some parameters changed. @param {Query} changes */
export const here = (changes) => location.pathname + pathOf([], { ...params(), ...changes });

/** @param {string} address */
export function go(address) {
  if (new URL(address, location.href).href !== location.href) history.pushState(null, "", address);
  announce();
}

/** Changes a selection, which is not worth a step in the history. @param {Query} changes */
export function select(changes) {
  history.replaceState(null, "", here(changes));
  announce();
}

export function interceptLinks() {
  window.addEventListener("popstate", announce);
  document.addEventListener("click", (event) => {
    const link = event.target instanceof Element ? event.target.closest("a") : null;
    const isPlain = event.button === 0 && !(event.ctrlKey || event.metaKey || event.shiftKey || event.altKey);
    if (!isPlain || event.defaultPrevented || !link?.getAttribute("href")?.startsWith("/console/")) return;
    event.preventDefault();
    go(link.href);
  });
}
