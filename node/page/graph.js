// The ASes between this edge and a peer. Each path keeps a row, and an AS sits between the rows that pass it.

import { colour, svg } from "./dom.js";
import { shorten } from "./format.js";

const [ROW, HEIGHT, MARGIN, SPACING] = [44, 26, 4, 18];
const LETTER = 7;

/** @typedef {{label: string, rows: number[], column: number, y: number}} Stop */

/**
 * What lies between the two edges. Without BGP only the addresses are known.
 * @param {OutboundPath} path
 */
function between(path) {
  if (path.as_path.length) return [...new Set(path.as_path.slice(0, -1))].map(String);
  return [`via ${path.next_hop || path.source.replace(/:\d+$/, "")}`, path.destination.replace(/:\d+$/, "")];
}

/** @param {OutboundPath[]} paths */
function arrange(paths) {
  /** @type {Map<string, Stop>} */
  const stops = new Map();
  const routes = paths.map((path, row) =>
    ["<", ...between(path), ">"].map((label) => {
      const stop = stops.get(label) || { label, rows: [], column: 0, y: 0 };
      stop.rows.push(row);
      stops.set(label, stop);
      return stop;
    }));
  // Two paths may pass the same ASes in opposite orders, so the columns need not settle.
  for (let pass = 0; pass < Math.min(paths.length, 4); pass++) {
    for (const route of routes) {
      route.slice(1).forEach((stop, index) => (stop.column = Math.max(stop.column, route[index].column + 1)));
    }
  }
  const all = [...stops.values()];
  const columns = [...new Set(all.map((stop) => stop.column))].sort((a, b) => a - b);
  for (const stop of all) {
    stop.column = columns.indexOf(stop.column);
    stop.y = MARGIN + ROW * (0.5 + stop.rows.reduce((sum, row) => sum + row) / stop.rows.length);
  }
  const free = columns.map(() => 0);
  for (const stop of all.sort((a, b) => a.y - b.y)) {
    stop.y = Math.max(stop.y, free[stop.column]);
    free[stop.column] = stop.y + HEIGHT + 8;
  }
  return { stops: all, routes, columns: columns.length };
}

/** @param {View} view @param {Peer} peer @param {number} room */
export function graph(view, peer, room) {
  if (!peer.outbound.length) return "There are no paths yet.";
  const { stops, routes, columns } = arrange(peer.outbound);
  /** @type {Record<string, string>} */
  const edges = { "<": shorten(view.status.edge || "", 9), ">": shorten(peer.name, 9) };
  const theirs = peer.outbound.flatMap((path) => path.as_path.slice(-1));
  /** @type {Record<string, number | null | undefined>} */
  const numbers = { "<": view.asn, ">": theirs[0] };
  const box = 14 + LETTER * Math.max(5, ...stops.map(({ label }) => (edges[label] || label).length));
  const pitch = Math.max(box + SPACING, (room - box - 2 * MARGIN) / (columns - 1));
  /** @param {Stop} stop */
  const x = (stop) => MARGIN + stop.column * pitch;

  const lines = routes.map((route, row) => {
    const { id, state } = peer.outbound[row];
    /**
     * Paths that share an AS run side by side through it.
     * @param {Stop} stop
     */
    const y = ({ y, rows }) => y + (rows.indexOf(row) - (rows.length - 1) / 2) * Math.min(6, 20 / rows.length);
    const hops = route.slice(1).map((to, index) => {
      const [from, end, bend] = [route[index], x(to), (pitch - box) / 2];
      const [start, skips] = [x(from) + box, to.column > from.column + 1];
      const level = skips ? MARGIN + ROW * (row + 0.5) : y(to);
      /** @param {number} left @param {number} y1 @param {number} y2 */
      const curve = (left, y1, y2) => `C${left + bend} ${y1} ${left + bend} ${y2} ${left + 2 * bend} ${y2}`;
      const leave = `M${start} ${y(from)}${curve(start, y(from), level)}`;
      return skips ? `${leave}H${end - 2 * bend}${curve(end - 2 * bend, level, y(to))}` : leave;
    });
    const use = state !== "up" ? "down" : peer.classes.some(({ path }) => path === id) ? "used" : "spare";
    return svg("path", { class: `hop ${use} ${colour(id)}`, d: hops.join("") }, svg("title", {}, `path ${id}`));
  });
  const boxes = stops.map((stop) => {
    const [middle, number] = [x(stop) + box / 2, numbers[stop.label]];
    return svg(
      "g",
      { class: stop.label in edges ? "as edge" : "as" },
      svg("rect", { x: x(stop), y: stop.y - HEIGHT / 2, width: box, height: HEIGHT, rx: 5 }),
      svg("text", { class: "middle", x: middle, y: stop.y + 4 }, stop.label in edges ? edges[stop.label] : stop.label),
      !!number && svg("text", { class: "tick middle", x: middle, y: stop.y + HEIGHT }, String(number)),
    );
  });
  const width = Math.floor(2 * MARGIN + box + (columns - 1) * pitch);
  const height = Math.max(MARGIN + ROW * routes.length, ...stops.map((stop) => stop.y + HEIGHT)) + MARGIN;
  return svg("svg", { width, height, role: "img", "aria-label": "The ASes on each path" }, ...lines, ...boxes);
}
