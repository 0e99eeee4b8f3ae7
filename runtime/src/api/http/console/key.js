// @ts-check
// The inputs for a cache's key.

import { byId, element } from "./dom.js";

/** @import { Key, Part } from "./api.js" */

/** @type {{name: string, control: HTMLInputElement | HTMLSelectElement}[]} */
let inputs = [];

/**
 * @param {Part} part
 * @returns {HTMLInputElement | HTMLSelectElement}
 */
function controlFor({ kind, choices }) {
  if (kind === "enum" || kind === "boolean") {
    const select = element("select");
    const options = kind === "enum" ? choices : ["true", "false"];
    select.append(...options.map((option) => new Option(option, option)));
    return select;
  }
  const input = element("input");
  input.spellcheck = false;
  // Not `type="number"`, which steps through doubles. Text is not required: "" is a key.
  if (kind === "integer") {
    input.pattern = "-?[0-9]+";
    input.title = "A whole number";
    input.required = true;
  }
  return input;
}

/**
 * Null needs a box of its own, being another key than empty text.
 * @param {string} name
 * @param {HTMLInputElement | HTMLSelectElement} control
 * @returns {HTMLElement}
 */
function nullSwitch(name, control) {
  const box = element("input");
  box.type = "checkbox";
  box.setAttribute("aria-label", `${name} is null`);
  box.checked = control.disabled = true;
  box.addEventListener("change", () => (control.disabled = box.checked));
  const label = element("label", "null", "check");
  label.prepend(box);
  return label;
}

/**
 * @param {Part[]} parts
 * @returns {void}
 */
export function showKeyFields(parts) {
  const fields = byId("key-fields");
  fields.replaceChildren();
  inputs = [];
  for (const part of parts) {
    const control = controlFor(part);
    const label = element("label", part.name, "field");
    label.append(control);
    const group = element("div", "", "part");
    group.append(label);
    if (part.nullable) group.append(nullSwitch(part.name, control));
    fields.append(group);
    inputs.push({ name: part.name, control });
  }
}

/** @returns {Key} */
export function enteredKey() {
  return Object.fromEntries(
    inputs.map(({ name, control }) => [name, control.disabled ? null : control.value]),
  );
}
