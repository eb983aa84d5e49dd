import { h } from "../lib/dom.js";

/** @param {number} x @param {number} y @param {number} r */
const ring = (x, y, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;

/** Strokes on a grid of 20 by 20. @type {Record<string, string>} */
const PATHS = {
  overview: "M3 3h6v8H3zM12 3h5v4h-5zM12 10h5v7h-5zM3 14h6v3H3z",
  services: "M3 3h6v5H3zM11 12h6v5h-6zM6 8v6.5h5M9 5.5h5V12",
  instances: "M8 5h9M8 10h9M8 15h9M3 5h1.5M3 10h1.5M3 15h1.5",
  incidents: "M10 3l8 14H2zM10 8.5v3.5M10 14.5v.1",
  work: "M2.5 11L5 4h10l2.5 7v5h-15zM2.5 11H7l1 2h4l1-2h4.5",
  mesh: `${ring(10, 4.5, 2)}${ring(4.5, 15, 2)}${ring(15.5, 15, 2)}M9 6.3l-3.5 6.9M11 6.3l3.5 6.9M6.5 15h7`,
  communities: `${ring(7.5, 7, 3)}M2 17a5.5 5 0 0 1 11 0M13 4.2a3 3 0 0 1 0 5.6M15 12.6a5 5 0 0 1 3 4.4`,
  reports: "M3 3v14h14M7.5 13V9M11.5 13V5M15.5 13v-3",
  sql: "M3 4h14v12H3zM6 8l2.5 2L6 12M10.5 12.5H14",
  system: "M3 4h14v9H3zM7 17h6M10 13v4",
  light: `${ring(10, 10, 3)}M10 2v2M10 16v2M2 10h2M16 10h2M4.4 4.4l1.4 1.4M14.2 14.2l1.4 1.4M4.4 15.6l1.4-1.4M14.2 5.8l1.4-1.4`,
  dark: "M17 11.5A7 7 0 1 1 8.5 3a5.7 5.7 0 0 0 8.5 8.5z",
  keyboard: "M2 5h16v10H2zM6.5 12h7M5.5 8.5h.1M8.5 8.5h.1M11.5 8.5h.1M14.5 8.5h.1",
  leave: "M8 3H4v14h4M8 10h9M14 7l3 3-3 3",
  play: "M6 4l10 6-10 6z",
  pause: "M7 4v12M13 4v12",
  close: "M5 5l10 10M15 5L5 15",
  signal: "M11 2L4 11h6l-1 7 7-9h-6z",
  check: "M4 10.5l4 4 8-9",
  plus: "M10 4v12M4 10h12",
  minus: "M4 10h12",
  fit: "M3 7V3h4M13 3h4v4M17 13v4h-4M7 17H3v-4",
  copy: "M7 7h10v10H7zM13 4V3H3v10h1",
  download: "M10 3v10M6 9l4 4 4-4M3 17h14",
  info: `${ring(10, 10, 7.5)}M10 9.5v4M10 6.5v.1`,
};

/** @param {string} name */
export const icon = (name) =>
  h("svg.icon", { viewBox: "0 0 20 20", "aria-hidden": true }, h("path", { d: PATHS[name] }));
