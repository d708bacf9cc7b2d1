//! What a dishonest link or peer can do to a packet, and the counter that catches it.

use std::time::Duration;

use tango_dataplane::Dataplane;
use tango_wire::{Header, Kind, Signing, Timestamp};

use crate::fixtures::packets;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{FAMILIES, Family, MODES, PEER, cursor, path, tenure};

const SECOND: i64 = 1_000_000_000;

/// The outcome of an honest packet whose header is then edited.
fn tampered(rig: &mut Rig, offset: u64, edit: impl FnOnce(&mut Header)) -> &'static str {
    let honest = rig.packet(rig.header(cursor(1, offset)));
    let (mut header, payload) = packets::unwrap(&honest);
    edit(&mut header);
    rig.receive(&rig.wrap(&[&header.encode()[..], payload].concat()))
}

#[test]
fn shifted_timestamps_and_moved_signatures_are_caught_and_not_measured() {
    for (signing, counter) in MODES.into_iter().zip(["drop_bad_tag", "drop_bad_time_signature"]) {
        let mut rig = Rig::new(signing, Family::V4);
        let later =
            |header: &mut Header| header.timestamp = Timestamp::from_ticks(header.timestamp.ticks() + 1024);
        assert_eq!(tampered(&mut rig, 0, later), counter);
        assert_eq!(tampered(&mut rig, 1, |header| header.path = path(1)), counter);
        assert_eq!(tampered(&mut rig, 2, |header| header.cursor = cursor(2, 2)), counter, "a faked takeover");
        assert_eq!(rig.dataplane.inbound(PEER).unwrap(), Default::default());
        assert_eq!(tampered(&mut rig, 3, |_| {}), "received_data");
    }
}

#[test]
fn renumbering_hides_no_drops() {
    for (signing, counter) in MODES.into_iter().zip(["drop_bad_tag", "drop_bad_sequence_signature"]) {
        let mut rig = Rig::new(signing, Family::V4);
        // Every other packet is dropped, and the rest are closed up.
        for number in 1..=200 {
            tampered(&mut rig, 2 * number, |header| header.cursor = cursor(1, number));
        }
        let caught = rig.count(counter);
        assert!(
            if signing == Signing::Packet { caught == 200 } else { (70..130).contains(&caught) },
            "{caught}"
        );
        assert_eq!(rig.totals().packets, 200 - caught);
    }
}

#[test]
fn a_changed_payload_is_caught_in_packet_mode_only() {
    for (signing, outcome) in MODES.into_iter().zip(["drop_bad_tag", "received_data"]) {
        let mut rig = Rig::new(signing, Family::V6);
        let mut packet = rig.packet(rig.header(cursor(1, 0)));
        *packet.last_mut().unwrap() ^= 1;
        assert_eq!(rig.receive(&packet), outcome);
    }
}

#[test]
fn a_session_takes_only_its_own_mode_and_id() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let header = rig.header(cursor(1, 0));
    assert_eq!(rig.receive(&rig.packet(Header { signing: Signing::Book, ..header })), "drop_wrong_signing");
    assert_eq!(rig.receive(&rig.packet(Header { session: 5.into(), ..header })), "drop_unknown_session");
    let packet = rig.packet(header);
    rig.change(|peer| (peer.sessions, peer.sending) = Default::default());
    assert_eq!(rig.receive(&packet), "drop_unknown_session");
}

