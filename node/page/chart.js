// One direction's delay and loss over time, with marks, and a lane for each class.

import { colour, svg } from "./dom.js";
import { clock, milliseconds, percent, shorten } from "./format.js";
import { failovers, reroutes, stretches } from "./marks.js";

const [LEFT, RIGHT, TOP, GAP, LANE, AXIS] = [62, 30, 34, 16, 15, 20];
const MOST_LANES = 8;
const SHORTEST_SPAN = 30;
/** Of one character of a label, in pixels. */
const LETTER = 6.6;

/** @typedef {{view: Snapshot, series: Series[], span: number, right: number, x: (age: number) => number}} Frame */

/**
 * @param {Snapshot} view
 * @param {Direction} direction
 * @param {{width: number, span: number | null, pointer: number | null}} shape
 */
export function chart(view, direction, { width, span: chosen, pointer }) {
  const outbound = direction === "outbound";
  const series = view.history.series.filter((line) => line.direction === direction);
  const span = chosen || Math.max(SHORTEST_SPAN, view.history.ages[0] || 0);
  const right = Math.max(width, 320) - RIGHT;
  /** @type {Frame} */
  const frame = { view, series, span, right, x: (age) => right - (Math.min(age, span) / span) * (right - LEFT) };
  const peer = view.status.peers.find(({ name }) => name === view.peer);
  const riders = outbound && peer ? peer.classes.slice(0, MOST_LANES) : [];

  const delayEnd = TOP + (outbound ? 170 : 96);
  const lossEnd = delayEnd + GAP + (outbound ? 44 : 30);
  const bottom = lossEnd + (riders.length ? 10 + riders.length * LANE : 0);
  const marks = [...failovers(view), ...(outbound ? reroutes(view) : [])];
  return svg(
    "svg",
    { width: right + RIGHT, height: bottom + AXIS, role: "img", "aria-label": `Delay and loss, ${direction}` },
    svg("g", {}, ...timeAxis(frame, bottom)),
    svg("g", {}, ...plot(frame, "delay_ms", TOP, delayEnd)),
    svg("g", {}, ...plot(frame, "loss", delayEnd + GAP, lossEnd)),
    svg("g", {}, ...riders.map((rider, row) => lane(frame, rider, lossEnd + 10 + row * LANE))),
    svg("g", {}, ...flags(frame, marks, bottom)),
    pointer !== null && readout(frame, pointer, bottom),
  );
}

/** @param {Frame} frame @param {number} bottom */
function timeAxis({ view, span, right, x }, bottom) {
  const most = (right - LEFT) / 85;
  const step = [5, 10, 15, 30, 60, 120, 300, 600, 1800].find((seconds) => span / seconds <= most) || 3600;
  const ticks = [];
  for (let age = (view.received % (step * 1000)) / 1000; age <= span; age += step) {
    ticks.push(svg("line", { class: "grid", x1: x(age), x2: x(age), y1: TOP, y2: bottom }));
    ticks.push(svg("text", { class: "tick middle", x: x(age), y: bottom + 14 }, clock(view, age)));
  }
  return ticks;
}

/**
 * The least of 1, 2 or 5 times a power of ten that is at least `value`.
 * @param {number} value
 */
function round(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((digit) => digit * power >= value) || 10);
}

/** @param {Frame} frame @param {"delay_ms" | "loss"} key @param {number} top @param {number} bottom */
function plot({ view, series, right, x }, key, top, bottom) {
  const isLoss = key === "loss";
  const peak = Math.max(isLoss ? 0.01 : 1, ...series.map((line) => Math.max(...line[key].map(Number))));
  const step = round(isLoss ? peak : (peak * 1.05) / Math.floor((bottom - top) / 24));
  const steps = isLoss ? 1 : Math.ceil((peak * 1.05) / step);
  /** @param {number} value */
  const y = (value) => bottom - (value / (steps * step)) * (bottom - top);
  const grid = Array.from({ length: steps + 1 }, (_, index) => index * step).flatMap((value) => [
    svg("line", { class: value ? "grid" : "base", x1: LEFT, x2: right, y1: y(value), y2: y(value) }),
    svg(
      "text",
      { class: "tick end", x: LEFT - 7, y: y(value) + 3.5 },
      isLoss ? percent(value) : `${Number(value.toPrecision(3))} ms`,
    ),
  ]);
  const lines = series.map((line) => {
    const values = line[key];
    const strokes = values.map((value, index) => {
      if (value === null) return "";
      const point = `${x(view.history.ages[index]).toFixed(1)} ${y(value).toFixed(1)}`;
      // The empty stroke makes a lone sample show as a dot.
      return index && values[index - 1] !== null ? `L${point}` : `M${point}h0`;
    });
    return svg("path", { class: `line ${key} ${colour(line.id)}`, "data-path": line.id, d: strokes.join("") });
  });
  const ends = series
    .map((line) => ({ id: line.id, last: line[key][line[key].length - 1] }))
    .flatMap(({ id, last }) => (typeof last === "number" && !isLoss ? [{ id, y: y(last) }] : []))
    .sort((a, b) => b.y - a.y);
  let free = bottom;
  const labels = ends.map((end) => {
    free = Math.min(end.y, free) - 11;
    return free > 0 && svg("text", { class: `label ${colour(end.id)}`, x: right + 7, y: free + 15 }, String(end.id));
  });
  const caption = svg("text", { class: "tick", x: 0, y: (top + bottom) / 2 + 4 }, "loss");
  return [...grid, isLoss && caption, ...lines, ...labels];
}

