// JSON in which a 64-bit integer keeps every digit: one too large for a double stays as its source text.

const exact = /** @type {JSON & {rawJSON(text: string): object, isRawJSON(value: unknown): boolean}} */ (JSON);

/** @param {string} _key @param {unknown} value @param {{source?: string}} [context] */
function keepDigits(_key, value, context) {
  const isRounded = typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER;
  return isRounded && context?.source ? exact.rawJSON(context.source) : value;
}

/** @param {string} text @returns {any} */
export function parse(text) {
  // A reviver makes parsing several times slower, and few documents need one.
  return /\d{16}/.test(text) ? JSON.parse(text, keepDigits) : JSON.parse(text);
}

/** Parses what a person has typed, naming the field if it is wrong. @param {string} label @param {string} text */
export function parseTyped(label, text) {
  try {
    return parse(text);
  } catch (error) {
    throw new Error(`${label} is not valid JSON: ${/** @type {Error} */ (error).message}`, { cause: error });
  }
}

/** A number that is sent exactly as it is written. @param {string} text */
export const numberFrom = (text) => exact.rawJSON(text);

/** @param {unknown} value */
export const isNumber = (value) => typeof value === "number" || exact.isRawJSON(value);

/** @param {unknown} value @returns {value is Record<string, any>} */
export const isObject = (value) =>
  typeof value === "object" && value !== null && !Array.isArray(value) && !isNumber(value);

/** @param {unknown} value */
export const pretty = (value) => JSON.stringify(value ?? null, null, 2);

/** A string as it is, and anything else as JSON. @param {unknown} value */
export const plain = (value) => (typeof value === "string" ? value : JSON.stringify(value ?? null));
