//! Shares the chip's seats, tracks and volumes out among the peers' paths, sessions and tenures.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use tango_wire::book::Slot;
use tango_wire::{Cursor, PathId, PeerId, Secret, SessionId, Tenure};

use super::books::{Books, Place};
use super::pool::{Edition, Pool};
use super::ranks::Ranks;
use super::tracks::{ERA_ENDING, Track, TrackKey, Way, era_of};
use super::wanted::Wanted;
use super::{MOST_PEERS, abi};
use crate::PeerSetup;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct VolumeKey {
    pub track: TrackKey,
    pub session: SessionId,
}

/// Why a volume is on the chip, the best reason first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    Present,
    /// For the next tenure, so that a takeover loses no packet.
    Spare,
    /// For stragglers, until then.
    Lingering(Duration),
}

pub(super) struct Volume {
    pub id: u8,
    pub books: Books,
    pub need: Need,
    /// The id that the packets carry.
    pub on_the_wire: SessionId,
    /// Frames of pages that have not been answered.
    pub in_flight: usize,
    /// Whether both books have once been loaded in full.
    pub filled: bool,
}

/// Something whose registers must be reset before it is used.
pub(super) struct Held<T> {
    pub id: u8,
    /// The edition that resets them.
    pub from: Edition,
    pub state: T,
}

#[derive(Debug, Default)]
pub(super) struct Seat {
    pub ranks: Ranks,
    pub pads: Range<u64>,
}

/// The volume that a path sends from, and its lease's count of numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lane {
    pub volume: VolumeKey,
    pub numbers: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress {
    /// The edition that will be made from this layout.
    pub next: Edition,
    /// The last whose registers were written, and the last that was written whole.
    pub prepared: Edition,
    pub written: Edition,
}

pub(super) struct Layout {
    pub seats: BTreeMap<PeerId, Held<Seat>>,
    pub tracks: BTreeMap<TrackKey, Held<Track>>,
    pub volumes: BTreeMap<VolumeKey, Volume>,
    pub lanes: BTreeMap<(PeerId, PathId), Lane>,
    /// For each outbound track that has been used, a number that it has not reached. It outlasts the chip's memory.
    pub spent: BTreeMap<TrackKey, u32>,
    /// The highest number that each inbound path had received when the chip lost its memory.
    pub heard: BTreeMap<(PeerId, PathId), Cursor>,
    /// Whether all that is needed now has its place, and every path is on its latest volume.
    pub complete: bool,
    capacity: usize,
    linger: Duration,
    pools: [Pool; 3],
}

impl Layout {
    pub(super) fn new(volumes: usize, linger: Duration, spent: BTreeMap<TrackKey, u32>) -> Self {
        Self {
            seats: BTreeMap::new(),
            tracks: BTreeMap::new(),
            volumes: BTreeMap::new(),
            lanes: BTreeMap::new(),
            spent,
            heard: BTreeMap::new(),
            complete: false,
            capacity: volumes,
            linger,
            pools: [MOST_PEERS, abi::TRACKS, volumes].map(Pool::new),
        }
    }

    pub(super) fn arrange(&mut self, wanted: &Wanted, now: Duration, progress: Progress) {
        self.complete = true;
        self.spent
            .retain(|track, _| wanted.grant.is_none_or(|grant| track.cursor(0).tenure() >= grant.tenure));
        self.seat(wanted, progress);
        let needs = self.needs(wanted, now);
        let [_, tracks, volumes] = &mut self.pools;
        let stays = |key: &VolumeKey, volume: &Volume| {
            needs.contains_key(key)
                && signer(wanted, key).is_none_or(|(signer, _)| volume.books.signs_with(signer))
        };
        for (_, volume) in self.volumes.extract_if(.., |key, volume| !stays(key, volume)) {
            volumes.give_back(volume.id, progress.next);
        }
        let used: BTreeSet<_> = needs.keys().map(|key| key.track).collect();
        for (_, track) in self.tracks.extract_if(.., |key, _| !used.contains(key)) {
            tracks.give_back(track.id, progress.next);
        }
        let mut needs: Vec<_> = needs.into_iter().collect();
        needs.sort_by_key(|&(_, need)| need);
        for (key, need) in needs {
            self.complete &= self.place(wanted, key, need, progress).is_some() || need != Need::Present;
        }
        self.steer(wanted, progress);
    }

