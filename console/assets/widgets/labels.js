// Small values, shown the same way everywhere.

import { h } from "../lib/dom.js";
import { ago, exactMoment, moment } from "../lib/format.js";
import { href } from "../lib/router.js";
/** @import { Fault } from "../lib/types.js" */

const TONES = {
  good: ["completed", "up", "active", "chosen", "current"],
  busy: ["running", "calling", "waiting", "receiving", "queued", "human", "started", "starting"],
  bad: ["failed", "down", "incident", "expired", "unavailable"],
  cold: ["frozen", "held", "suspended"],
  warn: ["undone", "undoing", "resting", "draining", "not ready", "in_doubt", "not_accepted", "unoffered"],
  info: ["offered"],
};

/** The class that gives a status its colour. @param {string} status */
export const toneOf = (status) =>
  Object.entries(TONES).find(([, statuses]) => statuses.includes(status))?.[0] ?? "idle";

/** @param {string} status */
export const badge = (status) => h("span.badge", { class: toneOf(status) }, status.replaceAll("_", " "));

/** @param {number | null} at */
export const time = (at) => (at === null ? "–" : h("time", { title: exactMoment(at) }, moment(at)));

/** @param {number} at */
export const age = (at) => h("time", { title: moment(at) }, ago(at));

/** @param {string} id */
export const instanceLink = (id) => h("a.mono.id", { href: href(["instances", id]) }, id);

/** @param {string} name @param {number} [version] */
export const serviceLink = (name, version) =>
  h(
    "a.plain",
    { href: href(["services", name], { version }) },
    name,
    version !== undefined && h("span.muted", ` v${version}`),
  );

/** @param {string} node @param {string} colour */
export const provider = (node, colour) => h("span.provider", { class: colour }, node);

/** @param {string[]} names */
export const chips = (names) =>
  h(
    "span.chips",
    names.map((name) => h("span.chip", name)),
  );

/** The node's messages put names between backticks. @param {string} text */
export const prose = (text) => text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? h("code", part) : part));

/** @param {Fault} fault */
export const faultText = (fault) => [h("code.fault", fault.type), fault.message && [" · ", prose(fault.message)]];
