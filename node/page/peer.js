// The tables about the chosen peer: its session, its paths in both directions and the classes sent to it.

import { badge, fact, fill, html, state, table } from "./dom.js";
import { bytes, duration, milliseconds, percent } from "./format.js";
import { why } from "./why.js";

const MEASURED = ["State", "Delay#", "Jitter#", "Loss#"];

/** @param {View} view @param {Peer} peer */
export function showPeer(view, peer) {
  const [edge, live, session] = [view.status.edge, view.status.live, peer.session];
  fill("outbound-title", `${edge} → ${peer.name}`, html("small", {}, "one-way delay and loss, measured by the peer"));
  fill("inbound-title", `${peer.name} → ${edge}`, html("small", {}, "as measured here, by the peer's path numbers"));
  fill(
    "session",
    fact("signing", session ? session.signing : "no session"),
    session && fact("keys", `${duration(session.age_s)} old`),
    fact("its tenure", String(peer.tenure)),
  );

  const outbound = peer.outbound.map((path) => ({
    attributes: {
      class: peer.classes.some((rider) => rider.path === path.id) ? "used" : "",
      title: `${path.source} → ${path.destination}`,
    },
    cells: [badge(path.id), route(path), ...measured(path, live), String(path.mtu || "–"), bytes(path.data_bytes)],
  }));
  fill("outbound-paths", table(["Path", "Route", ...MEASURED, "MTU#", "Sent#"], outbound));

  const inbound = peer.inbound.map((path) => ({
    attributes: {},
    cells: [badge(path.id), ...measured(path, live), path.packets.toLocaleString(), path.lost.toLocaleString()],
  }));
  fill("inbound-paths", table(["Path", ...MEASURED, "Received#", "Lost#"], inbound));

  const classes = peer.classes.map((rider) => {
    const path = peer.outbound.find(({ id }) => id === rider.path);
    return html(
      "li",
      { "data-class": rider.name },
      badge(rider.path),
      html("div", {}, html("b", { class: "name" }, rider.name), html("span", { class: "tag" }, rider.objective)),
      path ? route(path) : html("span", {}),
      html("p", {}, why(view, peer, rider)),
    );
  });
  fill("classes", ...classes);
}

/** @param {string} reason */
export function showNoPeer(reason) {
  ["session", "outbound-paths", "inbound-paths", "classes"].forEach((id) => fill(id));
  fill("graph", reason);
}

/** @param {OutboundPath} path */
function route(path) {
  const via = path.via.length ? `via ${path.via.join(", ")}: ` : "";
  return html("span", { class: "route" }, via + (path.as_path.join(" ") || `${path.source} → ${path.destination}`));
}

/** @param {Path} path @param {boolean} live @returns {Child[]} */
function measured(path, live) {
  if (!live) return [state("plain", "unknown"), "–", "–", "–"];
  if (path.state !== "up") return [state("bad", "down"), "–", "–", "–"];
  return [
    path.held_down ? state("warn", "held down") : state("good", "up"),
    milliseconds(path.delay_ms),
    milliseconds(path.jitter_ms),
    html("span", { class: path.loss ? "lossy" : "" }, percent(path.loss)),
  ];
}
