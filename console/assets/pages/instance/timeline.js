// Who worked when: a lane for each provider, and a row in it for each state.

import { records, route } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { amount, duration } from "../../lib/format.js";
import { param, select } from "../../lib/router.js";
import { provider } from "../../widgets/labels.js";
import { footnote } from "../../widgets/layout.js";
import { legend, portion } from "../../widgets/plots.js";
import { empty } from "../../widgets/states.js";
import { stepDetail, stepName } from "./step.js";
import { timeScale } from "./time-scale.js";
/** @import { View } from "../../lib/view.js" */
/** @import { History, Step } from "./history.js" */

/** Work that has ended has its step. @typedef {{state: string, node: string, from: number, to: number, name: string, look: string, step?: Step}} Span */

const MOST_SPANS = 400;
const MOST_TRACKS = 6;
/** About how many fit along the axis where it is narrowest. */
const CHARACTERS_ACROSS = 60;
const UNDER_WAY = ["calling", "undoing", "waiting", "receiving", "human"];
const TICKS = [0, 0.2, 0.4, 0.6, 0.8, 1];
const KEY = legend([
  ["work", "work"],
  ["retry", "work retry"],
  ["failed", "bad"],
  ["undo", "warn undo"],
  ["cancelled", "idle"],
  ["rule", "event"],
  ["frozen", "frozen"],
]);

/** @param {Step} step */
function lookOf({ kind, status, isRetry }) {
  if (["rule", "action", "signal", "selection"].includes(kind)) return "event";
  const tone = { failed: "bad", cancelled: "idle" }[status] ?? { undo: "warn", incident: "cold" }[kind] ?? "work";
  return [tone, isRetry && "retry", kind === "undo" && "undo"].filter(Boolean).join(" ");
}

/** @param {History} history @param {number} now @returns {Span[]} */
function spansOf({ steps, activities }, now) {
  const ended = steps.slice(0, MOST_SPANS).map((step) => {
    const to = Math.max(step.started_at, step.ended_at ?? now);
    return {
      state: step.state,
      node: step.provider,
      from: step.started_at,
      to,
      name: `${stepName(step)}, ${step.status}`,
      look: lookOf(step),
      step,
    };
  });
  const underWay = activities
    .filter(({ activity, since }) => since !== null && UNDER_WAY.includes(activity))
    .slice(0, MOST_SPANS)
    .map(({ state, node, activity, since }) => ({
      state,
      node,
      from: since ?? now,
      to: Math.max(now, since ?? now),
      name: activity,
      look: activity === "undoing" ? "warn open" : "work open",
    }));
  return [...ended, ...underWay];
}

/** Puts spans that overlap on tracks of their own, as far as there are any. @param {Span[]} spans */
function stacked(spans) {
  /** When each track is free again. @type {number[]} */
  const ends = [];
  const placed = spans.map((span) => {
    if (span.look === "event") return { span, track: 0 };
    let track = ends.findIndex((end) => end <= span.from);
    if (track < 0) track = ends.length < MOST_TRACKS ? ends.length : ends.indexOf(Math.min(...ends));
    ends[track] = Math.max(span.to, ends[track] ?? 0);
    return { span, track };
  });
  return { placed, tracks: Math.max(1, ends.length) };
}

/** @param {string} name @param {string} label */
const toggle = (name, label) =>
  h(
    "label.check",
    h("input", {
      type: "checkbox",
      checked: param(name) !== "",
      onchange: () => select({ [name]: param(name) ? null : 1 }),
    }),
    label,
  );

/** The steps that decided how long the instance took, by state and start. @param {View} view @param {History} history */
function criticalPath(view, { instance }) {
  if (!param("critical") || instance.ended_at === null) return undefined;
  const report = view.get(route(["reports", "critical_path"], { instance: instance.id })).value;
  return report && new Set(records(report).map((row) => `${row.state} ${row.kind} ${row.started_at}`));
}

