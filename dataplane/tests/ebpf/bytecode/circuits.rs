//! Passes, as a sender writes them and as a waypoint checks them.

use std::collections::BTreeMap;

use rand::RngExt;
use tango_dataplane::ebpf::trial::{Program, Verdict};
use tango_dataplane::waypoint::{Meter, Segment, Waypoint};
use tango_dataplane::{Dataplane, Grant};
use tango_wire::circuit::{PASS_LEN, Pass, Ticket};
use tango_wire::{Header, Kind, Secret, Signing};

use super::seeded;
use crate::fixtures::packets;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{self, FAMILIES, Family, PEER, class, cursor, path};
use crate::fixtures::site::HOUR;

fn ticket(seed: u8) -> Ticket {
    Ticket { label: (0xab_cd00 + u32::from(seed)).into(), key: Secret::new([seed; 32]) }
}

/// From edge 2 to edge 3.
fn segment(seed: u8, from: Family, to: Family) -> Segment {
    Segment {
        ticket: ticket(seed),
        sources: vec![from.outer(9, 0), from.outer(2, 0)],
        route: Some(to.route(1, 3, 0)),
        onward: 0,
        barred: 0,
        account: 0,
        bits_per_second: u64::MAX,
    }
}

fn carry(rig: &mut Rig, segments: impl IntoIterator<Item = Segment>) {
    let segments: BTreeMap<_, _> = segments.into_iter().map(|one| (one.ticket.label, one)).collect();
    rig.dataplane.set_segments(&segments).unwrap();
}

fn waypoint() -> Rig {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    carry(&mut rig, [segment(1, Family::V4, Family::V4)]);
    rig
}

/// A packet of a pairing whose keys the waypoint doesn't have.
fn foreign(kind: Kind, class_number: u8, payload: &[u8]) -> Vec<u8> {
    let header = Header { class: class(class_number), ..Header::new(kind, 77.into(), cursor(1, 0)) };
    [&header.encode()[..], payload].concat()
}

fn offer(rig: &mut Rig, seed: u8, serial: u64, body: &[u8]) -> &'static str {
    rig.receive(&rig.wrap(&ticket(seed).seal(cursor(1, serial), body)))
}

#[test]
fn a_sender_writes_the_passes_that_wire_does() {
    let mut random = seeded();
    for outer in FAMILIES {
        let (mut rig, mut serial) = (Rig::new(Signing::Packet, outer), 0);
        for count in 1..=3 {
            let tickets: Vec<_> = (1..=count).map(ticket).collect();
            rig.change(|peer| peer.detours.circuits = [(path(0), tickets.clone())].into());
            for _ in 0..40 {
                let payload: Vec<u8> = (0..random.random_range(0..1300)).map(|_| random.random()).collect();
                let inner = packets::between(FAMILIES[payload.len() % 2], 1, 2, 0, &payload);
                let sent = rig.forward(Program::Send, &inner);
                let (header, _) = Header::parse(Pass::peel(&sent[outer.headers()..]).1).unwrap();
                let tag = tango_wire::tag::compute(&rig.session().1.keys.send.tag, &header, &inner);
                let plain = [&Header { tag, ..header }.encode()[..], &inner].concat();
                let sealed = tickets.iter().rev().fold(plain, |body, at| at.seal(cursor(1, serial), &body));
                assert_eq!(sent[outer.headers()..], sealed);
                assert_eq!(sent.len(), outer.headers() + 28 + usize::from(count) * PASS_LEN + inner.len());
                serial += 1;
            }
        }
    }
}

#[test]
fn passes_are_numbered_under_the_lease() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    rig.change(|peer| peer.detours.circuits = [(path(0), vec![ticket(1)])].into());
    rig.dataplane.set_grant(Grant { sequence_numbers: 2, ..setups::grant(5) }).unwrap();
    assert_eq!(rig.dataplane.last_serial(), None);
    rig.dataplane.send_through(PEER, path(0), &foreign(Kind::Control, 0, b"")).unwrap();
    let inner = packets::between(Family::V4, 1, 2, 0, b"");
    assert_eq!(Pass::peel(&rig.forward(Program::Send, &inner)[28..]).0[0].serial, cursor(5, 1));
    assert_eq!(rig.outcome(Program::Send, &inner), "drop_lease_end");
    assert_eq!(rig.dataplane.last_serial(), Some(cursor(5, 1)));
}

#[test]
fn a_waypoint_takes_its_pass_off_and_changes_nothing_else() {
    let mut random = seeded();
    for from in FAMILIES {
        let mut rig = Rig::new(Signing::Packet, from);
        for (seed, to) in (1..).zip(FAMILIES) {
            carry(&mut rig, [segment(seed, from, to)]);
            let mut bytes = 0;
            for serial in 0..40 {
                let payload: Vec<u8> = (0..random.random_range(0..1400)).map(|_| random.random()).collect();
                let body = foreign(Kind::Data, 0, &payload);
                let sealed = ticket(seed).seal(cursor(1, serial), &body);
                let sent = rig.forward(Program::Receive, &packets::wrap(&from.route(2, 1, 0), 0xbb, &sealed));
                assert_eq!(sent, packets::wrap(&to.route(1, 3, 0), 0xbb, &body));
                bytes += sent.len() as u64;
            }
            let label = ticket(seed).label;
            assert_eq!(
                rig.dataplane.take_meters()[&label],
                Meter { data_packets: 40, bytes, ..Meter::default() }
            );
            assert_eq!(rig.dataplane.take_meters()[&label], Meter::default());
        }
    }
}

