//! The host half of the dataplane.

use std::time::Duration;

use etherparse::PacketBuilder;
use tango_wire::{Cursor, Header, Kind, PathId, PeerId, Secret, SessionKeys, Signing, Tenure};

use super::super::{CpuPort, mac_of};
use super::{Bench, eventually};
use crate::{Dataplane, EdgeSetup, Event, NoPath, PathSetup, PeerSetup, Route, SessionSetup};

const REMOTE: [&str; 2] = ["198.18.9.9", "2001:db8:9::9"];

/// Gives it an edge, and a peer whose prefixes hold [`REMOTE`].
pub(super) fn set_up(dataplane: &mut impl Dataplane) {
    let tenure = Tenure::new(1).unwrap();
    let edge = EdgeSetup {
        prefixes: vec!["198.18.1.0/24".parse().unwrap(), "2001:db8:1::/64".parse().unwrap()],
        addresses: vec![[198, 19, 1, 1].into()],
        port: 7400,
        floating: Vec::new(),
        tenure,
        flowlet_gap: Duration::ZERO,
        flowlet_limit: Duration::ZERO,
    };
    let route = Route {
        source: ([198, 19, 1, 1], 7400).into(),
        destination: ([198, 19, 9, 1], 7400).into(),
        next_hop: None,
    };
    let keys = SessionKeys::derive(Secret::new([1; 32]), Secret::new([2; 32]));
    let session = SessionSetup {
        remote: 1.into(),
        signing: Signing::Book,
        slot: Default::default(),
        keys,
        anchor: None,
    };
    let peer = PeerSetup {
        prefixes: vec!["198.18.9.0/24".parse().unwrap(), "2001:db8:9::/64".parse().unwrap()],
        rules: Vec::new(),
        paths: [(PathId::new(0).unwrap(), PathSetup { route, mtu: 1500, usable: true })].into(),
        assignments: Default::default(),
        no_path: NoPath::Unreachable,
        sessions: [(2.into(), session)].into(),
        sending: Some(2.into()),
        tenure,
        inbound_paths: Default::default(),
        received_elsewhere: Default::default(),
        update_floor: None,
        detours: Default::default(),
    };
    dataplane.set_edge(&edge).unwrap();
    dataplane.set_peer(PeerId(1), &peer).unwrap();
}

#[test]
fn packets_for_peers_leave_by_the_cpu_port_whatever_is_done_to_it() {
    let bench = Bench::new();
    let (mut dataplane, _) = bench.open("cpu").unwrap();
    set_up(&mut dataplane);
    let gateway = &bench.gateway;
    let assert_in_order = || {
        for remote in REMOTE {
            eventually(remote, || gateway.run(&format!("ip route get {remote} || true")).contains("dev cpu"));
        }
        eventually("offloads to go off", || gateway.run("ethtool -k cpu").contains("tx-checksumming: off"));
        assert!(gateway.run("ip link show cpu").contains("NOARP"));
        assert!(gateway.run("tc filter show dev cpu ingress").contains("tango_receive"));
    };
    assert_in_order();
    for damage in ["ip link set cpu down", "ethtool -K cpu tx on"] {
        gateway.run(damage);
        assert_in_order();
    }
    gateway.ip("link del cpu");
    assert!(gateway.run("ip route get 198.18.9.9 2>&1 || true").contains("No route"), "nothing may leak");
    bench.plug_cpu();
    assert_in_order();

    drop(dataplane);
    let left = gateway.run("ip rule; ip -6 rule; ip route show table all; tc filter show dev cpu ingress");
    assert!(!left.contains("74:") && !left.contains("7400") && !left.contains("tango"), "{left}");
}

#[test]
fn what_comes_in_by_the_cpu_port_is_not_routed_back_to_it_and_may_be_a_message() {
    let bench = Bench::new();
    let (mut dataplane, mut events) = bench.open("cpu").unwrap();
    set_up(&mut dataplane);
    let way = bench.gateway.run("ip route get 2001:db8:9::9 from 2001:db8:9::8 iif cpu");
    assert!(way.contains("dev wan"), "{way}");

    let message = Header::new(Kind::HandshakeInit, 0.into(), Cursor(1)).encode();
    let mut frame = Vec::new();
    PacketBuilder::ethernet2([2; 6], bench.gateway.enter(|| mac_of("cpu")).unwrap())
        .ipv4([198, 19, 9, 1], [198, 19, 1, 1], 64)
        .udp(7400, 7400)
        .write(&mut frame, &message)
        .unwrap();
    let chip = bench.outside.enter(|| CpuPort::open("cpu")).unwrap();
    // A link drops frames until the kernel has noticed its carrier.
    eventually("the message", || chip.send(&frame).is_ok() && !events.is_empty());
    assert_eq!(events.try_recv().unwrap(), Event::Message(message.into()));
}

#[test]
fn the_cpu_port_needs_an_interface_of_its_own() {
    let bench = Bench::new();
    for (cpu, cause) in [("lan", "of its own"), ("wan2", "of its own"), ("nowhere", "no interface")] {
        assert!(bench.open(cpu).err().unwrap().0.contains(cause));
    }
}