/** @param {Frame} frame @param {TrafficClass} rider @param {number} top */
function lane({ view, x }, rider, top) {
  const oldest = view.history.ages[0] || 0;
  const bars = stretches(view, rider).flatMap(({ from, until, path }) => {
    const [start, end] = [x(Math.min(from, oldest)), x(until)];
    if (end <= start) return [];
    const label = path === null ? "no path" : `path ${path}`;
    return [
      svg("rect", { class: `ride ${colour(path)}`, x: start, y: top, width: end - start, height: LANE - 2 }),
      end - start > 52 && svg("text", { class: `ridden ${colour(path)}`, x: start + 6, y: top + 10 }, label),
    ];
  });
  const name = svg("text", { class: "tick end", x: LEFT - 7, y: top + 10 }, shorten(rider.name, 8));
  return svg("g", {}, svg("title", {}, rider.name), name, ...bars);
}

/**
 * Labels take two rows, newest first. One that fits in neither is left to its tooltip.
 * @param {Frame} frame @param {Mark[]} marks @param {number} bottom
 */
function flags({ view, span, right, x }, marks, bottom) {
  const free = [right + RIGHT, right + RIGHT];
  const shown = marks.filter(({ age }) => age <= span).sort((a, b) => a.age - b.age);
  return shown.map(({ age, kind, label, detail }) => {
    const [at, text] = [x(age), shorten(label, 28)];
    const width = text.length * LETTER + 6;
    const start = Math.max(0, Math.min(at - width / 2, right + RIGHT - width));
    const row = free.findIndex((edge) => start + width <= edge);
    if (row >= 0) free[row] = start - 2;
    const top = row < 0 ? TOP : TOP - 4 - row * 15;
    return svg(
      "g",
      { class: `mark ${kind}` },
      svg("title", {}, `${clock(view, age)}\n${detail}`),
      svg("line", { x1: at, x2: at, y1: top, y2: bottom }),
      row >= 0 && svg("rect", { x: start, y: top - 14, width, height: 14, rx: 3 }),
      row >= 0 && svg("text", { class: "middle", x: start + width / 2, y: top - 3.5 }, text),
    );
  });
}

/**
 * The figures of the sample nearest to the pointer.
 * @param {Frame} frame @param {number} pointer @param {number} bottom
 */
function readout({ view, series, right, x }, pointer, bottom) {
  const distances = view.history.ages.map((age) => Math.abs(x(age) - pointer));
  const index = distances.indexOf(Math.min(...distances));
  if (index < 0 || distances[index] > 30) return null;
  const age = view.history.ages[index];
  const rows = series.flatMap(({ id, delay_ms: delays, loss: losses }) => {
    const [delay, loss] = [delays[index], losses[index]];
    if (loss === null) return [];
    return [{ id, text: delay === null ? "down" : `${milliseconds(delay)}, loss ${percent(loss)}` }];
  });
  const [at, width] = [x(age), 190];
  const left = at + width + 10 > right ? at - width - 8 : at + 8;
  const lines = rows.map(({ id, text }, row) =>
    svg("text", { class: `label ${colour(id)}`, x: left + 8, y: TOP + 33 + row * 14 }, `path ${id}: ${text}`));
  return svg(
    "g",
    { class: "readout" },
    svg("line", { class: "base", x1: at, x2: at, y1: TOP, y2: bottom }),
    svg("rect", { x: left, y: TOP + 4, width, height: 23 + rows.length * 14, rx: 4 }),
    svg("text", { class: "tick", x: left + 8, y: TOP + 19 }, clock(view, age)),
    ...lines,
  );
}
