// Asks the node whose token this is.

import { request } from "./api.js";
import { session, setSession } from "./session.js";
/** @import { Caller } from "./types.js" */

/** @param {string | null} token @returns {Promise<Caller>} */
const callerWith = async (token) => JSON.parse(await request("GET", "/v1/caller", { token }));

export async function identify() {
  const caller = await callerWith(session.token);
  setSession(caller, caller.name === null ? null : session.token);
}

/** @param {string} token */
export async function signIn(token) {
  // Anything else cannot go into a header.
  const caller = /^[ -~]+$/.test(token) ? await callerWith(token) : null;
  if (!caller?.name) throw new Error("This node does not know that token.");
  setSession(caller, token);
}
