import { h, submitted } from "../lib/dom.js";
import { messageOf } from "../lib/format.js";
import { signIn } from "../lib/identity.js";
import { session } from "../lib/session.js";
import { field } from "../widgets/controls.js";
import { notice } from "../widgets/states.js";
/** @import { View } from "../lib/view.js" */

/** Stands in for whichever page the address names, which follows once the token is known. @param {View} view */
export function signInPage(view) {
  view.title("Sign in");
  let problem = "";
  const onsubmit = submitted(({ token }) =>
    signIn(token.trim()).catch((error) => {
      problem = messageOf(error);
      view.draw();
    }),
  );
  queueMicrotask(() => document.getElementById("token")?.focus());
  return () =>
    h(
      "main.alone",
      h(
        "form.card.sign-in.stack",
        { onsubmit },
        h("img", { src: "/console/assets/icon.svg", alt: "", width: 40, height: 40 }),
        h("h1", `Sign in to ${session.caller?.node}`),
        h("p.muted", "Use one of the tokens in this node's mesh file. It is kept until you close this tab."),
        field(
          "Token",
          h("input", { id: "token", name: "token", type: "password", required: true, autocomplete: "off" }),
        ),
        problem && notice("bad", problem),
        h("button.primary", "Sign in"),
      ),
    );
}
