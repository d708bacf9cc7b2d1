// Why a class is where it is. The peer makes the decision; this holds its result against the present figures.

import { milliseconds, percent } from "./format.js";

/** @typedef {"delay_ms" | "jitter_ms" | "loss"} Figure */
/** @typedef {{noun: string, key: Figure, show: (value: number) => string, tie: number}} Measure */

/**
 * Figures within `tie` of each other are described as level.
 * @type {Record<string, Measure>}
 */
const MEASURES = {
  delay: { noun: "delay", key: "delay_ms", show: milliseconds, tie: 0.1 },
  jitter: { noun: "jitter", key: "jitter_ms", show: milliseconds, tie: 1 },
  loss: { noun: "loss", key: "loss", show: percent, tie: 0.005 },
};

/** @param {View} view @param {Peer} peer @param {TrafficClass} rider */
export function why(view, peer, rider) {
  if (!view.status.live) return "The active isn't reporting, so this is the last committed choice.";
  if (!peer.session) return "There is no session with the peer.";
  const path = peer.outbound.find(({ id }) => id === rider.path);
  if (!path) return rider.barred.length ? "No path that its constraints allow is up." : "No path is up.";
  if (rider.fanout.length > 1) return `Its packets take paths ${rider.fanout.join(", ")}.`;
  if (rider.pinned === path.id) return "It is pinned to this path.";
  if (rider.pinned !== null) return `It is pinned to path ${rider.pinned}, and rides this one until that is usable.`;
  if (rider.assigned !== null && rider.assigned !== path.id) {
    const state = rider.barred.includes(rider.assigned) ? "barred" : "down";
    return `The peer chose path ${rider.assigned}, which is ${state}.`;
  }
  if (path.delay_ms === null) return "The path is not measured yet.";
  const open = peer.outbound.filter(({ id }) => !rider.barred.includes(id));
  const others = open.filter((other) => other !== path && other.state === "up" && other.delay_ms !== null);
  if (!others.length) return `It is the only path that is up${rider.barred.length ? " and allowed" : ""}.`;
  const measure = MEASURES[rider.objective];
  return measure ? compare(measure, path, others) : limits(view.classes.find(({ name }) => name === rider.name), path);
}

/** @param {Measure} measure @param {Path} path @param {Path[]} others @returns {string} */
function compare({ noun, key, show, tie }, path, others) {
  /** @param {Path} of */
  const value = (of) => of[key] || 0;
  const rival = others.reduce((best, other) => (value(other) < value(best) ? other : best));
  const [ours, theirs] = [value(path), value(rival)];
  if (theirs - ours > tie) return `Least ${noun}: ${show(ours)}, against ${show(theirs)} on path ${rival.id}.`;
  if (ours - theirs > tie) {
    const bar = rival.held_down ? "is held down" : "has not won by the margin for long enough";
    return `Path ${rival.id} has less ${noun} (${show(theirs)} against ${show(ours)}), but ${bar}.`;
  }
  if (key === "delay_ms") return `Level with path ${rival.id}, at ${show(ours)}.`;
  const level = others.filter((other) => value(other) - ours <= tie);
  return `Level on ${noun}. ${compare(MEASURES.delay, path, level)}`;
}

/** @param {Limits | undefined} set @param {Path} path */
function limits(set, path) {
  const checks = Object.values(MEASURES).flatMap(({ noun, key, show }) => {
    const [limit, value] = [set && set[key], path[key] || 0];
    if (typeof limit !== "number") return [];
    return [{ over: value > limit, text: `${noun} ${show(value)} of ${show(limit)}` }];
  });
  const verdict = checks.some(({ over }) => over) ? "Over a limit, and no other path has won" : "Within its limits";
  return `${verdict}: ${checks.map(({ text }) => text).join(", ")}.`;
}
