// @ts-check
// Requests to the service, and the shapes of its answers.

import { storedToken } from "./token.js";

/**
 * @typedef {object} Histogram
 * @property {number[]} bounds The upper bound of each bucket, in seconds.
 * @property {number[]} counts One for each bucket, and a last for all above.
 *
 * @typedef {object} Part
 * @property {string} name
 * @property {"text" | "integer" | "boolean" | "enum"} kind
 * @property {string[]} choices
 * @property {"plain" | "partition" | "matchable"} role
 * @property {boolean} nullable
 * @property {boolean} normalized
 *
 * @typedef {object} Cache
 * @property {string} name
 * @property {string} policy
 * @property {string} scope
 * @property {string} plan
 * @property {string} on_miss
 * @property {Part[]} parts
 * @property {{kind: string, choices: string[]}} value
 * @property {string[]} indexes
 * @property {string[]} depends_on
 * @property {string | null} origin
 * @property {string | null} hook_error
 * @property {string | null} feed_error
 * @property {string | null} snapshot_error
 * @property {Record<string, string | number | boolean | null>} settings
 * @property {{entries: number, bytes: number}} memory
 * @property {Record<string, number>} counters
 * @property {Record<string, number>} backlog
 * @property {{read: Histogram, load: Histogram}} latency
 *
 * @typedef {object} Policies
 * @property {Module[]} modules
 * @property {{file: string, error: string}[]} errors
 *
 * @typedef {object} Module
 * @property {string} name
 * @property {string} file
 * @property {string} sha256
 * @property {string[]} caches
 * @property {boolean} pushed
 * @property {string | null} shadow
 *
 * @typedef {object} Node
 * @property {string} id
 * @property {string} host
 * @property {string | null} address
 * @property {string} version
 * @property {boolean} accepts_pushes
 * @property {number | null} lag_ms
 * @property {number} [silent_ms]
 * @property {Record<string, {digest: string | null, error: string | null}>} modules
 *
 * @typedef {{nodes: Node[], silent: Node[], incomplete: string | null}} Fleet
 * @typedef {{calls: number, faults: number, seconds: number}} HookCost
 * @typedef {{cache: string, key: object, decision: string, live: string, shadow: string}} Example
 *
 * @typedef {object} Shadow
 * @property {string} digest
 * @property {number} nodes
 * @property {number} compared
 * @property {number} differed
 * @property {number} skipped
 * @property {Record<string, number>} decisions
 * @property {Example[]} examples
 * @property {HookCost} live_hooks
 * @property {HookCost} shadow_hooks
 * @property {string | null} last_fault
 *
 * @typedef {object} Overview One module, across the fleet.
 * @property {string} name
 * @property {string | null} live
 * @property {boolean} pushed
 * @property {string | null} previous
 * @property {Shadow | null} shadow
 * @property {{digest: string | null, accepts_pushes: boolean}[]} nodes
 * @property {{digest: string | null, at: string, how: string, why: string | null}[]} history
 *
 * @typedef {Overview & {digest: string, cold: {cache: string, why: string, removed: boolean}[]}} Shipped
 *
 * @typedef {{status: string, redis?: string, tasks?: string[]}} Readiness
 * @typedef {Record<string, string | null>} Key Numbers stay text, so that large ones stay exact.
 */

const POLL_TIMEOUT_MS = 4000;

/** An answer that is not a success. */
export class Problem extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/**
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<Response>}
 */
function send(path, options) {
  // To bypass its own cache a browser sends `Cache-Control: no-cache`, which would make every read
  // a load. It does not if the header is already set.
  const headers = new Headers({ "Cache-Control": "no-transform" });
  const token = storedToken();
  if (token) headers.set("Authorization", `Bearer ${token}`);
  return fetch(path, { ...options, headers, cache: "no-store" });
}

/**
 * @param {Response} response
 * @returns {Promise<Problem>}
 */
export async function problemOf(response) {
  // A proxy in between may answer with something other than JSON.
  const body = await response.json().catch(() => null);
  return new Problem(response.status, body?.detail ?? `${response.status} ${response.statusText}`);
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function explain(error) {
  return error instanceof Problem ? error.message : "The service cannot be reached";
}

/**
 * @param {string} path
 * @returns {Promise<any>}
 */
async function getJson(path) {
  const response = await send(path, { signal: AbortSignal.timeout(POLL_TIMEOUT_MS) });
  if (!response.ok) throw await problemOf(response);
  return response.json();
}

/**
 * A node that is not ready answers 503, and says why as one that is ready would.
 * @returns {Promise<Readiness>}
 */
async function getReadiness() {
  const response = await send("/readyz", { signal: AbortSignal.timeout(POLL_TIMEOUT_MS) });
  const report = await response.clone().json().catch(() => null);
  if (!response.ok && !report?.tasks) throw await problemOf(response);
  return report;
}

/**
 * Null where the token does not cover every cache, or there is no such thing.
 * @param {string} path
 * @returns {Promise<any>}
 */
function getJsonIfAny(path) {
  return getJson(path).catch((error) => {
    if (error instanceof Problem && [403, 404].includes(error.status)) return null;
    throw error;
  });
}

/**
 * @param {string | null} module The one that is being looked at.
 * @returns {Promise<{caches: Cache[], policies: Policies, readiness: Readiness, fleet: Fleet | null,
 *   overview: Overview | null}>}
 */
export async function inspect(module) {
  // Alone and first, so that a missing token costs one refusal.
  const { caches } = await getJson("/v1/caches");
  const [policies, readiness, fleet, overview] = await Promise.all([
    getJson("/v1/policies"),
    getReadiness(),
    getJsonIfAny("/v1/nodes"),
    module && getJsonIfAny(`/v1/policies/${encodeURIComponent(module)}`),
  ]);
  return { caches, policies, readiness, fleet, overview };
}

/**
 * @param {string} module
 * @param {"promote" | "rollback"} action
 * @param {Record<string, string>} query
 * @returns {Promise<Shipped>}
 */
export async function ship(module, action, query) {
  const path = `/v1/policies/${encodeURIComponent(module)}/${action}?${new URLSearchParams(query)}`;
  const response = await send(path, { method: "POST" });
  if (!response.ok) throw await problemOf(response);
  return response.json();
}

/**
 * @param {string} cache
 * @param {Key} key
 * @param {AbortSignal} signal
 * @returns {Promise<Response>}
 */
export function readEntry(cache, key, signal) {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(key)) {
    if (value !== null) query.append(name, value);
  }
  return send(`/v1/caches/${encodeURIComponent(cache)}/entry?${query}`, { signal });
}

/**
 * @param {object} target
 * @returns {Promise<boolean>} Whether the change is already visible everywhere.
 */
export async function invalidate(target) {
  const response = await send("/v1/invalidate", { method: "POST", body: JSON.stringify([target]) });
  if (!response.ok) throw await problemOf(response);
  return response.status !== 202;
}
