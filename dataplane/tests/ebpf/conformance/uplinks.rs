//! How packets find their first hop.

use tango_dataplane::{Event, Route};
use tango_wire::{Header, Kind, Signing};

use crate::fixtures::network::Network;
use crate::fixtures::setups::{FAMILIES, Family, PEER, cursor, path};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::{deliver, eventually};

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

#[test]
fn a_next_hop_needs_no_route_and_may_be_link_local_or_ipv6_for_ipv4() {
    let mut network = Network::new(Signing::Packet, Family::V4);
    network.x.gateway.run("ip route del default; ip -6 route del default");
    network.router.ip("address add fe80::1/64 dev to1 nodad");
    let message = Header::new(Kind::HandshakeInit, 0.into(), cursor(1, 0)).encode();
    for outer in FAMILIES {
        let route = outer.route(1, 2, 0);
        assert!(network.x.dataplane.send(&route, &message).unwrap_err().0.contains("no route"));
        for next_hop in ["198.19.201.1", "2001:db8:f1::1", "fe80::1"] {
            let route = Route { next_hop: Some(next_hop.parse().unwrap()), ..route };
            let sent = network.x.dataplane.send(&route, &message);
            if outer == Family::V6 && !next_hop.contains(':') {
                assert!(sent.unwrap_err().0.contains("needs an IPv6 next hop"));
            } else {
                sent.unwrap();
                assert_eq!(network.y.next_event(), Event::Message(message.into()));
            }
        }
    }
}

#[test]
fn an_endpoint_may_lie_within_its_peers_prefixes() {
    for outer in FAMILIES {
        let mut network = Network::new(Signing::Packet, outer);
        network.x.change(|peer| peer.prefixes.push(outer.outer(2, 0).into()));
        let (x, y) = network.udp(Family::V4);
        deliver(&x, &y, 10);
    }
}

#[test]
fn a_dead_neighbour_holds_up_no_other_path() {
    let mut network = Network::new(Signing::Packet, Family::V4);
    network.x.change(|peer| {
        peer.paths.get_mut(&path(0)).unwrap().route.next_hop = Some([198, 19, 201, 99].into())
    });
    for round in 1..=20 {
        (0..100).for_each(|_| network.x.dataplane.probe(PEER).unwrap());
        eventually("the probes", || network.y.count("received_probe") == 200 * round);
    }
}

#[test]
fn a_neighbour_that_silently_changes_its_address_is_found_again() {
    for outer in FAMILIES {
        let mut network = Network::new(Signing::Packet, outer);
        for (timer, value) in
            [("base_reachable_time_ms", "50"), ("delay_first_probe_time", "0"), ("retrans_time_ms", "20")]
        {
            network.x.gateway.set(&format!("{}/neigh/wan/{timer}", outer.pick("ipv4", "ipv6")), value);
        }
        for address in ["02:00:00:00:00:01", "02:00:00:00:00:02"] {
            network.router.ip(&format!("link set to1 address {address}"));
            eventually("a whole burst of probes", || {
                let before = network.y.count("received_probe");
                (0..10).for_each(|_| network.x.dataplane.probe(PEER).unwrap());
                network.y.count("received_probe") >= before + 30
            });
        }
    }
}
