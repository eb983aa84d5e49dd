// One work item: what it asks, the form that answers it, and all else that can be done with it.

import { Problem } from "../../lib/api.js";
import { h, submitted } from "../../lib/dom.js";
import { messageOf, words } from "../../lib/format.js";
import { go, href, params } from "../../lib/router.js";
import { refusal } from "../../lib/session.js";
import { act, me, nameOf, peopleOf, workRoute } from "../../lib/work.js";
import { FieldError } from "../../widgets/form/fields.js";
import { icon } from "../../widgets/icons.js";
import { age, instanceLink } from "../../widgets/labels.js";
import { card, pageHeader } from "../../widgets/layout.js";
import { empty, loaded, notice } from "../../widgets/states.js";
import { toast } from "../../widgets/toast.js";
import { ACTIONS, asking, labelOf } from "./actions.js";
import { Answer } from "./answer.js";
import { dataView, isBlank } from "./data.js";
import { historyCard } from "./history.js";
import { localName, personPicker, statusOf, whoHas } from "./labels.js";
/** @import { Resource } from "../../lib/resource.js" */
/** @import { Person, WholeItem } from "../../lib/types.js" */
/** @import { Page } from "../../lib/view.js" */

const MAIN_ACTIONS = ["claim", "start", "resume"];

/** @type {Record<string, string>} */
const ENDINGS = {
  completed: "This item has been completed.",
  skipped: "This item has been skipped.",
  withdrawn: "This item has been withdrawn, since its instance no longer needs it.",
  failed: "This item has been reported as failed.",
};

/** @param {WholeItem} item */
const hasEnded = ({ status }) => status in ENDINGS;

const listAddress = () => href(["work"], params());

function goneCard() {
  const back = h("a.button", { href: listAddress() }, "Back to the list");
  return h("div.card", empty("This item is not on your list", "It may have gone to someone else.", back));
}

/** What anyone who comes to the item should know first. @param {WholeItem} item */
function standing(item) {
  if (hasEnded(item)) return notice(item.status === "completed" ? "info" : "warn", ENDINGS[item.status]);
  if (item.is_frozen) return notice("warn", "Its instance is frozen or suspended, so this item must wait.");
  return item.status === "starting" && notice("info", "Waiting to hear that no alternative was taken first.");
}

/** Why the form cannot be sent. @param {WholeItem} item @param {Person[]} people */
function obstacle(item, people) {
  if (hasEnded(item)) return null;
  if (item.actions.includes("start")) return "Start the item to fill this in.";
  if (item.actions.includes("resume")) return "Resume the item to fill this in.";
  if (item.person === null) return "Whoever takes the item fills this in.";
  return item.person === me() ? "This cannot be sent yet." : `${nameOf(people, item.person)} fills this in.`;
}

/** @param {WholeItem} item @param {Person[]} people */
function meta(item, people) {
  const who = whoHas(item, people);
  // An instance of another node's service is in that node's console.
  const isLinked = !refusal("read") && localName(item.service) !== item.service;
  return h(
    "span.meta",
    h("span", `${localName(item.service)} · ${item.state}`),
    who && !hasEnded(item) && h("span", item.person === null ? "offered to " : "held by ", who),
    h("span", "created ", age(item.created_at)),
    h("span", "instance ", isLinked ? instanceLink(item.instance) : h("code", item.instance)),
  );
}

/** @param {WholeItem} item */
function details(item) {
  const { instructions, data } = item;
  const parts = [instructions && h("p.as-typed", instructions), !isBlank(data) && dataView(data)];
  const none = hasEnded(item) ? "An item's data is gone once it has ended." : "There are no instructions or data.";
  return card("Details", h("div.padded.stack", parts.some(Boolean) ? parts : h("p.muted", none)));
}

/** None is chosen at first, so that Enter in a field decides nothing. @param {string[]} names @param {Answer} answer */
function decisions(names, answer) {
  const option = (/** @type {string} */ name) =>
    h(
      "label.option",
      h("input", {
        type: "radio",
        name: "decision",
        checked: name === answer.decision,
        onchange: () => (answer.decision = name),
      }),
      h("strong", words(name)),
    );
  return h(
    "div.decisions",
    h("span", "Decision"),
    h("div.options", { role: "radiogroup", "aria-label": "Decision" }, names.map(option)),
  );
}

