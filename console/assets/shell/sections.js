/** The console's sections, each with the key that leads there after `g`. */
export const SECTIONS = [
  { path: "", label: "Overview", key: "o" },
  { path: "services", label: "Services", key: "s" },
  { path: "instances", label: "Instances", key: "i" },
  { path: "incidents", label: "Incidents", key: "n" },
  { path: "mesh", label: "Mesh", key: "m" },
  { path: "communities", label: "Communities", key: "c" },
  { path: "reports", label: "Reports", key: "r" },
  { path: "sql", label: "SQL", key: "q" },
];
