// The mesh as a ring of nodes and the links between them.

import { h } from "../../lib/dom.js";
import { shortened } from "../../lib/format.js";
/** @import { NodeStatus } from "../../lib/types.js" */

const [WIDTH, HEIGHT] = [760, 300];
/** More would overlap, and the table has them all. */
const MOST_NODES = 14;

/** @param {NodeStatus[]} nodes this one first */
export function meshMap(nodes) {
  if (nodes.length < 2 || nodes.length > MOST_NODES) return null;
  const places = nodes.map((node, index) => {
    const angle = Math.PI * (1 + (2 * index) / nodes.length);
    return {
      ...node,
      x: WIDTH / 2 + (WIDTH / 2 - 80) * Math.cos(angle),
      y: HEIGHT / 2 + (HEIGHT / 2 - 26) * Math.sin(angle),
    };
  });
  const reaches = (/** @type {NodeStatus} */ from, /** @type {NodeStatus} */ to) =>
    from.up && from.links?.find((link) => link.to === to.node)?.up !== false;
  const links = places.flatMap((a, index) =>
    places
      .slice(index + 1)
      .map((b) =>
        h("line", { class: reaches(a, b) && reaches(b, a) ? "good" : "bad", x1: a.x, y1: a.y, x2: b.x, y2: b.y }),
      ),
  );
  const boxes = places.map(({ node, up, ready, x, y }) =>
    h(
      "g",
      { class: up ? (ready ? "good" : "warn") : "bad", transform: `translate(${x} ${y})` },
      h("rect", { x: -58, y: -15, width: 116, height: 30, rx: 15 }),
      h("circle", { cx: -42, r: 4 }),
      h("text", { x: 5, y: 4.5 }, shortened(node, 11)),
    ),
  );
  return h(
    "div.card.padded",
    h("svg.mesh-map", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": true }, links, boxes),
  );
}