    fn seat(&mut self, wanted: &Wanted, progress: Progress) {
        let pool = &mut self.pools[0];
        for (_, seat) in self.seats.extract_if(.., |id, _| !wanted.peers.contains_key(id)) {
            pool.give_back(seat.id, progress.next);
        }
        for (&peer, setup) in &wanted.peers {
            if !self.seats.contains_key(&peer) {
                let seat = pool.take(progress.written).map(|id| Held {
                    id,
                    from: progress.next,
                    state: Seat::default(),
                });
                self.seats.extend(seat.map(|seat| (peer, seat)));
            }
            match self.seats.get_mut(&peer) {
                Some(seat) => seat.state.pads = seat.state.ranks.advance(setup),
                None => self.complete = false,
            }
        }
    }

    /// No more than the chip holds.
    fn needs(&self, wanted: &Wanted, now: Duration) -> BTreeMap<VolumeKey, Need> {
        let mut needs = BTreeMap::new();
        // A path outlasts its session until the next one's books are loaded.
        let may_linger = |key: &VolumeKey| signer(wanted, key).is_some() || self.is_ridden(key);
        for (&key, volume) in self.volumes.iter().filter(|(key, _)| may_linger(key)) {
            let until = if let Need::Lingering(until) = volume.need { until } else { now + self.linger };
            needs.extend((until > now).then_some((key, Need::Lingering(until))));
        }
        let granted = wanted.grant.map_or(Tenure::NONE, |grant| grant.tenure);
        let committed = wanted.edge.as_ref().map_or(Tenure::NONE, |edge| edge.tenure);
        for (&peer, setup) in wanted.peers.iter().filter(|(peer, _)| self.seats.contains_key(peer)) {
            let mut want = |way, path, cursor: Option<Cursor>, session, need| {
                let era = cursor.filter(|cursor| cursor.tenure() != Tenure::NONE).map(era_of);
                needs.extend(
                    era.map(|era| (VolumeKey { track: TrackKey { peer, way, path, era }, session }, need)),
                );
            };
            let after = |tenure: Tenure| tenure.checked_add(1).map(Tenure::start);
            for (&path, session) in setup.paths.keys().filter_map(|path| Some((path, setup.sending?))) {
                want(Way::Out, path, after(granted.max(committed)), session, Need::Spare);
                want(Way::Out, path, (granted >= committed).then(|| granted.start()), session, Need::Present);
            }
            for (&path, &session) in
                setup.inbound_paths.iter().flat_map(|path| setup.sessions.keys().map(move |id| (path, id)))
            {
                let position = self.position(peer, setup, path);
                if setup.sending.is_none_or(|sending| sending == session) {
                    want(Way::In, path, after(position.tenure()), session, Need::Spare);
                }
                if position.0 as u32 >= ERA_ENDING {
                    want(
                        Way::In,
                        path,
                        position.0.checked_add(1 << u32::BITS).map(Cursor),
                        session,
                        Need::Present,
                    );
                }
                want(Way::In, path, Some(position), session, Need::Present);
            }
        }
        let mut needs: Vec<_> = needs.into_iter().collect();
        needs.sort_by_key(|(key, need)| (!self.is_ridden(key), *need));
        needs.into_iter().take(self.capacity).collect()
    }

    /// The furthest that the peer is known to have got on a path.
    fn position(&self, peer: PeerId, setup: &PeerSetup, path: PathId) -> Cursor {
        let key = |era| TrackKey { peer, way: Way::In, path, era };
        let heard = self.tracks.range(key(0)..=key(u32::MAX)).filter(|(_, track)| track.state.has_traffic());
        let heard = heard.map(|(key, track)| key.cursor(track.state.position));
        let earlier = [self.heard.get(&(peer, path)), setup.received_elsewhere.get(&path)];
        heard.chain(earlier.into_iter().flatten().copied()).fold(setup.tenure.start(), Cursor::max)
    }

