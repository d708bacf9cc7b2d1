// The table of passive steering: the busiest destinations, and each one's next hops.

import { byId, fill, html, state, table } from "./dom.js";
import { milliseconds, percent } from "./format.js";

const SHOWN = 50;

/** @param {Passive | null} passive */
export function showPassive(passive) {
  byId("passive").hidden = !passive;
  if (!passive) return;
  const probes = `${passive.probe_slots} of ${passive.slots} slots probe each other next hop`;
  const mode = passive.mode === "report" ? `only reports, though ${probes}` : probes;
  const cut = passive.destinations.length > SHOWN ? `; the busiest ${SHOWN} of ${passive.destinations.length}` : "";
  fill("passive-title", "Other destinations", html("small", {}, mode + cut));

  const links = passive.upstreams.map((link) => ({
    attributes: {},
    cells: [link.name, rate(link.load_bps), rate(link.planned_bps), link.capacity_bps ? rate(link.capacity_bps) : "–"],
  }));
  const busiest = [...passive.destinations].sort((a, b) => b.demand_bps - a.demand_bps).slice(0, SHOWN);
  const headings = ["Destination", "Next hop", "Share#", "Planned#", "Round trip#", "Loss#", ""];
  fill(
    "passive-tables",
    table(headings, busiest.flatMap((destination) => rows(passive, destination))),
    table(["Upstream", "Load#", "Planned#", "Capacity#"], links),
  );
}

/** @param {Passive} passive @param {Destination} destination @returns {{attributes: Attributes, cells: Child[]}[]} */
function rows(passive, destination) {
  const prefix = html("span", { class: "route" }, destination.prefix);
  if (!destination.next_hops.length) return [{ attributes: {}, cells: [prefix, state("bad", "no route in BGP")] }];
  return destination.next_hops.map((hop, index) => ({
    attributes: { class: hop.slots > passive.probe_slots ? "used" : "", title: hop.address },
    cells: [
      index === 0 && prefix,
      hop.upstream,
      percent(hop.slots / passive.slots),
      percent(hop.planned_slots / passive.slots),
      milliseconds(hop.delay_ms),
      hop.loss === null ? "–" : percent(Math.round(hop.loss * 1e4) / 1e4),
      note(destination, hop),
    ],
  }));
}

/** @param {Destination} destination @param {NextHop} hop @returns {Child} */
function note({ delay_gain_ms: delay, loss_gain: loss }, hop) {
  if (hop.over) return state("bad", `over ${hop.over}`);
  if (hop.ceiling !== null) return state("warn", "backed off");
  if (hop.planned_slots <= hop.slots) return "";
  const gains = [delay && delay > 0 && milliseconds(delay), loss && loss > 0 && `${percent(loss)} loss`];
  const saved = gains.filter(Boolean).join(" and ");
  return state("good", saved ? `saves ${saved}` : "gains slots");
}

/** @param {number} bits */
function rate(bits) {
  return bits < 1e9 ? `${(bits / 1e6).toFixed(1)} Mbit/s` : `${(bits / 1e9).toFixed(2)} Gbit/s`;
}
