// Fetches the view once a second, and draws it.

import { chart } from "./chart.js";
import { byId, fill, html } from "./dom.js";
import { showEdge } from "./edge.js";
import { clock } from "./format.js";
import { graph } from "./graph.js";
import { showPassive } from "./passive.js";
import { showNoPeer, showPeer } from "./peer.js";

const [PERIOD, PATIENCE] = [1000, 5000];
/** @type {Direction[]} */
const DIRECTIONS = ["outbound", "inbound"];
/** @type {[string, number | null][]} */
const SPANS = [["1 min", 60], ["5 min", 300], ["All", null]];

/** @type {{view: Snapshot | null, span: number | null, pointer: number | null, asked: number, timer: number}} */
const page = { view: null, span: null, pointer: null, asked: 0, timer: 0 };

function drawCharts() {
  const { view, span, pointer } = page;
  for (const direction of DIRECTIONS) {
    const id = `${direction}-chart`;
    fill(id, view && chart(view, direction, { width: byId(id).clientWidth, span, pointer }));
  }
}

function draw() {
  const { view } = page;
  const buttons = SPANS.map(([label, span], value) =>
    html("button", { value, "aria-pressed": String(span === page.span) }, label));
  fill("spans", ...buttons);
  if (!view) return;
  showEdge(view);
  showPassive(view.status.passive);
  const peer = view.status.peers.find(({ name }) => name === view.peer);
  if (peer) {
    showPeer(view, peer);
    fill("graph", graph(view, peer, byId("graph").clientWidth));
  } else {
    showNoPeer(view.status.live ? "There are no peers yet. `tango peer accept` adds one." : "No gateway is reporting.");
  }
  drawCharts();
}

/** @returns {Promise<Snapshot>} */
async function load() {
  const abort = new AbortController();
  setTimeout(() => abort.abort(), PATIENCE);
  const query = `peer=${location.hash.slice(1)}&span=${page.span || ""}`;
  const response = await fetch(`view.json?${query}`, { signal: abort.signal });
  if (!response.ok) throw new Error(await response.text());
  return { ...(await response.json()), received: Date.now() };
}

async function refresh() {
  const turn = ++page.asked;
  clearTimeout(page.timer);
  const outcome = await load().catch((/** @type {Error} */ error) => error.message);
  if (turn === page.asked) settle(outcome);
}

/** @param {Snapshot | string} outcome The view, or why there is none. */
function settle(outcome) {
  if (!document.hidden) page.timer = setTimeout(refresh, PERIOD);
  const failed = typeof outcome === "string";
  byId("trouble").hidden = !failed;
  document.body.classList.toggle("stale", failed);
  if (typeof outcome === "string") {
    const shown = page.view ? ` What is shown is from ${clock(page.view, 0)}.` : "";
    fill("trouble", `The gateway doesn't answer (${outcome.trim()}).${shown}`);
  } else {
    page.view = outcome;
    draw();
  }
}

/** @param {number | null} pointer */
function point(pointer) {
  page.pointer = pointer;
  drawCharts();
}

for (const direction of DIRECTIONS) {
  const area = byId(`${direction}-chart`);
  area.addEventListener("pointermove", (event) => point(event.clientX - area.getBoundingClientRect().left));
  area.addEventListener("pointerleave", () => point(null));
}
byId("spans").addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLButtonElement)) return;
  page.span = SPANS[Number(target.value)][1];
  refresh();
});
addEventListener("hashchange", refresh);
addEventListener("resize", draw);
document.addEventListener("visibilitychange", refresh);
refresh();
