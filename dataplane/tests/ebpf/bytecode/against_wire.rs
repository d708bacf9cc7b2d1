//! Seeded packets through the bytecode and through `wire`, compared byte for byte.

use rand::RngExt;
use rand::seq::IndexedRandom;
use tango_dataplane::Dataplane;
use tango_dataplane::ebpf::trial::{Program, Verdict};
use tango_wire::book::Slot;
use tango_wire::{Cursor, EdgeTime, Header, Kind, Signing, TICK_NANOS, Tenure, Timestamp};

use super::seeded;
use crate::fixtures::packets;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{self, FAMILIES, Family, MODES, PEER, assignment, class, cursor, grant, path};

const CASES: u32 = 300;

/// Runs `check` in both modes and outer families, with new keys, a new time, a later tenure and the next
/// length of slot each case.
fn for_each_case(mut check: impl FnMut(&mut Rig, &mut rand_chacha::ChaCha8Rng, Family, u32)) {
    let mut random = seeded();
    for (signing, outer) in MODES.into_iter().flat_map(|signing| FAMILIES.map(|outer| (signing, outer))) {
        let mut rig = Rig::new(signing, outer);
        rig.gateway.ip("link set wan mtu 4000");
        let mut tenure = 1;
        for case in 0..CASES {
            tenure += random.random_range(1..Tenure::MAX.get() / CASES);
            rig.set_time(EdgeTime(random.random_range(0..1 << 62)));
            let (id, mut session) = setups::session(1, 2, case as u8, signing);
            session.slot = Slot::ALL[case as usize % Slot::ALL.len()];
            rig.change(|peer| {
                (peer.sessions, peer.sending) = ([(id, session)].into(), Some(id));
                peer.paths.values_mut().for_each(|path| path.mtu = 4000);
            });
            check(&mut rig, &mut random, outer, tenure);
        }
    }
}

fn datagram(random: &mut impl RngExt, from: u8, to: u8, traffic_class: u8) -> Vec<u8> {
    let longest = *[300, 3000].choose(random).unwrap();
    let payload: Vec<u8> = (0..random.random_range(0..longest)).map(|_| random.random()).collect();
    packets::between(*FAMILIES.choose(random).unwrap(), from, to, traffic_class, &payload)
}

#[test]
fn what_the_kernel_sends_is_what_wire_would() {
    for_each_case(|rig, random, outer, tenure| {
        let (number, offset) = (random.random_range(0..32), random.random_range(0..Cursor::OFFSETS - 1));
        rig.change(|peer| peer.assignments = [(class(0), assignment(number, 1))].into());
        rig.dataplane.set_grant(grant(tenure)).unwrap();
        rig.dataplane.skip_to(PEER, path(number), offset).unwrap();
        let traffic_class = random.random();
        let inner = datagram(random, 1, 2, traffic_class);

        let before = rig.now().timestamp();
        let sent = rig.forward(Program::Send, &inner);
        let timestamp = packets::unwrap(&sent).0.timestamp;
        assert!(timestamp.ticks_after(before) >= 0 && rig.now().timestamp().ticks_after(timestamp) >= 0);
        let session = rig.session().1;
        let blank = Header::new(Kind::Data, session.remote, cursor(tenure, offset));
        let header = Header { signing: session.signing, path: path(number), timestamp, ..blank };
        let message = rig.sign_outbound(header, &inner);
        assert_eq!(sent, packets::wrap(&outer.route(1, 2, number), traffic_class, &message));
    });
}

#[test]
fn what_wire_signs_the_kernel_delivers_unchanged() {
    for_each_case(|rig, random, _, tenure| {
        let traffic_class = random.random();
        let inner = datagram(random, 2, 1, traffic_class);
        let header = Header {
            path: path(random.random_range(0..32)),
            class: class(random.random_range(0..32)),
            ..rig.header(cursor(tenure, random.random_range(0..Cursor::OFFSETS)))
        };
        let packet = rig.wrap(&rig.sign(header, &inner));
        assert_eq!(rig.forward(Program::Receive, &packet), inner);
        assert_eq!(rig.dataplane.inbound(PEER).unwrap()[&header.path].highest, header.cursor);
    });
}

