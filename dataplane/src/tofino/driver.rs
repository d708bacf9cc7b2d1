//! The thread that brings the chip into line with what is wanted. The others send it what they learn.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use tango_wire::{EdgeTime, PathId, PeerId, TICK_NANOS};
use tokio::sync::{mpsc, watch};

use super::clock::{ChipClock, boottime};
use super::feeder::Feeder;
use super::gate::{ChipGate, Terms};
use super::hops::{Hops, Question};
use super::layout::{Layout, Need, Progress, floor};
use super::pool::Edition;
use super::records::{Probe, Report, Totals};
use super::runtime::Entries;
use super::tables::{self, Tables};
use super::tracks::{Context, TrackKey, Way};
use super::wanted::Wanted;
use super::writer::{News, Order, Run};
use super::{Options, abi};
use crate::{Error, Inbound, Outbound};

const RETRY_EVERY: Duration = Duration::from_secs(1);
/// Packets are refused when they are a second late.
const STRAGGLING: Duration = Duration::from_secs(1);

pub(super) enum Input {
    /// The sender is dropped once the chip holds it, or can't.
    Want(Wanted, Sender<()>),
    Probe(PeerId),
    /// With its time of arrival.
    Report(Report, Duration),
    Switch(News),
    Hops(Result<Hops, Error>),
    Stop,
}

#[derive(Debug, Default)]
pub(super) struct Readings {
    pub inbound: BTreeMap<(PeerId, PathId), Inbound>,
    /// `last` is the highest cursor used, whatever the present grant.
    pub outbound: BTreeMap<(PeerId, PathId), Outbound>,
    pub counters: BTreeMap<&'static str, u64>,
    /// By what has failed.
    pub faults: BTreeMap<&'static str, String>,
}

pub(super) struct Wires {
    pub gate: Arc<ChipGate>,
    pub feeder: Feeder,
    pub orders: mpsc::UnboundedSender<Order>,
    pub questions: Sender<Question>,
    pub readings: watch::Sender<Readings>,
}

/// The next try of an order that failed.
struct Retry {
    at: Duration,
    /// Whether no other order may go before it.
    holds_up: bool,
}

pub(super) struct Driver {
    options: Options,
    wires: Wires,
    wanted: Wanted,
    waiting: Option<Sender<()>>,
    hops: Hops,
    /// `None` while there is no connection.
    run: Option<Run>,
    clock: ChipClock,
    layout: Layout,
    progress: Progress,
    /// Whether the layout or the entries may be out of date.
    dirty: bool,
    /// Whether this run's first entries are written.
    cabled: bool,
    /// The entries of the latest order, until it is to be tried again.
    ordered: Option<Entries>,
    /// While an order is out, the end of the lease that all of its lanes are under.
    writing: Option<Option<EdgeTime>>,
    retry: Option<Retry>,
    lease_until: EdgeTime,
    quarter: Option<u64>,
}

impl Driver {
    pub(super) fn new(options: Options, wires: Wires, hops: Hops) -> Self {
        wires.readings.send_modify(|it| it.counters = abi::OUTCOMES.map(|(_, name)| (name, 0)).into());
        Self {
            clock: new_clock(&options),
            layout: new_layout(&options, BTreeMap::new()),
            options,
            wires,
            wanted: Wanted::default(),
            waiting: None,
            hops,
            run: None,
            progress: Progress { next: Edition(1), ..Progress::default() },
            dirty: true,
            cabled: false,
            ordered: None,
            writing: None,
            retry: None,
            lease_until: EdgeTime::default(),
            quarter: None,
        }
    }

    pub(super) fn run(mut self, inputs: &Receiver<Input>) {
        let mut next_turn = boottime();
        loop {
            let first = match inputs.recv_timeout(next_turn.saturating_sub(boottime())) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            for input in first.into_iter().chain(inputs.try_iter().take(abi::TRACKS)) {
                if !self.take(input) {
                    return;
                }
            }
            let now = boottime();
            let turn = now >= next_turn;
            if turn {
                next_turn = now + self.options.pace;
            }
            if let Some(run) = self.run {
                self.step(run, now, turn);
            }
            self.wires.gate.set_lost(!self.cabled || self.wires.feeder.is_unheard(now));
            if self.waiting.is_some()
                && (!self.wires.readings.borrow().faults.is_empty() || self.is_settled())
            {
                self.waiting = None;
            }
        }
    }

