// @ts-check
// The live plots of one cache.

import { byId, element, find, setChildren } from "./dom.js";
import * as format from "./format.js";
import { KEPT_SECONDS } from "./history.js";

/** @import { Sample } from "./history.js" */

/**
 * @typedef {object} Series
 * @property {string} label
 * @property {string} className
 * @property {(sample: Sample) => number | null | undefined} pick
 *
 * @typedef {object} Scale
 * @property {[value: number, label: string][]} ticks
 * @property {(value: number) => number} place From 0 at the bottom to 1 at the top.
 * @property {(value: number) => string} describe
 *
 * @typedef {{time: number, value: number}} Point
 */

const MARGIN = { top: 14, right: 3, bottom: 20, left: 48 };
const SPAN_STEP_SECONDS = 30;
/** Points further apart are not joined, as nothing is known of the time between. */
const MAX_GAP_SECONDS = 2.5;

/** @type {Scale} */
const RATIO_SCALE = {
  ticks: [0, 25, 50, 75, 100].map((percent) => [percent / 100, `${percent}%`]),
  place: (value) => value,
  describe: format.percent,
};

/**
 * Logarithmic, because a hit and a miss are orders of magnitude apart.
 * @param {number[]} values
 * @returns {Scale}
 */
function latencyScale(values) {
  const powers = values.length > 0 ? values.map(Math.log10) : [-4, -1];
  const low = Math.floor(Math.min(...powers) - 0.01);
  const decades = Math.ceil(Math.max(...powers)) - low;
  const step = decades > 4 ? 2 : 1;
  const steps = Math.ceil(decades / step);
  const ticks = Array.from({ length: steps + 1 }, (_, index) => 10 ** (low + index * step));
  if (decades === 1) ticks.push(2 * ticks[0], 5 * ticks[0]);
  return {
    ticks: ticks.map((tick) => [tick, format.duration(tick)]),
    place: (value) => (Math.log10(value) - low) / (steps * step),
    describe: format.duration,
  };
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {string} [text]
 * @returns {SVGElement}
 */
function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.textContent = text;
  return made;
}

/**
 * @param {Sample[]} samples
 * @param {Series} series
 * @returns {Point[]}
 */
function pointsOf(samples, { pick }) {
  return samples.flatMap((sample) => {
    const value = pick(sample);
    return typeof value === "number" ? [{ time: sample.time, value }] : [];
  });
}

/**
 * A line, with a dot wherever it stops, so that a lone point shows too.
 * @param {Point[]} points
 * @param {string} className
 * @param {(time: number) => number} x
 * @param {(value: number) => number} y
 * @returns {SVGElement}
 */
function trace(points, className, x, y) {
  const group = shape("g", { class: className });
  let path = "";
  for (const [index, { time, value }] of points.entries()) {
    const starts = time - (points[index - 1]?.time ?? -Infinity) > MAX_GAP_SECONDS;
    const stops = (points[index + 1]?.time ?? Infinity) - time > MAX_GAP_SECONDS;
    path += `${starts ? "M" : "L"}${x(time)},${y(value)}`;
    if (stops) group.append(shape("circle", { cx: x(time), cy: y(value), r: 2.25 }));
  }
  group.append(shape("path", { d: path }));
  return group;
}

/**
 * @param {"ratio" | "read" | "load"} name
 * @param {Sample[]} samples
 * @param {Series[]} series
 * @param {(values: number[]) => Scale} scaleFor
 * @returns {void}
 */
function draw(name, samples, series, scaleFor) {
  const svg = find(`${name}-plot`, SVGSVGElement);
  const { width, height } = svg.getBoundingClientRect();
  const { top, left } = MARGIN;
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const lines = series.map((one) => pointsOf(samples, one));
  const scale = scaleFor(lines.flat().map((point) => point.value));

  // The span grows with the history, so that a page just opened is not mostly blank.
  const now = samples.at(-1)?.time ?? 0;
  const steps = Math.ceil((now - (samples[0]?.time ?? 0)) / SPAN_STEP_SECONDS);
  const span = Math.min(Math.max(steps, 1) * SPAN_STEP_SECONDS, KEPT_SECONDS);
  /** @type {(time: number) => number} */
  const x = (time) => right - ((now - time) / span) * (right - left);
  /** @type {(value: number) => number} */
  const y = (value) => bottom - scale.place(value) * (bottom - top);

  svg.replaceChildren(
    ...scale.ticks.flatMap(([value, label]) => [
      shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
      shape("text", { x: left - 6, y: y(value) + 3.5, "text-anchor": "end" }, label),
    ]),
    shape("text", { x: left, y: height - 5 }, `${span} s ago`),
    shape("text", { x: right, y: height - 5, "text-anchor": "end" }, "now"),
    ...lines.map((points, index) => trace(points, series[index].className, x, y)),
  );

  const legend = series.map(({ label, className }, index) => {
    const last = lines[index].at(-1);
    return { text: `${label} ${last ? scale.describe(last.value) : format.NOTHING}`, className };
  });
  setChildren(byId(`${name}-legend`), legend, (item) => element("span", item.text, item.className));
}

/**
 * @param {Sample[]} samples
 * @returns {void}
 */
export function showPlots(samples) {
  /** @type {Series} */
  const ratio = { label: "latest", className: "main-series", pick: (sample) => sample.hitRatio };
  draw("ratio", samples, [ratio], () => RATIO_SCALE);
  for (const name of /** @type {const} */ (["read", "load"])) {
    /** @type {Series[]} */
    const series = [
      { label: "median", className: "main-series", pick: (sample) => sample[name]?.median },
      { label: "p99", className: "tail-series", pick: (sample) => sample[name]?.p99 },
    ];
    draw(name, samples, series, latencyScale);
  }
}
