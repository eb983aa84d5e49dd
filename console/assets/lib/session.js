// Who is using the console. The token lives as long as the tab, and leaves it only as a header.

/** @import { Caller } from "./types.js" */

const KEY = "selfserv.token";

/** @param {string} key */
export function stored(key) {
  try {
    return sessionStorage.getItem(key);
  } catch {
    return null;
  }
}

/** @param {string} key @param {string | null} value */
export function store(key, value) {
  try {
    if (value === null) sessionStorage.removeItem(key);
    else sessionStorage.setItem(key, value);
  } catch {
    // Storage is blocked, so the value lasts until the page is loaded again.
  }
}

export const session = {
  token: stored(KEY),
  /** @type {Caller | null} */
  caller: null,
  changes: new EventTarget(),
};

/** @param {Caller} caller @param {string | null} token */
export function setSession(caller, token) {
  Object.assign(session, { caller, token });
  store(KEY, token);
  session.changes.dispatchEvent(new Event("change"));
}

export function signOut() {
  setSession({ node: session.caller?.node ?? "", needs_token: true, name: null, roles: [] }, null);
}

/** Whether the token is a person's own, which is good for nothing but their work. */
export const isOnlyForWork = () => session.caller?.roles.join() === "work";

/** Why the caller may not do what takes one of these roles, or null if they may. @param {...string} roles */
export function refusal(...roles) {
  if (roles.some((role) => session.caller?.roles.includes(role))) return null;
  return `This needs the role ${roles.map((role) => `“${role}”`).join(" or ")}, which your token does not have.`;
}
