// Describes elements, and changes the document only where it differs from the description. That is what
// lets a live page keep its focus, scroll position, selection and typed text. Strings only ever become text.

/** @typedef {Record<string, any>} Props */
/** @typedef {Shape | Node | string | number | false | null | undefined} Child */
/** @typedef {Child | ContentList} Content */
/** @typedef {Content[]} ContentList */

const SVG_TAGS = new Set(["svg", "g", "path", "rect", "circle", "line", "text", "tspan", "polyline"]);

export class Shape {
  /** @param {string} tag @param {Props} props @param {Content[]} children */
  constructor(tag, props, children) {
    this.tag = tag;
    this.props = props;
    this.children = children;
  }
}

/** @type {WeakMap<Node, Shape>} */
const shapes = new WeakMap();
/** What stands for a child that is left out, so that its siblings keep their places. */
const GAP = "";

/**
 * `h("a.button", {href}, "Text")`. The properties are attributes, but for `key` (identity among siblings), `style`,
 * `value`, `checked` and `on…`. A real node among the children is placed as it is.
 * @param {string} selector @param {Props | Content} [first] @param {...Content} rest
 */
export function h(selector, first, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const hasProps = first?.constructor === Object;
  /** @type {Props} */
  const props = hasProps ? { .../** @type {Props} */ (first) } : {};
  props.class = [...classes, props.class].filter(Boolean).join(" ") || null;
  return new Shape(tag, props, hasProps ? rest : [/** @type {Content} */ (first), ...rest]);
}

/** @param {Shape} shape @returns {HTMLElement} */
export function create(shape) {
  const { tag } = shape;
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  update(/** @type {HTMLElement} */ (element), shape);
  return /** @type {HTMLElement} */ (element);
}

/** @param {Event} event */
function dispatch(event) {
  shapes.get(/** @type {Node} */ (event.currentTarget))?.props[`on${event.type}`]?.(event);
}

/** @param {HTMLElement} element @param {string} name @param {any} value @param {any} before */
function setProp(element, name, value, before) {
  if (name === "key") return;
  if (name.startsWith("on")) element.addEventListener(name.slice(2), dispatch);
  else if (name === "style") {
    for (const property in { ...before, ...value }) element.style.setProperty(property, value?.[property] ?? null);
  } else if (name === "value" || name === "checked") {
    if (Reflect.get(element, name) !== value || element.tagName === "OPTION") Reflect.set(element, name, value ?? "");
  } else if (value === null || value === undefined || (value === false && !name.startsWith("aria-")))
    element.removeAttribute(name);
  else element.setAttribute(name, value === true && !name.startsWith("aria-") ? "" : value);
}

/** @param {HTMLElement} element @param {Shape} shape */
function update(element, shape) {
  const before = shapes.get(element)?.props ?? {};
  shapes.set(element, shape);
  // Children first, since the value of a `select` needs its options.
  render(element, shape.children);
  for (const name in { ...before, ...shape.props }) {
    // What has been typed stands until the description itself changes.
    if (shape.props[name] !== before[name]) setProp(element, name, shape.props[name], before[name]);
  }
}

/** @param {Child} child @param {Node | undefined} old @returns {Node} */
function nodeFor(child, old) {
  if (child instanceof Node) return child;
  if (child instanceof Shape) {
    const before = old && shapes.get(old);
    if (!before || before.tag !== child.tag) return create(child);
    if (before !== child) update(/** @type {HTMLElement} */ (old), child);
    return old;
  }
  const text = child === null || child === undefined || child === false ? GAP : String(child);
  if (!(old instanceof Text)) return document.createTextNode(text);
  if (old.data !== text) old.data = text;
  return old;
}

/** @type {WeakMap<Node, Map<string, Node>>} */
const placed = new WeakMap();

/** Makes `content` the children of `parent`. @param {Element} parent @param {...Content} content */
export function render(parent, ...content) {
  const before = placed.get(parent);
  /** @type {Map<string, Node>} */
  const after = new Map();
  /** A child is known by its key, or else by its place in the nested lists. @param {Content} child @param {string} place */
  const visit = (child, place) => {
    if (Array.isArray(child)) return child.forEach((inner, index) => visit(inner, `${place}.${index}`));
    const key = child instanceof Shape && child.props.key !== undefined ? `key ${child.props.key}` : place;
    const name = after.has(key) || child instanceof Node ? `own ${place}` : key;
    after.set(
      name,
      nodeFor(child, name.startsWith("own") && !(child instanceof Shape) ? undefined : before?.get(name)),
    );
  };
  visit(content, "");
  placed.set(parent, after);

  const kept = new Set(after.values());
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of kept) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** The text in the field that an event comes from. @param {Event} event */
export const typed = (event) => /** @type {HTMLInputElement} */ (event.target).value;

/** A `submit` handler that gets the form's fields by name. @param {(fields: Record<string, string>) => unknown} action */
export const submitted = (action) => (/** @type {Event} */ event) => {
  event.preventDefault();
  const fields = new FormData(/** @type {HTMLFormElement} */ (event.currentTarget));
  action(Object.fromEntries([...fields].map(([name, value]) => [name, String(value)])));
};
