//! How packets find their first hop.

use tango_dataplane::{Event, Route};
use tango_wire::{Header, Kind};

use super::network::Network;
use super::{settle, volume};
use crate::fixtures::setups::{FAMILIES, Family, PEER, cursor, path};
use crate::fixtures::traffic::{deliver, eventually};

#[test]
fn a_next_hop_needs_no_route_and_may_be_link_local_or_ipv6_for_ipv4() {
    let mut network = Network::over(Family::V4);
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
        let mut network = Network::over(outer);
        network.x.change(|peer| peer.prefixes.push(outer.outer(2, 0).into()));
        let (x, y) = network.udp(Family::V4);
        deliver(&x, &y, 10);
    }
}

#[test]
fn a_dead_neighbour_holds_up_no_other_path() {
    let mut network = Network::over(Family::V4);
    network.x.change(|peer| {
        peer.paths.get_mut(&path(0)).unwrap().route.next_hop = Some([198, 19, 201, 99].into())
    });
    let burst = volume(100, 4);
    for round in 1..=volume(20, 3) {
        (0..burst).for_each(|_| network.x.dataplane.probe(PEER).unwrap());
        eventually("the probes", || network.y.count("received_probe") == 2 * burst * round);
    }
}

#[test]
fn a_neighbour_that_silently_changes_its_address_is_found_again() {
    for outer in FAMILIES {
        let mut network = Network::over(outer);
        for (timer, value) in [
            ("base_reachable_time_ms", volume("50", "2000")),
            ("delay_first_probe_time", "0"),
            ("retrans_time_ms", volume("20", "500")),
        ] {
            network.x.gateway.set(&format!("{}/neigh/wan/{timer}", outer.pick("ipv4", "ipv6")), value);
        }
        // An entry that is there already keeps the timer that it was given.
        network.x.gateway.ip("neighbour flush dev wan");
        for address in ["02:00:00:00:00:01", "02:00:00:00:00:02"] {
            network.router.ip(&format!("link set to1 address {address}"));
            eventually("a whole burst of probes", || {
                let before = network.y.count("received_probe");
                let burst = volume(10, 3);
                (0..burst).for_each(|_| network.x.dataplane.probe(PEER).unwrap());
                settle();
                network.y.count("received_probe") >= before + 3 * burst
            });
        }
    }
}
