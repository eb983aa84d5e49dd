// A value with a schema, edited as a form or as JSON.

import { typed } from "../../lib/dom.js";
import { parseTyped, pretty } from "../../lib/json.js";
import { codeArea } from "../controls.js";
import { fieldFor, kindOf } from "./fields.js";
/** @import { Field } from "./fields.js" */

export class Editor {
  #label;
  #schema;
  #redraw;
  /** Null while the JSON is shown. @type {Field | null} */
  #form = null;
  #text = "{}";

  /** @param {string} label @param {any} schema @param {() => void} redraw */
  constructor(label, schema, redraw) {
    this.#label = label;
    this.#schema = schema;
    this.#redraw = redraw;
    if (this.hasForm) this.#form = this.#formWith(undefined);
    else if (schema?.default !== undefined) this.#text = pretty(schema.default);
  }

  get hasForm() {
    return kindOf(this.#schema, undefined) === "object";
  }

  get isForm() {
    return this.#form !== null;
  }

  /** @param {unknown} value */
  #formWith(value) {
    return fieldFor(
      { schema: this.#schema, root: this.#schema, name: this.#label, path: [], isRequired: true, redraw: this.#redraw },
      value,
    );
  }

  #parsed() {
    return parseTyped(`The ${this.#label.toLowerCase()}`, this.#text);
  }

  /** @param {unknown} value */
  fill(value) {
    this.#text = pretty(value);
    this.#form = this.#form && kindOf(this.#schema, value) === "object" ? this.#formWith(value) : null;
  }

  showJson() {
    if (this.#form) this.#text = pretty(this.#form.read(true));
    this.#form = null;
  }

  showForm() {
    if (this.#form) return;
    const value = this.#parsed();
    if (kindOf(this.#schema, value) !== "object") throw new Error("The form can show only an object.");
    this.#form = this.#formWith(value);
  }

  /** What is there so far, which may lack what is required. @returns {unknown} */
  draft() {
    return this.#form ? this.#form.read(true) : this.#parsed();
  }

  /** The JSON to send. What was typed as JSON goes as it is. */
  read() {
    if (this.#form) return JSON.stringify(this.#form.read(false));
    this.#parsed();
    return this.#text;
  }

  describe() {
    const oninput = (/** @type {Event} */ event) => {
      this.#text = typed(event);
      this.#redraw();
    };
    const label = `${this.#label} as JSON`;
    return this.#form?.describe() ?? codeArea({ rows: 14, "aria-label": label, value: this.#text, oninput });
  }
}
