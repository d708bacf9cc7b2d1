//! A stand-in for a link-local address that is still under duplicate address detection.
//!
//! The kernel solicits the next hop of a forwarded packet from a link-local address, and stays silent without
//! one. A gateway that took over just after its link came up would hold IPv6 up for as long as two seconds.

use std::net::{IpAddr, Ipv6Addr};

use rtnetlink::Handle;
use rtnetlink::packet_route::address::{
    AddressAttribute, AddressFlags, AddressHeaderFlags, AddressMessage, CacheInfo,
};

const PREFIX: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0);
/// The kernel removes the stand-in after this many seconds, so a crash leaves nothing behind.
const LIFETIME: u32 = 5;

/// Whether the interface has link-local addresses, and none that it may use yet.
pub(super) fn is_pending(interface: u32, addresses: &[AddressMessage]) -> bool {
    let is_link_local = |attribute: &AddressAttribute| matches!(attribute, AddressAttribute::Address(IpAddr::V6(address)) if address.is_unicast_link_local());
    let mut own = (addresses.iter())
        .filter(|message| message.header.index == interface && message.attributes.iter().any(is_link_local))
        .peekable();
    own.peek().is_some() && own.all(|message| message.header.flags.contains(AddressHeaderFlags::Tentative))
}

/// Its 64 random bits make a duplicate too unlikely to test for.
pub(super) async fn stand_in(netlink: &Handle, interface: u32) -> Result<(), rtnetlink::Error> {
    let address = Ipv6Addr::from_bits(PREFIX.to_bits() | u128::from(rand::random::<u64>()));
    add_at_once(netlink, interface, address, 64, LIFETIME).await
}

/// Adds an address without duplicate address detection, for `seconds`. It has no preferred lifetime, so the
/// machine's own connections don't take it as their source.
pub(super) async fn add_at_once(
    netlink: &Handle,
    interface: u32,
    address: Ipv6Addr,
    prefix_len: u8,
    seconds: u32,
) -> Result<(), rtnetlink::Error> {
    let mut request = netlink.address().add(interface, address.into(), prefix_len).replace();
    let mut lifetimes = CacheInfo::default();
    lifetimes.ifa_valid = seconds;
    let attributes = [AddressAttribute::Flags(AddressFlags::Nodad), AddressAttribute::CacheInfo(lifetimes)];
    request.message_mut().attributes.extend(attributes);
    request.execute().await
}
