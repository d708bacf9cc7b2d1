//! The sequence counters, and the grants that they run under.
//!
//! Every path has two counters that hold whole cursors. A grant readies the idle bank and then switches to it,
//! so each tenure counts in one place, and a counter only ever grows.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use tango_wire::{Cursor, PathId, PeerId, TICK_NANOS};

use super::abi;
use crate::{Error, Grant, Outbound};

#[derive(Default)]
pub(super) struct Sequences {
    grants: [Option<Grant>; 2],
    bank: usize,
    /// Where the counters of peers removed under this grant stood, in case they come back.
    parked: BTreeMap<PeerId, [u64; abi::MAX_PATHS]>,
}

fn start(grant: Grant) -> u64 {
    grant.tenure.start().0
}

fn end(grant: Grant) -> u64 {
    // The very last tenure stops short, so that the refused numbers past its end can't wrap.
    start(grant)
        .saturating_add(grant.sequence_numbers.min(Cursor::OFFSETS))
        .min(u64::MAX - Cursor::OFFSETS / 2)
}

impl Sequences {
    pub(super) fn grant<'a>(
        &mut self,
        edge: &'a abi::Edge,
        peers: impl Iterator<Item = &'a abi::Peer>,
        grant: Grant,
    ) -> Result<(), Error> {
        if !grant.replaces(self.grants[self.bank])? {
            return Ok(());
        }
        let bank = 1 - self.bank;
        for path in peers.flat_map(|peer| &peer.paths).chain(&edge.serials) {
            path.next[bank].store(start(grant), SeqCst);
        }
        edge.grants[bank].until_ticks.store(grant.until.0 / TICK_NANOS, SeqCst);
        edge.grants[bank].end.store(end(grant), SeqCst);
        edge.bank.store(bank as u64, SeqCst);
        self.grants[bank] = Some(grant);
        self.bank = bank;
        self.parked.clear();
        Ok(())
    }

    /// Readies the counters of a slot that no packet can reach yet.
    pub(super) fn enrol(&self, id: PeerId, peer: &abi::Peer) {
        let fresh = [self.grants[self.bank].map_or(0, start); abi::MAX_PATHS];
        for (path, &next) in peer.paths.iter().zip(self.parked.get(&id).unwrap_or(&fresh)) {
            path.next[self.bank].store(next, SeqCst);
            path.next[1 - self.bank].store(0, SeqCst);
            path.data_packets.store(0, SeqCst);
            path.data_bytes.store(0, SeqCst);
        }
    }

    /// Takes the counters away, leaving ones that refuse any packet still on its way through the program.
    pub(super) fn park(&mut self, id: PeerId, peer: &abi::Peer) {
        if let Some(grant) = self.grants[self.bank] {
            self.parked
                .insert(id, peer.paths.each_ref().map(|path| path.next[self.bank].swap(end(grant), SeqCst)));
        }
    }

    /// Moves a counter forward as if the numbers before `offset` had been sent.
    pub(super) fn skip(&self, peer: &abi::Peer, path: PathId, offset: u64) {
        if let Some(cursor) = self.grants[self.bank].and_then(|grant| grant.tenure.at(offset)) {
            peer.paths[path.index()].next[self.bank].fetch_max(cursor.0, SeqCst);
        }
    }

    pub(super) fn read(&self, peer: &abi::Peer, path: PathId) -> Outbound {
        self.totals(&peer.paths[path.index()])
    }

    pub(super) fn totals(&self, path: &abi::Outbound) -> Outbound {
        let last = |bank: usize| {
            let grant = self.grants[bank]?;
            let next = path.next[bank].load(SeqCst).min(end(grant));
            (next > start(grant)).then(|| Cursor(next - 1))
        };
        Outbound {
            data_packets: path.data_packets.load(SeqCst),
            data_bytes: path.data_bytes.load(SeqCst),
            last: last(self.bank),
            last_before: last(1 - self.bank),
        }
    }
}
