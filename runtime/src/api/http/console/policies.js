// @ts-check
// The modules that are serving, and the files that are not in force.

import { byId, element, errorItem, setChildren } from "./dom.js";

/** @import { Policies } from "./api.js" */

/**
 * @param {Policies["modules"][number]} module
 * @returns {HTMLTableRowElement}
 */
function moduleRow({ file, sha256, caches }) {
  const heading = element("th", file, "mono");
  heading.scope = "row";
  const digest = element("td", sha256.slice(0, 12), "mono quiet");
  digest.title = sha256;
  const names = element("td");
  names.append(...caches.map((name) => element("span", name)));
  const row = element("tr");
  row.append(heading, digest, names);
  return row;
}

/**
 * @param {Policies} policies
 * @returns {void}
 */
export function showPolicies({ modules, errors }) {
  setChildren(byId("policy-rows"), modules, moduleRow);
  setChildren(byId("policy-errors"), errors, ({ file, error }) =>
    errorItem([`${file} is not in force`, error]),
  );
}
