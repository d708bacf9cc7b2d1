//! Users' traffic, and the daemon's messages.

use std::net::SocketAddr;

use tango_dataplane::Event;
use tango_wire::{Header, Kind, Signing};

use super::network::Network;
use super::{settle, volume};
use crate::fixtures::setups::{FAMILIES, Family, PEER, cursor};
use crate::fixtures::traffic::{self, deliver};
use crate::subject::MODES;

#[test]
fn every_family_goes_inside_every_other_in_every_mode() {
    for (signing, outer) in MODES.iter().flat_map(|&signing| FAMILIES.map(|outer| (signing, outer))) {
        let mut network = Network::new(signing, outer);
        for inner in FAMILIES {
            // The very first packet waits for neighbours to resolve, and is not lost.
            let (x, y) = network.udp(inner);
            deliver(&x, &y, 0);
            deliver(&y, &x, 1000);
            network.transfer(inner, volume(500_000, 15_000));
        }
        network.assert_no_drops();
    }
}

#[test]
fn messages_cross_shut_gates_up_to_the_size_of_the_link() {
    let mut network = Network::over(Family::V4);
    for site in [&mut network.x, &mut network.y] {
        site.dataplane.gate().open(Default::default(), Default::default()).unwrap();
        site.dataplane.remove_peer(PEER).unwrap();
    }
    settle();
    for (outer, kind) in FAMILIES.into_iter().zip([Kind::HandshakeInit, Kind::Control]) {
        let route = outer.route(1, 2, 2);
        let header = Header::new(kind, 0.into(), cursor(1, 1)).encode();
        let mut message = [&header[..], &traffic::pattern(1500 - outer.headers() - header.len())].concat();
        network.x.dataplane.send(&route, &message).unwrap();
        assert_eq!(network.y.next_event(), Event::Message(message.clone()));
        network.y.dataplane.send(&outer.route(2, 1, 2), &message).unwrap();
        assert_eq!(network.x.next_event(), Event::Message(message.clone()));
        message.push(0);
        assert!(network.x.dataplane.send(&route, &message).unwrap_err().0.contains("too big"));
    }
}

#[test]
fn the_gateways_own_traffic_uses_the_tunnel() {
    let network = Network::over(Family::V4);
    for inner in FAMILIES {
        let server = SocketAddr::new(inner.inner(2, 2), 0);
        let [client, _] = traffic::connect(&network.x.gateway, &network.y.gateway, server);
        assert_eq!(client.local_addr().unwrap().ip(), inner.inner(1, 2), "the floating address would move");
        traffic::transfer(&network.x.gateway, &network.y.gateway, server, volume(500_000, 15_000));
    }
}

#[test]
fn every_reverse_path_filter_lets_traffic_through() {
    let network = Network::new(Signing::Book, Family::V4);
    for mode in ["0", "1", "2"] {
        for gateway in [&network.x.gateway, &network.y.gateway] {
            gateway.set("ipv4/conf/all/rp_filter", mode);
        }
        network.transfer(Family::V4, 10_000);
        traffic::transfer(&network.x.host, &network.y.gateway, (Family::V4.inner(2, 2), 0).into(), 10_000);
    }
}

#[test]
fn traceroute_shows_both_gateways_and_hides_the_path() {
    let network = Network::over(Family::V6);
    let ways = [(&network.x.host, 1, 2), (&network.y.host, 2, 1)];
    for (inner, (host, near, far)) in FAMILIES.into_iter().flat_map(|inner| ways.map(|way| (inner, way))) {
        let output = host.run(&format!("traceroute -n -q 1 -N 1 -m 3 -w 20 {}", inner.inner(far, 10)));
        let hops: Vec<_> =
            output.lines().skip(1).map(|line| line.split_whitespace().nth(1).unwrap()).collect();
        let is = |hop: usize, edge, hosts: &[u8]| {
            hosts.iter().any(|&n| hops[hop] == inner.inner(edge, n).to_string())
        };
        assert!(is(0, near, &[1, 2]) && is(1, far, &[2]) && is(2, far, &[10]), "{output}");
    }
}
