// The faults that wait for a person.

import { route } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { faultText, instanceLink, serviceLink, time } from "../widgets/labels.js";
import { footnote, pageHeader, table } from "../widgets/layout.js";
import { resolveButton } from "../widgets/resolve-incident.js";
import { empty, loaded } from "../widgets/states.js";
/** @import { Incident } from "../lib/types.js" */
/** @import { Page } from "../lib/view.js" */

/** @param {Incident[]} incidents @param {() => void} onResolved */
function incidentTable(incidents, onResolved) {
  return table(
    [
      { title: "Opened", cell: (incident) => time(incident.opened_at) },
      { title: "Instance", cell: (incident) => instanceLink(incident.instance) },
      { title: "Service", class: "whole", cell: (incident) => serviceLink(incident.service) },
      {
        title: "State",
        class: "whole",
        cell: ({ state, kind }) => [state, ["undo", "exception"].includes(kind) && [" ", h("span.chip", kind)]],
      },
      { title: "Fault", class: "wide", cell: (incident) => faultText(incident.fault) },
      { title: "Actions", class: "actions", cell: (incident) => resolveButton(incident, onResolved) },
    ],
    incidents,
    ({ instance, number }) => `${instance} ${number}`,
  );
}

/** @type {Page} */
export function incidentsPage(view) {
  view.title("Incidents");
  return () => {
    const open = view.get(route(["incidents"]), { every: 2000 });
    return [
      pageHeader({
        title: "Incidents",
        about: "Each keeps its instance frozen until someone decides. The oldest come first.",
      }),
      h(
        "div.card",
        loaded(open, ({ incidents, truncated }) => [
          incidents.length
            ? incidentTable(incidents, () => open.refresh())
            : empty("No open incidents", "One opens when a rule freezes an instance, or an undo fails for good."),
          truncated && footnote("More are open. They appear as these are resolved."),
        ]),
      ),
    ];
  };
}
