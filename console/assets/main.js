// Puts the page that the address names into the shell.

import { connection } from "./lib/api.js";
import { create, h, render } from "./lib/dom.js";
import { href, interceptLinks, navigation } from "./lib/router.js";
import { identify } from "./lib/identity.js";
import { isOnlyForWork, session } from "./lib/session.js";
import { View } from "./lib/view.js";
import { worker } from "./lib/work.js";
import { pageAt } from "./routes.js";
import { frame } from "./shell/frame.js";
import { listenForShortcuts } from "./shell/shortcuts.js";
import { signInPage } from "./shell/sign-in.js";
import { closeDialogs } from "./widgets/dialog.js";
import { empty, failure } from "./widgets/states.js";

const root = /** @type {HTMLElement} */ (document.getElementById("console"));
const main = create(h("main", { id: "main", tabindex: -1 }));
const frameView = new View(root);
/** @type {View | undefined} */
let pageView;
let shownPath = "";

function keepToWork() {
  if (isOnlyForWork() && location.pathname.split("/")[2] !== "work") history.replaceState(null, "", href(["work"]));
}

function showPage() {
  pageView?.close();
  closeDialogs();
  render(main);
  shownPath = location.pathname;
  const { page, name } = pageAt(shownPath);
  pageView = new View(main);
  pageView.show(page(pageView, name));
}

function showSession() {
  if (session.caller?.needs_token && session.caller.name === null) {
    pageView?.close();
    pageView = undefined;
    closeDialogs();
    frameView.show(signInPage(frameView));
  } else {
    keepToWork();
    frameView.show(() => frame(frameView, main));
    showPage();
  }
}

function followAddress() {
  if (!pageView) return;
  keepToWork();
  if (location.pathname === shownPath) return pageView.draw();
  frameView.draw();
  showPage();
  window.scrollTo(0, 0);
  // A screen reader starts again at the new page, unless that has placed the focus itself.
  if (!main.contains(document.activeElement)) main.focus({ preventScroll: true });
}

async function connect() {
  try {
    await identify();
  } catch (error) {
    frameView.show(() => h("main.alone", failure(error, connect)));
  }
}

if ("rawJSON" in JSON) {
  session.changes.addEventListener("change", showSession);
  navigation.addEventListener("change", followAddress);
  connection.changes.addEventListener("change", () => frameView.draw());
  worker.changes.addEventListener("change", () => [frameView, pageView].forEach((view) => view?.refresh()));
  interceptLinks();
  listenForShortcuts();
  connect();
} else {
  render(root, h("main.alone", empty("This browser is too old", "It would round large numbers. Use a current one.")));
}