    fn place(&mut self, wanted: &Wanted, key: VolumeKey, need: Need, progress: Progress) -> Option<()> {
        let [_, tracks, volumes] = &mut self.pools;
        if !self.tracks.contains_key(&key.track) {
            let state = Track::starting_at(self.spent.get(&key.track).copied().unwrap_or(0));
            self.tracks
                .insert(key.track, Held { id: tracks.take(progress.written)?, from: progress.next, state });
        }
        if !self.volumes.contains_key(&key) {
            let ((secret, slot), on_the_wire) = signer(wanted, &key)?;
            let id = volumes.take(progress.written)?;
            let place = Place::new(id, self.capacity, rand::random());
            let books = Books::new(place, (secret.clone(), slot), key.track.path, key.track.cursor(0));
            self.volumes.insert(key, Volume { id, books, need, on_the_wire, in_flight: 0, filled: false });
        }
        self.volumes.get_mut(&key).map(|volume| volume.need = need)
    }

    /// A path stays on its old volume until the new one is loaded.
    fn steer(&mut self, wanted: &Wanted, progress: Progress) {
        self.lanes.retain(|(peer, path), lane| {
            let setup = wanted.peers.get(peer).filter(|setup| setup.sending.is_some());
            setup.is_some_and(|setup| setup.paths.contains_key(path))
                && self.volumes.contains_key(&lane.volume)
        });
        let Some(grant) = wanted.grant else { return };
        let present =
            |(key, volume): &(&VolumeKey, &Volume)| key.track.way == Way::Out && volume.need == Need::Present;
        for (&key, volume) in self.volumes.iter().filter(present) {
            if volume.filled
                && self.tracks.get(&key.track).is_some_and(|track| track.from <= progress.prepared)
            {
                let lane =
                    Lane { volume: key, numbers: grant.sequence_numbers.try_into().unwrap_or(u32::MAX) };
                self.lanes.insert((key.track.peer, key.track.path), lane);
            } else {
                self.complete = false;
            }
        }
        self.note_spent();
    }

    /// Whether time alone calls for a new arrangement.
    pub(super) fn is_overdue(&self, now: Duration) -> bool {
        !self.complete
            || self.volumes.values().any(|it| matches!(it.need, Need::Lingering(until) if until <= now))
    }

    fn is_ridden(&self, key: &VolumeKey) -> bool {
        self.lanes.get(&(key.track.peer, key.track.path)).is_some_and(|lane| lane.volume == *key)
    }

    /// Must follow each load, since the chip can sign whatever it has pages for.
    pub(super) fn note_spent(&mut self) {
        for (key, volume) in self.volumes.iter().filter(|(key, _)| key.track.way == Way::Out) {
            if self.spent.contains_key(&key.track) || self.is_ridden(key) {
                let end = volume.books.sequence_end().try_into().unwrap_or(u32::MAX);
                self.spent.entry(key.track).and_modify(|spent| *spent = end.max(*spent)).or_insert(end);
            }
        }
    }
}

/// The volume's key and slot, and the session's id on the wire. `None` once the session has gone.
fn signer<'a>(wanted: &'a Wanted, key: &VolumeKey) -> Option<((&'a Secret, Slot), SessionId)> {
    let session = wanted.peers.get(&key.track.peer)?.sessions.get(&key.session)?;
    Some(match key.track.way {
        Way::Out => ((&session.keys.send.book, session.slot), session.remote),
        Way::In => ((&session.keys.receive.book, session.slot), key.session),
    })
}

/// The numbers of this track that another gateway has received are those below the result.
pub(super) fn floor(setup: &PeerSetup, track: TrackKey) -> u32 {
    let first = setup.received_elsewhere.get(&track.path).map_or(0, |cursor| cursor.0.saturating_add(1));
    first.saturating_sub(track.cursor(0).0).try_into().unwrap_or(u32::MAX)
}
