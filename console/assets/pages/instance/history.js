// All that is known of an instance: its trace, joined with what its tokens still carry.

import { get, route } from "../../lib/api.js";
import { messageOf } from "../../lib/format.js";
/** @import { Activity, Execution, Incident, Instance, Notification, Position, Selection, Trace } from "../../lib/types.js" */
/** @import { Progress } from "../../widgets/statechart.js" */

/** An execution, with a name that it keeps when it reaches the trace. @typedef {Execution & {key: string, isRetry: boolean}} Step */

/**
 * @typedef {object} History
 * @property {Instance} instance
 * @property {Trace} trace
 * @property {Step[]} steps in the order of their starts
 * @property {Notification[]} notifications in the order of their sending
 * @property {Activity[]} activities
 * @property {Incident[]} incidents the open ones
 * @property {Position["unanswered"]} unanswered
 * @property {Progress} progress
 */

/** @type {Position} */
const NOWHERE = { states: [], unanswered: [], executions: [], notifications: [] };
const WORK = ["call", "wait", "receive", "set", "fail", "human"];
/** @type {Record<string, string>} */
const OUTCOMES = { completed: "done", failed: "failed", cancelled: "cancelled" };

/** @param {Execution} row */
const executionKey = (row) =>
  [row.state, row.kind, row.started_at, row.idempotency_key?.split("-").slice(1).join("-")].filter(Boolean).join("_");
/** @param {Notification} row */
const notificationKey = (row) => [row.from_state, row.to_state, row.from_node, row.to_node, row.sent_at].join();

/** A row may reach the trace between the two requests. @template T @param {T[]} stored @param {T[]} carried @param {(row: T) => string} keyOf */
function joined(stored, carried, keyOf) {
  const known = new Set(carried.length ? stored.map(keyOf) : []);
  return [...stored, ...carried.filter((row) => !known.has(keyOf(row)))];
}

/** @param {Execution[]} executions @returns {Step[]} */
function stepsOf(executions) {
  /** @type {Map<string, number>} */
  const seen = new Map();
  /** The states for which a retry has been decided and not yet begun. @type {Set<string>} */
  const retrying = new Set();
  const isDecision = (/** @type {Execution} */ row) =>
    row.service === "retry" && (row.kind === "action" || row.kind === "incident");
  // Within one millisecond: the attempt that failed, the decision, the next attempt.
  const rank = (/** @type {Execution} */ row) => (WORK.includes(row.kind) ? (row.status === "failed" ? 0 : 2) : 1);
  return executions
    .toSorted((a, b) => a.started_at - b.started_at || rank(a) - rank(b))
    .map((row) => {
      const key = executionKey(row);
      const twins = seen.get(key) ?? 0;
      seen.set(key, twins + 1);
      if (isDecision(row)) retrying.add(row.state);
      return {
        ...row,
        key: twins ? `${key}_${twins}` : key,
        isRetry: WORK.includes(row.kind) && retrying.delete(row.state),
      };
    });
}

/** @param {Execution} row */
const selectsWorklet = ({ kind, service, output }) =>
  kind === "selection" && service === "selection" && Boolean(/** @type {Selection | null} */ (output)?.fired);

/** The state whose rules started this row's work, such as a worklet, or else the row's own. @param {{state: string}} row */
export const governedState = ({ state }) => state.replace(/\.(worklet|policy)$/, "");

/** The last thing that happened to a state decides how it is shown. @param {Step[]} steps @param {Activity[]} activities @param {Incident[]} incidents */
function progressOf(steps, activities, incidents) {
  /** @type {Progress} */
  const progress = new Map();
  /** @param {string} state @param {string} status */
  const mark = (state, status, visits = 0) =>
    progress.set(state, { status, visits: (progress.get(state)?.visits ?? 0) + visits });
  // A selected worklet does its state's work, under a name of its own.
  const replaced = new Set(steps.filter(selectsWorklet).map((step) => step.state));
  for (const step of steps.toSorted((a, b) => (a.ended_at ?? Infinity) - (b.ended_at ?? Infinity))) {
    const { kind, status, service } = step;
    const state = replaced.has(governedState(step)) ? governedState(step) : step.state;
    if (WORK.includes(kind)) mark(state, OUTCOMES[status] ?? "active", 1);
    else if (kind === "undo") mark(state, { completed: "undone", failed: "failed" }[status] ?? "active");
    else if (kind === "fault") mark(state, "failed");
    else if (kind === "incident" && service === "complete") mark(state, "done");
  }
  for (const { state, activity, count } of activities) {
    const isVisit = ["calling", "waiting", "receiving", "human"].includes(activity);
    const status = { held: "held", suspended: "held", incident: "incident" }[activity] ?? "active";
    mark(state, status, isVisit ? count : 0);
  }
  for (const { state } of incidents) mark(state, "incident");
  return progress;
}

/** @param {string} id @param {AbortSignal} signal @returns {Promise<History>} */
export async function loadHistory(id, signal) {
  /** @type {Instance} */
  const summary = await get(route(["instances", id]), signal);
  const unknown = (/** @type {unknown} */ error) => ({
    ...NOWHERE,
    unanswered: [{ node: "This node", problem: messageOf(error) }],
  });
  // The position comes first: rows move from it to the trace, so in this order none is missed.
  /** @type {Position} */
  const asked =
    summary.ended_at === null ? await get(route(["instances", id, "position"]), signal).catch(unknown) : NOWHERE;
  /** @type {Trace} */
  const trace = await get(route(["instances", id, "trace"]), signal);
  const hasEnded = trace.instance.ended_at !== null;
  const position = hasEnded ? NOWHERE : asked;
  const incidents = hasEnded ? [] : (summary.incidents ?? []);
  const steps = stepsOf(joined(trace.executions, position.executions, executionKey));
  return {
    instance: hasEnded
      ? trace.instance
      : { ...trace.instance, status: summary.ended_at === null ? summary.status : trace.instance.status },
    trace,
    steps,
    notifications: joined(trace.notifications, position.notifications, notificationKey).sort(
      (a, b) => a.sent_at - b.sent_at,
    ),
    activities: position.states,
    incidents,
    unanswered: position.unanswered,
    progress: progressOf(steps, position.states, incidents),
  };
}
