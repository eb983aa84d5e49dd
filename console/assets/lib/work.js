// Whose work the console shows. A token says so. On a node without tokens, whoever uses the tab does.

import { post, route } from "./api.js";
import { refusal, session, store, stored } from "./session.js";
/** @import { Query } from "./api.js" */
/** @import { Person, WholeItem } from "./types.js" */
/** @import { View } from "./view.js" */

const KEY = "selfserv.person";

/** `changes` tells when the lists are out of date. */
export const worker = { chosen: stored(KEY), changes: new EventTarget() };
const announce = () => worker.changes.dispatchEvent(new Event("change"));

export const mayWork = () => Boolean(session.caller?.has_people) && !refusal("work", "operate");

/** Null for an administrator who is no person. */
export const me = () => (session.caller?.needs_token ? (session.caller.person ?? null) : worker.chosen);

/** @param {string | null} person */
export function workAs(person) {
  worker.chosen = person;
  store(KEY, person);
  announce();
}

/** @param {string[]} segments @param {Query} [query] */
export const workRoute = (segments, query = {}) =>
  route(["work", ...segments], { ...query, as: session.caller?.needs_token ? null : worker.chosen });

/** None until they are loaded. @param {View} view @returns {Person[]} */
export const peopleOf = (view) => view.get(route(["people"])).value?.people ?? [];

/** @param {Person[]} people @param {string} id */
export const nameOf = (people, id) => people.find((person) => person.id === id)?.name ?? id;

/** A refusal too means that what is shown is out of date. @param {string} id @param {string} action @param {object} [body] @returns {Promise<WholeItem>} */
export const act = (id, action, body = {}) => post(workRoute([id, action]), JSON.stringify(body)).finally(announce);
