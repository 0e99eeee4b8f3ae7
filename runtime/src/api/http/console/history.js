// @ts-check
// Turns counters that only grow into what happened between one poll and the next.

/** @import { Cache, Histogram } from "./api.js" */

/**
 * @typedef {{median: number, p99: number}} Latency In seconds.
 *
 * @typedef {object} Sample Its nulls say that there was nothing to measure.
 * @property {number} time Seconds, on the page's clock.
 * @property {number} readsPerSecond
 * @property {number | null} hitRatio
 * @property {Latency | null} read
 * @property {Latency | null} load
 */

export const KEPT_SECONDS = 120;

/** @type {Map<string, {cache: Cache, time: number, samples: Sample[]}>} */
let tracks = new Map();

/**
 * @param {Cache} cache
 * @returns {{hits: number, reads: number}}
 */
export function tally({ counters }) {
  const hits = counters.memory_hits + counters.redis_hits;
  return { hits, reads: hits + counters.misses };
}

/**
 * An estimate: it takes a bucket's members to be spread evenly on a logarithmic scale.
 * @param {Histogram} histogram
 * @param {number} rank
 * @returns {number}
 */
function valueAtRank({ bounds, counts }, rank) {
  let below = 0;
  for (const [index, upper] of bounds.entries()) {
    if (below + counts[index] >= rank) {
      const lower = bounds[index - 1] ?? upper;
      return lower * (upper / lower) ** ((rank - below) / counts[index]);
    }
    below += counts[index];
  }
  return bounds[bounds.length - 1];
}

/**
 * @param {Histogram} before
 * @param {Histogram} after
 * @returns {Latency | null}
 */
function latencyBetween(before, after) {
  const counts = after.counts.map((count, index) => count - before.counts[index]);
  const total = counts.reduce((sum, count) => sum + count, 0);
  if (total === 0 || !counts.every((count) => count >= 0)) return null;
  const change = { bounds: after.bounds, counts };
  return { median: valueAtRank(change, total * 0.5), p99: valueAtRank(change, total * 0.99) };
}

/**
 * @param {Cache} before
 * @param {Cache} after
 * @param {number} seconds
 * @returns {Omit<Sample, "time"> | null} Null if the counters began again, as after a restart.
 */
function between(before, after, seconds) {
  const hits = tally(after).hits - tally(before).hits;
  const reads = tally(after).reads - tally(before).reads;
  if (hits < 0 || reads < hits) return null;
  return {
    readsPerSecond: reads / seconds,
    hitRatio: reads > 0 ? hits / reads : null,
    read: latencyBetween(before.latency.read, after.latency.read),
    load: latencyBetween(before.latency.load, after.latency.load),
  };
}

/**
 * @param {Cache[]} caches
 * @param {number} time
 * @returns {void}
 */
export function record(caches, time) {
  const earlier = tracks;
  tracks = new Map();
  for (const cache of caches) {
    const last = earlier.get(cache.name);
    const samples = last?.samples.filter((sample) => time - sample.time <= KEPT_SECONDS) ?? [];
    const change = last && between(last.cache, cache, time - last.time);
    if (change) samples.push({ time, ...change });
    tracks.set(cache.name, { cache, time, samples });
  }
}

/**
 * @param {string} name
 * @returns {Sample[]} Oldest first.
 */
export function samplesOf(name) {
  return tracks.get(name)?.samples ?? [];
}
