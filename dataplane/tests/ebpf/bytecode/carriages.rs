//! Classes that are barred from paths, spread or duplicated.

use std::collections::BTreeMap;

use tango_dataplane::ebpf::trial::Program;
use tango_dataplane::waypoint::{Carriage, Fanout};
use tango_dataplane::{Dataplane, EdgeSetup};
use tango_wire::circuit::{split_twin, twin};
use tango_wire::{Header, Signing};

use crate::fixtures::packets;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{self, FAMILIES, Family, PEER, assignment, class, cursor, path};
use crate::fixtures::site::HOUR;
use crate::fixtures::traffic::eventually;

fn set(rig: &mut Rig, barred: impl IntoIterator<Item = u8>, fanout: Fanout) {
    let carriage = Carriage { barred: barred.into_iter().map(path).collect(), fanout };
    rig.change(|peer| peer.detours.carriages = [(class(0), carriage)].into());
}

fn datagram(size: usize) -> Vec<u8> {
    packets::between(Family::V4, 1, 2, 0, &vec![0; size])
}

#[test]
fn nothing_puts_a_class_on_a_barred_path() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    rig.dataplane.set_edge(&EdgeSetup { flowlet_gap: HOUR, flowlet_limit: HOUR, ..setups::edge(1) }).unwrap();
    assert_eq!(rig.send(&datagram(0)).path, path(0));
    rig.change(|peer| peer.assignments = [(class(0), assignment(5, 1))].into());
    set(&mut rig, [0, 1, 5], Fanout::Single);
    assert_eq!(rig.send(&datagram(0)).path, path(2), "neither its flowlet nor its assignment");

    set(&mut rig, 1..32, Fanout::Spread(vec![path(1), path(2)]));
    assert_eq!(rig.send(&datagram(0)).path, path(0), "nor spreading");
    rig.change(|peer| peer.paths.get_mut(&path(0)).unwrap().mtu = 600);
    assert_eq!(rig.outcome(Program::Send, &datagram(1000)), "drop_too_big", "nor its size");
    rig.change(|peer| peer.paths.get_mut(&path(0)).unwrap().usable = false);
    assert_eq!(rig.outcome(Program::Send, &datagram(0)), "drop_constrained", "nor the want of another");
}

#[test]
fn one_flow_is_spread_evenly_and_in_no_fixed_order() {
    let mut rig = Rig::new(Signing::Book, Family::V4);
    rig.change(|peer| peer.paths.get_mut(&path(9)).unwrap().usable = false);
    set(&mut rig, [], Fanout::Spread([3, 9, 17, 31].map(path).into()));
    let taken: Vec<_> = (0..3000).map(|_| rig.send(&datagram(0)).path.get()).collect();
    let mut steps = BTreeMap::<_, u32>::new();
    taken.windows(2).for_each(|pair| *steps.entry((pair[0], pair[1])).or_default() += 1);
    let expected: Vec<_> = [3, 17, 31].into_iter().flat_map(|a| [3, 17, 31].map(|b| (a, b))).collect();
    assert!(steps.keys().eq(&expected), "{steps:?}");
    // Each is expected 333 times, give or take 20.
    assert!(steps.values().all(|count| (180..490).contains(count)), "{steps:?}");
}

#[test]
fn a_duplicated_packet_takes_two_paths_under_one_number() {
    for (own, other) in FAMILIES.into_iter().flat_map(|own| FAMILIES.map(|other| (own, other))) {
        let mut rig = Rig::new(Signing::Packet, own);
        rig.change(|peer| peer.paths.get_mut(&path(4)).unwrap().route = other.route(1, 2, 4));
        set(&mut rig, [], Fanout::Duplicate(vec![path(0), path(4)]));
        let (inner, mut number) = (datagram(100), 0);
        eventually("the neighbour to resolve", || {
            rig.dataplane.probe(PEER).unwrap();
            let sent = rig.forward(Program::Send, &inner);
            let (header, payload) = packets::unwrap(&sent);
            assert_eq!((header.path, split_twin(payload)), (path(0), (Some(cursor(1, number)), &inner[..])));
            assert_eq!(
                header.tag,
                tango_wire::tag::compute(&rig.session().1.keys.send.tag, &header, payload)
            );
            assert_eq!(sent, packets::wrap(&own.route(1, 2, 0), 0, &sent[own.headers()..]));
            number += 1;
            rig.dataplane.outbound(PEER).unwrap()[&path(4)].data_packets > 0
        });
    }
}

#[test]
fn the_first_copy_is_delivered_and_both_are_measured() {
    let mut rig = Rig::new(Signing::Packet, Family::V6);
    let inner = packets::between(Family::V4, 2, 1, 0, b"hello");
    let copy = |rig: &Rig, on: u8, offset, number| {
        let header = Header { path: path(on), ..rig.header(cursor(1, offset)) };
        rig.wrap(&rig.sign(header, &twin(cursor(1, number), &inner)))
    };
    let first = copy(&rig, 0, 0, 7);
    assert_eq!(rig.forward(Program::Receive, &first), inner);
    assert_eq!(rig.receive(&copy(&rig, 1, 0, 7)), "received_twin");
    assert_eq!(rig.receive(&copy(&rig, 0, 1, 9)), "received_data");
    assert_eq!(rig.receive(&copy(&rig, 1, 1, 8)), "received_data", "it makes up for a lost copy");
    assert_eq!(rig.receive(&copy(&rig, 0, 2, 100_000)), "received_data");
    assert_eq!(rig.receive(&copy(&rig, 1, 2, 9)), "received_twin", "however late it is");
    let totals = rig.dataplane.inbound(PEER).unwrap();
    assert_eq!([0, 1].map(|id| totals[&path(id)].data_packets), [3, 3]);
}

#[test]
fn books_have_no_twins() {
    let mut rig = Rig::new(Signing::Book, Family::V4);
    set(&mut rig, [], Fanout::Duplicate(vec![path(0), path(4)]));
    assert_eq!(packets::unwrap(&rig.forward(Program::Send, &datagram(0))).1, datagram(0));
    let payload = twin(cursor(1, 0), &packets::between(Family::V4, 2, 1, 0, b""));
    let packet = rig.wrap(&rig.sign(rig.header(cursor(1, 0)), &payload));
    assert_eq!(rig.receive(&packet), "drop_bad_inner");
}
