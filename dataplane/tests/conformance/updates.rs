//! Route updates.

use tango_dataplane::Event;
use tango_wire::{Header, update};

use super::assert_reads;
use super::network::Network;
use super::wiretap::Wiretap;
use crate::fixtures::packets;
use crate::fixtures::setups::{Family, PEER, assignment, class, cursor, path};
use crate::fixtures::traffic::deliver;

#[test]
fn a_route_update_moves_traffic_before_the_daemon_acts() {
    let mut network = Network::over(Family::V6);
    let session = network.y.peer.sessions.values().next().unwrap();
    let message = update::seal(&session.keys.send, session.remote, class(0), assignment(2, 5)).encode();
    network.y.dataplane.send(&Family::V4.route(2, 1, 1), &message).unwrap();
    assert_eq!(
        network.x.next_event(),
        Event::RouteUpdate { peer: PEER, class: class(0), assignment: assignment(2, 5) }
    );

    let (x, y) = network.udp(Family::V4);
    deliver(&x, &y, 100);
    let sent = || {
        let totals = network.x.dataplane.outbound(PEER).unwrap()[&path(2)];
        (totals.data_packets, totals.data_bytes)
    };
    assert_reads(sent, (1, 128));
    assert_eq!(network.y.dataplane.inbound(PEER).unwrap().into_keys().collect::<Vec<_>>(), [path(2)]);
}

fn seal(wire: &Wiretap, path: u8, index: u64) -> Header {
    let (id, session) = wire.session();
    update::seal(&session.keys.receive, id, class(0), assignment(path, index))
}

/// Asserts that the daemon hears of an honest update, and of none before it.
fn announce(wire: &mut Wiretap, path: u8, index: u64) {
    wire.arrive(0, &seal(wire, path, index).encode());
    let event = Event::RouteUpdate { peer: PEER, class: class(0), assignment: assignment(path, index) };
    assert_eq!(wire.network.x.next_event(), event);
}

fn ridden(wire: &Wiretap) -> u8 {
    wire.send(&packets::between(Family::V4, 1, 2, 0, b"hello")).path.get()
}

#[test]
fn a_changed_route_update_moves_nothing() {
    let mut wire = Wiretap::new(Network::over(Family::V4));
    let honest = seal(&wire, 1, 1);
    let flipped =
        |bit: u32| Header { tag: (u64::from_be_bytes(honest.tag) ^ 1 << bit).to_be_bytes(), ..honest };
    let renumbered = |index| Header { cursor: cursor(1, index), ..honest };
    for changed in [flipped(0), flipped(63), renumbered(2), renumbered(1 << 20)] {
        wire.arrive(0, &changed.encode());
    }
    wire.assert_drops(4, "drop_bad_update");
    assert_eq!(ridden(&wire), 0);
    announce(&mut wire, 1, 1);
    assert_eq!(ridden(&wire), 1);
}

#[test]
fn the_highest_index_wins_and_none_below_the_floor_counts() {
    let mut wire = Wiretap::new(Network::over(Family::V4));
    for (floor, index) in [(None, 4), (Some(cursor(1, 3)), 2)] {
        wire.network.x.change(|peer| peer.update_floor = floor);
        wire.arrive(0, &seal(&wire, 1, index).encode());
        wire.assert_drops(1, "drop_old_update");
        assert_eq!(ridden(&wire), 0);
    }
    // The daemon hears of a stale one too, to acknowledge it.
    for (path, index, wanted) in [(1, 3, 1), (2, 5, 2), (1, 4, 2), (1, 3, 2), (0, 8, 0), (2, 6, 0), (1, 9, 1)]
    {
        announce(&mut wire, path, index);
        assert_eq!(ridden(&wire), wanted, "after index {index}");
    }
    for (index, wanted) in [(8, 1), (10, 2)] {
        wire.network.x.change(|peer| peer.assignments = [(class(0), assignment(2, index))].into());
        assert_eq!(ridden(&wire), wanted, "with index {index} committed");
    }
    // An update far ahead of the last need only be verified, and take effect once the daemon has committed it.
    announce(&mut wire, 1, 1000);
    wire.network.x.change(|peer| peer.assignments = [(class(0), assignment(1, 1000))].into());
    assert_eq!(ridden(&wire), 1);
    announce(&mut wire, 0, 1001);
    assert_eq!(ridden(&wire), 0);
}
