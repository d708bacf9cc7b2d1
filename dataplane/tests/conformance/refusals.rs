//! Packets that must not get through, and the counter that each raises.

use tango_wire::{Header, Signing, Timestamp};

use super::network::Network;
use super::wiretap::Wiretap;
use super::{assert_reads, settle, variants};
use crate::fixtures::packets;
use crate::fixtures::setups::{FAMILIES, Family, PEER, boottime, cursor, path};

const SECOND: i64 = 1_000_000_000;

fn inner() -> Vec<u8> {
    packets::between(Family::V4, 2, 1, 0, b"hello")
}

/// Hands x an honest first packet whose header has then been edited.
fn tamper(wire: &Wiretap, edit: impl FnOnce(&mut Header)) {
    let honest = wire.sign(wire.header(cursor(1, 0)), &inner());
    let (mut header, payload) = Header::parse(&honest).unwrap();
    edit(&mut header);
    wire.arrive(0, &[&header.encode()[..], payload].concat());
}

#[test]
fn a_changed_header_is_refused_and_not_measured() {
    for (signing, outer) in variants() {
        let mut wire = Wiretap::new(Network::new(signing, outer));
        let or_tag = |counter| if signing == Signing::Book { counter } else { "drop_bad_tag" };
        let slot = 1 << wire.session().1.slot.shift();
        tamper(&wire, |header| header.timestamp = Timestamp::from_ticks(header.timestamp.ticks() + slot));
        tamper(&wire, |header| header.tag[0] ^= 0x80);
        tamper(&wire, |header| header.path = path(1));
        tamper(&wire, |header| header.cursor = cursor(2, 0));
        wire.assert_drops(4, or_tag("drop_bad_time_signature"));
        tamper(&wire, |header| header.tag[7] ^= 1);
        wire.assert_drops(1, or_tag("drop_bad_sequence_signature"));
        tamper(&wire, |header| header.session = 5.into());
        wire.assert_drops(1, "drop_unknown_session");
        let other = if signing == Signing::Book { Signing::Packet } else { Signing::Book };
        wire.arrive(0, &wire.sign(Header { signing: other, ..wire.header(cursor(1, 0)) }, &inner()));
        wire.assert_drops(1, "drop_wrong_signing");

        assert_reads(|| wire.network.x.dataplane.inbound(PEER).unwrap(), Default::default());
        // None of them has used up the number.
        wire.assert_delivers(wire.header(cursor(1, 0)));
    }
}

#[test]
fn a_packet_must_be_new_and_timely() {
    let mut wire = Wiretap::new(Network::new(Signing::Book, Family::V4));
    let message = wire.sign(wire.header(cursor(1, 0)), &inner());
    wire.arrive(0, &message);
    wire.arrive(0, &message);
    assert_eq!(wire.delivery(), packets::forwarded(&inner()));
    wire.assert_drops(1, "drop_replayed");

    let sent_at = |wire: &Wiretap, offset, shift| {
        let header =
            Header { timestamp: boottime().shifted(shift).timestamp(), ..wire.header(cursor(1, offset)) };
        wire.arrive(0, &wire.sign(header, &inner()));
    };
    sent_at(&wire, 1, -3 * SECOND / 2);
    wire.assert_drops(1, "drop_late");
    sent_at(&wire, 1, 60 * SECOND);
    wire.assert_drops(1, "drop_early");

    wire.network.x.change(|peer| peer.received_elsewhere = [(path(0), cursor(1, 10))].into());
    settle();
    sent_at(&wire, 10, 0);
    wire.assert_drops(1, "drop_replayed");
    wire.assert_delivers(wire.header(cursor(1, 11)));

    wire.network.x.change(|peer| peer.sessions.values_mut().for_each(|session| session.anchor = None));
    sent_at(&wire, 12, 0);
    wire.assert_drops(1, "drop_no_anchor");
}

#[test]
fn inner_addresses_must_be_the_senders_and_the_receivers() {
    let mut wire = Wiretap::new(Network::over(Family::V6));
    wire.network.x.gateway.run("echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter");
    let mut offsets = 0..;
    for (from, to, counter) in [
        (1, 1, "drop_inner_source"),
        (9, 1, "drop_inner_source"),
        (2, 2, "drop_inner_destination"),
        (2, 9, "drop_inner_destination"),
    ] {
        for (family, offset) in FAMILIES.into_iter().zip(&mut offsets) {
            let packet = packets::between(family, from, to, 0, b"hello");
            wire.arrive(0, &wire.sign(wire.header(cursor(1, offset)), &packet));
        }
        wire.assert_drops(2, counter);
    }
    wire.assert_delivers(wire.header(cursor(1, offsets.start)));

    for family in FAMILIES {
        wire.offer(&packets::between(family, 9, 2, 0, b"hello"));
    }
    wire.assert_drops(2, "drop_foreign_source");
    // A refusal takes no number, so the peer doesn't see it as loss.
    assert_eq!(wire.send(&packets::between(Family::V4, 1, 2, 0, b"hello")).cursor, cursor(1, 0));
}