/** @type {Page} */
export function itemPage(view, id) {
  view.title("Work item");
  /** @type {Resource<WholeItem>} */
  let live;
  /** @type {Answer} */
  let answer;
  let problem = "";
  let isBusy = false;

  /** Shows the node's answer without waiting for the next load. @param {string} action @param {object} body */
  async function send(action, body) {
    const asked = live;
    return (asked.value = await act(id, action, body));
  }

  const save = () => answer.save((form) => send("save", { form }));

  /** @param {string} text */
  function leave(text) {
    answer.forget();
    toast(text);
    if (!view.isClosed) go(listAddress());
  }

  /** @param {string} name @param {WholeItem} item @param {Person[]} people */
  const handler = (name, item, people) =>
    asking(name, item, people, async (body) => {
      const keepsForm = name === "suspend" || ("keep" in body && body.keep);
      if (keepsForm && answer.isUnsaved && item.actions.includes("save")) await save();
      await send(name, body);
      problem = "";
      if (ACTIONS[name].leaves) return leave(ACTIONS[name].done);
      toast(ACTIONS[name].done);
      view.draw();
      if (name === "start" || name === "resume") focusOn(".answer :is(input, select, textarea, button)");
    });

  /** One at a time, with what goes wrong shown in the form. @param {() => Promise<unknown>} action */
  const attempt = (action) => async () => {
    if (isBusy) return;
    [isBusy, problem] = [true, ""];
    view.draw();
    try {
      await action();
    } catch (error) {
      problem = messageOf(error);
      if (error instanceof FieldError) focusOn(`#${error.id}`);
    }
    isBusy = false;
    view.draw();
  };

  /** @param {WholeItem} item */
  async function complete(item) {
    const form = answer.read();
    if (item.decisions.length > 0 && !answer.decision) {
      focusOn(".answer [name=decision]");
      throw new Error("Choose a decision.");
    }
    await send("complete", { form, decision: answer.decision || undefined });
    leave("Completed");
  }

  /** @param {WholeItem} item @param {Person[]} people */
  function answerCard(item, people) {
    const [maySave, mayComplete] = ["save", "complete"].map((name) => item.actions.includes(name));
    const isAsking = answer.hasFields || item.decisions.length > 0;
    // What was being typed when the item ended stays, to be copied.
    if (!mayComplete && (!isAsking || (hasEnded(item) && !answer.isUnsaved))) return null;
    const progress = answer.isUnsaved ? "Not saved" : item.draft !== null && "Draft saved";
    const body = [
      h(
        "fieldset.bare.padded.stack",
        { disabled: !maySave && !mayComplete },
        h("div.stack", { oninput: answer.edited, hidden: !answer.hasFields }, answer.describe()),
        item.decisions.length > 0 && decisions(item.decisions, answer),
        !isAsking && h("p.muted", "There is nothing to fill in. Complete the item once it is done."),
      ),
      h(
        "footer.row.spread",
        { class: mayComplete && "pinned" },
        problem && notice("bad", problem),
        h("span.muted", { role: "status" }, (!mayComplete && obstacle(item, people)) || progress),
        h(
          "div.row",
          maySave &&
            answer.hasFields &&
            h("button", { type: "button", "aria-disabled": isBusy, onclick: attempt(save) }, "Save draft"),
          mayComplete && h("button.primary", { "aria-disabled": isBusy }, icon("check"), "Complete"),
        ),
      ),
    ];
    const onsubmit = submitted(attempt(() => complete(item)));
    return h("form.answer", { key: `answer ${me()}`, onsubmit }, card("Answer", body));
  }

  /** @param {WholeItem} item @param {Person[]} people */
  function otherActions(item, people) {
    const names = Object.keys(ACTIONS).filter((name) => item.actions.includes(name) && !MAIN_ACTIONS.includes(name));
    const entry = (/** @type {string} */ name) =>
      h(
        "button",
        {
          key: name,
          "aria-label": labelOf(name),
          "aria-describedby": `does-${name}`,
          onclick: handler(name, item, people),
        },
        h("strong", { class: ACTIONS[name].asks?.isFinal && "wary" }, labelOf(name)),
        h("small", { id: `does-${name}` }, ACTIONS[name].does),
      );
    return names.length > 0 && card("Actions", h("div.menu.explained", names.map(entry)));
  }

  /** @param {WholeItem} item @param {Person[]} people */
  const mainActions = (item, people) =>
    MAIN_ACTIONS.filter((name) => item.actions.includes(name)).map((name) =>
      h(
        "button",
        {
          key: name,
          class: name !== "claim" && "primary",
          title: ACTIONS[name].does,
          onclick: handler(name, item, people),
        },
        name !== "claim" && icon("play"),
        labelOf(name),
      ),
    );

  /** @param {WholeItem} item @param {Person[]} people */
  function body(item, people) {
    const shown = answer;
    answer = Answer.to(item, shown, view.draw);
    if (answer !== shown) problem = "";
    return [
      standing(item),
      h(
        "div.with-aside.work-item",
        h("div.stack", details(item), answerCard(item, people)),
        h("div.stack", otherActions(item, people), historyCard(item.history, people)),
      ),
    ];
  }

  return () => {
    const people = peopleOf(view);
    live = view.get(workRoute([id]), { every: 2000, until: hasEnded });
    const isGone = live.error instanceof Problem && [403, 404].includes(live.error.status);
    const item = isGone ? undefined : live.value;
    view.title(item?.title ?? "Work item");
    return [
      pageHeader({
        trail: [["Work", listAddress()]],
        title: item?.title ?? "Work item",
        beside: item && h("span", { role: "status", "aria-label": "Status" }, statusOf(item)),
        about: item && meta(item, people),
        actions: [personPicker(people), item && mainActions(item, people)],
      }),
      isGone ? goneCard() : loaded(live, (value) => body(value, people)),
    ];
  };
}

/** @param {string} selector */
function focusOn(selector) {
  /** @type {HTMLElement | null} */ (document.querySelector(selector))?.focus();
}
