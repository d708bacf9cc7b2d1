// Reroutes and failovers, for the charts and the list of events.

/** @type {Record<string, string>} */
const CAUSES = {
  start: "no active was running",
  silence: "the active fell silent",
  unfit: "the active was unfit",
  handover: "a handover",
  drain: "the active was drained",
  fail_back: "fail-back",
};

/** @param {number | null} path */
const name = (path) => (path === null ? "none" : String(path));

/** @param {Move} move */
const describe = (move) => `${move.class}: path ${name(move.from)} → ${name(move.to)}`;

/** @param {View} view @returns {Mark[]} */
export function failovers(view) {
  return view.takeovers.map(({ age, gateway, cause }) => ({
    age,
    kind: "failover",
    label: `failover to ${gateway}`,
    detail: `${gateway} is active: ${CAUSES[cause] || cause}`,
  }));
}

/**
 * Classes that moved at the same moment share a mark.
 * @param {View} view @returns {Mark[]}
 */
export function reroutes(view) {
  const moves = view.history.moves.filter((move) => move.from !== null && move.to !== null);
  return [...new Set(moves.map((move) => move.age))].map((age) => {
    const together = moves.filter((move) => move.age === age);
    const label = `reroute ${[...new Set(together.map((move) => `${move.from}→${move.to}`))].join(", ")}`;
    return { age, kind: "reroute", label, detail: together.map(describe).join("\n") };
  });
}

/**
 * This member's events, with the moves and failovers that only another member logged. Newest first.
 * @param {View} view
 */
export function log(view) {
  const moves = view.history.moves
    .filter((move) => !move.here)
    .map((move) => ({ age: move.age, kind: "reroute", peer: view.peer, message: describe(move) }));
  const takeovers = failovers(view)
    .filter((_, index) => view.takeovers[index].gateway !== view.status.gateway)
    .map(({ age, detail }) => ({ age, kind: "takeover", peer: null, message: detail }));
  return [...view.events, ...moves, ...takeovers].sort((a, b) => a.age - b.age);
}

/**
 * The paths that a class has ridden, oldest first.
 * @param {View} view @param {TrafficClass} rider
 */
export function stretches(view, rider) {
  const moves = view.history.moves.filter((move) => move.class === rider.name);
  const first = { from: Infinity, path: moves.length ? moves[0].from : rider.path };
  const starts = [first, ...moves.map((move) => ({ from: move.age, path: move.to }))];
  return starts.map((start, index) => ({ ...start, until: index + 1 < starts.length ? starts[index + 1].from : 0 }));
}
