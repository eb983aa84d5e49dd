// What a person has filled in for an item. It outlives refreshes, and what is not saved outlives the page too.

import { isObject, parse } from "../../lib/json.js";
import { session } from "../../lib/session.js";
import { me } from "../../lib/work.js";
import { Editor } from "../../widgets/form/editor.js";
/** @import { WholeItem } from "../../lib/types.js" */

/** By person and item. @type {Map<string, Answer>} */
const unsaved = new Map();
session.changes.addEventListener("change", () => unsaved.clear());

/** The draft, or else those of the data's fields that the form also has. @param {WholeItem} item */
function prefilled({ draft, data, form }) {
  if (draft !== null) return draft;
  if (!isObject(data) || !isObject(form?.properties)) return form?.default ?? {};
  const known = Object.entries(data).filter(([name, value]) => value !== null && Object.hasOwn(form.properties, name));
  return { ...form.default, ...Object.fromEntries(known) };
}

/** @param {any} schema */
function asksAnything(schema) {
  const { properties = {}, ...rest } = isObject(schema) ? schema : {};
  const asksNothing = (/** @type {string} */ key) => ["type", "title", "description", "$schema"].includes(key);
  return Object.keys(properties).length > 0 || !Object.keys(rest).every(asksNothing);
}

/** What the fields are made from. @param {WholeItem} item */
const basisOf = (item) => JSON.stringify([item.form, prefilled(item)]);

/** @param {WholeItem} item */
const keyOf = (item) => `${me()} ${item.id}`;

export class Answer {
  decision = "";
  #key;
  #editor;
  #basis;
  #redraw = () => {};
  #edits = 0;

  /** @param {WholeItem} item */
  constructor(item) {
    this.#key = keyOf(item);
    this.#basis = basisOf(item);
    this.#editor = new Editor("Form", item.form, this.edited);
    this.#editor.fill(prefilled(item));
    this.hasFields = asksAnything(item.form);
  }

  /**
   * The caller's answer. It is made anew when the node has another form or draft, unless typing would be lost.
   * @param {WholeItem} item @param {Answer | undefined} shown @param {() => void} redraw
   */
  static to(item, shown, redraw) {
    const isCurrent = shown && shown.#key === keyOf(item) && shown.#basis === basisOf(item);
    const answer = unsaved.get(keyOf(item)) ?? (isCurrent ? shown : new Answer(item));
    answer.#redraw = redraw;
    return answer;
  }

  get isUnsaved() {
    return unsaved.has(this.#key);
  }

  edited = () => {
    this.#edits++;
    unsaved.set(this.#key, this);
    this.#redraw();
  };

  /** @param {(form: unknown) => Promise<WholeItem>} send */
  async save(send) {
    const edits = this.#edits;
    this.#basis = basisOf(await send(this.#editor.draft()));
    if (edits === this.#edits) this.forget();
  }

  forget() {
    unsaved.delete(this.#key);
  }

  /** The whole form. Throws if a field is missing or wrong. */
  read() {
    return parse(this.#editor.read());
  }

  describe() {
    return this.hasFields && this.#editor.describe();
  }
}
