//! What happens to outer and inner IP headers.

use etherparse::TcpOptionElement::{MaximumSegmentSize, Noop, WindowScale};
use tango_dataplane::ebpf::trial::Program::{Receive, Send};
use tango_wire::Signing;

use crate::fixtures::packets;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{FAMILIES, Family, cursor, path};

#[test]
fn ecn_is_merged_as_rfc_6040_says_and_dscp_is_kept() {
    const DROP: u8 = 9;
    // By inner and then outer codepoint: not-ECT, ECT(1), ECT(0), CE.
    const MERGED: [[u8; 4]; 4] = [[0, 0, 0, DROP], [1, 1, 1, 3], [2, 1, 2, 3], [3, 3, 3, 3]];
    for outer in FAMILIES {
        let mut rig = Rig::new(Signing::Packet, outer);
        for (number, (inner, case)) in
            (0..).zip(FAMILIES.into_iter().flat_map(|f| (0..16).map(move |case| (f, case))))
        {
            let datagram = |ecn: u8| packets::between(inner, 2, 1, 46 << 2 | ecn, b"hello");
            let message = rig.sign(rig.header(cursor(1, number)), &datagram(case / 4));
            let packet = packets::wrap(&outer.route(2, 1, 0), 10 << 2 | (case % 4), &message);
            match MERGED[usize::from(case / 4)][usize::from(case % 4)] {
                DROP => assert_eq!(rig.receive(&packet), "drop_congestion"),
                merged => assert_eq!(rig.forward(Receive, &packet), datagram(merged)),
            }
        }
    }
}

#[test]
fn a_syn_is_clamped_both_ways_to_the_narrowest_usable_path() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    rig.change(|peer| {
        peer.paths.get_mut(&path(1)).unwrap().mtu = 1400;
        let unusable = peer.paths.get_mut(&path(2)).unwrap();
        (unusable.mtu, unusable.usable) = (1300, false);
    });
    let mut offsets = 0..;
    for (family, padding) in
        FAMILIES.into_iter().flat_map(|family| (0..4).map(move |padding| (family, padding)))
    {
        let syn = |from, to, mss| {
            let options = [vec![WindowScale(7)], vec![Noop; padding], vec![MaximumSegmentSize(mss)]].concat();
            let tcp = packets::ip(family.inner(from, 10), family.inner(to, 10), 0).tcp(1, 2, 3, 4).syn();
            let mut packet = Vec::new();
            tcp.options(&options).unwrap().write(&mut packet, b"").unwrap();
            packet
        };
        for (offered, clamped) in [(1460, 1400 - 56 - family.pick(40, 60)), (1000, 1000)] {
            assert_eq!(packets::unwrap(&rig.forward(Send, &syn(1, 2, offered))).1, syn(1, 2, clamped));
            let packet =
                rig.wrap(&rig.sign(rig.header(cursor(1, offsets.next().unwrap())), &syn(2, 1, offered)));
            assert_eq!(rig.forward(Receive, &packet), syn(2, 1, clamped));
        }
    }
}

#[test]
fn a_packet_too_big_for_its_path_takes_a_wider_one_or_is_counted() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    rig.change(|peer| {
        peer.paths.iter_mut().for_each(|(id, path)| path.mtu = if id.get() == 4 { 1330 } else { 1280 })
    });
    let of_length = |length: usize| packets::between(Family::V6, 1, 2, 0, &vec![0; length - 48]);
    assert_eq!(rig.send(&of_length(1224)).path, path(0));
    assert_eq!(rig.send(&of_length(1274)).path, path(4));
    assert_eq!(rig.outcome(Send, &of_length(1275)), "drop_too_big");

    rig.change(|peer| peer.paths.values_mut().for_each(|path| path.mtu = 9000));
    assert_eq!(rig.outcome(Send, &of_length(1445)), "drop_too_big", "for the first link");
    assert_eq!(rig.send(&of_length(1444)).cursor, cursor(1, 1), "a refusal uses no number");
}

#[test]
fn outer_fragments_are_counted_and_other_traffic_is_left_alone() {
    for outer in FAMILIES {
        let mut rig = Rig::new(Signing::Packet, outer);
        let message = rig.sign(rig.header(cursor(1, 0)), &packets::between(outer, 2, 1, 0, &[0; 100]));
        let fragments = packets::fragments(&rig.wrap(&message), 104);
        assert_eq!(rig.receive(&fragments[0]), "drop_outer_fragment");
        assert_eq!(rig.receive(&fragments[1]), "ignored");
        assert_eq!(rig.receive(&rig.wrap(&message[..27])), "drop_malformed");

        let mut other_port = outer.route(2, 1, 0);
        other_port.destination.set_port(53);
        for route in [other_port, outer.route(2, 3, 0)] {
            let packet = packets::wrap(&route, 0, &message);
            assert_eq!(rig.receive(&packet), "ignored");
            assert_eq!(rig.receive(&packets::fragments(&packet, 104)[0]), "ignored");
        }
    }
}
