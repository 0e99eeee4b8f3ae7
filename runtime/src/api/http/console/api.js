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
 * @property {{file: string, sha256: string, caches: string[]}[]} modules
 * @property {{file: string, error: string}[]} errors
 *
 * @typedef {{status: string, redis?: string}} Readiness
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

/** @returns {Promise<{caches: Cache[], policies: Policies, readiness: Readiness}>} */
export async function inspect() {
  // Alone and first, so that a missing token costs one refusal.
  const { caches } = await getJson("/v1/caches");
  const [policies, readiness] = await Promise.all([getJson("/v1/policies"), getJson("/readyz")]);
  return { caches, policies, readiness };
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
