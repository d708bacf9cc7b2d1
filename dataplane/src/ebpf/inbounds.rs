//! The receiving state of each path, which the kernel keeps under a lock.

use std::collections::BTreeMap;

use aya::maps::{HashMap, MapData};
use bytemuck::Zeroable;
use tango_wire::{Cursor, PathId, PeerId, Timestamp};

use super::abi;
use super::failure::Doing;
use crate::{Error, Inbound};

const BPF_NOEXIST: u64 = 1;
const BPF_F_LOCK: u64 = 4;

pub(super) struct Inbounds(pub(super) HashMap<MapData, abi::InboundKey, abi::Inbound>);

fn key(peer: PeerId, path: PathId) -> abi::InboundKey {
    abi::InboundKey { peer_id: peer.0, path: path.get().into() }
}

impl Inbounds {
    /// Spares the path's first packet an allocation. If this fails, that packet tries again.
    pub(super) fn prepare(&mut self, peer: PeerId, path: PathId) {
        let _ = self.0.insert(key(peer, path), abi::Inbound::zeroed(), BPF_NOEXIST);
    }

    pub(super) fn forget(&mut self, peer: PeerId) {
        (0..abi::MAX_PATHS)
            .chain([abi::WINDOW_OF_TWINS])
            .for_each(|window| self.forget_window(peer.0, window));
    }

    pub(super) fn forget_window(&mut self, owner: u32, window: usize) {
        // Most have no entry.
        let _ = self.0.remove(&abi::InboundKey { peer_id: owner, path: window as u32 });
    }

    /// `heard` has a bit for each path to read.
    pub(super) fn read(&self, peer: PeerId, heard: u64) -> Result<BTreeMap<PathId, Inbound>, Error> {
        let paths = PathId::all().filter(|path| heard >> path.get() & 1 != 0);
        paths
            .map(|path| {
                Ok((path, totals(&self.0.get(&key(peer, path), BPF_F_LOCK).doing("read a path's totals")?)))
            })
            .collect()
    }
}

fn totals(path: &abi::Inbound) -> Inbound {
    let [one, other] = path.windows.each_ref().map(|window| window.top);
    Inbound {
        packets: path.packets,
        data_packets: path.data_packets,
        expected: path.expected,
        stragglers: path.stragglers,
        age_sum: path.age_sum,
        data_age_sum: path.data_age_sum,
        jitter_sum: path.jitter_sum,
        last_timestamp: Timestamp::from_ticks(path.last_timestamp),
        last_probe_timestamp: path.last_probe.checked_sub(1).map(Timestamp::from_ticks),
        highest: Cursor(one.max(other)),
        highest_before: Some(Cursor(one.min(other))).filter(|cursor| cursor.0 != 0),
    }
}