/** @param {View} view @param {History} history @param {(node: string) => string} colourOf */
export function timelineTab(view, history, colourOf) {
  const { instance, steps, trace } = history;
  const now = instance.ended_at ?? Math.max(Date.now(), instance.started_at);
  const spans = spansOf(history, now);
  if (!spans.length) return h("div.card", empty("No work to show yet"));
  const isCut = steps.length > MOST_SPANS;
  const end = isCut ? Math.max(...spans.map((span) => span.to)) : now;
  const frozen = trace.statuses
    .filter((row) => row.execution === null && row.status === "frozen" && row.from_at <= end)
    .map((row) => ({ from: row.from_at, to: Math.min(end, row.to_at ?? end) }));
  const scale = timeScale(
    [instance.started_at, end, ...[...spans, ...frozen].flatMap(({ from, to }) => [from, to])],
    param("scale") !== "",
  );
  const critical = criticalPath(view, history);
  const selected = steps.find((step) => step.key === param("execution"));
  const extent = (/** @type {{from: number, to: number}} */ { from, to }) => ({
    left: portion(scale.position(from)),
    width: portion(scale.position(to) - scale.position(from)),
  });

  /** @param {{span: Span, track: number}} placed */
  function bar({ span, track }) {
    const { step, state, name, look, from, to } = span;
    const label = `${state}: ${name}, ${duration(to - from)}`;
    const isCritical = critical?.has(`${state} ${step?.kind} ${from}`);
    const text = [step?.kind === "undo" && "undo", !step && `${name} ·`, duration(to - from)].filter(Boolean).join(" ");
    const hasRoom = scale.position(to) - scale.position(from) > (text.length + 1.5) / CHARACTERS_ACROSS;
    const props = {
      key: step?.key ?? `${name} ${from}`,
      class: [look, critical && (isCritical ? "critical" : "slack")].filter(Boolean).join(" "),
      style: { ...extent(span), "--track": String(track) },
      title: label,
      "aria-label": label,
      "aria-pressed": step !== undefined && step === selected,
      onclick: () => select(step ? { execution: step === selected ? null : step.key } : { state }),
    };
    return h("button.span", props, hasRoom && text);
  }

  /** @param {[string, Span[]]} row */
  function stateRow([state, own]) {
    const { placed, tracks } = stacked(own);
    return h(
      "div.lane-row",
      { key: state, class: state === param("state") && "selected" },
      h("span", { title: state }, state),
      h("div.tracks", { style: { "--tracks": String(tracks) } }, placed.map(bar)),
    );
  }

  const lanes = [...Map.groupBy(spans, (span) => span.node)].map(([node, own]) =>
    h(
      "div.lane",
      { key: node, class: colourOf(node), role: "group", "aria-label": node },
      provider(node, colourOf(node)),
      h("div", [...Map.groupBy(own, (span) => span.state)].map(stateRow)),
    ),
  );
  const backdrop = h(
    "div.time-backdrop",
    TICKS.map((at) =>
      h(
        "div.tick",
        { style: { left: portion(at) } },
        h("span", duration(Math.max(0, Math.round(scale.timeAt(at) - instance.started_at)))),
      ),
    ),
    frozen.map((span) =>
      h("div.frozen", {
        style: extent(span),
        role: "img",
        "aria-label": `Frozen for ${duration(span.to - span.from)}`,
      }),
    ),
    scale.breaks.map((at) => h("div.break", { style: { left: portion(at) } })),
  );
  return h(
    "div.card",
    h(
      "header",
      KEY,
      h(
        "div.row",
        scale.canShorten && toggle("scale", "To scale"),
        instance.ended_at !== null && toggle("critical", "Critical path"),
      ),
    ),
    h("div.scrolling", h("div.timeline", backdrop, lanes)),
    scale.breaks.length > 0 &&
      footnote("Long stretches in which nothing started or ended are shortened, at the dashed lines."),
    isCut && footnote(`The first ${MOST_SPANS} of ${amount(steps.length)} executions. The tab Executions has all.`),
    selected && stepDetail(selected),
  );
}
