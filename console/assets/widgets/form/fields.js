// Form fields made from a JSON Schema. The node has the last word on validity; these check only what they must to build a value.

import { h, typed } from "../../lib/dom.js";
import { isNumber, isObject, numberFrom, parseTyped, plain, pretty } from "../../lib/json.js";
import { choice, codeArea } from "../controls.js";
import { icon } from "../icons.js";
import { prose } from "../labels.js";
/** @import { Content, Props } from "../../lib/dom.js" */

/**
 * @typedef {object} Field
 * @property {() => Content} describe
 * @property {(isDraft: boolean) => unknown} read undefined if it is empty. Only a draft may lack what is required
 */

/**
 * @typedef {object} Slot
 * @property {any} schema
 * @property {any} root the whole schema, for `$ref`
 * @property {string} name
 * @property {string[]} path
 * @property {boolean} isRequired
 * @property {() => void} redraw
 */

/** Deeper than this is edited as JSON, which also ends a schema that requires itself. */
const MOST_DEPTH = 8;
/** A list that needs more than this starts with this many. */
const MOST_BLANK_ITEMS = 20;
/** A string that may be longer than this gets several lines. */
const LINE_LENGTH = 200;
let serial = 0;

/** The types that can be typed on one line. Text that suits several is the first of them. */
const SCALARS = [
  { type: "integer", noun: "a whole number", pattern: /^-?(0|[1-9]\d*)$/, from: numberFrom },
  { type: "number", noun: "a number", pattern: /^-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/, from: numberFrom },
  { type: "boolean", noun: "true or false", pattern: /^(true|false)$/, from: JSON.parse },
];

export class FieldError extends Error {
  /** @param {string} id the control that is wrong @param {string} message */
  constructor(id, message) {
    super(message);
    this.id = id;
  }
}

/** @param {any} schema @param {any} root */
function resolved(schema, root) {
  if (!isObject(schema)) return {};
  if (!schema.$ref?.startsWith?.("#")) return schema;
  const steps = /** @type {string[]} */ (schema.$ref.split("/").slice(1));
  return { ...steps.reduce((inner, step) => inner?.[step], root), ...schema };
}

/** @param {any} schema @returns {string[]} */
const typesOf = (schema) => [schema?.type ?? []].flat().filter((type) => type !== "null");

/** @param {string} type @param {unknown} value */
const isOfType = (type, value) => (type === "integer" || type === "number" ? isNumber(value) : typeof value === type);

/** Which control suits a schema, and can hold this value. @param {any} schema @param {unknown} value */
export function kindOf(schema, value) {
  const types = typesOf(schema);
  const type = types.length === 1 ? types[0] : types.length === 0 && schema?.properties && "object";
  const holds = (/** @type {boolean} */ fits) => value === undefined || fits;
  const choices = choicesOf(schema);
  if (choices) return holds(choices.some((one) => pretty(one) === pretty(value))) ? "choice" : "json";
  const isScalar = (/** @type {string} */ one) => one === "string" || SCALARS.some(({ type }) => type === one);
  if (types.length > 0 && types.every(isScalar) && holds(types.some((one) => isOfType(one, value)))) {
    // A one-line field would drop line breaks.
    return schema.maxLength > LINE_LENGTH || (typeof value === "string" && /[\r\n]/.test(value)) ? "lines" : "line";
  }
  if (type === "object" && isObject(schema.properties) && holds(isObject(value))) return "object";
  return type === "array" && !schema.prefixItems && holds(Array.isArray(value)) ? "array" : "json";
}

/** @param {any} schema @returns {unknown[] | undefined} */
function choicesOf(schema) {
  if (Array.isArray(schema?.enum)) return schema.enum;
  if (schema?.const !== undefined) return [schema.const];
  return typesOf(schema).join() === "boolean" ? [true, false] : undefined;
}

/** @param {Slot} slot @param {string} kind */
function caption({ schema, name, isRequired }, kind) {
  const bounds = [
    schema.minimum !== undefined && `from ${plain(schema.minimum)}`,
    schema.maximum !== undefined && `to ${plain(schema.maximum)}`,
  ];
  const type = kind === "line" || kind === "lines" ? typesOf(schema).join(" or ") : kind;
  const notes = [kind !== "choice" && (kind === "json" ? "JSON" : (schema.format ?? type)), ...bounds]
    .filter(Boolean)
    .join(" ");
  return [
    schema.title ?? name,
    h("span.kind", { "aria-hidden": true }, [notes, isRequired && "required"].filter(Boolean).join(" · ")),
  ];
}