#[test]
fn a_packet_must_be_new_and_within_a_second() {
    for signing in MODES {
        let mut rig = Rig::new(signing, Family::V4);
        let sent_at = |rig: &mut Rig, offset, shift| {
            let timestamp = rig.now().shifted(shift).timestamp();
            rig.receive(&rig.packet(Header { timestamp, ..rig.header(cursor(1, offset)) }))
        };
        assert_eq!(sent_at(&mut rig, 0, -SECOND), "drop_late");
        assert_eq!(sent_at(&mut rig, 0, 2 * SECOND), "drop_early");
        assert_eq!(sent_at(&mut rig, 0, SECOND * 99 / 100), "received_data");
        assert_eq!(sent_at(&mut rig, 0, 0), "drop_replayed");

        let anchor = |rig: &mut Rig, anchor| {
            rig.change(|peer| peer.sessions.values_mut().for_each(|s| s.anchor = anchor))
        };
        anchor(&mut rig, Some(-7200 * SECOND));
        assert_eq!(sent_at(&mut rig, 1, 0), "drop_early");
        assert_eq!(sent_at(&mut rig, 1, -7200 * SECOND), "received_data");
        anchor(&mut rig, None);
        assert_eq!(sent_at(&mut rig, 2, -7200 * SECOND), "drop_no_anchor");
    }
}

#[test]
fn what_another_gateway_or_a_past_tenure_received_is_refused() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    rig.change(|peer| {
        peer.tenure = tenure(5);
        peer.received_elsewhere.insert(path(0), cursor(4, 100));
    });
    assert_eq!(rig.arrive(cursor(3, 500)), "drop_old_tenure");
    assert_eq!(rig.arrive(cursor(4, 100)), "drop_replayed");
    assert_eq!(rig.arrive(cursor(4, 101)), "received_data");
}

#[test]
fn inner_addresses_must_be_the_peers_and_ours() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let other = crate::fixtures::setups::peer(1, 3, Signing::Packet, Family::V4, 1);
    rig.dataplane.set_peer(tango_wire::PeerId(8), &other).unwrap();
    let mut offsets = 0..;
    let mut carry = |inner: &[u8]| {
        let message = rig.sign(rig.header(cursor(1, offsets.next().unwrap())), inner);
        rig.receive(&rig.wrap(&message))
    };
    for family in FAMILIES {
        for (from, to, outcome) in [
            (2, 1, "received_data"),
            (1, 1, "drop_inner_source"),
            (3, 1, "drop_inner_source"),
            (9, 1, "drop_inner_source"),
            (2, 3, "drop_inner_destination"),
            (2, 9, "drop_inner_destination"),
        ] {
            assert_eq!(carry(&packets::between(family, from, to, 0, b"")), outcome, "{from} to {to}");
        }
    }
    // These begin with the bytes of the IPv4 prefixes.
    let (source, destination) = ("[c612:20a::]:1".parse().unwrap(), "[c612:10a::]:1".parse().unwrap());
    assert_eq!(carry(&packets::udp(source, destination, 0, b"")), "drop_inner_source");
    for junk in [&[][..], &[0x45; 19], &[0x44; 40], &[0x60; 39], &[0x50; 60]] {
        assert_eq!(carry(junk), "drop_bad_inner");
    }
}

#[test]
fn a_link_that_favours_probes_shows_in_the_totals() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let delay = Duration::from_millis(300);
    let timestamp = rig.now().shifted(-(delay.as_nanos() as i64)).timestamp();
    assert_eq!(rig.receive(&rig.packet(Header { timestamp, ..rig.header(cursor(1, 0)) })), "received_data");
    let data = rig.totals();
    let oldest = rig.now().timestamp().ticks_after(timestamp);
    assert!((delay.as_nanos() as i64 / 1024..=oldest).contains(&data.data_age_sum));

    let probe = Header { kind: Kind::Probe, ..rig.header(cursor(1, 1)) };
    assert_eq!(rig.receive(&rig.wrap(&rig.sign(probe, &[]))), "received_probe");
    let both = rig.totals();
    let probe_age = both.age_sum - data.age_sum;
    assert!((0..=rig.now().timestamp().ticks_after(probe.timestamp)).contains(&probe_age));
    assert_eq!((both.packets, both.data_packets, both.data_age_sum), (2, 1, data.age_sum));
    assert_eq!(both.jitter_sum, data.age_sum.abs_diff(probe_age));
    assert_eq!((data.last_probe_timestamp, both.last_probe_timestamp), (None, Some(probe.timestamp)));
}
