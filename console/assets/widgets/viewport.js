// Zooms and pans a drawing inside a box.

const MARGIN = 16;
const DRAG_PX = 4;
const [LEAST_LEGIBLE, LEGIBLE] = [0.45, 0.7];
/** @type {Record<string, [number, number]>} */
const ARROWS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };

export class Viewport {
  #box;
  /** @type {SVGSVGElement | null} */
  #drawing = null;
  #x = 0;
  #y = 0;
  #scale = 1;
  #landmark;
  /** Until someone zooms or pans, the drawing follows the size of the box. @type {(() => void) | null} */
  #onResize = null;

  /** @param {HTMLElement} box @param {() => Element | null | undefined} landmark the part to begin with */
  constructor(box, landmark) {
    this.#box = box;
    this.#landmark = landmark;
    new ResizeObserver(() => this.#onResize?.()).observe(box);
    box.addEventListener("pointerdown", (event) => this.#drag(event));
    box.addEventListener("keydown", (event) => this.#key(event));
    box.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    box.addEventListener("focusin", (event) => this.#reveal(/** @type {Element} */ (event.target)));
  }

  /** @param {SVGSVGElement} drawing */
  show(drawing) {
    this.#drawing = drawing;
    this.#box.style.setProperty("--drawing-height", `${drawing.viewBox.baseVal.height}px`);
    this.#box.replaceChildren(drawing);
    this.#open();
  }

  /** Shows the whole drawing if it can be read that way, and otherwise what is around its landmark. */
  #open() {
    this.fit();
    const landmark = this.#landmark();
    if (this.#drawing?.isConnected && this.#scale < LEAST_LEGIBLE && landmark instanceof SVGGraphicsElement) {
      const [all, part] = [this.#drawing.getBBox(), landmark.getBBox()];
      const scale = (this.#scale = LEGIBLE);
      /** Centres the part along one axis, as far as that shows nothing beyond the drawing. @param {number} room @param {"x" | "y"} start @param {"width" | "height"} size */
      const offset = (room, start, size) => {
        const [first, last] = [MARGIN - all[start] * scale, room - MARGIN - (all[start] + all[size]) * scale];
        const centred = room / 2 - (part[start] + part[size] / 2) * scale;
        return last > first ? (first + last) / 2 : Math.max(last, Math.min(first, centred));
      };
      this.#moveTo(offset(this.#box.clientWidth, "x", "width"), offset(this.#box.clientHeight, "y", "height"));
    }
    this.#onResize = () => this.#open();
  }

  fit() {
    if (!this.#drawing?.isConnected) return;
    const { clientWidth, clientHeight } = this.#box;
    const { x, y, width, height } = this.#drawing.getBBox();
    this.#scale = Math.max(
      0.02,
      Math.min((clientWidth - 2 * MARGIN) / width, (clientHeight - 2 * MARGIN) / height, 1.15),
    );
    this.#moveTo(clientWidth / 2 - (x + width / 2) * this.#scale, clientHeight / 2 - (y + height / 2) * this.#scale);
    this.#onResize = () => this.fit();
  }

  /** Zooms about a point of the box. @param {number} factor */
  zoom(factor, x = this.#box.clientWidth / 2, y = this.#box.clientHeight / 2) {
    const ratio = Math.min(4, Math.max(0.02, this.#scale * factor)) / this.#scale;
    this.#scale *= ratio;
    this.#moveTo(x - (x - this.#x) * ratio, y - (y - this.#y) * ratio);
  }

  /** @param {number} x @param {number} y */
  #moveTo(x, y) {
    [this.#x, this.#y, this.#onResize] = [x, y, null];
    this.#drawing?.style.setProperty("transform", `translate(${x}px, ${y}px) scale(${this.#scale})`);
  }

  /** The wheel alone scrolls the page. A pinch arrives as the wheel with Ctrl. @param {WheelEvent} event */
  #wheel(event) {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    const { left, top } = this.#box.getBoundingClientRect();
    this.zoom(Math.exp(-Math.max(-40, Math.min(40, event.deltaY)) / 150), event.clientX - left, event.clientY - top);
  }

  /** @param {KeyboardEvent} event */
  #key(event) {
    const step = ARROWS[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (step) this.#moveTo(this.#x + step[0], this.#y + step[1]);
    else if (event.key === "+" || event.key === "=") this.zoom(1.25);
    else if (event.key === "-") this.zoom(0.8);
    else if (event.key === "0") this.fit();
    else return;
    event.preventDefault();
  }

  /** @param {PointerEvent} down */
  #drag(down) {
    if (down.button !== 0) return;
    const [x, y] = [this.#x, this.#y];
    const dragging = new AbortController();
    const { signal } = dragging;
    let hasMoved = false;
    const move = (/** @type {PointerEvent} */ event) => {
      const [dx, dy] = [event.clientX - down.clientX, event.clientY - down.clientY];
      hasMoved ||= Math.hypot(dx, dy) > DRAG_PX;
      if (hasMoved) this.#moveTo(x + dx, y + dy);
    };
    window.addEventListener("pointermove", move, { signal });
    // The click that ends a drag selects nothing.
    window.addEventListener("click", (event) => hasMoved && event.stopPropagation(), { signal, capture: true });
    for (const end of ["pointerup", "pointercancel"]) {
      window.addEventListener(
        end,
        () => {
          window.removeEventListener("pointermove", move);
          setTimeout(() => dragging.abort());
        },
        { signal },
      );
    }
  }

  /** Brings a part that the keyboard has reached into the box. @param {Element} part */
  #reveal(part) {
    if (part === this.#box || !part.matches(":focus-visible")) return;
    const [box, it] = [this.#box.getBoundingClientRect(), part.getBoundingClientRect()];
    if (it.left >= box.left && it.right <= box.right && it.top >= box.top && it.bottom <= box.bottom) return;
    this.#moveTo(
      this.#x + (box.left + box.right - it.left - it.right) / 2,
      this.#y + (box.top + box.bottom - it.top - it.bottom) / 2,
    );
  }
}
