//! As much of BGP as an edge needs towards its tenants: sessions and messages, with no routing table.
//!
//! GoBGP can't do this safely. Its one table would hold tenants' unchecked routes and routes for Tango's
//! paths, with only a policy that a reload drops between them and the upstreams.

pub(crate) mod fuzzing;
mod message;
mod session;
#[cfg(test)]
mod tests;
mod update;

use std::net::{IpAddr, Ipv4Addr};

pub(crate) use session::{Event, Events, Local, Terms, converse, dial};
pub(crate) use update::{Update, end_of_rib, write_updates};

pub(crate) fn router_id(address: IpAddr) -> Ipv4Addr {
    match address {
        IpAddr::V4(address) => address,
        IpAddr::V6(address) => Ipv4Addr::from_bits((address.to_bits() as u32).max(1)),
    }
}