#[test]
fn numbers_and_signatures_run_on_across_every_wrap() {
    let books = Slot::ALL.map(|slot| (Signing::Book, slot));
    for (signing, slot) in books.into_iter().chain([(Signing::Packet, Slot::default())]) {
        let mut rig = Rig::new(signing, Family::V4);
        rig.change(|peer| peer.sessions.values_mut().for_each(|session| session.slot = slot));
        let inner = packets::between(Family::V4, 1, 2, 0, b"x");
        for (tenure, wrap) in (2..).zip([1 << 9, 1 << 13, 1 << 15, 1 << 16, 1 << 31, 1 << 32, 1 << 39]) {
            rig.dataplane.set_grant(grant(tenure)).unwrap();
            rig.dataplane.skip_to(PEER, path(0), wrap - 4).unwrap();
            for offset in wrap - 4..wrap + 4 {
                // Timestamps wrap at the same moment.
                rig.set_time(EdgeTime(1 << 50).shifted(if offset < wrap { -200_000_000 } else { 0 }));
                let sent = rig.forward(Program::Send, &inner);
                let header = packets::unwrap(&sent).0;
                assert_eq!(header.cursor, cursor(tenure, offset));
                assert_eq!(sent[28..], rig.sign_outbound(header, &inner));

                let timestamp = EdgeTime((1 << 50) - 1024).timestamp();
                assert_eq!(
                    rig.receive(&rig.packet(Header { timestamp, ..rig.header(header.cursor) })),
                    "received_data"
                );
            }
        }
        assert_eq!((rig.totals().packets, rig.totals().expected), (56, 56));
    }
}

#[test]
fn a_time_signature_holds_within_its_slot_and_no_further() {
    let mut rig = Rig::new(Signing::Book, Family::V4);
    let inner = packets::between(Family::V4, 2, 1, 0, b"x");
    for (tenure, slot) in (1..).zip(Slot::ALL) {
        rig.change(|peer| peer.sessions.values_mut().for_each(|session| session.slot = slot));
        let first = 1 << 30;
        let last = first + (1 << slot.shift()) - 1;
        let (good, bad) = ("received_data", "drop_bad_time_signature");
        for (offset, (ticks, outcome)) in (0..).zip([(last, good), (last + 1, bad), (first - 1, bad)]) {
            let header =
                Header { timestamp: Timestamp::from_ticks(first), ..rig.header(cursor(tenure, offset)) };
            let (signed, _) = Header::parse(&rig.sign(header, &inner)).unwrap();
            let shifted = Header { timestamp: Timestamp::from_ticks(ticks), ..signed };
            rig.set_time(EdgeTime(ticks * TICK_NANOS));
            assert_eq!(rig.receive(&rig.wrap(&[&shifted.encode()[..], &inner].concat())), outcome, "{slot}");
        }
    }
}

#[test]
fn no_damaged_packet_gets_in() {
    let mut random = seeded();
    for outer in FAMILIES {
        let rig = Rig::new(Signing::Packet, outer);
        let honest = rig.packet(rig.header(cursor(1, 0)));
        let flipped = (outer.headers() * 8..honest.len() * 8).map(|bit| {
            let mut packet = honest.clone();
            packet[bit / 8] ^= 1 << (bit % 8);
            packet
        });
        let cut = (outer.headers()..honest.len()).map(|length| honest[..length].to_vec());
        let shortened =
            (outer.headers()..honest.len()).map(|length| rig.wrap(&honest[outer.headers()..length]));
        let junk =
            (0..1000).map(|length| rig.wrap(&(0..length).map(|_| random.random()).collect::<Vec<u8>>()));
        let damaged: Vec<_> = flipped.chain(cut).chain(shortened).chain(junk).collect();
        for (trial, packet) in
            rig.dataplane.try_packets(Program::Receive, damaged.clone()).unwrap().iter().zip(damaged)
        {
            assert_eq!(trial.verdict, Verdict::Ended, "{packet:02x?}");
        }
    }
}
