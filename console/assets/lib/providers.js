const COLOURS = 8;

/**
 * The class that gives a node its colour. A service's providers have those of its chart, and other nodes the next ones.
 * @param {string[]} providers @returns {(node: string) => string}
 */
export function palette(providers) {
  const order = [...providers];
  return (node) => `p${(order.includes(node) ? order.indexOf(node) : order.push(node) - 1) % COLOURS}`;
}
