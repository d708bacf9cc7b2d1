//! Route updates, assignments and flowlets.

use std::time::Duration;

use tango_dataplane::{Dataplane, EdgeSetup, Event};
use tango_wire::update::{self, Assignment};
use tango_wire::{ClassId, Cursor, Header, Signing};

use crate::fixtures::packets;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{self, Family, PEER, assignment, class, cursor, path, port_rule};
use crate::fixtures::site::HOUR;

fn sealed(rig: &Rig, class: ClassId, assignment: Assignment) -> Header {
    let (id, session) = rig.session();
    update::seal(&session.keys.receive, id, class, assignment)
}

fn apply(rig: &mut Rig, header: Header) -> &'static str {
    rig.receive(&rig.wrap(&header.encode()))
}

fn update(rig: &mut Rig, path: u8, index: u64) -> &'static str {
    apply(rig, sealed(rig, class(0), assignment(path, index)))
}

fn commit(rig: &mut Rig, path: u8, index: u64) {
    rig.change(|peer| peer.assignments = [(class(0), assignment(path, index))].into());
}

fn path_of(rig: &mut Rig, port: u16) -> u8 {
    let end = |edge| (Family::V4.inner(edge, 10), port).into();
    rig.send(&packets::udp(end(1), end(2), 0, b"")).path.get()
}

#[test]
fn an_update_moves_each_class_to_each_path_and_tells_the_daemon() {
    let mut rig = Rig::new(Signing::Book, Family::V6);
    rig.change(|peer| peer.rules = (0..32).map(|number| port_rule(number, number.into())).collect());
    for number in 0..32 {
        let (class, assignment) = (class(number), assignment(31 - number, 1000 - u64::from(number)));
        let header = sealed(&rig, class, assignment);
        assert_eq!(apply(&mut rig, header), "received_update");
        assert_eq!(rig.next_event(), Event::RouteUpdate { peer: PEER, class, assignment });
    }
    for number in 0..32 {
        assert_eq!(path_of(&mut rig, number.into()), 31 - number);
    }
}

#[test]
fn the_higher_index_wins_whoever_brings_it() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    update(&mut rig, 2, 20);
    commit(&mut rig, 1, 10);
    assert_eq!(update(&mut rig, 3, 15), "received_update");
    assert_eq!(update(&mut rig, 2, 20), "received_update", "a repeat is acknowledged again");
    assert_eq!(path_of(&mut rig, 1), 2);
    commit(&mut rig, 4, 40);
    update(&mut rig, 3, 30);
    assert_eq!(path_of(&mut rig, 1), 4);
    update(&mut rig, 5, 50);
    assert_eq!(path_of(&mut rig, 1), 5);
}

#[test]
fn flipped_forged_and_old_updates_move_nothing() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let honest = sealed(&rig, class(0), assignment(2, 20));
    for bit in 0..64 {
        let tag = (u64::from_be_bytes(honest.tag) ^ 1 << bit).to_be_bytes();
        assert_eq!(apply(&mut rig, Header { tag, ..honest }), "drop_bad_update");
        assert_eq!(
            apply(&mut rig, Header { cursor: Cursor(honest.cursor.0 ^ 1 << bit), ..honest }),
            "drop_bad_update"
        );
    }
    let reflected = update::seal(&rig.session().1.keys.send, honest.session, class(0), assignment(2, 20));
    assert_eq!(apply(&mut rig, reflected), "drop_bad_update");
    for floor in [None, Some(cursor(1, 21))] {
        rig.change(|peer| peer.update_floor = floor);
        assert_eq!(apply(&mut rig, honest), "drop_old_update");
    }
    assert_eq!(path_of(&mut rig, 1), 0);
    assert_eq!(update(&mut rig, 3, 21), "received_update");
    assert_eq!(
        rig.next_event(),
        Event::RouteUpdate { peer: PEER, class: class(0), assignment: assignment(3, 21) }
    );
}

#[test]
fn a_class_whose_path_is_gone_rides_the_lowest_usable_one() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    commit(&mut rig, 5, 1);
    rig.change(|peer| [0, 5].iter().for_each(|&id| peer.paths.get_mut(&path(id)).unwrap().usable = false));
    assert_eq!(path_of(&mut rig, 1), 1);
    rig.change(|peer| peer.paths.retain(|id, _| id.get() > 29));
    assert_eq!(path_of(&mut rig, 1), 30);
}

#[test]
fn a_flow_moves_at_a_gap_at_the_limit_or_when_its_path_fails() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let moment = Duration::from_millis(1);
    let set = |rig: &mut Rig, flowlet_gap, flowlet_limit| {
        rig.dataplane.set_edge(&EdgeSetup { flowlet_gap, flowlet_limit, ..setups::edge(1) }).unwrap();
        std::thread::sleep(2 * moment);
    };
    set(&mut rig, HOUR, HOUR);
    assert_eq!(path_of(&mut rig, 1), 0);
    for (to, gap, limit) in [(1, moment, HOUR), (2, HOUR, moment)] {
        update(&mut rig, to, to.into());
        assert_eq!(path_of(&mut rig, 1), to - 1, "a busy flow stays");
        assert_eq!(path_of(&mut rig, 100 + u16::from(to)), to, "a new flow doesn't");
        set(&mut rig, gap, limit);
        assert_eq!(path_of(&mut rig, 1), to);
        set(&mut rig, HOUR, HOUR);
    }
    update(&mut rig, 3, 3);
    assert_eq!(path_of(&mut rig, 1), 2);
    rig.change(|peer| peer.paths.get_mut(&path(2)).unwrap().usable = false);
    assert_eq!(path_of(&mut rig, 1), 3);
}
