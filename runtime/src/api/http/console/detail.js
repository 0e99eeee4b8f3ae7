// @ts-check
// What the selected cache is: its shape, counters and settings.

import { byId, factItem, setChildren, setText } from "./dom.js";
import * as format from "./format.js";

/** @import { Cache, Part } from "./api.js" */
/** @import { Fact } from "./dom.js" */

/** The other counters are shown once they leave zero. */
const USUAL_COUNTERS = ["memory_hits", "misses", "loads", "load_failures", "writes", "invalidations"];
const FAULT_COUNTERS = ["load_failures", "flush_failures", "hook_faults"];

/**
 * @param {{kind: string, choices: string[]}} type
 * @returns {string}
 */
function typeName({ kind, choices }) {
  return choices.length > 0 ? choices.join(" | ") : kind;
}

/**
 * @param {Part} part
 * @returns {string}
 */
function describePart(part) {
  const notes = [part.role !== "plain" && part.role, part.normalized && "normalized"].filter(Boolean);
  const type = typeName(part) + (part.nullable ? "?" : "");
  return `${part.name}: ${type}${notes.length > 0 ? ` [${notes.join(", ")}]` : ""}`;
}

/**
 * @param {Cache} cache
 * @returns {Fact[]}
 */
function factsOf(cache) {
  /** @type {Fact[]} */
  const facts = [
    ["Policy", cache.policy],
    ["Origin", cache.origin ?? "none"],
    ["On a miss", cache.on_miss],
    ["Scope", cache.scope],
    ["Plan", cache.plan],
    ["Indexes", cache.indexes.join(", ")],
    ["Depends on", cache.depends_on.join(", ")],
  ];
  return facts.filter(([, value]) => value !== "");
}

/**
 * @param {Cache} cache
 * @returns {Fact[]}
 */
function countersOf(cache) {
  const all = { ...cache.counters, ...cache.backlog };
  const moved = Object.keys(cache.counters).filter((name) => all[name] > 0);
  const names = new Set([...USUAL_COUNTERS, ...moved, ...Object.keys(cache.backlog)]);
  return Array.from(names, (name) => [
    name.replaceAll("_", " "),
    format.count(all[name]),
    FAULT_COUNTERS.includes(name) && all[name] > 0 ? "bad" : "",
  ]);
}

/**
 * @param {Cache} cache
 * @returns {void}
 */
export function showDetail(cache) {
  setText(byId("cache-name"), cache.name);
  const key = cache.parts.map(describePart).join(", ");
  setText(byId("cache-shape"), `(${key}) → ${typeName(cache.value)}`);
  setChildren(byId("cache-facts"), factsOf(cache), factItem);
  setChildren(byId("cache-counters"), countersOf(cache), factItem);
  setChildren(byId("cache-settings"), Object.entries(cache.settings), ([name, value]) =>
    factItem([name, String(value ?? "none")]),
  );
}
