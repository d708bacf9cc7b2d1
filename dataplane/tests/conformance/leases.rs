//! Sequence numbers under grants and sessions.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use tango_dataplane::{Dataplane, Grant};
use tango_wire::Signing;

use super::network::Network;
use super::wiretap::Wiretap;
use super::{assert_reads, grant, session, volume};
use crate::fixtures::packets;
use crate::fixtures::setups::{Family, PEER, assignment, boottime, class, cursor, path, tenure};
use crate::fixtures::site::{HOUR, Site};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::deliver;
use crate::subject::{CLOCK_ERROR, MODES};

fn inner() -> Vec<u8> {
    packets::between(Family::V4, 1, 2, 0, b"hello")
}

#[test]
fn at_the_end_of_its_numbers_a_path_drops_until_the_next_grant() {
    let mut wire = Wiretap::new(Network::over(Family::V4));
    wire.network.x.dataplane.set_grant(Grant { sequence_numbers: 3, ..grant(2) }).unwrap();
    (0..3).for_each(|offset| assert_eq!(wire.send(&inner()).cursor, cursor(2, offset)));
    wire.network.x.dataplane.set_grant(grant(2)).unwrap();
    (0..2).for_each(|_| wire.offer(&inner()));
    wire.assert_drops(2, "drop_lease_end");

    assert!(wire.network.x.dataplane.set_grant(grant(1)).is_err());
    wire.network.x.dataplane.set_grant(grant(3)).unwrap();
    assert_eq!(wire.send(&inner()).cursor, cursor(3, 0));
    let used = || {
        let totals = wire.network.x.dataplane.outbound(PEER).unwrap()[&path(0)];
        (totals.last, totals.last_before, totals.data_packets)
    };
    assert_reads(used, (Some(cursor(3, 0)), Some(cursor(2, 2)), 4));
}

#[test]
fn at_the_end_of_its_time_a_lease_stops_data_and_probes() {
    let mut wire = Wiretap::new(Network::over(Family::V4));
    wire.network.x.dataplane.set_grant(Grant { until: boottime() + HOUR, ..grant(2) }).unwrap();
    assert_eq!(wire.send(&inner()).cursor, cursor(2, 0));

    let term = volume(Duration::from_millis(50), Duration::from_secs(3));
    wire.network.x.dataplane.set_grant(Grant { until: boottime() + term, ..grant(3) }).unwrap();
    thread::sleep(term + CLOCK_ERROR);
    wire.offer(&inner());
    wire.network.x.dataplane.probe(PEER).unwrap();
    wire.assert_drops(4, "drop_lease_end");

    wire.network.x.dataplane.set_grant(grant(4)).unwrap();
    assert_eq!(wire.send(&inner()).cursor, cursor(4, 0));
}

#[test]
fn signatures_run_on_from_page_to_page_of_the_books() {
    let mut network = Network::new(Signing::Book, Family::V4);
    let (x, y) = network.udp(Family::V4);
    for _ in 0..volume(2000, 300) {
        deliver(&x, &y, 10);
        deliver(&y, &x, 10);
    }
    network.assert_lossless();
}

/// Runs `work` while each flow, on a thread of its own, carries one datagram after another.
fn under_traffic(flows: &[(UdpSocket, UdpSocket)], work: impl FnOnce()) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for (from, to) in flows {
            scope.spawn(|| {
                for _ in (0..volume(5000, 1000)).take_while(|_| !done.load(Relaxed)) {
                    deliver(from, to, 64);
                    thread::sleep(volume(Duration::ZERO, Duration::from_millis(150)));
                }
            });
        }
        work();
        done.store(true, Relaxed);
    });
}

/// Gives the receiver a round's session beside its last few.
fn add_session(receiver: &mut Site<dyn Dataplane>, (ours, theirs): (u8, u8), round: u8, signing: Signing) {
    let (id, setup) = session(ours, theirs, round, signing);
    receiver.change(|peer| {
        if peer.sessions.len() == 4 {
            peer.sessions.remove(&session(ours, theirs, round - 4, signing).0);
        }
        peer.sessions.insert(id, setup);
        peer.sending = Some(id);
    });
}

/// Moves the sender to a round's session, path and tenure.
fn move_on(sender: &mut Site<dyn Dataplane>, (ours, theirs): (u8, u8), round: u8, signing: Signing) {
    let (id, setup) = session(ours, theirs, round, signing);
    sender.change(|peer| {
        peer.sending = Some(id);
        peer.sessions = [(id, setup)].into();
        peer.assignments.insert(class(0), assignment(round % 3, round.into()));
    });
    sender.dataplane.set_grant(grant(u32::from(round) + 1)).unwrap();
}

#[test]
fn new_tenures_sessions_and_paths_under_traffic_from_several_cores_lose_and_reuse_nothing() {
    for &signing in MODES {
        let mut network = Network::new(signing, Family::V4);
        let tap = Tap::new(&network.router, "to1");
        let flows = [Family::V4, Family::V6, Family::V4].map(|inner| network.udp(inner));
        under_traffic(&flows, || {
            for round in 1..=volume(20, 5) {
                add_session(&mut network.y, (2, 1), round, signing);
                move_on(&mut network.x, (1, 2), round, signing);
                let (x, y) = network.udp(Family::V4);
                (0..volume(20, 5)).for_each(|_| deliver(&x, &y, 64));
            }
        });
        network.assert_lossless();
        let headers: Vec<_> = tap.packets().iter().map(|packet| packets::unwrap(packet).0).collect();
        let numbers: BTreeSet<_> = headers.iter().map(|header| (header.path, header.cursor)).collect();
        assert_eq!((numbers.len(), headers.len() as u64), (headers.len(), network.x.count("sent_data")));
    }
}

#[test]
fn a_peers_new_tenures_sessions_and_paths_under_traffic_lose_nothing() {
    for &signing in MODES {
        let mut network = Network::new(signing, Family::V6);
        let flows = [Family::V4, Family::V6].map(|inner| network.udp(inner)).map(|(x, y)| (y, x));
        under_traffic(&flows, || {
            for round in 1..=volume(20, 5) {
                add_session(&mut network.x, (1, 2), round, signing);
                move_on(&mut network.y, (2, 1), round, signing);
                let (x, y) = network.udp(Family::V4);
                (0..volume(20, 5)).for_each(|_| deliver(&y, &x, 64));
                // A daemon learns of a tenure only after its first packets.
                network.x.change(|peer| peer.tenure = tenure(u32::from(round) + 1));
            }
        });
        network.assert_lossless();
    }
}
