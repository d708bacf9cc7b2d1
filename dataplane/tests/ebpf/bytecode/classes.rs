//! Classification.

use std::net::SocketAddr;

use ipnet::IpNet;
use rand::RngExt;
use rand::seq::IndexedRandom;
use tango_dataplane::ebpf::trial::Program::Send;
use tango_dataplane::ebpf::{MOST_PEERS, MOST_RULES};
use tango_dataplane::{Dataplane, Rule};
use tango_wire::{ClassId, PeerId, Signing};

use super::seeded;
use crate::fixtures::packets;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{self, FAMILIES, Family, PEER, class, port_rule};

fn random_rule(random: &mut impl RngExt) -> Rule {
    let mut prefix = |edge| {
        let family = *FAMILIES.choose(random).unwrap();
        let length = family.pick(32, 128) - random.random_range(0..5);
        random
            .random_bool(0.7)
            .then(|| IpNet::new(family.inner(edge, random.random_range(0..10)), length).unwrap())
    };
    let (source, destination) = (prefix(1), prefix(2));
    let mut ports = || {
        let first = random.random_range(0..40);
        random.random_bool(0.7).then(|| first..=(first + random.random_range(0..8u16)).saturating_sub(1))
    };
    let (source_ports, destination_ports) = (ports(), ports());
    Rule {
        class: class(random.random_range(0..32)),
        source,
        destination,
        protocol: [None, Some(1), Some(6), Some(17)][random.random_range(0..4)],
        source_ports,
        destination_ports,
        dscp: random.random_bool(0.8).then(|| random.random_range(0..4) * 21),
    }
}

fn naive(rules: &[Rule], (source, destination): (SocketAddr, SocketAddr), protocol: u8, dscp: u8) -> ClassId {
    let within = |ports: &Option<_>, end: SocketAddr| {
        ports
            .as_ref()
            .is_none_or(|ports: &std::ops::RangeInclusive<_>| protocol != 1 && ports.contains(&end.port()))
    };
    let matches = |rule: &&Rule| {
        rule.source.is_none_or(|net| net.contains(&source.ip()))
            && rule.destination.is_none_or(|net| net.contains(&destination.ip()))
            && rule.protocol.is_none_or(|wanted| wanted == protocol)
            && rule.dscp.is_none_or(|wanted| wanted == dscp)
            && within(&rule.source_ports, source)
            && within(&rule.destination_ports, destination)
    };
    rules.iter().find(matches).map_or(ClassId::DEFAULT, |rule| rule.class)
}

#[test]
fn the_first_matching_rule_wins_and_new_rules_reach_old_flows() {
    let mut random = seeded();
    let mut rig = Rig::new(Signing::Book, Family::V4);
    let mut flow = || {
        let family = *FAMILIES.choose(&mut random).unwrap();
        let mut end = |edge| {
            SocketAddr::new(family.inner(edge, random.random_range(0..10)), random.random_range(0..40))
        };
        ((end(1), end(2)), [1, 6, 17][random.random_range(0..3)], random.random_range(0..4) * 21)
    };
    let flows: Vec<_> = (0..400).map(|_| flow()).collect();
    for count in [1, 31, 32, 33, 200, 0, 1000] {
        rig.change(|peer| peer.rules = (0..count).map(|_| random_rule(&mut random)).collect());
        for &((source, destination), protocol, dscp) in &flows {
            let (ip, mut packet) = (packets::ip(source.ip(), destination.ip(), dscp << 2 | 2), Vec::new());
            match protocol {
                1 => ip.icmpv4_echo_request(1, 1).write(&mut packet, b""),
                6 => ip.tcp(source.port(), destination.port(), 0, 0).write(&mut packet, b""),
                _ => ip.udp(source.port(), destination.port()).write(&mut packet, b""),
            }
            .unwrap();
            let wanted = naive(&rig.peer.rules, (source, destination), protocol, dscp);
            assert_eq!(rig.send(&packet).class, wanted, "{source} to {destination} among {count} rules");
        }
    }
}

#[test]
fn ports_are_found_behind_extension_headers_and_no_fragment_has_any() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let udp = Rule { protocol: Some(17), destination_ports: None, ..port_rule(2, 0) };
    rig.change(|peer| peer.rules = vec![port_rule(1, 2000), udp]);
    for family in FAMILIES {
        let whole = packets::between(family, 1, 2, 0, &[0; 100]);
        assert_eq!(rig.send(&whole).class, class(1));
        for fragment in packets::fragments(&whole, 40) {
            assert_eq!(rig.send(&fragment).class, class(2));
        }
    }
    let mut packet = packets::between(Family::V6, 1, 2, 0, b"");
    packet.splice(40..40, [60, 0, 1, 4, 0, 0, 0, 0, 17, 1, 1, 12].into_iter().chain([0; 12]));
    (packet[5], packet[6]) = (32, 0);
    assert_eq!(rig.send(&packet).class, class(1));
}

#[test]
fn the_longest_prefix_picks_the_peer_and_only_our_sources_are_signed() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let mut hub = setups::peer(1, 3, Signing::Packet, Family::V4, 1);
    hub.prefixes = vec!["0.0.0.0/0".parse().unwrap(), "::/0".parse().unwrap()];
    rig.dataplane.set_peer(PeerId(8), &hub).unwrap();
    let remote = |edge| setups::session(1, edge, 0, Signing::Packet).1.remote;
    for family in FAMILIES {
        assert_eq!(rig.send(&packets::between(family, 1, 2, 0, b"")).session, remote(2));
        assert_eq!(rig.send(&packets::between(family, 1, 9, 0, b"")).session, remote(3));
        assert_eq!(rig.outcome(Send, &packets::between(family, 9, 2, 0, b"")), "drop_foreign_source");
        assert!(rig.gateway.run(&format!("ip route get {}", family.inner(1, 10))).contains("dev lan"));
    }
    rig.dataplane.remove_peer(PEER).unwrap();
    assert_eq!(rig.send(&packets::between(Family::V4, 1, 2, 0, b"")).session, remote(3));
}

#[test]
fn the_limits_can_be_reached_and_passing_them_is_an_error_that_changes_nothing() {
    let mut rig = Rig::new(Signing::Book, Family::V4);
    rig.change(|peer| {
        peer.rules = (0..MOST_RULES as u16).rev().map(|port| port_rule(5, 2000 + port)).collect()
    });
    let mut wrong = rig.peer.clone();
    wrong.rules.push(port_rule(1, 1));
    assert!(rig.dataplane.set_peer(PEER, &wrong).unwrap_err().0.contains("4097 class rules"));
    let twin = rig.peer.clone();
    assert!(rig.dataplane.set_peer(PeerId(8), &twin).unwrap_err().0.contains("another peer"));

    let mut other = setups::peer(1, 3, Signing::Book, Family::V4, 1);
    (other.sessions, other.sending) = Default::default();
    for id in 1..MOST_PEERS as u32 {
        rig.dataplane.set_peer(PeerId(100 + id), &other).unwrap();
    }
    assert!(rig.dataplane.set_peer(PeerId(99), &other).unwrap_err().0.contains("256 peers"));
    for index in 0..300 {
        rig.change(|peer| peer.update_floor = Some(setups::cursor(1, index)));
    }
    assert_eq!(rig.send(&packets::between(Family::V6, 1, 2, 0, b"")).class, class(5));
}
