// @ts-check
// Polls the service, and keeps the page in step with it.

import * as api from "./api.js";
import { selectedCache, showCaches } from "./caches.js";
import { showDetail } from "./detail.js";
import { byId, setText } from "./dom.js";
import { showForms, startForms } from "./forms.js";
import { record, samplesOf } from "./history.js";
import { showNodes } from "./nodes.js";
import { showPlots } from "./plots.js";
import { selectedModule, showPolicies } from "./policies.js";
import { showModule, startShipping } from "./shipping.js";
import { askForToken, forgetToken, storedToken } from "./token.js";

const POLL_INTERVAL_MS = 1000;

/** @type {api.Cache[]} */
let caches = [];
/** @type {api.Overview | null} */
let overview = null;
/** @type {Date | null} */
let lastHeard = null;

/** @returns {void} */
function showSelection() {
  const module = overview?.name === selectedModule() ? overview : null;
  byId("module").hidden = !module;
  if (module) showModule(module);
  const cache = selectedModule() ? undefined : selectedCache(caches);
  showCaches(caches, cache);
  byId("detail").hidden = !cache;
  if (!cache) return;
  showDetail(cache);
  showForms(cache);
  showPlots(samplesOf(cache.name));
}

/**
 * @param {api.Readiness} readiness
 * @returns {void}
 */
function showReadiness({ status, redis, tasks }) {
  if (status === "ok") setText(byId("status"), redis ? "Ready, with Redis" : "Ready", "good");
  else if (tasks) setText(byId("status"), `Failing: ${tasks.join("; ")}`, "bad");
  else setText(byId("status"), `Degraded: ${redis ?? status}`, "warn");
  byId("outage").hidden = true;
  byId("main").hidden = false;
  byId("main").classList.remove("stale");
  byId("forget-token").hidden = !storedToken();
}

/**
 * @param {unknown} error
 * @returns {void}
 */
function showOutage(error) {
  setText(byId("status"), error instanceof api.Problem ? `Error ${error.status}` : "Unreachable", "bad");
  const age = lastHeard ? ` The figures are from ${lastHeard.toLocaleTimeString()}.` : "";
  setText(byId("outage"), `${api.explain(error)}. Trying again each second.${age}`);
  byId("outage").hidden = false;
  byId("main").classList.add("stale");
}

/** @returns {Promise<void>} */
async function refresh() {
  let state;
  try {
    state = await api.inspect(selectedModule());
  } catch (error) {
    if (!(error instanceof api.Problem && error.status === 401)) return showOutage(error);
    setText(byId("status"), "Needs a token", "warn");
    byId("outage").hidden = true;
    await askForToken();
    return refresh();
  }
  ({ caches, overview } = state);
  lastHeard = new Date();
  record(caches, performance.now() / 1000);
  showReadiness(state.readiness);
  showPolicies(state.policies);
  showNodes(state.fleet);
  showSelection();
}

/**
 * One poll at a time, so that a slow service is not given more to do.
 * @returns {Promise<void>}
 */
async function poll() {
  const due = performance.now() + POLL_INTERVAL_MS;
  try {
    await refresh();
  } finally {
    // Rates taken over a very short interval would be noise.
    setTimeout(poll, Math.max(due - performance.now(), POLL_INTERVAL_MS / 2));
  }
}

document.title = `Larder · ${location.host}`;
setText(byId("node"), location.host);
byId("forget-token").addEventListener("click", forgetToken);
addEventListener("hashchange", showSelection);
addEventListener("resize", showSelection);
startForms();
startShipping();
poll();
