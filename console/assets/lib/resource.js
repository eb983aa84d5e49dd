// Something that is loaded from the node and, if it is live, loaded again and again.

import { Problem } from "./api.js";

/**
 * @template T
 * @typedef {object} Liveness
 * @property {number} [every] the least pause between loads, in milliseconds
 * @property {(value: T) => boolean} [until] whether it can no longer change
 */

const RETRY_MS = 2000;
const LONGEST_PAUSE_MS = 30_000;

/** @template T */
export class Resource {
  /** The last that was loaded, which stays while the node is out of reach. @type {T | undefined} */
  value;
  /** @type {unknown} */
  error;
  #load;
  #liveness;
  #onChange;
  #timer = 0;
  #isWaiting = false;
  #attempt = new AbortController();

  /** @param {(signal: AbortSignal) => Promise<T>} load @param {Liveness<T>} liveness @param {() => void} onChange */
  constructor(load, liveness, onChange) {
    this.#load = load;
    this.#liveness = liveness;
    this.#onChange = onChange;
    this.refresh();
  }

  async refresh() {
    this.stop();
    const { signal } = (this.#attempt = new AbortController());
    const began = performance.now();
    const outcome = await this.#load(signal).then(
      (value) => ({ value, error: undefined }),
      (error) => ({ error }),
    );
    if (signal.aborted) return;
    Object.assign(this, outcome);
    this.#onChange();
    const pause = this.#pause();
    if (!pause || signal.aborted) return;
    // What is slow to load is asked for less often, so that a console never keeps a node busy.
    const rest = Math.min(LONGEST_PAUSE_MS, 2 * (performance.now() - began));
    this.#isWaiting = true;
    this.#timer = setTimeout(() => this.wake(), Math.max(pause, rest));
  }

  #pause() {
    if (this.error instanceof Problem) return [0, 429, 502, 503, 504].includes(this.error.status) ? RETRY_MS : 0;
    if (this.value !== undefined && this.#liveness.until?.(this.value)) return 0;
    return this.#liveness.every ?? 0;
  }

  /** Loads again if a load is to come, unless the tab is hidden. */
  wake() {
    if (this.#isWaiting && !document.hidden) this.refresh();
  }

  stop() {
    clearTimeout(this.#timer);
    this.#isWaiting = false;
    this.#attempt.abort();
  }
}
