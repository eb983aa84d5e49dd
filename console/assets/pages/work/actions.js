// What can be done with an item, and what must be asked first. The node says which of these apply.

import { h } from "../../lib/dom.js";
import { choice, field } from "../../widgets/controls.js";
import { openDialog } from "../../widgets/dialog.js";
import { reporting } from "../../widgets/toast.js";
/** @import { Content } from "../../lib/dom.js" */
/** @import { Item, Person } from "../../lib/types.js" */

/**
 * @typedef {object} Question
 * @property {(item: Item, people: Person[]) => Content} fields
 * @property {(fields: Record<string, string>) => object} body
 * @property {boolean} [isFinal] whether it cannot be taken back
 */

/**
 * @typedef {object} Action
 * @property {string} label
 * @property {string} does
 * @property {string} done
 * @property {boolean} [leaves] whether the caller has then finished with the item
 * @property {Question} [asks]
 */

/** @param {Person} person */
const jobOf = ({ position, roles }) => position ?? roles.join(", ");

/** @param {Item} item @param {Person[]} people @param {string} [hint] */
function recipient(item, people, hint) {
  /** @type {[string, string][]} */
  const others = people
    .filter(({ id }) => id !== item.person)
    .map((person) => [person.id, [person.name ?? person.id, jobOf(person)].filter(Boolean).join(" · ")]);
  return field("To", choice({ name: "to", required: true, "aria-label": "To" }, [["", "–"], ...others]), hint);
}

/** @param {Item} _item @param {Person[]} people */
const recipients = (_item, people) =>
  h(
    "fieldset.people",
    h("legend", "To", h("span.kind", "with nobody ticked, the state's own rules choose")),
    people.map((person) =>
      h(
        "label.check",
        h("input", { type: "checkbox", name: `to ${person.id}`, value: person.id }),
        person.name ?? person.id,
        h("small.muted", jobOf(person)),
      ),
    ),
  );

/** @param {Item} item @param {Person[]} people */
const colleague = (item, people) => recipient(item, people, "Someone who may do this work, or who reports to you.");

/** The state may leave no choice. @param {Item} item */
function draftChoice({ allows }) {
  if (!allows.includes("reallocate_with_draft")) return h("p.muted", "What is filled in is dropped.");
  if (!allows.includes("reallocate"))
    return h("p.muted", "What is filled in goes with it.", h("input", { type: "hidden", name: "keep", value: "on" }));
  return h("label.check", h("input", { type: "checkbox", name: "keep", checked: true }), "Keep what is filled in");
}

/** In the order in which they are shown. @type {Record<string, Action>} */
export const ACTIONS = {
  claim: { label: "Claim", does: "Take it now, and start it later", done: "Claimed" },
  start: { label: "Start", does: "Begin work on it", done: "Started" },
  resume: { label: "Resume", does: "Go on with it", done: "Resumed" },
  suspend: { label: "Suspend", does: "Put it aside, and keep it", done: "Suspended" },
  release: { label: "Release", does: "Give it back, and drop the draft", done: "Released", leaves: true },
  delegate: {
    label: "Delegate",
    does: "Hand it to someone else",
    done: "Delegated",
    leaves: true,
    asks: { fields: colleague, body: ({ to }) => ({ to }) },
  },
  reallocate: {
    label: "Reallocate",
    does: "Have someone else finish it",
    done: "Reallocated",
    leaves: true,
    asks: {
      fields: (item, people) => [colleague(item, people), draftChoice(item)],
      body: ({ to, keep }) => ({ to, keep: keep !== undefined }),
    },
  },
  pile: { label: "Pile", does: "Start this, and each later item of its state", done: "Piled" },
  chain: { label: "Chain", does: "Start this, and its instance's later items", done: "Chained" },
  offer: {
    label: "Offer",
    does: "Let any of several people take it",
    done: "Offered",
    asks: {
      fields: recipients,
      body: (ticked) => (Object.keys(ticked).length ? { to: Object.values(ticked) } : {}),
    },
  },
  allocate: {
    label: "Allocate",
    does: "Give it to one person",
    done: "Allocated",
    asks: { fields: recipient, body: ({ to }) => ({ to }) },
  },
  skip: {
    label: "Skip",
    does: "Let the instance go on without it",
    done: "Skipped",
    leaves: true,
    asks: {
      fields: () => h("p", "The instance goes on without an answer. This cannot be taken back."),
      body: () => ({}),
      isFinal: true,
    },
  },
  fail: {
    label: "Fail",
    does: "Report that it cannot be done",
    done: "Reported as failed",
    leaves: true,
    asks: {
      fields: () =>
        field(
          "Reason",
          h("textarea", { name: "message", rows: 3, required: true }),
          "The state fails with this message. This cannot be taken back.",
        ),
      body: ({ message }) => ({ message }),
      isFinal: true,
    },
  },
};

/** @param {string} name */
export const labelOf = (name) => ACTIONS[name].label + (ACTIONS[name].asks ? "…" : "");

/**
 * A click handler that asks what the action needs, and shows why if `run` fails.
 * @param {string} name @param {Item} item @param {Person[]} people @param {(body: object) => Promise<unknown>} run
 */
export function asking(name, item, people, run) {
  const { label, asks } = ACTIONS[name];
  // A double click's second half would land on whichever button has taken this one's place.
  if (!asks) return (/** @type {MouseEvent} */ event) => event.detail < 2 && reporting(() => run({}))();
  return () =>
    openDialog({
      title: `${label} “${item.title}”`,
      body: () => asks.fields(item, people),
      action: { label, isDanger: asks.isFinal, run: (fields) => run(asks.body(fields)) },
    });
}
