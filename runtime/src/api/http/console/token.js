// @ts-check
// The bearer token: asked for when the service wants one, and kept for the life of the tab.

import { byId, find } from "./dom.js";

const STORAGE_KEY = "larder-token";

/** @returns {string | null} */
export function storedToken() {
  return sessionStorage.getItem(STORAGE_KEY);
}

/** @returns {Promise<void>} Settles when the dialog closes. */
export async function askForToken() {
  const dialog = find("token-dialog", HTMLDialogElement);
  const input = find("token", HTMLInputElement);
  byId("token-refused").hidden = !storedToken();
  sessionStorage.removeItem(STORAGE_KEY);
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  if (input.validity.valid) sessionStorage.setItem(STORAGE_KEY, input.value.trim());
  input.value = "";
}

/**
 * Reloads, so that nothing the token gave access to stays on the page.
 * @returns {void}
 */
export function forgetToken() {
  sessionStorage.removeItem(STORAGE_KEY);
  location.reload();
}
