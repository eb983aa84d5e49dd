// Starts an instance of a service's current version.

import { post, route } from "../lib/api.js";
import { h, submitted } from "../lib/dom.js";
import { messageOf } from "../lib/format.js";
import { go, href } from "../lib/router.js";
import { refusal } from "../lib/session.js";
import { jsonBlock } from "../widgets/code.js";
import { actionButton } from "../widgets/controls.js";
import { Editor } from "../widgets/form/editor.js";
import { FieldError } from "../widgets/form/fields.js";
import { icon } from "../widgets/icons.js";
import { card, pageHeader } from "../widgets/layout.js";
import { loaded, notice } from "../widgets/states.js";
/** @import { Service } from "../lib/types.js" */
/** @import { Page } from "../lib/view.js" */

/** `crypto.randomUUID` is missing over plain HTTP. */
const newKey = () => [...crypto.getRandomValues(new Uint32Array(4))].map((part) => part.toString(16)).join("-");

/** @type {Page} */
export function startPage(view, name) {
  view.title(`Start ${name}`);
  /** @type {Editor} */
  let editor;
  let problem = "";
  let sent = { input: "", key: "" };

  /** @param {() => unknown} action */
  const attempt = (action) => async () => {
    try {
      problem = "";
      await action();
    } catch (error) {
      problem = messageOf(error);
      if (error instanceof FieldError) document.getElementById(error.id)?.focus();
    }
    view.draw();
  };

  const start = attempt(async () => {
    const input = editor.read();
    // The same input keeps its key, so a double click, or another try after a lost answer, starts one instance.
    if (input !== sent.input) sent = { input, key: newKey() };
    const { id } = await post(route(["services", name, "instances"]), input, {
      headers: { "Idempotency-Key": sent.key },
    });
    if (!view.isClosed) go(href(["instances", id]));
  });

  /** @param {Pick<Service, "description" | "input">} service */
  function form({ description, input: schema }) {
    editor ??= new Editor("Input", schema, view.draw);
    /** @type {unknown[]} */
    const examples = Array.isArray(schema?.examples) ? schema.examples : [];
    const tools = [
      examples.map((example, index) =>
        h(
          "button",
          { type: "button", onclick: attempt(() => editor.fill(example)) },
          examples.length > 1 ? `Example ${index + 1}` : "Use the example",
        ),
      ),
      editor.hasForm &&
        h(
          "div.segments",
          h(
            "button",
            { type: "button", "aria-pressed": editor.isForm, onclick: attempt(() => editor.showForm()) },
            "Form",
          ),
          h(
            "button",
            { type: "button", "aria-pressed": !editor.isForm, onclick: attempt(() => editor.showJson()) },
            "JSON",
          ),
        ),
    ];
    const body = [
      h("div.padded.stack", editor.describe(), problem && notice("bad", problem)),
      h(
        "footer.row.spread.pinned",
        h("span.muted", refusal("run")),
        actionButton("run", { class: "primary" }, icon("play"), "Start instance"),
      ),
    ];
    return [
      pageHeader({
        trail: [
          ["Services", href(["services"])],
          [name, href(["services", name])],
        ],
        title: `Start ${name}`,
        about: description,
      }),
      h(
        "div.with-aside.even",
        h("form", { onsubmit: submitted(start) }, card("Input", body, tools)),
        schema && h("div.schema-source", jsonBlock("Input schema", schema)),
      ),
    ];
  }

  // A token that may only run cannot read the schema.
  return () =>
    refusal("read") ? form({ description: null, input: null }) : loaded(view.get(route(["services", name])), form);
}
