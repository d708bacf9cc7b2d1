// view.json, as node/src/web/view.rs writes it. Status is the admin API's. Ages are seconds before the answer.

interface View {
  status: Status;
  asn: number | null;
  peer: string | null;
  history: { ages: number[]; series: Series[]; moves: Move[] };
  classes: Limits[];
  takeovers: { age: number; gateway: string; cause: string }[];
  events: LogEntry[];
}

interface Series {
  direction: Direction;
  id: number;
  delay_ms: (number | null)[];
  loss: (number | null)[];
}

type Direction = "outbound" | "inbound";

interface Move {
  age: number;
  class: string;
  from: number | null;
  to: number | null;
  here: boolean;
}

interface Limits {
  name: string;
  delay_ms?: number | null;
  jitter_ms?: number | null;
  loss?: number | null;
}

interface LogEntry {
  age: number;
  kind: string;
  peer: string | null;
  message: string;
}

interface Status {
  gateway: string;
  active: string | null;
  is_active: boolean;
  tenure: number;
  leader: string | null;
  quorum: boolean;
  live: boolean;
  healthy: boolean;
  edge: string | null;
  version: string;
  settings_version: number;
  lease_used: number;
  members: Member[];
  peers: Peer[];
  discovery: { enabled: boolean; done: boolean } | null;
  passive: Passive | null;
  alarms: string[];
}

interface Passive {
  mode: string;
  slots: number;
  probe_slots: number;
  upstreams: { name: string; capacity_bps: number | null; load_bps: number; planned_bps: number }[];
  destinations: Destination[];
}

interface Destination {
  prefix: string;
  demand_bps: number;
  next_hops: NextHop[];
  delay_gain_ms: number | null;
  loss_gain: number | null;
}

interface NextHop {
  address: string;
  upstream: string;
  slots: number;
  planned_slots: number;
  delay_ms: number | null;
  loss: number | null;
  ceiling: number | null;
  over: string | null;
}

interface Member {
  name: string;
  address: string | null;
  role: string;
  state: string;
  leader: boolean;
  voter: boolean;
  drained: boolean;
  priority: number | null;
  unfit: string | null;
}

interface Peer {
  name: string;
  reachable: boolean;
  tenure: number;
  session: { signing: string; book_slot: string | null; generation: number; age_s: number } | null;
  outbound: OutboundPath[];
  inbound: InboundPath[];
  classes: TrafficClass[];
}

interface Path {
  id: number;
  state: string;
  delay_ms: number | null;
  jitter_ms: number;
  loss: number;
  held_down: boolean;
}

interface OutboundPath extends Path {
  as_path: number[];
  via: string[];
  source: string;
  destination: string;
  next_hop: string | null;
  mtu: number | null;
  data_bytes: number;
}

interface InboundPath extends Path {
  packets: number;
  lost: number;
}

interface TrafficClass {
  name: string;
  path: number | null;
  objective: string;
  assigned: number | null;
  pinned: number | null;
  barred: number[];
  fanout: number[];
}

// The page's own.

/** A view, with the browser's time of its arrival in milliseconds. */
type Snapshot = View & { received: number };

interface Mark {
  age: number;
  kind: "reroute" | "failover";
  label: string;
  detail: string;
}

type Child = Node | string | null | false;
type Attributes = Record<string, string | number>;
