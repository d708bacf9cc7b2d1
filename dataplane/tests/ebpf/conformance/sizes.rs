//! MTUs, fragments and offloads.

use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};
use tango_wire::Signing;

use crate::fixtures::network::Network;
use crate::fixtures::packets;
use crate::fixtures::setups::{FAMILIES, Family, MODES, path};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::{deliver, eventually, pattern, receive};

/// Narrows the link into y, and tells both edges of it on one path.
fn narrow(network: &mut Network, mtu: u16) {
    network.router.ip(&format!("link set to2 mtu {mtu}"));
    network.y.gateway.ip(&format!("link set wan mtu {mtu}"));
    for site in [&mut network.x, &mut network.y] {
        site.change(|peer| peer.paths.get_mut(&path(1)).unwrap().mtu = mtu);
    }
}

fn learned_mtu(network: &Network, inner: Family) -> Option<usize> {
    let route = network.x.host.run(&format!("ip route get {}", inner.inner(2, 10)));
    route.split_whitespace().skip_while(|&word| word != "mtu").nth(1).map(|mtu| mtu.parse().unwrap())
}

#[test]
fn every_size_near_the_limit_arrives_or_draws_the_right_error() {
    for outer in FAMILIES {
        let mut network = Network::new(Signing::Packet, outer);
        for path_mtu in [1500, 1400] {
            narrow(&mut network, path_mtu);
            let limit = usize::from(path_mtu) - outer.headers() - 28;
            for inner in FAMILIES {
                let (x, y) = network.udp(inner);
                let most = limit - inner.headers();
                (most - 20..=most).for_each(|length| deliver(&x, &y, length));
                assert_ne!(learned_mtu(&network, inner), Some(limit));
                x.send(&pattern(most + 1)).unwrap();
                eventually("the ICMP error", || x.take_error().unwrap().is_some());
                assert_eq!(learned_mtu(&network, inner), Some(limit));
                // Now the host fragments.
                [most + 1, 9000].into_iter().for_each(|length| deliver(&x, &y, length));
            }
        }
        network.assert_lossless();
    }
}

#[test]
fn ipv4_that_may_be_fragmented_is() {
    let network = Network::new(Signing::Packet, Family::V6);
    network.x.host.set("ipv4/ip_no_pmtu_disc", "1");
    let (x, y) = network.udp(Family::V4);
    deliver(&x, &y, 1472);
}

#[test]
fn jumbo_frames_cross() {
    let mut network = Network::new(Signing::Packet, Family::V6);
    network.router.ip("link set to1 mtu 9000\nlink set to2 mtu 9000");
    for site in [&mut network.x, &mut network.y] {
        site.gateway.ip("link set wan mtu 9000\nlink set lan mtu 9000");
        site.host.ip("link set eth mtu 9000");
        site.change(|peer| peer.paths.values_mut().for_each(|path| path.mtu = 9000));
    }
    let (x, y) = network.udp(Family::V4);
    deliver(&x, &y, 9000 - 76 - 28);
    assert_eq!(network.x.count("sent_data"), 1);
    network.transfer(Family::V6, 500_000);
}

#[test]
fn bulk_tcp_finishes_with_icmp_filtered() {
    let mut network = Network::new(Signing::Packet, Family::V6);
    narrow(&mut network, 1400);
    for host in [&network.x.host, &network.y.host] {
        host.run(
            "nft 'add table inet t; add chain inet t c { type filter hook input priority 0; };
                  add rule inet t c meta l4proto icmp drop; add rule inet t c icmpv6 type packet-too-big drop'",
        );
    }
    FAMILIES.into_iter().for_each(|inner| network.transfer(inner, 2_000_000));
}

#[test]
fn inner_fragments_arrive_in_any_order() {
    let network = Network::new(Signing::Packet, Family::V4);
    let (tap, gateway) = (Tap::new(&network.x.host, "eth"), Tap::new(&network.x.gateway, "lan").address);
    for inner in FAMILIES {
        let (x, y) = network.udp(inner);
        deliver(&x, &y, 0);
        let whole = packets::udp(x.local_addr().unwrap(), y.local_addr().unwrap(), 0, &pattern(3000));
        let fragments = packets::fragments(&whole, 1200);
        for order in [[2, 1, 0], [1, 2, 0], [0, 2, 1]] {
            order.into_iter().for_each(|at| tap.inject(gateway, &fragments[at]));
            assert_eq!(receive(&y), pattern(3000));
        }
    }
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
