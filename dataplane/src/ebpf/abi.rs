//! The types of `bpf/abi.h`, and conversions into them.

// Some constants and fields matter only to the kernel programs.
#![allow(dead_code, clippy::undocumented_unsafe_blocks)]

use std::net::IpAddr;
use std::sync::atomic::Ordering::SeqCst;

use bytemuck::Zeroable;

use crate::Error;

include!(concat!(env!("OUT_DIR"), "/abi.rs"));

const _: () = assert!(
    MAX_PATHS == tango_wire::MAX_PATHS
        && MAX_CLASSES == tango_wire::MAX_CLASSES
        && MAX_SESSIONS == crate::SessionSetup::MOST
);

pub(crate) fn veth_address() -> [u8; 6] {
    let [_, _, address @ ..] = (VETH_ADDRESS as u64).to_be_bytes();
    address
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(v4) => Self { family: 4, words: [u32::from_ne_bytes(v4.octets()), 0, 0, 0] },
            IpAddr::V6(v6) => Self { family: 6, words: bytemuck::cast(v6.octets()) },
        }
    }
}

impl TryFrom<&crate::Route> for Route {
    type Error = Error;

    fn try_from(route: &crate::Route) -> Result<Self, Error> {
        let crate::Route { source, destination, next_hop } = route;
        if source.is_ipv4() != destination.is_ipv4() {
            return Err(Error(format!("the route from {source} to {destination} mixes IPv4 and IPv6")));
        }
        if let Some(IpAddr::V4(next_hop)) = next_hop.filter(|_| destination.is_ipv6()) {
            return Err(Error(format!("the route to {destination} needs an IPv6 next hop, not {next_hop}")));
        }
        Ok(Self {
            source: source.ip().into(),
            destination: destination.ip().into(),
            next_hop: next_hop.map_or_else(Address::zeroed, Address::from),
            source_port: source.port().to_be(),
            destination_port: destination.port().to_be(),
        })
    }
}

impl Edge {
    /// Call it after a change to the addresses, sessions, prefixes or rules.
    pub(crate) fn empty_caches(&self) {
        self.generation.fetch_add(1, SeqCst);
    }
}
