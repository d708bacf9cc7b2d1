//! The entries that the program's tables should hold.

mod cells;
mod edge;
mod receiving;
mod sending;

use std::net::IpAddr;

pub(super) use self::cells::{message_limits, resets};
use super::hops::Hops;
use super::host::Mac;
use super::layout::Layout;
use super::runtime::{Data, Entries, Key, Match};
use super::wanted::Wanted;
use super::{Options, abi};

/// What an earlier run may have left entries in. The ports' are overwritten, so that the host stays connected.
pub(super) const CLEARED: [&str; 20] = [
    "lanes",
    "volumes",
    "pads",
    "class_codes",
    "path_codes",
    "sessions",
    "tunnels",
    "epochs",
    "rules4",
    "rules6",
    "sources4",
    "sources6",
    "destinations4",
    "destinations6",
    "addresses4",
    "addresses6",
    "lan4",
    "lan6",
    "stations",
    "tango_port",
];

/// Without one of these entries a packet takes the default class, or goes by the host, and nothing else suffers.
pub(super) const DISPENSABLE: [&str; 4] = ["rules4", "rules6", "lan4", "lan6"];

pub(super) struct Tables<'a> {
    pub options: &'a Options,
    pub wanted: &'a Wanted,
    pub layout: &'a Layout,
    pub hops: &'a Hops,
    /// The edge's clock, in units of 2^30 ticks.
    pub quarter: Option<u64>,
}

impl Tables<'_> {
    pub(super) fn entries(&self) -> Entries {
        let mut entries = Sheet::default();
        self.ports(&mut entries);
        self.edge(&mut entries);
        for (&id, peer) in &self.wanted.peers {
            if let Some(seat) = self.layout.seats.get(&id) {
                self.sending(&mut entries, id, peer, seat.id);
                self.receiving(&mut entries, id, peer, seat);
            }
        }
        entries.0
    }
}

#[derive(Default)]
struct Sheet(Entries);

impl Sheet {
    /// An empty `action` is none.
    fn add(
        &mut self,
        table: &'static str,
        key: &[(&'static str, Match)],
        action: &'static str,
        data: &[(&'static str, u128)],
    ) {
        let data = Data { action: Some(action).filter(|action| !action.is_empty()), fields: data.into() };
        self.0.insert(Key { table, fields: key.into() }, data);
    }
}

pub(super) fn owner(seat: u8) -> u8 {
    abi::OWNER_PEER | seat
}

pub(super) fn class_index(seat: u8, class: u8) -> u8 {
    seat * 32 + class
}

fn exact(value: impl Into<u128>) -> Match {
    Match::Exact(value.into())
}

fn masked(value: impl Into<u128>, mask: impl Into<u128>) -> Match {
    Match::Ternary { value: value.into(), mask: mask.into() }
}

/// The lowest wins.
fn priority(rank: usize) -> (&'static str, Match) {
    ("$MATCH_PRIORITY", Match::Exact(rank as u128))
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn mac(address: Mac) -> u128 {
    address.into_iter().fold(0, |bits, byte| bits << 8 | u128::from(byte))
}

/// The one of a pair that is for the address's family.
fn by_family<T>(address: IpAddr, [v4, v6]: [T; 2]) -> T {
    if address.is_ipv4() { v4 } else { v6 }
}
