//! *Once only* and *forward only*, for what one edge sends.
//!
//! A session id stands for a key. Fresh keys satisfy the first invariant and so can hide a cursor that went
//! back, which is why the second is judged across sessions.

use std::collections::BTreeMap;
use std::time::Duration;

use tango_wire::{Cursor, Header, Kind, PathId, SessionId, TICK_NANOS, Tenure, Timestamp};

use super::Invariant::{ForwardOnly, OnceOnly};
use super::Verdict;
use super::ranges::Ranges;
use crate::history::{Gateway, Packet};

/// How many messages of a lane are remembered, to tell a repeat from a reuse. Beyond that it is a reuse.
const REMEMBERED: usize = 1024;
/// How far two processors may reorder packets between stamping them and sending them.
const REORDERING: i64 = 250_000_000 / TICK_NANOS as i64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    Path(u8),
    Pads,
    Nonces,
}

#[derive(Default)]
struct Usage {
    by_key: BTreeMap<SessionId, Ranges>,
    by_any_key: Ranges,
    messages: BTreeMap<(Cursor, SessionId), u64>,
}

/// One run of one gateway's daemon.
type Holder = (Gateway, u32);

struct Spell {
    holder: Holder,
    /// Its first and latest timestamps on each path.
    timestamps: BTreeMap<PathId, (Timestamp, Timestamp)>,
}

#[derive(Clone, Copy, Default)]
struct Run {
    count: u32,
    /// Its new tenures must be above this: all that it has used, and all that anyone had when it started.
    /// Later ones don't count, since a stalled gateway may first use a tenure after it has been replaced.
    floor: Tenure,
}

#[derive(Default)]
pub(super) struct Cursors {
    lanes: BTreeMap<Lane, Usage>,
    tenures: BTreeMap<Tenure, Spell>,
    runs: BTreeMap<Gateway, Run>,
    /// By the first tenure that each applies to.
    limits: BTreeMap<u32, (u64, Duration)>,
}

impl Cursors {
    pub(super) fn started(&mut self, gateway: Gateway) {
        let run = self.runs.entry(gateway).or_default();
        *run =
            Run { count: run.count + 1, floor: self.tenures.keys().next_back().copied().unwrap_or_default() };
    }

    pub(super) fn limit(&mut self, from: u32, numbers: u64, duration: Duration) {
        self.limits.insert(from, (numbers, duration));
    }

    /// Returns whether the packet is the first of a takeover.
    pub(super) fn sent(&mut self, verdict: &mut Verdict, gateway: Gateway, packet: &Packet) -> bool {
        verdict.judged(OnceOnly);
        self.spend(verdict, gateway, packet);
        let takeover = self.hold(verdict, gateway, &packet.header);
        self.stay_in_lease(verdict, gateway, &packet.header);
        takeover
    }

    fn spend(&mut self, verdict: &mut Verdict, gateway: Gateway, packet: &Packet) {
        let Header { kind, path, session, cursor, .. } = packet.header;
        let lane = match kind {
            Kind::RouteUpdate => Lane::Pads,
            Kind::Control => Lane::Nonces,
            _ => Lane::Path(path.get()),
        };
        let usage = self.lanes.entry(lane).or_default();
        if !matches!(lane, Lane::Path(_)) {
            // The same bytes go on every path, and a retry repeats them.
            if usage.messages.insert((cursor, session), packet.digest) == Some(packet.digest) {
                return;
            }
            if usage.messages.len() > REMEMBERED {
                usage.messages.pop_first();
            }
        }
        if !usage.by_key.entry(session).or_default().insert(cursor.0) {
            verdict.broken(
                OnceOnly,
                format!("{} reused {cursor} of {lane:?} under one key", verdict.name(gateway)),
            );
        }
        // An update that is unacknowledged at a rekey keeps its index, with the new key's pad.
        if !usage.by_any_key.insert(cursor.0) && lane != Lane::Pads {
            verdict
                .broken(ForwardOnly, format!("{} went back to {cursor} of {lane:?}", verdict.name(gateway)));
        }
    }

    fn hold(&mut self, verdict: &mut Verdict, gateway: Gateway, header: &Header) -> bool {
        let tenure = header.cursor.tenure();
        let run = self.runs.entry(gateway).or_default();
        let holder = (gateway, run.count);
        if let Some(spell) = self.tenures.get_mut(&tenure) {
            let (earlier, _) = spell.holder;
            // A dead daemon's kernel forwards data until its gate shuts. Only a daemon sends anything else.
            let leftover = earlier == gateway && header.kind == Kind::Data;
            if !leftover && std::mem::replace(&mut spell.holder, holder) != holder {
                let (name, earlier) = (verdict.name(gateway), verdict.name(earlier));
                verdict
                    .broken(ForwardOnly, format!("{name} resumed tenure {tenure}, which {earlier} had used"));
            }
            return false;
        }
        verdict.judged(ForwardOnly);
        if tenure <= run.floor {
            let what = format!("{} began tenure {tenure} after {}", verdict.name(gateway), run.floor);
            verdict.broken(ForwardOnly, what);
        }
        run.floor = run.floor.max(tenure);
        let takeover = self
            .tenures
            .last_key_value()
            .is_some_and(|(&last, spell)| last < tenure && spell.holder != holder);
        self.tenures.insert(tenure, Spell { holder, timestamps: BTreeMap::new() });
        takeover
    }

    fn stay_in_lease(&mut self, verdict: &mut Verdict, gateway: Gateway, header: &Header) {
        let Header { kind, cursor, timestamp, .. } = *header;
        let limit = self.limits.range(..=cursor.tenure().get()).next_back();
        let (numbers, duration) = limit.map_or((u64::MAX, Duration::MAX), |(_, &limit)| limit);
        let mut lasted = Duration::ZERO;
        if let (Kind::Data | Kind::Probe, Some(spell)) = (kind, self.tenures.get_mut(&cursor.tenure())) {
            let (first, latest) = spell.timestamps.entry(header.path).or_insert((timestamp, timestamp));
            lasted = Duration::from_nanos(timestamp.ticks_after(*first).try_into().unwrap_or(0) * TICK_NANOS);
            if std::mem::replace(latest, timestamp).ticks_after(timestamp) > REORDERING {
                verdict.broken(
                    OnceOnly,
                    format!("{}'s timestamps went back at {cursor}", verdict.name(gateway)),
                );
            }
        }
        if cursor.offset() >= numbers || lasted > duration {
            verdict
                .broken(OnceOnly, format!("{} sent {cursor}, past its lease's end", verdict.name(gateway)));
        }
    }
}
