use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use tango_dataplane::Event;
use tango_wire::{Header, Kind, Signing, update};

use crate::fixtures::network::Network;
use crate::fixtures::packets;
use crate::fixtures::setups::{self, FAMILIES, Family, MODES, PEER, assignment, class, cursor, grant, path};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::{self, deliver, eventually};

#[test]
fn every_family_goes_inside_every_other_in_both_modes() {
    for (signing, outer) in MODES.into_iter().flat_map(|signing| FAMILIES.map(|outer| (signing, outer))) {
        let mut network = Network::new(signing, outer);
        for inner in FAMILIES {
            // The very first packet waits for neighbours to resolve, and is not lost.
            let (x, y) = network.udp(inner);
            deliver(&x, &y, 0);
            deliver(&y, &x, 1000);
            network.transfer(inner, 500_000);
        }
        assert_eq!((network.x.drops(), network.y.drops()), Default::default());
    }
}

#[test]
fn probes_measure_every_path_even_an_unusable_one() {
    for (signing, outer) in MODES.into_iter().zip(FAMILIES) {
        let mut network = Network::new(signing, outer);
        network.x.change(|peer| peer.paths.get_mut(&path(1)).unwrap().usable = false);
        for _ in 0..5 {
            network.x.dataplane.probe(PEER).unwrap();
        }
        eventually("the probes", || network.y.count("received_probe") == 15);
        let (sent, heard) =
            (network.x.dataplane.outbound(PEER).unwrap(), network.y.dataplane.inbound(PEER).unwrap());
        for id in (0..3).map(path) {
            assert_eq!((sent[&id].last, sent[&id].data_packets), (Some(cursor(1, 4)), 0));
            assert_eq!((heard[&id].packets, heard[&id].expected, heard[&id].data_packets), (5, 5, 0));
            assert_eq!(heard[&id].last_probe_timestamp, Some(heard[&id].last_timestamp));
        }
    }
}

#[test]
fn a_route_update_moves_traffic_before_the_daemon_acts() {
    let mut network = Network::new(Signing::Packet, Family::V6);
    let session = network.y.peer.sessions.values().next().unwrap();
    let message = update::seal(&session.keys.send, session.remote, class(0), assignment(2, 5)).encode();
    network.y.dataplane.send(&Family::V4.route(2, 1, 1), &message).unwrap();
    assert_eq!(
        network.x.next_event(),
        Event::RouteUpdate { peer: PEER, class: class(0), assignment: assignment(2, 5) }
    );

    let (x, y) = network.udp(Family::V4);
    deliver(&x, &y, 100);
    let sent = network.x.dataplane.outbound(PEER).unwrap()[&path(2)];
    assert_eq!((sent.data_packets, sent.data_bytes), (1, 128));
    assert_eq!(network.y.dataplane.inbound(PEER).unwrap().into_keys().collect::<Vec<_>>(), [path(2)]);
}

#[test]
fn messages_cross_shut_gates_up_to_the_size_of_the_link() {
    let mut network = Network::new(Signing::Packet, Family::V4);
    for site in [&mut network.x, &mut network.y] {
        site.dataplane.gate().open(Default::default(), Default::default()).unwrap();
        site.dataplane.remove_peer(PEER).unwrap();
    }
    for (outer, kind) in FAMILIES.into_iter().zip([Kind::HandshakeInit, Kind::Control]) {
        let route = outer.route(1, 2, 2);
        let header = Header::new(kind, 0.into(), cursor(1, 1)).encode();
        let mut message = [&header[..], &traffic::pattern(1500 - outer.headers() - header.len())].concat();
        network.x.dataplane.send(&route, &message).unwrap();
        assert_eq!(network.y.next_event(), Event::Message(message.clone()));
        message.push(0);
        assert!(network.x.dataplane.send(&route, &message).unwrap_err().0.contains("too big"));
    }
}

#[test]
fn new_tenures_sessions_and_paths_under_traffic_from_several_cores_lose_and_reuse_nothing() {
    for signing in MODES {
        let mut network = Network::new(signing, Family::V4);
        let tap = Tap::new(&network.router, "to1");
        let flows = [Family::V4, Family::V6, Family::V4].map(|inner| network.udp(inner));
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            for (x, y) in &flows {
                scope.spawn(|| (0..5000).take_while(|_| !done.load(Relaxed)).for_each(|_| deliver(x, y, 64)));
            }
            for round in 1..=20 {
                let (theirs, ours) =
                    (setups::session(2, 1, round, signing), setups::session(1, 2, round, signing));
                network.y.change(|peer| {
                    if peer.sessions.len() == 4 {
                        peer.sessions.remove(&setups::session(2, 1, round - 4, signing).0);
                    }
                    peer.sessions.extend([theirs.clone()]);
                    peer.sending = Some(theirs.0);
                });
                network.x.change(|peer| {
                    peer.sending = Some(ours.0);
                    peer.sessions = [ours].into();
                    peer.assignments.insert(class(0), assignment(round % 3, round.into()));
                });
                network.x.dataplane.set_grant(grant(u32::from(round) + 1)).unwrap();
                let (x, y) = network.udp(Family::V4);
                (0..20).for_each(|_| deliver(&x, &y, 64));
            }
            done.store(true, Relaxed);
        });
        network.assert_lossless();
        let headers: Vec<_> = tap.packets().iter().map(|packet| packets::unwrap(packet).0).collect();
        let numbers: BTreeSet<_> = headers.iter().map(|header| (header.path, header.cursor)).collect();
        assert_eq!((numbers.len(), headers.len() as u64), (headers.len(), network.x.count("sent_data")));
    }
}

#[test]
fn the_gateways_own_traffic_uses_the_tunnel() {
    let network = Network::new(Signing::Packet, Family::V4);
    for inner in FAMILIES {
        let server = SocketAddr::new(inner.inner(2, 2), 0);
        let [client, _] = traffic::connect(&network.x.gateway, &network.y.gateway, server);
        assert_eq!(client.local_addr().unwrap().ip(), inner.inner(1, 2), "the floating address would move");
        traffic::transfer(&network.x.gateway, &network.y.gateway, server, 500_000);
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
fn traceroute_shows_both_gateways_and_hides_the_path() {
    let network = Network::new(Signing::Packet, Family::V6);
    for inner in FAMILIES {
        let output =
            network.x.host.run(&format!("traceroute -n -q 1 -N 1 -m 3 -w 20 {}", inner.inner(2, 10)));
        let hops: Vec<_> =
            output.lines().skip(1).map(|line| line.split_whitespace().nth(1).unwrap()).collect();
        let is = |hop: usize, edge, hosts: &[u8]| {
            hosts.iter().any(|&n| hops[hop] == inner.inner(edge, n).to_string())
        };
        assert!(is(0, 1, &[1, 2]) && is(1, 2, &[2]) && is(2, 2, &[10]), "{output}");
    }
}
