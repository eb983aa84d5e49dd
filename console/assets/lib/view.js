// A part of the screen that is a function of the address and of what it loads.

import { get } from "./api.js";
import { h, render } from "./dom.js";
import { Resource } from "./resource.js";
/** @import { Content } from "./dom.js" */
/** @import { Liveness } from "./resource.js" */

/** Sets a page up, and gives the function that describes it. @typedef {(view: View, name: string) => () => Content} Page */

export class View {
  #root;
  /** @type {() => Content} */
  #describe = () => null;
  /** @type {Map<string, Resource<any>>} */
  #resources = new Map();
  /** @type {Set<string>} */
  #used = new Set();
  #wake = () => this.#resources.forEach((resource) => resource.wake());
  #isDrawing = false;
  isClosed = false;

  /** @param {HTMLElement} root */
  constructor(root) {
    this.#root = root;
    document.addEventListener("visibilitychange", this.#wake);
  }

  /** @param {() => Content} describe */
  show(describe) {
    this.#describe = describe;
    this.draw();
  }

  draw = () => {
    if (this.isClosed) return;
    // Removing a focused field fires its events, whose handlers may ask for a draw.
    if (this.#isDrawing) return queueMicrotask(this.draw);
    this.#isDrawing = true;
    this.#used.clear();
    try {
      render(this.#root, this.#describe());
    } catch (error) {
      // A page that is left as it was would pass for a live one.
      render(this.#root, h("p.notice.bad", { role: "alert" }, `The console could not show this: ${error}`));
      reportError(error);
    } finally {
      this.#isDrawing = false;
    }
    for (const [key, resource] of this.#resources) {
      if (this.#used.has(key)) continue;
      resource.stop();
      this.#resources.delete(key);
    }
  };

  /**
   * Loads something for as long as each draw asks for it by the same key.
   * @template T
   * @param {string} key @param {(signal: AbortSignal) => Promise<T>} load @param {Liveness<T>} [liveness]
   * @returns {Resource<T>}
   */
  use(key, load, liveness = {}) {
    this.#used.add(key);
    const resource = this.#resources.get(key) ?? new Resource(load, liveness, this.draw);
    this.#resources.set(key, resource);
    return resource;
  }

  /** @param {string} path @param {Liveness<any>} [liveness] @returns {Resource<any>} */
  get(path, liveness) {
    return this.use(path, (signal) => get(path, signal), liveness);
  }

  /** Loads everything again now. */
  refresh() {
    this.#resources.forEach((resource) => resource.refresh());
    this.draw();
  }

  /** @param {string} text */
  title(text) {
    document.title = `${text} · selfserv`;
  }

  close() {
    this.isClosed = true;
    document.removeEventListener("visibilitychange", this.#wake);
    this.#resources.forEach((resource) => resource.stop());
  }
}
