// The parts about the whole edge: its summary, alarms, peers, cluster and events.

import { fact, fill, html, state, table } from "./dom.js";
import { clock, percent } from "./format.js";
import { log } from "./marks.js";

const EVENTS_SHOWN = 200;
const BAD_NEWS = /_(down|silent|unfit|fault|problem|conflict|refused|unreadable)$/;

/** @param {Snapshot} view */
export function showEdge(view) {
  const { status } = view;
  const discovery = status.discovery && status.discovery.enabled && (status.discovery.done ? "done" : "searching");
  document.title = `${status.healthy ? "" : "⚠ "}${status.edge || status.gateway} · Tango`;
  fill(
    "summary",
    fact("edge", status.edge || "not set up"),
    status.healthy ? state("good", "healthy") : state("warn", "needs attention"),
    fact("active", status.active || "none"),
    fact("discovery", discovery || "off"),
    fact("settings", `v${status.settings_version}`),
    html("span", { class: "fact source" }, `from ${status.gateway} at ${clock(view, 0)} · ${status.version}`),
  );
  fill("alarms", ...status.alarms.map((alarm) => html("li", {}, alarm)));
  fill("peers", ...status.peers.map((peer) => tab(peer, peer.name === view.peer, status.live)));

  const quorum = status.quorum ? "quorum" : "no quorum";
  fill("cluster-title", "Cluster", html("small", {}, `${quorum} · tenure ${status.tenure} · lease ${lease(status)}`));
  fill("members", table(["Member", "Role", "State", "Raft", "Priority#", "Address#"], status.members.map(member)));

  const events = log(view).slice(0, EVENTS_SHOWN).map(({ age, kind, peer, message }) =>
    html(
      "li",
      {},
      html("time", {}, clock(view, age)),
      html("span", { class: `kind ${BAD_NEWS.test(kind) ? "bad" : kind}` }, kind),
      html("span", {}, peer !== null && html("b", {}, `${peer} `), message),
    ));
  fill("events", ...events);
}

/** @param {Status} status */
function lease(status) {
  return status.live ? `${percent(Math.round(status.lease_used * 1000) / 1000)} used` : "unknown";
}

/** @param {Peer} peer @param {boolean} chosen @param {boolean} live */
function tab(peer, chosen, live) {
  const up = peer.outbound.filter((path) => path.state === "up").length;
  const tone = !live ? "plain" : !up || !peer.reachable ? "bad" : up < peer.outbound.length ? "warn" : "good";
  return html(
    "a",
    { href: `#${encodeURIComponent(peer.name)}`, "aria-current": String(chosen) },
    state(tone, peer.name),
    live && html("small", {}, `${up}/${peer.outbound.length} up`),
  );
}

/** @param {Member} member */
function member({ name, address, role, state: presence, leader, voter, drained, priority, unfit }) {
  const caveat = unfit ? `unfit: ${unfit}` : drained && "drained";
  const health = presence !== "up" ? state("bad", presence) : caveat ? state("warn", caveat) : state("good", "up");
  return {
    attributes: { "data-role": role, class: role === "active" ? "used" : "" },
    cells: [
      html("b", { class: "name" }, name),
      role,
      health,
      leader ? "leader" : voter ? "voter" : "learner",
      priority === null ? "–" : String(priority),
      address || "–",
    ],
  };
}
