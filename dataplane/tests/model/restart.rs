//! The switch restarts under a running driver.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::Duration;

use crate::conformance::network::Network;
use crate::conformance::{assert_reads, settle};
use crate::fixtures::packets;
use crate::fixtures::setups::{FAMILIES, Family, PEER, assignment, class, path};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::{deliver, eventually};

fn gets_through(from: &UdpSocket, to: &UdpSocket) -> bool {
    to.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    from.send(b"anyone?").is_ok() && to.recv(&mut [0; 16]).is_ok()
}

fn exchange(network: &Network) {
    for (x, y) in FAMILIES.map(|inner| network.udp(inner)) {
        for _ in 0..5 {
            deliver(&x, &y, 100);
            deliver(&y, &x, 100);
        }
    }
}

#[test]
fn traffic_comes_back_on_its_path_and_no_number_is_used_twice() {
    let mut network = Network::over(Family::V4);
    network.x.change(|peer| peer.assignments = [(class(0), assignment(2, 1))].into());
    let tap = Tap::new(&network.router, "to1");
    // The driver has had no time to read the last of these numbers.
    exchange(&network);
    network.equipment.restart();

    let (x, y) = network.udp(Family::V4);
    eventually("a packet to get out", || gets_through(&x, &y));
    eventually("a packet to get in", || gets_through(&y, &x));
    settle();
    exchange(&network);
    assert_reads(|| network.x.dataplane.fault(), None);

    let headers: Vec<_> = tap.packets().iter().map(|packet| packets::unwrap(packet).0).collect();
    let numbers: BTreeSet<_> = headers.iter().map(|header| header.cursor).collect();
    assert!(headers.len() > 20 && headers.iter().all(|header| header.path == path(2)), "{headers:?}");
    assert_eq!(numbers.len(), headers.len(), "{headers:?}");
    assert_eq!(network.y.drops().get("drop_replayed"), None);
    let last = || network.x.dataplane.outbound(PEER).unwrap()[&path(2)].last;
    assert_reads(last, numbers.last().copied());
}
