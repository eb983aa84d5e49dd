// The node's HTTP API.

import { parse } from "./json.js";
import { session, signOut } from "./session.js";

/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */

export class Problem extends Error {
  /** @param {number} status 0 if the node did not answer @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const connection = { isLost: false, changes: new EventTarget() };

/** @param {boolean} isLost */
function noteConnection(isLost) {
  if (connection.isLost === isLost) return;
  connection.isLost = isLost;
  connection.changes.dispatchEvent(new Event("change"));
}

/** A path with each segment escaped, and without the empty parameters. @param {(string | number)[]} segments @param {Query} query */
export function pathOf(segments, query) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== undefined && value !== "");
  const search = new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
  return segments.map(encodeURIComponent).join("/") + (search && `?${search}`);
}

/** @param {(string | number)[]} segments @param {Query} [query] */
export const route = (segments, query = {}) => `/v1/${pathOf(segments, query)}`;

/** @param {Response} response */
async function problemOf(response) {
  const problem = await response.json().catch(() => null);
  return new Problem(response.status, problem?.detail ?? `The node answered with status ${response.status}.`);
}

/** @typedef {{body?: string, headers?: Record<string, string>, token?: string | null, signal?: AbortSignal}} Options */

/** @param {string} method @param {string} path @param {Options} [options] */
export async function send(method, path, { body, headers = {}, token = session.token, signal } = {}) {
  const all = new Headers(headers);
  if (token !== null) all.set("Authorization", `Bearer ${token}`);
  if (body !== undefined) all.set("Content-Type", "application/json");
  let response;
  try {
    response = await fetch(path, { method, body, headers: all, signal, cache: "no-store" });
  } catch (error) {
    if (signal?.aborted) throw error;
    noteConnection(true);
    throw new Problem(0, "The node did not answer. It may be restarting, or the network is down.");
  }
  noteConnection(false);
  if (response.status === 401 && token === session.token) signOut();
  if (!response.ok) throw await problemOf(response);
  return response;
}

/** @param {string} method @param {string} path @param {Options} [options] */
export const request = async (method, path, options) => (await send(method, path, options)).text();

/** @param {string} path @param {AbortSignal} [signal] */
export const get = async (path, signal) => parse(await request("GET", path, { signal }));

/** @param {string} path @param {string} [body] JSON text @param {Options} [options] */
export const post = async (path, body, options) => parse(await request("POST", path, { ...options, body }));

/** @param {string} sql @param {AbortSignal} [signal] @returns {Promise<import("./types.js").Rows>} */
export const query = (sql, signal) => post(route(["query"]), JSON.stringify({ sql }), { signal });

/** Rows as objects. @param {import("./types.js").Rows} answer @returns {Record<string, any>[]} */
export const records = ({ columns, rows }) =>
  rows.map((row) => Object.fromEntries(columns.map((name, index) => [name, row[index]])));

/** @param {string} text */
export const sqlText = (text) => `'${text.replaceAll("'", "''")}'`;
