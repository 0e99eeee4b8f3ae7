// @ts-check
// The table of caches. The selected one is named in the URL's fragment, so it can be linked to.

import { byId, element, errorItem, find, setChildren, setText } from "./dom.js";
import * as format from "./format.js";
import { samplesOf, tally } from "./history.js";

/** @import { Cache } from "./api.js" */

/**
 * @param {Cache[]} caches
 * @returns {Cache | undefined} The one in the URL, or else the one that has been read most.
 */
export function selectedCache(caches) {
  const name = new URLSearchParams(location.hash.slice(1)).get("cache");
  const named = caches.find((cache) => cache.name === name);
  if (named) return named;
  const busiest = [...caches].sort((a, b) => tally(b).reads - tally(a).reads).at(0);
  // Pinned, so that a shift in traffic does not move the forms to another cache.
  if (busiest) history.replaceState(null, "", linkTo(busiest.name));
  return busiest;
}

/**
 * @param {string} name
 * @returns {string}
 */
function linkTo(name) {
  return `#${new URLSearchParams({ cache: name })}`;
}

/**
 * @param {Cache} cache
 * @returns {number}
 */
function readsPerSecond(cache) {
  return samplesOf(cache.name).at(-1)?.readsPerSecond ?? 0;
}

/**
 * @param {Cache} cache
 * @returns {[title: string, detail: string][]}
 */
function errorsOf({ name, hook_error, feed_error, snapshot_error }) {
  /** @type {[string, string][]} */
  const errors = [];
  if (hook_error) errors.push([`A hook of ${name} is failing`, hook_error]);
  if (feed_error) errors.push([`The change feed of ${name} is failing`, feed_error]);
  if (snapshot_error) errors.push([`A snapshot of ${name} failed`, snapshot_error]);
  return errors;
}

/**
 * @param {string} name
 * @returns {HTMLTableRowElement}
 */
function emptyRow(name) {
  const link = element("a", name, "mono");
  link.href = linkTo(name);
  const heading = element("th");
  heading.scope = "row";
  heading.append(link);
  const row = element("tr");
  row.append(heading, ...Array.from({ length: 5 }, () => element("td")));
  row.addEventListener("click", (event) => {
    if (event.target !== link) location.hash = link.hash;
  });
  return row;
}

/**
 * @param {HTMLTableRowElement} row
 * @param {Cache} cache
 * @param {boolean} isSelected
 * @returns {void}
 */
function fillRow(row, cache, isSelected) {
  const [heading, ratio, rate, entries, bytes, origin] = row.cells;
  heading.firstElementChild?.setAttribute("aria-current", String(isSelected));
  heading.classList.toggle("failing", errorsOf(cache).length > 0);
  /** @type {(amount: number) => string} */
  const tone = (amount) => (amount > 0 ? "number" : "number quiet");
  const { hits, reads } = tally(cache);
  setText(ratio, reads > 0 ? format.percent(hits / reads) : format.NOTHING, tone(reads));
  setText(rate, format.count(readsPerSecond(cache)), tone(readsPerSecond(cache)));
  setText(entries, format.count(cache.memory.entries), tone(cache.memory.entries));
  setText(bytes, format.size(cache.memory.bytes), tone(cache.memory.bytes));
  // The first word tells its kind; the selected cache shows the rest.
  setText(origin, cache.origin?.split(" ")[0] ?? "none", "quiet");
  origin.title = cache.origin ?? "";
}

/**
 * @param {Cache[]} caches
 * @param {Cache | undefined} selected
 * @returns {void}
 */
export function showCaches(caches, selected) {
  const body = find("cache-rows", HTMLTableSectionElement);
  setChildren(body, caches.map((cache) => cache.name), emptyRow);
  for (const [index, cache] of caches.entries()) fillRow(body.rows[index], cache, cache === selected);
  byId("no-caches").hidden = caches.length > 0;
  setChildren(byId("cache-errors"), caches.flatMap(errorsOf), errorItem);

  /** @type {(measure: (cache: Cache) => number) => number} */
  const total = (measure) => caches.reduce((sum, cache) => sum + measure(cache), 0);
  const totals = [
    `${format.count(total(readsPerSecond))} reads/s`,
    `${format.count(total((cache) => cache.memory.entries))} entries`,
    format.size(total((cache) => cache.memory.bytes)),
  ];
  setText(byId("totals"), totals.join(" · "));
}
