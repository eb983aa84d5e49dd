// Finds instances. The address has the same filters as the API.

import { route, send } from "../lib/api.js";
import { canRun } from "../lib/deployments.js";
import { h, submitted } from "../lib/dom.js";
import { download } from "../lib/download.js";
import { counted } from "../lib/format.js";
import { go, here, href, param, params } from "../lib/router.js";
import { choice, field } from "../widgets/controls.js";
import { icon } from "../widgets/icons.js";
import { instanceTable } from "../widgets/instance-table.js";
import { pageHeader } from "../widgets/layout.js";
import { empty, loaded } from "../widgets/states.js";
import { reporting, toast } from "../widgets/toast.js";
/** @import { Deployment, Instance } from "../lib/types.js" */
/** @import { Page } from "../lib/view.js" */

const PAGE = 50;
const STATUSES = ["running", "frozen", "completed", "failed", "cancelled"];
const FILTERS = ["service", "version", "status", "from", "to"];
const TIME_HINT = "An age such as 24h, or a time such as 2030-01-31T09:00:00Z";

const filters = () =>
  Object.fromEntries(Object.entries(params()).filter(([name]) => FILTERS.includes(name) || name.startsWith("input.")));

/** @param {Record<string, string>} fields */
function search({ find, service, status, from, to }) {
  const [, path, value] = /^(?:input\.)?([^=]+?)\s*=\s*(.+)$/.exec(find.trim()) ?? [];
  if (!path && /^[\w-]+$/.test(find.trim()) && find.trim().length > 15) return go(href(["instances", find.trim()]));
  if (!path && find.trim()) return void toast("Give an instance's whole id, or an input field as in city=Oslo.", "bad");
  const version = service === param("service") ? param("version") : null;
  go(
    href(["instances"], {
      ...filters(),
      service,
      version,
      status,
      from: from.trim(),
      to: to.trim(),
      ...(path && { [`input.${path}`]: value }),
    }),
  );
  /** @type {HTMLInputElement} */ (document.querySelector("[data-search]")).value = "";
}

/** @param {Deployment[]} services */
function filterForm(services) {
  const onchange = (/** @type {Event} */ event) =>
    /** @type {HTMLSelectElement} */ (event.target).form?.requestSubmit();
  const names = services.filter(canRun).map((one) => one.service);
  return h(
    "form.filters",
    { role: "search", onsubmit: submitted(search) },
    h(
      "div.grow",
      field(
        "Id or input field",
        h("input", {
          name: "find",
          placeholder: "An id, or address.city=Oslo",
          "data-search": true,
          autocomplete: "off",
        }),
      ),
    ),
    field("Service", choice({ name: "service", value: param("service"), onchange }, [["", "Any"], ...names])),
    field("Status", choice({ name: "status", value: param("status"), onchange }, [["", "Any"], ...STATUSES])),
    field(
      "Started from",
      h("input.short", { name: "from", value: param("from"), placeholder: "24h", title: TIME_HINT, list: "ages" }),
    ),
    field(
      "Started before",
      h("input.short", { name: "to", value: param("to"), placeholder: "now", title: TIME_HINT, list: "ages" }),
    ),
    h(
      "datalist",
      { id: "ages" },
      ["15m", "1h", "24h", "7d", "30d"].map((value) => h("option", { value })),
    ),
    h("button.primary", "Search"),
  );
}

function activeFilters() {
  const remove = (/** @type {[string, string]} */ [name, value]) =>
    h(
      "a.chip.removable",
      { key: name, href: here({ [name]: null, after: null }), "aria-label": `Remove the filter ${name}` },
      `${name} = ${value}`,
      icon("close"),
    );
  const active = Object.entries(filters());
  return active.length > 0 && h("div.row", active.map(remove), h("a", { href: href(["instances"]) }, "Clear all"));
}

/** @param {{instances: Instance[], next: string | null}} page */
function results({ instances, next }) {
  const isFiltered = Object.keys(filters()).length > 0;
  const nothing =
    next === null
      ? empty(
          isFiltered ? "No instances match" : "No instances yet",
          isFiltered ? "Remove a filter, or widen the period." : "Start one from a service.",
        )
      : empty("No match among these", "There are older instances still to search.");
  return [
    instances.length ? instanceTable(instances) : nothing,
    h(
      "footer.row.spread",
      h("span.muted", `${counted(instances.length, "instance")}, newest first`),
      h(
        "div.row",
        param("after") && h("a.button", { href: here({ after: null }) }, "Newest"),
        next !== null && h("a.button", { href: here({ after: next }), onclick: () => window.scrollTo(0, 0) }, "Older"),
      ),
    ),
  ];
}

/** @type {Page} */
export function instancesPage(view) {
  view.title("Instances");
  const exportXes = reporting(async () =>
    download("instances.xes", await (await send("GET", route(["export"], filters()))).blob()),
  );
  return () => {
    const page = view.get(
      route(["instances"], { ...filters(), limit: param("limit") || PAGE, after: param("after") }),
      { every: 3000 },
    );
    return [
      pageHeader({
        title: "Instances",
        about: "Every run of the services that this node hosts.",
        actions: h(
          "button",
          { onclick: exportXes, title: "All that match, as an event log for process mining" },
          icon("download"),
          "Export XES",
        ),
      }),
      filterForm(view.get(route(["services"])).value?.services ?? []),
      activeFilters(),
      h("div.card", loaded(page, results)),
    ];
  };
}
