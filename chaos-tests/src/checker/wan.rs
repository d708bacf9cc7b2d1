//! What the network really did to one edge's paths, from the captures at both ends.
//!
//! Paths are compared by the order in which their packets arrive. A stall of the whole machine delays all of
//! them alike, and so makes none look worse.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tango_wire::{Kind, PathId};

use crate::history::Packet;

/// A packet that takes longer is lost.
const FLIGHT: Duration = Duration::from_secs(1);
/// For how long a path's failing is a reason to leave it.
const GRUDGE: Duration = Duration::from_secs(1);
/// For how long a loss may show in a daemon's figures.
const LOSS_SHOWS: Duration = Duration::from_secs(5);
/// A path on which nothing was sent for this long, while another was probed, has missed probes.
const UNPROBED: Duration = Duration::from_millis(15);

#[derive(Default)]
struct Path {
    /// When each packet that has not arrived was sent, and its digest.
    under_way: VecDeque<(Duration, u64)>,
    last_sent: Duration,
    beaten: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Wan {
    paths: BTreeMap<PathId, Path>,
    lost: Option<Duration>,
}

impl Wan {
    pub(super) fn sent(&mut self, now: Duration, packet: &Packet) {
        let path = self.paths.entry(packet.header.path).or_default();
        while path.under_way.pop_front_if(|(sent, _)| *sent + FLIGHT < now).is_some() {
            self.lost = Some(now);
        }
        path.under_way.push_back((now, packet.digest));
        path.last_sent = now;
    }

    /// Replays and forgeries match nothing, and say nothing about the paths.
    pub(super) fn arrived(&mut self, now: Duration, packet: &Packet) {
        let Some(path) = self.paths.get_mut(&packet.header.path) else { return };
        let position = path.under_way.iter().rposition(|&(_, digest)| digest == packet.digest);
        let Some((sent, _)) = position.and_then(|position| path.under_way.remove(position)) else { return };
        for (_, other) in self.paths.iter_mut().filter(|(id, _)| **id != packet.header.path) {
            let overtaken = other.under_way.front().is_some_and(|&(earlier, _)| earlier <= sent);
            if overtaken || (packet.header.kind == Kind::Probe && other.last_sent + UNPROBED < sent) {
                other.beaten = Some(now);
            }
        }
    }

    /// Whether another path has lately delivered what this one lost or was slower to.
    pub(super) fn is_beaten(&self, now: Duration, path: PathId) -> bool {
        self.paths.get(&path).and_then(|path| path.beaten).is_some_and(|at| now < at + GRUDGE)
    }

    pub(super) fn lost_lately(&self, now: Duration) -> bool {
        let overdue = |path: &Path| path.under_way.front().is_some_and(|&(sent, _)| sent + FLIGHT / 4 < now);
        self.lost.is_some_and(|at| now < at + LOSS_SHOWS) || self.paths.values().any(overdue)
    }

    #[cfg(test)]
    pub(super) fn held(&self) -> usize {
        self.paths.values().map(|path| path.under_way.len()).sum()
    }
}
