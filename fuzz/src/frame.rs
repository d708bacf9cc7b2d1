//! The eBPF programs of passive steering and of tenants, which take Ethernet frames. This needs root.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::Duration;

use etherparse::{ArpOperation, Icmpv6Type, NetSlice, SlicedPacket, TransportSlice};
use ipnet::IpNet;
use tango_passive::kernel::{Memory, Selector, Trial};
use tango_tenancy::fuzzing::Rig;

use crate::kernel::{addresses, fitted};

const ETHERNET_LEN: usize = 14;
const ALLOTTED: [&str; 2] = ["198.18.1.0/24", "2001:db8:1::/48"];
const NEXT_HOPS: [&str; 2] = ["169.254.0.1", "fe80::1"];

thread_local! {
    static SELECTOR: RefCell<Selector> = RefCell::new(
        Selector::watching_everything(Memory { delay: 1 << 16, loss: 1 << 16 }).expect("loading eBPF needs root"),
    );
    static TENANTS: RefCell<Rig> = RefCell::new(
        Rig::new(&allotted(), &NEXT_HOPS.map(|hop| hop.parse::<IpAddr>().expect("it is an address")))
            .expect("loading eBPF needs root"),
    );
}

fn allotted() -> [IpNet; 2] {
    ALLOTTED.map(|prefix| prefix.parse().expect("it is a prefix"))
}

pub(crate) fn frame(bytes: &[u8]) {
    let frame = fitted(bytes, ETHERNET_LEN);
    monitors(&frame);
    tenants(&frame);
}

fn monitors(frame: &[u8]) {
    SELECTOR.with_borrow_mut(|selector| {
        for gso_size in [0, 7] {
            let trial = Trial { frame, time: Duration::from_secs(1), gso_size };
            assert_eq!(selector.try_frame(trial).expect("the program runs"), 0, "it took an exit unasked");
            let reading = selector.read_sum();
            assert!(reading.resent <= reading.segments, "more was resent than sent");
            assert!(gso_size > 0 || reading.segments <= 1, "one segment counted as several");
        }
    });
}

fn tenants(frame: &[u8]) {
    let outcome = TENANTS.with_borrow_mut(|rig| rig.try_frame(frame)).expect("the programs run");
    if outcome.sent {
        let version = if frame[12..ETHERNET_LEN] == [0x08, 0x00] { 4 } else { 6 };
        let (source, _) = addresses(version, &frame[ETHERNET_LEN..]).expect("it is long enough");
        assert!(allotted().iter().any(|prefix| prefix.contains(&source)), "a false source got out");
    }
    if let Some(answer) = outcome.answer {
        assert_eq!(answer[..6], frame[6..12], "the answer went to another station");
        assert!(is_reply(&answer), "what was sent back is no ARP reply or neighbour advertisement");
    }
}

fn is_reply(frame: &[u8]) -> bool {
    match SlicedPacket::from_ethernet(frame) {
        Ok(SlicedPacket { net: Some(NetSlice::Arp(arp)), .. }) => arp.operation() == ArpOperation::REPLY,
        Ok(SlicedPacket {
            net: Some(NetSlice::Ipv6(ip)),
            transport: Some(TransportSlice::Icmpv6(icmp)),
            ..
        }) => {
            matches!(icmp.icmp_type(), Icmpv6Type::NeighborAdvertisement(_))
                && icmp.is_checksum_valid(ip.header().source(), ip.header().destination())
        }
        _ => false,
    }
}
