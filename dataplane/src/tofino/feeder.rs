//! What goes to the chip by the CPU port, and when: the gate's terms, assignments, book pages and probes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tango_wire::{EdgeTime, PeerId, TICK_NANOS};

use super::Options;
use super::books::Load;
use super::courier::Courier;
use super::gate::{ChipGate, Terms};
use super::host::CpuPort;
use super::layout::{Layout, Need, VolumeKey, floor};
use super::pool::Edition;
use super::records::{Record, Ticket, frame};
use super::tables::{class_index, owner};
use super::tracks::{TrackKey, Way};
use super::wanted::Wanted;

const LONGEST_SILENCE: Duration = Duration::from_secs(5);

enum Errand {
    Terms(Terms),
    Assign((PeerId, u8), u32),
    /// With the volume's salt, which tells it from a later one of the same key.
    Pages(VolumeKey, u32, Load),
    Peek(TrackKey),
}

pub(super) struct Feeder {
    port: Arc<CpuPort>,
    gate: Arc<ChipGate>,
    pace: Duration,
    /// How far ahead books are loaded, in ticks and in numbers.
    ahead: (u64, u64),
    courier: Courier<Errand>,
    /// What the chip has been sent, and is not known to have lost.
    terms: Option<Terms>,
    choices: BTreeMap<(PeerId, u8), u32>,
    /// The tracks whose totals have come since the last turn, and those to ask about.
    fresh: BTreeSet<TrackKey>,
    stale: BTreeSet<TrackKey>,
}

impl Feeder {
    pub(super) fn new(options: &Options, port: Arc<CpuPort>, gate: Arc<ChipGate>) -> Self {
        let horizon = options.horizon();
        let numbers = (options.packet_rate as f64 * horizon.as_secs_f64()) as u64;
        Self {
            port,
            gate,
            pace: options.pace,
            ahead: (horizon.as_nanos() as u64 / TICK_NANOS, numbers),
            courier: Courier::new(options.pace * 3),
            terms: None,
            choices: BTreeMap::new(),
            fresh: BTreeSet::new(),
            stale: BTreeSet::new(),
        }
    }

    /// The chip has lost its memory, or may have.
    pub(super) fn forget(&mut self) {
        self.courier.forget();
        self.choices.clear();
        self.terms = None;
        self.gate.tell(Terms::default(), Ticket::default());
    }

    pub(super) fn is_unheard(&self, now: Duration) -> bool {
        self.courier.silence(now) > LONGEST_SILENCE + self.pace
    }

    /// Whether the chip has the terms and every assignment.
    pub(super) fn is_settled(&self) -> bool {
        self.terms.is_some()
            && !self.courier.errands().any(|it| matches!(it, Errand::Terms(_) | Errand::Assign(..)))
    }

    pub(super) fn probe(&self, layout: &Layout, id: PeerId) {
        let Some(seat) = layout.seats.get(&id) else { return };
        for (_, path) in layout.lanes.keys().filter(|(peer, _)| *peer == id) {
            self.send(Ticket::default(), &[Record::Probe { owner: owner(seat.id), path: path.get() }]);
        }
    }

    pub(super) fn heard_of(&mut self, track: TrackKey) {
        self.fresh.insert(track);
    }

    /// Returns whether a volume has just been filled for the first time.
    pub(super) fn answer(&mut self, layout: &mut Layout, ticket: Ticket) -> bool {
        let Some(Errand::Pages(key, salt, _)) = self.courier.answer(ticket) else { return false };
        let Some(volume) = layout.volumes.get_mut(&key).filter(|it| it.books.place.salt == salt) else {
            return false;
        };
        volume.in_flight -= 1;
        let full = volume.in_flight == 0 && volume.books.is_aimed() && !volume.books.is_due();
        full && !std::mem::replace(&mut volume.filled, true)
    }

    /// Once a pace: takes back what was lost, and notes whose totals are overdue.
    pub(super) fn turn(&mut self, layout: &mut Layout, now: Duration) {
        for errand in self.courier.give_up(now) {
            match errand {
                Errand::Terms(terms) => drop(self.terms.take_if(|sent| *sent == terms)),
                Errand::Assign(class, choice) => {
                    self.choices.retain(|it, sent| (*it, *sent) != (class, choice))
                }
                Errand::Pages(key, salt, load) => {
                    if let Some(volume) =
                        layout.volumes.get_mut(&key).filter(|it| it.books.place.salt == salt)
                    {
                        volume.in_flight -= 1;
                        volume.books.lose(&load);
                    }
                }
                Errand::Peek(_) => {}
            }
        }
        let fresh = std::mem::take(&mut self.fresh);
        let is_stale = |key: &TrackKey, has_traffic: bool| match key.way {
            Way::Out => layout.spent.contains_key(key),
            Way::In => has_traffic && !fresh.contains(key),
        };
        let stale = layout.tracks.iter().filter(|(key, track)| is_stale(key, track.state.has_traffic()));
        self.stale = stale.map(|(&key, _)| key).collect();
        // It is also what keeps the chip's clock in view.
        if now >= self.gate.last_sent() + self.pace {
            self.terms = None;
        }
    }

