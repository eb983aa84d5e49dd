import { h } from "../lib/dom.js";
import { duration } from "../lib/format.js";
import { badge, instanceLink, serviceLink, time } from "./labels.js";
import { table } from "./layout.js";
/** @import { Instance } from "../lib/types.js" */

/** @param {Instance} instance */
export const lengthOf = ({ started_at, ended_at }) => duration(Math.max(0, (ended_at ?? Date.now()) - started_at));

/** @param {Instance} instance */
function summary({ fault, input_preview, parent }) {
  return [
    fault && [h("code.fault", fault.type), fault.state ? ` in ${fault.state} ` : " "],
    parent && [h("span.chip", "nested"), " "],
    h("span.mono.muted", { title: input_preview }, input_preview),
  ];
}

/** @param {Instance[]} instances */
export function instanceTable(instances) {
  return table(
    [
      { title: "Status", cell: (instance) => badge(instance.status) },
      { title: "Instance", cell: (instance) => instanceLink(instance.id) },
      { title: "Service", class: "whole", cell: (instance) => serviceLink(instance.service, instance.version) },
      { title: "Started", cell: (instance) => time(instance.started_at) },
      { title: "Duration", class: "number", cell: lengthOf },
      { title: "Fault and input", class: "clipped", cell: summary },
    ],
    instances,
    (instance) => instance.id,
  );
}
