// Who is using the console. The token lives as long as the tab, and leaves it only as a header.

/** @import { Caller } from "./types.js" */

const KEY = "selfserv.token";

function storedToken() {
  try {
    return sessionStorage.getItem(KEY);
  } catch {
    return null;
  }
}

export const session = {
  token: storedToken(),
  /** @type {Caller | null} */
  caller: null,
  changes: new EventTarget(),
};

/** @param {Caller} caller @param {string | null} token */
export function setSession(caller, token) {
  Object.assign(session, { caller, token });
  try {
    if (token === null) sessionStorage.removeItem(KEY);
    else sessionStorage.setItem(KEY, token);
  } catch {
    // Storage is blocked, so the token lasts until the page is loaded again.
  }
  session.changes.dispatchEvent(new Event("change"));
}

export function signOut() {
  setSession({ node: session.caller?.node ?? "", needs_token: true, name: null, roles: [] }, null);
}

/** Why the caller may not do what takes one of these roles, or null if they may. @param {...string} roles */
export function refusal(...roles) {
  if (roles.some((role) => session.caller?.roles.includes(role))) return null;
  return `This needs the role ${roles.map((role) => `“${role}”`).join(" or ")}, which your token does not have.`;
}