#[test]
fn a_segment_remembers_used_passes_while_it_has_no_route() {
    let (mut rig, body) = (waypoint(), foreign(Kind::Data, 0, b""));
    assert_eq!(offer(&mut rig, 1, 0, &body), "sent_relayed");
    carry(&mut rig, [Segment { route: None, ..segment(1, Family::V4, Family::V4) }]);
    assert_eq!(offer(&mut rig, 1, 1, &body), "drop_no_path");
    carry(&mut rig, [segment(1, Family::V4, Family::V4)]);
    assert_eq!([0, 2].map(|serial| offer(&mut rig, 1, serial, &body)), ["drop_used_pass", "sent_relayed"]);
}

#[test]
fn a_jumbo_packet_is_covered_to_its_end() {
    let mut rig = waypoint();
    rig.gateway.ip("link set wan mtu 9000");
    let mut sealed = ticket(1).seal(cursor(1, 0), &foreign(Kind::Data, 0, &[7; 3200]));
    assert_eq!(rig.receive(&rig.wrap(&sealed)), "sent_relayed");
    *sealed.last_mut().unwrap() ^= 1;
    assert_eq!(rig.receive(&rig.wrap(&sealed)), "drop_bad_pass");
}

#[test]
fn an_overheard_pass_is_useless() {
    let mut rig = waypoint();
    let honest = ticket(1).seal(cursor(1, 5), &foreign(Kind::Data, 0, &[9; 70]));
    for at in 1..honest.len() {
        let mut changed = honest.clone();
        changed[at] ^= 0x40;
        let expected = if at < 4 { "drop_unknown_segment" } else { "drop_bad_pass" };
        assert_eq!(rig.receive(&rig.wrap(&changed)), expected, "byte {at}");
    }
    assert_eq!(rig.receive(&rig.wrap(&[&honest[..], &[0]].concat())), "drop_bad_pass");
    assert_eq!(rig.receive(&rig.wrap(&honest[..honest.len() - 1])), "drop_bad_pass");
    assert_eq!(rig.receive(&packets::wrap(&Family::V4.route(3, 1, 0), 0, &honest)), "drop_wrong_neighbour");
    assert_eq!(rig.receive(&rig.wrap(&honest)), "sent_relayed", "none of those took its place");
    assert_eq!(rig.receive(&rig.wrap(&honest)), "drop_used_pass");

    carry(
        &mut rig,
        [Segment { route: Some(Family::V4.route(1, 3, 1)), ..segment(1, Family::V4, Family::V4) }],
    );
    assert_eq!(rig.receive(&rig.wrap(&honest)), "drop_used_pass", "a repair forgets nothing");
    let meter = rig.dataplane.take_meters()[&ticket(1).label];
    assert_eq!((meter.data_packets, meter.other_packets), (1, 0));
}

#[test]
fn only_an_active_with_the_segment_relays() {
    let (mut rig, probe) = (waypoint(), foreign(Kind::Probe, 0, b""));
    assert_eq!(offer(&mut rig, 2, 0, &probe), "drop_unknown_segment");
    rig.dataplane.gate().open(HOUR, Default::default()).unwrap();
    assert_eq!(offer(&mut rig, 1, 0, &probe), "drop_gate_shut");
    rig.dataplane.gate().open(HOUR, HOUR).unwrap();
    assert_eq!(offer(&mut rig, 1, 0, &probe), "sent_relayed");
    carry(&mut rig, []);
    assert_eq!(offer(&mut rig, 1, 1, &probe), "drop_unknown_segment");
}

#[test]
fn the_holder_gets_the_chain_that_it_reserved_and_no_other() {
    let (mut rig, mut serial) = (waypoint(), 0);
    for onward in 0..3 {
        carry(&mut rig, [Segment { onward, barred: 1 << 3, ..segment(1, Family::V4, Family::V4) }]);
        for passes in 0..5 {
            let cargoes = [
                (foreign(Kind::Data, 2, b""), "sent_relayed"),
                (foreign(Kind::Data, 3, b""), "drop_constrained"),
                (vec![0; 60], "drop_wrong_chain"),
                (foreign(Kind::Data, 2, b"")[..27].to_vec(), "drop_wrong_chain"),
            ];
            for (cargo, expected) in cargoes {
                let body = (0..passes).fold(cargo, |body, _| ticket(1).seal(cursor(1, 0), &body));
                let expected = if passes == onward { expected } else { "drop_wrong_chain" };
                serial += 1;
                assert_eq!(offer(&mut rig, 1, serial, &body), expected, "{passes} passes for {onward}");
            }
        }
    }
}

#[test]
fn a_holder_s_segments_share_its_rate_and_leave_others_alone() {
    let mut rig = waypoint();
    // One packet takes minutes to pay for.
    let slow =
        |seed, account| Segment { account, bits_per_second: 8, ..segment(seed, Family::V4, Family::V4) };
    carry(&mut rig, [slow(1, 4), slow(2, 4), slow(3, 5)]);
    let body = foreign(Kind::Data, 0, &[0; 500]);
    let outcomes = [1, 2, 3].map(|seed| offer(&mut rig, seed, 0, &body));
    assert_eq!(outcomes, ["sent_relayed", "drop_over_rate", "sent_relayed"]);
    assert_eq!(rig.dataplane.take_meters()[&ticket(2).label], Meter { over_rate: 1, ..Meter::default() });
    let elsewhere = packets::wrap(&Family::V4.route(2, 4, 0), 0, &ticket(3).seal(cursor(1, 1), &body));
    assert_eq!(rig.run(Program::Receive, &elsewhere), Verdict::Ignored);
}
