// The chart that the node draws, with selectable states and an instance's progress on top.

import { request, route } from "../lib/api.js";
import { create, h } from "../lib/dom.js";
import { param, select } from "../lib/router.js";
import { icon } from "./icons.js";
import { loaded } from "./states.js";
import { Viewport } from "./viewport.js";
/** @import { Content } from "../lib/dom.js" */
/** @import { View } from "../lib/view.js" */

/** How far each state has come, by its name. @typedef {Map<string, {status: string, visits: number}>} Progress */

/** A chart that is wider than this, and than it is high, would be too small to read beside the trace. */
const BROAD_PX = 780;

/** Where a chart that is too large to show whole opens, in the order of preference. */
const LANDMARKS = [
  '.state[aria-pressed="true"]',
  '.state[data-status="incident"]',
  '.state[data-status="active"]:not(.scope)',
  '.state[data-status="failed"]',
  ".state:not(.scope, .rules)",
];

/** The only text that the console ever parses as markup is the node's own drawing. */
const policy = Reflect.get(window, "trustedTypes")?.createPolicy("chart", {
  createHTML: (/** @type {string} */ svg) => svg,
});

/** @param {string} text */
function parseChart(text) {
  const root = new DOMParser().parseFromString(policy?.createHTML(text) ?? text, "image/svg+xml").documentElement;
  if (!(root instanceof SVGSVGElement)) throw new Error("The node's drawing is not SVG.");
  return document.importNode(root, true);
}

/** @type {Record<string, string>} */
const GLYPHS = { done: "✓", failed: "!", incident: "!", undone: "↶", cancelled: "×", held: "‖", active: "▸" };

/** The top right corner of a state. @param {SVGGElement} state */
function cornerOf(state) {
  const box = state.querySelector(":scope > .box");
  const { x, y, width } = box instanceof SVGGraphicsElement ? box.getBBox() : state.getBBox();
  return { x: x + width, y };
}

/** @param {SVGGElement} state @param {string} text */
function pin(state, text) {
  const { x, y } = cornerOf(state);
  const width = 12 + 7 * text.length;
  return h(
    "g.pin",
    { transform: `translate(${x - width + 6} ${y - 9})`, "aria-hidden": true },
    h("rect", { width, height: 19, rx: 9.5 }),
    h("text", { x: width / 2, y: 13.5 }, text),
  );
}

export class Statechart {
  #box = create(h("div.viewport", { tabindex: 0, role: "group", "aria-label": "Statechart" }));
  #viewport = new Viewport(this.#box, () =>
    LANDMARKS.map((selector) => this.#box.querySelector(selector)).find(Boolean),
  );
  /** @type {SVGSVGElement | undefined} */
  #drawing;
  /** @type {Progress | undefined} */
  #progress;

  constructor() {
    const stateAt = (/** @type {Event} */ event) =>
      /** @type {Element} */ (event.target).closest("g.state")?.getAttribute("data-state");
    this.#box.addEventListener("click", (event) => select({ state: stateAt(event) }));
    this.#box.addEventListener("keydown", (event) => {
      if (event.key === "Escape") select({ state: null });
      if ((event.key !== "Enter" && event.key !== " ") || !stateAt(event)) return;
      event.preventDefault();
      select({ state: stateAt(event) });
    });
    // Pins are placed by measuring, which a chart that is not on the screen does not allow.
    new ResizeObserver(() => this.#mark()).observe(this.#box);
  }

  /**
   * @param {View} view @param {{service: string, version: number}} subject
   * @param {{progress?: Progress, legend?: Content}} [overlay]
   */
  describe(view, { service, version }, { progress, legend } = {}) {
    const path = route(["services", service, "graph"], { version, format: "svg" });
    const drawing = view.use(path, async (signal) => parseChart(await request("GET", path, { signal })));
    const tool = (/** @type {string} */ name, /** @type {string} */ label, /** @type {() => void} */ onclick) =>
      h("button", { onclick, title: label, "aria-label": label }, icon(name));
    return h(
      "div.card.statechart",
      loaded(drawing, (svg) => {
        if (svg !== this.#drawing) this.#adopt(svg);
        this.#progress = progress;
        this.#mark();
        return [
          this.#box,
          h(
            "div.segments",
            tool("plus", "Zoom in", () => this.#viewport.zoom(1.25)),
            tool("minus", "Zoom out", () => this.#viewport.zoom(0.8)),
            tool("fit", "Fit", () => this.#viewport.fit()),
          ),
          h("footer", legend ?? h("span.muted", "Drag to pan. Ctrl and the wheel zoom.")),
        ];
      }),
    );
  }

  /** @param {SVGSVGElement} drawing */
  #adopt(drawing) {
    this.#drawing = drawing;
    // As an image, it would hide its states from a screen reader.
    drawing.removeAttribute("role");
    for (const state of drawing.querySelectorAll("g.state")) {
      state.setAttribute("tabindex", "0");
      state.setAttribute("role", "button");
    }
    const { width, height } = drawing.viewBox.baseVal;
    this.#box.classList.toggle("broad", width > Math.max(BROAD_PX, height));
    this.#viewport.show(drawing);
  }

  #mark() {
    const selected = param("state");
    this.#drawing?.classList.toggle("live", this.#progress !== undefined);
    for (const state of /** @type {NodeListOf<SVGGElement>} */ (this.#box.querySelectorAll("g.state"))) {
      const name = state.dataset.state ?? "";
      const { status = "", visits = 0 } = this.#progress?.get(name) ?? {};
      const text = status && GLYPHS[status] + (visits > 1 ? ` ${visits}` : "");
      state.dataset.status = status;
      state.setAttribute("aria-pressed", String(name === selected));
      state.setAttribute("aria-label", [name, status, visits > 1 && `${visits} visits`].filter(Boolean).join(", "));
      if (!this.#box.isConnected || (state.querySelector(".pin")?.textContent ?? "") === text) continue;
      state.querySelector(".pin")?.remove();
      if (text) state.append(create(pin(state, text)));
    }
  }
}
