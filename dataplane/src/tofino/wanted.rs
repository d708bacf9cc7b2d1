//! Everything that the daemon has asked for, and whether the chip can hold it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tango_wire::{PathId, PeerId, Signing};

use super::{MOST_ADDRESSES, MOST_NUMBERS, MOST_PEERS, MOST_PREFIXES, MOST_RULES};
use crate::{EdgeSetup, Error, Grant, PeerSetup, SessionSetup};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Wanted {
    pub edge: Option<EdgeSetup>,
    pub peers: BTreeMap<PeerId, Arc<PeerSetup>>,
    pub grant: Option<Grant>,
    /// From `CLOCK_BOOTTIME` to the edge's clock, in nanoseconds.
    pub clock: Option<i64>,
}

impl Wanted {
    /// The peer's lowest paths, as many as the other peers leave room for, and at least one. Paths come from discovery and from the
    /// peer, so too many must not stop the rest of its setup.
    pub(super) fn fit(&self, id: PeerId, peer: &PeerSetup, paths: usize) -> PeerSetup {
        let others = || self.peers.iter().filter(|(other, _)| **other != id).map(|(_, other)| other);
        let room = |taken: usize| paths.saturating_sub(taken).max(1);
        let mut peer = peer.clone();
        peer.paths = peer.paths.into_iter().take(room(others().map(|it| it.paths.len()).sum())).collect();
        let inbound = room(others().map(|it| it.inbound_paths.len()).sum());
        peer.inbound_paths = peer.inbound_paths.into_iter().take(inbound).collect();
        peer
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let peers = || self.peers.values();
        let prefixes =
            || self.edge.iter().flat_map(|edge| &edge.prefixes).chain(peers().flat_map(|it| &it.prefixes));
        let family = |v4: bool| prefixes().filter(|prefix| prefix.addr().is_ipv4() == v4).count();
        for (what, count, most, remedy) in [
            ("peers", self.peers.len(), MOST_PEERS, "remove some"),
            ("class rules", peers().map(|peer| peer.rules.len()).sum(), MOST_RULES, "merge some"),
            ("prefixes of a family", family(true).max(family(false)), MOST_PREFIXES, "aggregate some"),
            (
                "outer addresses",
                self.edge.iter().map(|it| it.addresses.len()).sum(),
                MOST_ADDRESSES,
                "remove some",
            ),
            (
                "sessions a peer",
                peers().map(|it| it.sessions.len()).max().unwrap_or(0),
                SessionSetup::MOST,
                "retire some",
            ),
        ] {
            if count > most {
                return Err(Error(format!("the switch holds {most} {what}, not {count}: {remedy}")));
            }
        }
        let refusal = if peers().flat_map(|it| it.sessions.values()).any(|it| it.signing != Signing::Book) {
            "the switch signs only from books: set signing = \"book\" on both edges".into()
        } else if peers().any(|peer| peer.detours != Default::default()) {
            "the switch can't use circuits, or constrain, spread or duplicate a class: use eBPF for that"
                .into()
        } else if self.grant.is_some_and(|grant| grant.sequence_numbers > MOST_NUMBERS) {
            format!("the switch counts {MOST_NUMBERS} sequence numbers in a tenure: make the lease smaller")
        } else {
            return Ok(());
        };
        Err(Error(refusal))
    }

    /// Whether the two differ only in what moves all the time, which is not worth waiting for.
    pub(super) fn has_the_shape_of(&self, other: &Self) -> bool {
        let shape = |peer: &PeerSetup| {
            let mut peer = PeerSetup { received_elsewhere: BTreeMap::new(), ..peer.clone() };
            peer.sessions.values_mut().for_each(|session| session.anchor = session.anchor.and(Some(0)));
            peer
        };
        let same =
            |(ours, theirs): (&Arc<PeerSetup>, _)| Arc::ptr_eq(ours, theirs) || shape(ours) == shape(theirs);
        (&self.edge, self.grant, self.clock.is_some()) == (&other.edge, other.grant, other.clock.is_some())
            && self.peers.keys().eq(other.peers.keys())
            && self.peers.values().zip(other.peers.values()).all(same)
    }
}

/// The paths that carry data, which are none without a session to send in.
pub(super) fn usable_paths(peer: &PeerSetup) -> BTreeSet<PathId> {
    let usable = peer.paths.iter().filter(|(_, path)| path.usable && peer.sending.is_some());
    usable.map(|(&id, _)| id).collect()
}
