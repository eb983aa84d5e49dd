// A person's work items by queue, or everyone's for an administrator.

import { h, typed } from "../../lib/dom.js";
import { counted, words } from "../../lib/format.js";
import { go, here, href, param } from "../../lib/router.js";
import { act, me, peopleOf, workRoute } from "../../lib/work.js";
import { choice, tabBar } from "../../widgets/controls.js";
import { icon } from "../../widgets/icons.js";
import { age } from "../../widgets/labels.js";
import { card, footnote, pageHeader, table } from "../../widgets/layout.js";
import { empty, loaded } from "../../widgets/states.js";
import { reporting, toast } from "../../widgets/toast.js";
import { ACTIONS, asking, labelOf } from "./actions.js";
import { localName, personPicker, statusOf, whoHas } from "./labels.js";
/** @import { Habit, Item, Person, Worklist } from "../../lib/types.js" */
/** @import { Page, View } from "../../lib/view.js" */

const PAGE = 50;
const OWN = ["offered", "allocated", "started", "suspended"];

/** The queues, each with what it says when it is empty. @type {Record<string, [string, string]>} */
const QUEUES = {
  "": ["Nothing to do", "Work that is offered or given to you appears here by itself."],
  offered: ["Nothing is offered to you", "An offer stands until you or someone else takes it."],
  allocated: ["Nothing is allocated to you", "What you claim or are given waits here until you start it."],
  started: ["Nothing is started", "What you start stays here until you complete it."],
  suspended: ["Nothing is suspended", "What you put aside waits here until you resume it."],
  team: ["Your team holds nothing", "This lists what is held by the people who report to you."],
  all: ["No open items", "One opens when an instance reaches a human state at this node."],
  unoffered: ["Nothing waits to be offered", "An item comes here when its state offers it to nobody."],
};

const currentQueue = () => param("queue") || (me() === null ? "all" : "");

/** An item's page leads back to the same list. @param {Item} item */
const addressOf = ({ id }) =>
  href(["work", id], { queue: param("queue"), order: param("order"), instance: param("instance") });

/** @param {Worklist["counts"]} counts */
function queueBar(counts) {
  const isShown = (/** @type {string} */ name) => (name === "" ? me() !== null : name in counts);
  const own = OWN.reduce((sum, name) => sum + (counts[name] ?? 0), 0);
  const links = Object.keys(QUEUES)
    .filter(isShown)
    .map((name) => ({
      label: name ? words(name) : "Mine",
      address: here({ queue: name, after: null }),
      isCurrent: name === currentQueue(),
      count: name ? counts[name] : own,
    }));
  return tabBar("Queues", links);
}

/** The usual next steps. An item's page has the others. @param {View} view @param {Item} item @param {Person[]} people */
function nextSteps(view, item, people) {
  const usual = item.status === "unoffered" ? ["offer", "allocate"] : ["claim", "start", "resume"];
  const names = usual.filter((name) => item.actions.includes(name));
  if (!names.length)
    return h("a.button", { href: addressOf(item) }, item.actions.includes("complete") ? "Continue" : "Open");
  const run = (/** @type {string} */ name) => async (/** @type {object} */ body) => {
    await act(item.id, name, body);
    if (name !== "start" && name !== "resume") toast(ACTIONS[name].done);
    else if (!view.isClosed) go(addressOf(item));
  };
  return names.map((name) => {
    const onclick = asking(name, item, people, run(name));
    return h("button", { key: name, title: ACTIONS[name].does, onclick }, labelOf(name));
  });
}

/** @param {View} view @param {Item[]} items @param {Person[]} people */
const itemTable = (view, items, people) =>
  table(
    [
      {
        title: "Item",
        class: "wide",
        cell: (item) => [
          h("a.title", { href: addressOf(item) }, item.title),
          h("small.muted", `${localName(item.service)} · ${item.state}`),
        ],
      },
      { title: "Status", cell: statusOf },
      { title: "With", cell: (item) => whoHas(item, people) || h("span.muted", "nobody") },
      { title: "Created", cell: (item) => age(item.created_at) },
      { title: "Actions", class: "actions", cell: (item) => h("div.row", nextSteps(view, item, people)) },
    ],
    items,
    (item) => item.id,
  );

/** @param {View} view @param {Worklist} list @param {Person[]} people */
function results(view, { items, next }, people) {
  const paging = [
    param("after") && h("a.button", { href: here({ after: null }) }, "First"),
    next !== null && h("a.button", { href: here({ after: next }), onclick: () => window.scrollTo(0, 0) }, "Next"),
  ];
  if (!items.length) {
    if (paging.some(Boolean)) return empty("Nothing on this page", null, h("div.row", paging));
    return param("instance")
      ? empty("Nothing here for this instance", "Try another queue, or remove the filter.")
      : empty(...(QUEUES[currentQueue()] ?? QUEUES[""]));
  }
  const onchange = (/** @type {Event} */ event) => go(here({ order: typed(event), after: null }));
  const order = choice({ "aria-label": "Order", value: param("order") === "newest" ? "newest" : "", onchange }, [
    ["", "Oldest first"],
    ["newest", "Newest first"],
  ]);
  return [
    itemTable(view, items, people),
    h("footer.row.spread", h("span.muted", counted(items.length, "item")), h("div.row", order, paging)),
  ];
}

/** @param {Habit} habit */
function habitItem({ kind, item, service, state, instance }) {
  const [label, text] =
    kind === "pile"
      ? ["Unpile", [h("strong", state), ` in any instance of ${localName(service)}`]]
      : ["Unchain", ["Every state in the instance ", h("code", instance), ` of ${localName(service)}`]];
  const onclick = reporting(() => act(item, `un${kind}`).then(() => toast(`The ${kind} has ended`)));
  return h("li.row", { key: `${kind} ${item}` }, h("span.grow", text), h("button", { onclick }, label));
}

const instanceFilter = () =>
  h(
    "div.row",
    h(
      "a.chip.removable",
      { href: here({ instance: null, after: null }), "aria-label": "Remove the filter instance" },
      `instance = ${param("instance")}`,
      icon("close"),
    ),
  );

/** @type {Page} */
export function worklistPage(view) {
  view.title("Work");
  /** Each person's last answer, which keeps the tabs in place while another queue loads. @type {Map<string | null, Worklist>} */
  const last = new Map();
  return () => {
    const people = peopleOf(view);
    const query = Object.fromEntries(["queue", "order", "instance", "after"].map((name) => [name, param(name)]));
    const list = view.get(workRoute([], { ...query, limit: param("limit") || PAGE }), { every: 2000 });
    if (list.value) last.set(me(), list.value);
    const { counts, habits } = last.get(me()) ?? { counts: {}, habits: [] };
    return [
      pageHeader({
        title: "Work",
        about: me() === null ? "What waits for people at this node." : "What is offered to you, and what you hold.",
        actions: personPicker(people),
      }),
      queueBar(counts),
      param("instance") && instanceFilter(),
      h(
        "div.card.worklist",
        loaded(list, (value) => results(view, value, people)),
      ),
      habits.length > 0 &&
        card("Piles and chains", [
          h("ul.items", habits.map(habitItem)),
          footnote("These start as soon as they are offered to you."),
        ]),
    ];
  };
}