    /// Returns whether to go on.
    fn take(&mut self, input: Input) -> bool {
        match input {
            Input::Want(wanted, waiting) => {
                if Question::from(&wanted) != Question::from(&self.wanted) {
                    let _ = self.wires.questions.send(Question::from(&wanted));
                }
                self.wires.readings.send_modify(|readings| {
                    readings.inbound.retain(|(peer, _), _| wanted.peers.contains_key(peer));
                    readings.outbound.retain(|(peer, _), _| wanted.peers.contains_key(peer));
                });
                // Only the latest call can still be waiting.
                (self.wanted, self.waiting, self.dirty) = (wanted, Some(waiting), true);
            }
            Input::Probe(peer) => self.wires.feeder.probe(&self.layout, peer),
            Input::Report(Report::Probe { track, probe, totals }, at) => {
                self.read(track, (totals, Some(probe)), at)
            }
            Input::Report(Report::Done { ticket, moment, totals }, at) => {
                self.clock.sample(at, moment);
                self.dirty |= self.wires.feeder.answer(&mut self.layout, ticket);
                totals.into_iter().for_each(|(track, totals)| self.read(track, (totals, None), at));
            }
            Input::Switch(news) => self.hear(news),
            Input::Hops(hops) => {
                self.note("hops", hops.as_ref().err());
                hops.into_iter().for_each(|hops| (self.hops, self.dirty) = (hops, true));
            }
            Input::Stop => return false,
        }
        true
    }

    fn hear(&mut self, news: News) {
        match news {
            News::Connected(run) => {
                self.note("connection", None);
                self.start_afresh(Some(run));
            }
            News::Lost(error) => {
                self.note("connection", Some(&error));
                self.start_afresh(None);
            }
            News::Written { edition, prepared, sound, outcome } => {
                self.note("write", outcome.as_ref().err());
                let lease_until = self.writing.take().flatten();
                if prepared {
                    (self.progress.prepared, self.cabled) = (edition, true);
                }
                if sound {
                    self.progress.written = edition;
                    self.lease_until = lease_until.unwrap_or(self.lease_until);
                }
                self.retry =
                    outcome.is_err().then(|| Retry { at: boottime() + RETRY_EVERY, holds_up: !sound });
                self.dirty = true;
            }
            News::Counted(gains) => self.wires.readings.send_modify(|readings| {
                gains
                    .into_iter()
                    .for_each(|(name, gain)| *readings.counters.entry(name).or_default() += gain);
            }),
        }
    }

    /// Only how far each path has got is remembered.
    fn start_afresh(&mut self, run: Option<Run>) {
        self.layout = new_layout(&self.options, std::mem::take(&mut self.layout.spent));
        let heard = |(&path, totals): (_, &Inbound)| (path, totals.highest);
        self.layout.heard = self.wires.readings.borrow().inbound.iter().map(heard).collect();
        self.clock = new_clock(&self.options);
        self.wires.feeder.forget();
        (self.run, self.dirty, self.cabled, self.ordered, self.writing) = (run, true, false, None, None);
        self.note("write", None);
    }

    fn step(&mut self, run: Run, now: Duration, turn: bool) {
        let edge_now = self.wanted.clock.map(|lead| EdgeTime(now.as_nanos() as u64).shifted(lead));
        let quarter = edge_now.map(|now| (now.0 / TICK_NANOS) >> 30);
        if turn {
            self.wires.feeder.turn(&mut self.layout, now);
            self.dirty |= quarter != self.quarter || self.layout.is_overdue(now);
            let unheard = Error(format!(
                "the switch doesn't answer on {}: check that it is cabled to port {}, and that the port is up",
                self.options.cpu, self.options.cpu_port
            ));
            self.note("cpu", Some(&unheard).filter(|_| self.wires.feeder.is_unheard(now)));
        }
        if self.retry.take_if(|retry| now >= retry.at).is_some() {
            (self.ordered, self.dirty) = (None, true);
        }
        let held_up = self.writing.is_some() || self.retry.as_ref().is_some_and(|retry| retry.holds_up);
        let arranging = self.dirty && !held_up;
        if arranging {
            (self.dirty, self.quarter) = (false, quarter);
            self.layout.arrange(&self.wanted, now, self.progress);
            self.order(run);
        }
        if let Some(edge_now) = edge_now.filter(|_| turn || arranging) {
            self.wires.feeder.aim(&self.wanted, &mut self.layout, edge_now);
        }
        // Frames go nowhere until the ports are written.
        if self.cabled {
            let terms =
                Terms { leads: self.clock.lead().zip(self.wanted.clock), lease_until: self.lease_until };
            self.wires.feeder.feed(&self.wanted, &mut self.layout, terms, self.progress.prepared, now);
        }
    }

