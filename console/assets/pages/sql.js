// Read-only SQL over the trace tables. A link fills the editor, and never runs it.

import { query, records, route, send } from "../lib/api.js";
import { h, submitted, typed } from "../lib/dom.js";
import { download } from "../lib/download.js";
import { counted, duration, messageOf } from "../lib/format.js";
import { go, href, param, select } from "../lib/router.js";
import { codeArea } from "../widgets/controls.js";
import { icon } from "../widgets/icons.js";
import { card, pageHeader } from "../widgets/layout.js";
import { resultTable } from "../widgets/result-table.js";
import { empty, loaded, loading, notice } from "../widgets/states.js";
import { reporting } from "../widgets/toast.js";
/** @import { Rows } from "../lib/types.js" */
/** @import { Page } from "../lib/view.js" */

const COLUMNS =
  "select m.name as view, c.name from sqlite_master m, pragma_table_info(m.name) c where m.type = 'view' order by m.name, c.cid";
/** A longer address might be refused when the page is loaded again. */
const MOST_IN_ADDRESS = 4000;

const EXAMPLES = {
  "The latest instances":
    "select id, service, status, duration_ms, input\nfrom instances\norder by started_at desc\nlimit 20",
  "The slowest constituents":
    "select service, count(*) as calls, round(avg(duration_ms)) as mean_ms\nfrom executions\nwhere kind = 'call'\ngroup by 1\norder by 3 desc",
  "Why instances fail":
    "select fault ->> 'type' as type, fault ->> 'state' as state, count(*) as instances\nfrom instances\nwhere status = 'failed'\ngroup by 1, 2",
  "What has been undone":
    "select instance, state, provider, status\nfrom executions\nwhere kind = 'undo'\norder by started_at desc\nlimit 100",
  "Who wins auctions":
    "select community, member, count(*) as won\nfrom candidates\nwhere outcome = 'chosen'\ngroup by 1, 2",
  "Traffic between nodes":
    "select from_node, to_node, count(*) as notifications\nfrom notifications\nwhere from_node != to_node\ngroup by 1, 2\norder by 3 desc",
};

/** @param {Rows} answer */
function schema(answer) {
  const tables = [...Map.groupBy(records(answer), (row) => row.view)];
  return h(
    "div.schema",
    tables.map(([name, columns]) =>
      h("details", h("summary", name), h("p.mono.muted", columns.map((column) => column.name).join(", "))),
    ),
  );
}

/** @param {string} sql */
async function downloadCsv(sql) {
  const response = await send("POST", route(["query"], { format: "csv" }), { body: JSON.stringify({ sql }) });
  download("query.csv", await response.blob());
}

/** @type {Page} */
export function sqlPage(view) {
  view.title("SQL");
  let linked = param("sql");
  let text = linked;
  let result = /** @type {import("../lib/dom.js").Content} */ (
    h("div.card", empty("No query has run yet", "Write one, or take an example."))
  );
  let running = new AbortController();

  /** @param {string} sql @param {Rows} answer @param {number} ms */
  const answerCard = (sql, answer, ms) =>
    card("Result", answer.rows.length ? resultTable(answer, { isLiteral: true }) : empty("No rows"), [
      h("span.muted", { role: "status" }, `${counted(answer.rows.length, "row")} in ${duration(ms)}`),
      h("button", { onclick: reporting(() => downloadCsv(sql)) }, icon("download"), "Download CSV"),
    ]);

  async function run() {
    const [sql, began] = [text, performance.now()];
    if (!sql.trim()) return;
    running.abort();
    const { signal } = (running = new AbortController());
    result = h("div.card", loading());
    linked = sql.length <= MOST_IN_ADDRESS ? sql : "";
    select({ sql: linked });
    const outcome = await query(sql, signal).then(
      (answer) => answerCard(sql, answer, performance.now() - began),
      (error) => notice("bad", messageOf(error)),
    );
    if (signal.aborted) return;
    result = outcome;
    view.draw();
  }

  const oninput = (/** @type {Event} */ event) => {
    text = typed(event);
    view.draw();
  };
  const onkeydown = (/** @type {KeyboardEvent} */ event) => {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    run();
  };
  const example = (/** @type {[string, string]} */ [title, sql]) => {
    const onclick = () => {
      text = sql;
      go(href(["sql"], { sql }));
      document.querySelector("textarea")?.focus();
    };
    return h("button", { onclick }, title);
  };

  return () => {
    if (param("sql") !== linked) text = linked = param("sql");
    const editor = h(
      "form.card.editor",
      { onsubmit: submitted(run) },
      codeArea({
        rows: 8,
        "aria-label": "Query",
        placeholder: "select * from instances limit 10",
        "data-search": true,
        value: text,
        oninput,
        onkeydown,
      }),
      h(
        "footer.row.spread",
        h("span.muted", h("kbd", "Ctrl"), h("kbd", "Enter"), " runs it"),
        h("button.primary", icon("play"), "Run"),
      ),
    );
    const tables = view.use("columns", (signal) => query(COLUMNS, signal));
    return [
      pageHeader({
        title: "SQL",
        about: "One read-only SQLite statement over this node's traces. Times are Unix milliseconds.",
      }),
      h(
        "div.with-aside",
        h("div.stack", editor, result),
        h(
          "div.stack",
          card("Tables", loaded(tables, schema)),
          card("Examples", h("div.menu", Object.entries(EXAMPLES).map(example))),
        ),
      ),
    ];
  };
}