    /// Moves the time books' goals on. `edge_now` is the edge's clock.
    pub(super) fn aim(&self, wanted: &Wanted, layout: &mut Layout, edge_now: EdgeTime) {
        for (key, volume) in &mut layout.volumes {
            let session = wanted.peers.get(&key.track.peer).and_then(|peer| peer.sessions.get(&key.session));
            let lead =
                if key.track.way == Way::In { session.and_then(|session| session.anchor) } else { Some(0) };
            if let Some(lead) = lead {
                volume.books.aim_time(
                    edge_now.shifted(lead).0 / TICK_NANOS,
                    self.ahead.0,
                    key.track.way == Way::In,
                );
            }
        }
    }

    /// Sends what is due, the most urgent first. `prepared` is the last edition whose registers were reset.
    pub(super) fn feed(
        &mut self,
        wanted: &Wanted,
        layout: &mut Layout,
        terms: Terms,
        prepared: Edition,
        now: Duration,
    ) {
        if self.terms.replace(terms) != Some(terms) {
            self.gate.tell(terms, self.courier.issue(now, Errand::Terms(terms)));
        }
        self.assign(wanted, layout, prepared, now);
        let mut due = Vec::new();
        for (key, volume) in &mut layout.volumes {
            let Some(track) = layout.tracks.get(&key.track).filter(|track| track.from <= prepared) else {
                continue;
            };
            let receiving = key.track.way == Way::In;
            let elsewhere =
                wanted.peers.get(&key.track.peer).filter(|_| receiving).map(|peer| floor(peer, key.track));
            volume.books.aim_sequence(
                track.state.position.max(elsewhere.unwrap_or(0)),
                self.ahead.1,
                receiving,
            );
            if volume.books.is_due() {
                // New volumes come after those in use, which must not run dry meanwhile.
                due.push(((volume.need == Need::Spare, !volume.filled), key, track.id, volume));
            }
        }
        due.sort_by_key(|&(urgency, ..)| urgency);
        let loaded = !due.is_empty();
        for (_, &key, track, volume) in due {
            while volume.books.is_due() && self.courier.has_room() {
                let (load, records) = volume.books.load(track);
                let ticket = self.courier.issue(now, Errand::Pages(key, volume.books.place.salt, load));
                self.send(ticket, &records);
                volume.in_flight += 1;
                self.stale.remove(&key.track);
            }
        }
        if loaded {
            layout.note_spent();
        }
        while self.courier.has_room()
            && let Some(key) = self.stale.pop_first()
        {
            let asked = self.courier.errands().any(|errand| matches!(errand, Errand::Peek(it) if *it == key));
            if let Some(track) = layout.tracks.get(&key).filter(|track| track.from <= prepared && !asked) {
                let ticket = self.courier.issue(now, Errand::Peek(key));
                self.send(ticket, &[Record::Peek { track: track.id }]);
            }
        }
    }

    fn assign(&mut self, wanted: &Wanted, layout: &Layout, prepared: Edition, now: Duration) {
        self.choices.retain(|(peer, _), _| layout.seats.contains_key(peer));
        for (&id, seat) in layout.seats.iter().filter(|(_, seat)| seat.from <= prepared) {
            for (class, &assignment) in wanted.peers.get(&id).into_iter().flat_map(|peer| &peer.assignments) {
                let (class, choice) = ((id, class.get()), seat.state.ranks.choice(assignment));
                if self.choices.insert(class, choice) != Some(choice) {
                    let ticket = self.courier.issue(now, Errand::Assign(class, choice));
                    self.send(
                        ticket,
                        &[Record::Assign { class_index: class_index(seat.id, class.1), choice }],
                    );
                }
            }
        }
    }

    /// A frame that can't be sent is lost like any other.
    fn send(&self, ticket: Ticket, records: &[Record]) {
        let _ = self.port.send(&frame(ticket, records));
    }
}
