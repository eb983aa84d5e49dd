import { isOnlyForWork } from "../lib/session.js";
import { mayWork } from "../lib/work.js";

/** The console's sections, each with the key that leads there after `g`. */
const SECTIONS = [
  { path: "", label: "Overview", key: "o" },
  { path: "services", label: "Services", key: "s" },
  { path: "instances", label: "Instances", key: "i" },
  { path: "incidents", label: "Incidents", key: "n" },
  { path: "work", label: "Work", key: "w" },
  { path: "mesh", label: "Mesh", key: "m" },
  { path: "communities", label: "Communities", key: "c" },
  { path: "reports", label: "Reports", key: "r" },
  { path: "sql", label: "SQL", key: "q" },
];

/** Those that this caller is shown. */
export const sections = () => SECTIONS.filter(({ path }) => (path === "work" ? mayWork() : !isOnlyForWork()));
