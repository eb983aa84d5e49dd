// What the list and an item's page both show.

import { h, typed } from "../../lib/dom.js";
import { select } from "../../lib/router.js";
import { session } from "../../lib/session.js";
import { me, nameOf, workAs } from "../../lib/work.js";
import { choice } from "../../widgets/controls.js";
import { badge } from "../../widgets/labels.js";
/** @import { Item, Person } from "../../lib/types.js" */

const MOST_NAMES = 3;

/** @param {Item} item */
export const statusOf = ({ status, is_frozen }) => h("span.chips", badge(status), is_frozen && badge("frozen"));

/** The name that this node knows a `node/service` by. @param {string} service */
export function localName(service) {
  const own = `${session.caller?.node}/`;
  return service.startsWith(own) ? service.slice(own.length) : service;
}

/** Who holds an item, or else whom it is offered to. @param {Item} item @param {Person[]} people */
export function whoHas({ person, offered_to }, people) {
  const ids = person === null ? offered_to.toSorted((a, b) => Number(b === me()) - Number(a === me())) : [person];
  const names = ids.map((id) => (id === me() ? "you" : nameOf(people, id)));
  const more = names.length > MOST_NAMES && ` and ${names.length - MOST_NAMES} more`;
  if (!names.length) return null;
  return h("span", { title: more && names.join(", ") }, names.slice(0, MOST_NAMES).join(", "), more);
}

/** On a node without tokens, anyone may be anyone. @param {Person[]} people */
export function personPicker(people) {
  if (session.caller?.needs_token) return null;
  const onchange = (/** @type {Event} */ event) => {
    const person = typed(event) || null;
    // The next person may not have this queue.
    select({ queue: null, after: null });
    workAs(person);
  };
  /** @type {[string, string][]} */
  const names = people.map(({ id, name }) => [id, name ?? id]);
  return h(
    "div.picker",
    h("label", { for: "work-as" }, "Work as"),
    choice({ id: "work-as", value: me() ?? "", onchange }, [["", "Administrator"], ...names]),
  );
}