    fn order(&mut self, run: Run) {
        let cells = tables::resets(&mut self.layout, self.progress.prepared);
        let (options, wanted, layout, hops) = (&self.options, &self.wanted, &self.layout, &self.hops);
        let entries = Tables { options, wanted, layout, hops, quarter: self.quarter }.entries();
        // The chip has one end for all lanes, so a new lease's holds only once no lane is under the old.
        let under = |tenure| layout.lanes.values().all(|lane| lane.volume.track.cursor(0).tenure() == tenure);
        let lease_until = wanted.grant.filter(|grant| under(grant.tenure)).map(|grant| grant.until);
        let edition = self.progress.next;
        self.progress.next.0 += 1;
        if cells.is_empty() && self.ordered.as_ref() == Some(&entries) {
            (self.progress.prepared, self.progress.written) = (edition, edition);
            self.lease_until = lease_until.unwrap_or(self.lease_until);
        } else {
            (self.ordered, self.writing) = (Some(entries.clone()), Some(lease_until));
            let _ = self.wires.orders.send(Order { run, edition, cells, entries });
        }
    }

    fn read(&mut self, id: u8, reading: (Totals, Option<Probe>), at: Duration) {
        let held =
            self.layout.tracks.iter_mut().find(|(_, it)| it.id == id && it.from <= self.progress.prepared);
        let Some((&key, held)) = held else { return };
        let Some(peer) = self.wanted.peers.get(&key.peer) else { return };
        let (track, path) = (&mut held.state, (key.peer, key.path));
        let before = track.standing();
        let lead = self.wanted.clock.zip(peer.sessions.values().find_map(|session| session.anchor));
        self.wires.readings.send_modify(|readings| match (key.way, lead) {
            (Way::Out, _) => track.read_outbound(key, reading.0, readings.outbound.entry(path).or_default()),
            (Way::In, Some((edge, anchor))) => {
                let peer_now = EdgeTime(at.as_nanos() as u64).shifted(edge).shifted(anchor).timestamp();
                let context = Context { peer_now, spell: self.wires.gate.spell(), floor: floor(peer, key) };
                track.read_inbound(key, reading, context, readings.inbound.entry(path).or_default());
            }
            (Way::In, None) => {}
        });
        self.dirty |= track.standing() != before;
        if reading.1.is_some() {
            self.wires.feeder.heard_of(key);
        }
    }

    fn is_settled(&self) -> bool {
        let loaded = || {
            // The peer may begin its next tenure at any moment. This edge waits for its own books when it does.
            let is_urgent = |way, need| need == Need::Present || (way, need) == (Way::In, Need::Spare);
            let mut urgent = self.layout.volumes.iter().filter(|(key, it)| is_urgent(key.track.way, it.need));
            self.layout.complete && urgent.all(|(_, volume)| volume.filled || !volume.books.is_aimed())
        };
        self.run.is_some()
            && !self.dirty
            && self.writing.is_none()
            && self.hops.question == Question::from(&self.wanted)
            && self.clock.lead().is_some()
            && self.wires.feeder.is_settled()
            && (self.wanted.clock.is_none() || loaded())
    }

    fn note(&self, what: &'static str, fault: Option<&Error>) {
        self.wires.readings.send_modify(|readings| match fault {
            Some(Error(fault)) => drop(readings.faults.insert(what, fault.clone())),
            None => drop(readings.faults.remove(what)),
        });
    }
}

fn new_clock(options: &Options) -> ChipClock {
    ChipClock::new(options.horizon() * 4)
}

fn new_layout(options: &Options, spent: BTreeMap<TrackKey, u32>) -> Layout {
    Layout::new(options.volumes(), STRAGGLING + options.horizon(), spent)
}