/** @param {Slot} slot @param {string} kind @param {unknown} initial @returns {Field} */
function scalarField(slot, kind, initial) {
  const { schema, isRequired } = slot;
  const [id, label] = [`field-${serial++}`, slot.path.join(".")];
  const choices = choicesOf(schema) ?? [];
  const types = kind === "choice" || kind === "json" ? [] : typesOf(schema);
  let text = "";
  if (initial !== undefined) text = kind === "choice" || kind === "json" ? pretty(initial) : plain(initial);

  function parsed() {
    if (kind === "choice" || kind === "json") return parseTyped(label, text);
    // A string that was given stays one, even if it looks like a number.
    if (text === initial) return text;
    const allowed = SCALARS.filter(({ type }) => types.includes(type));
    const scalar = allowed.find(({ pattern }) => pattern.test(text.trim()));
    if (scalar) return scalar.from(text.trim());
    if (types.includes("string")) return text;
    throw new Error(`${label} must be ${allowed.map(({ noun }) => noun).join(", or ")}.`);
  }

  return {
    read(isDraft) {
      const isEmpty = types.includes("string") ? text === "" && initial !== "" : text.trim() === "";
      if (isEmpty && isRequired && !isDraft) throw new FieldError(id, `${label} is required.`);
      try {
        return isEmpty ? undefined : parsed();
      } catch (error) {
        throw new FieldError(id, /** @type {Error} */ (error).message);
      }
    },
    describe() {
      const oninput = (/** @type {Event} */ event) => (text = typed(event));
      const placeholder = schema.examples?.length ? plain(schema.examples[0]) : null;
      /** @type {Props} */
      const props = {
        id,
        value: text,
        oninput,
        "aria-label": label,
        "aria-required": isRequired,
        "aria-describedby": schema.description && `${id}-about`,
      };
      let control = h("input", { ...props, placeholder, autocomplete: "off" });
      if (kind === "lines") control = h("textarea", { ...props, placeholder, rows: 4 });
      if (kind === "json") control = codeArea({ ...props, placeholder, rows: 2 });
      if (kind === "choice")
        control = choice(props, [
          ["", "–"],
          ...choices.map((one) => /** @type {[string, string]} */ ([pretty(one), plain(one)])),
        ]);
      return h(
        "div.field",
        { key: id },
        h("label", h("span", caption(slot, kind)), control),
        schema.description && h("small", { id: `${id}-about` }, prose(String(schema.description))),
      );
    },
  };
}

/** @param {Slot} slot @param {string} kind @param {Content} body */
const group = (slot, kind, body) =>
  h(
    "fieldset.stack",
    h("legend", caption(slot, kind)),
    slot.schema.description && h("small.muted", slot.schema.description),
    body,
  );

/** @param {string} name @param {string} text @param {string} label @param {Slot} slot @param {() => unknown} change */
function changeButton(name, text, label, slot, change) {
  const onclick = () => {
    change();
    slot.redraw();
  };
  return h("button.small", { type: "button", "aria-label": label, onclick }, icon(name), text);
}

/** @param {Slot} slot @param {any} initial @returns {Field} */
function objectField(slot, initial) {
  const { properties, required } = slot.schema;
  const label = slot.path.join(".");
  const build = () =>
    Object.entries(properties).map(([name, schema]) => {
      const inner = {
        ...slot,
        schema,
        name,
        path: [...slot.path, name],
        isRequired: Boolean(required?.includes(name)),
      };
      return { name, field: fieldFor(inner, initial && Object.hasOwn(initial, name) ? initial[name] : undefined) };
    });
  // An optional object is left out until asked for, or its own required fields would bar the form.
  let members = slot.isRequired || initial !== undefined ? build() : null;
  const unlisted = Object.entries(initial ?? {}).filter(([name]) => !Object.hasOwn(properties, name));
  return {
    read(isDraft) {
      const entries = members?.map(({ name, field }) => [name, field.read(isDraft)]);
      return entries && Object.fromEntries([...entries.filter(([, value]) => value !== undefined), ...unlisted]);
    },
    describe() {
      const body = [
        members?.map(({ field }) => field.describe()),
        members &&
          unlisted.length > 0 &&
          h("small.muted", `Also sent, from the JSON: ${unlisted.map(([name]) => name).join(", ")}`),
      ];
      if (slot.path.length === 0) return body;
      const toggle = members
        ? changeButton("minus", "Leave out", `Leave out ${label}`, slot, () => (members = null))
        : changeButton("plus", "Fill in", `Fill in ${label}`, slot, () => (members = build()));
      return group(slot, "object", [body, !slot.isRequired && toggle]);
    },
  };
}

/** @param {Slot} slot @param {any} initial @returns {Field} */
function arrayField(slot, initial) {
  const label = slot.path.join(".");
  /** @param {unknown} value @param {number} index */
  const itemAt = (value, index) =>
    fieldFor(
      {
        ...slot,
        schema: slot.schema.items,
        name: `Item ${index + 1}`,
        path: [...slot.path, String(index + 1)],
        isRequired: true,
      },
      value,
    );
  const least = slot.isRequired ? Math.min(Number(slot.schema.minItems) || 0, MOST_BLANK_ITEMS) : 0;
  /** @type {Field[]} */
  let items = Array.from({ length: Math.max(initial?.length ?? 0, least) }, (_, at) => itemAt(initial?.[at], at));

  /** The others are made again, so that they are numbered in order. @param {Field} removed */
  function remove(removed) {
    items = items.filter((item) => item !== removed);
    try {
      items = items.map((item) => item.read(true)).map(itemAt);
    } catch {
      // One is half typed, so all keep their text and their old numbers.
    }
  }

  return {
    read(isDraft) {
      const values = items.map((item) => item.read(isDraft)).filter((value) => value !== undefined);
      return values.length || slot.isRequired || initial?.length === 0 ? values : undefined;
    },
    describe: () =>
      group(slot, "list", [
        items.map((item, index) =>
          h(
            "div.item",
            item.describe(),
            changeButton("close", "", `Remove ${label}.${index + 1}`, slot, () => remove(item)),
          ),
        ),
        changeButton("plus", "Add", `Add to ${label}`, slot, () => items.push(itemAt(undefined, items.length))),
      ]),
  };
}

/** @param {Slot} given @param {unknown} value @returns {Field} */
export function fieldFor(given, value) {
  const slot = { ...given, schema: resolved(given.schema, given.root) };
  const initial = value === undefined ? slot.schema.default : value;
  const kind = slot.path.length > MOST_DEPTH ? "json" : kindOf(slot.schema, initial);
  if (kind === "object") return objectField(slot, initial);
  return kind === "array" ? arrayField(slot, initial) : scalarField(slot, kind, initial);
}
