//! What comes of packets going through the host's kernel, shown with real traffic.

use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};
use tango_wire::Signing;

use crate::conformance::network::Network;
use crate::fixtures::packets;
use crate::fixtures::setups::{FAMILIES, Family, MODES, PEER, path};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::{deliver, eventually, pattern, receive};

#[test]
fn the_hosts_firewall_sees_inner_packets() {
    let network = Network::new(Signing::Packet, Family::V4);
    let ((blocked, target), (x, y)) = (network.udp(Family::V4), network.udp(Family::V4));
    let port = target.local_addr().unwrap().port();
    network.y.gateway.run(&format!(
        "nft 'add table inet t; add chain inet t c {{ type filter hook forward priority 0; }};
              add rule inet t c udp dport {port} counter drop'"
    ));
    blocked.send(b"no").unwrap();
    deliver(&x, &y, 10);
    eventually("the firewall's count", || network.y.gateway.run("nft list ruleset").contains("packets 1 "));
}

#[test]
fn bulk_tcp_finishes_with_icmp_filtered() {
    let mut network = Network::new(Signing::Packet, Family::V6);
    network.narrow(1400);
    for host in [&network.x.host, &network.y.host] {
        host.run(
            "nft 'add table inet t; add chain inet t c { type filter hook input priority 0; };
                  add rule inet t c meta l4proto icmp drop; add rule inet t c icmpv6 type packet-too-big drop'",
        );
    }
    FAMILIES.into_iter().for_each(|inner| network.transfer(inner, 2_000_000));
}

/// Asserts that one send of many datagrams arrives as that many.
fn deliver_segments(from: &UdpSocket, to: &UdpSocket) {
    setsockopt(from, sockopt::UdpGsoSegment, &1000).unwrap();
    from.send(&pattern(1000).repeat(20)).unwrap();
    (0..20).for_each(|_| assert_eq!(receive(to), pattern(1000)));
}

#[test]
fn under_every_offload_setting_each_wire_packet_is_whole_checksummed_and_numbered_once() {
    for (signing, outer) in MODES.into_iter().zip(FAMILIES) {
        let mut network = Network::new(signing, outer);
        for settings in [
            "tx on rx on sg on tso on gso on gro off",
            "gro on rx-udp-gro-forwarding on",
            "tso off gso off",
            // List GRO keeps checksums as they came, so they must come finished, as they do off a real wire.
            "tx off rx-gro-list on",
            "rx-gro-list off gro off tx off rx off sg off",
        ] {
            for site in [&network.x, &network.y] {
                site.host.run(&format!("ethtool -K eth {settings}"));
                site.gateway.run(&format!("ethtool -K lan {settings}; ethtool -K wan {settings}"));
            }
            network.router.run(&format!("ethtool -K to1 {settings}; ethtool -K to2 {settings}"));
            let tap = Tap::new(&network.router, "to1");
            for inner in FAMILIES {
                network.transfer(inner, 300_000);
                let (x, y) = network.udp(inner);
                deliver_segments(&x, &y);
            }
            let wire = tap.packets();
            let numbers: std::collections::BTreeSet<_> =
                wire.iter().map(|p| packets::unwrap(p).0.cursor).collect();
            assert!(numbers.len() == wire.len() && wire.len() > 400, "{settings}");
            for packet in &wire {
                assert!(
                    packet.len() <= 1500 && packets::has_valid_checksums(packets::unwrap(packet).1),
                    "{settings}"
                );
            }
        }
        assert_eq!((network.x.drops(), network.y.drops()), Default::default());
    }
}

#[test]
fn a_second_uplink_is_reached_by_next_hop_or_by_a_source_rule() {
    for outer in FAMILIES {
        let mut network = Network::new(Signing::Packet, outer);
        let (via, source) = (outer.pick("192.0.2.1", "2001:db8:e::1"), outer.outer(1, 5));
        network.x.gateway.ip(&format!(
            "link add wan2 up type veth peer name second netns {}
             address add 192.0.2.2/24 dev wan2
             address add 2001:db8:e::2/64 dev wan2 nodad
             route add default via {via} table 9",
            network.router.path()
        ));
        network.x.gateway.run(&format!("ip {} rule add from {source} table 9", outer.pick("-4", "-6")));
        network.router.run("echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter");
        network.router.ip("link set second up
             address add 192.0.2.1/24 dev second
             address add 2001:db8:e::1/64 dev second nodad");
        // The probes go once, and a link drops them until the kernel has noticed its carrier.
        for (namespace, link) in [(&network.x.gateway, "wan2"), (&network.router, "second")] {
            let addresses = || namespace.run(&format!("ip -6 address show dev {link}"));
            eventually("carrier", || addresses().contains("fe80"));
        }
        network.x.change(|peer| {
            peer.paths.get_mut(&path(1)).unwrap().route.next_hop = Some(via.parse().unwrap());
            peer.paths.get_mut(&path(2)).unwrap().route.source.set_ip(source);
        });
        let taps = ["to1", "second"].map(|link| Tap::new(&network.router, link));
        network.x.dataplane.probe(PEER).unwrap();
        eventually("the probes", || network.y.count("received_probe") == 3);
        assert_eq!(taps.map(|tap| tap.packets().len()), [1, 2]);
    }
}
