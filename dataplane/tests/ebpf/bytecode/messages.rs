//! Handshakes and control messages under floods.

use std::time::Instant;

use tango_dataplane::Event;
use tango_dataplane::ebpf::trial::Program::Receive;
use tango_wire::{Header, Kind, Signing};

use crate::fixtures::packets;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{Family, cursor};

fn expect(rig: &mut Rig, message: &[u8]) {
    while rig.next_event() != Event::Message(message.to_vec()) {}
}

#[test]
fn a_flood_of_strangers_harms_neither_traffic_nor_a_sessions_messages() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let junk = |number: u32| {
        let mut route = Family::V4.route(2, 1, 0);
        route.source.set_ip([203, 0, 113, number as u8].into());
        let kind = [Kind::HandshakeInit, Kind::HandshakeResponse, Kind::Control][number as usize % 3];
        packets::wrap(&route, 0, &Header::new(kind, 1.into(), cursor(1, 0)).encode())
    };
    let (flood, start) = ((0..20_000).map(junk).collect(), Instant::now());
    rig.dataplane.try_packets(Receive, flood).unwrap();
    let passed = rig.count("received_message");
    assert!((1024..=1026 + start.elapsed().as_millis() as u64).contains(&passed), "{passed}");
    assert_eq!(rig.count("drop_rate_limited"), 20_000 - passed);

    // Nobody has read the channel meanwhile.
    let control = Header::new(Kind::Control, rig.session().0, cursor(1, 0)).encode();
    assert_eq!(rig.receive(&rig.wrap(&control)), "received_message");
    assert_eq!(rig.arrive(cursor(1, 0)), "received_data");
    expect(&mut rig, &control);
}

#[test]
fn a_flood_from_one_address_leaves_room_for_others() {
    for (kind, known) in [(Kind::HandshakeInit, false), (Kind::Control, true)] {
        let mut rig = Rig::new(Signing::Packet, Family::V4);
        let session = if known { rig.session().0 } else { 0.into() };
        let message = |number| Header::new(kind, session, cursor(1, number)).encode();
        let mut flood = vec![rig.wrap(&message(0)); 2000];
        flood.push(packets::wrap(&Family::V4.route(3, 1, 1), 0, &message(1)));
        rig.dataplane.try_packets(Receive, flood).unwrap();
        assert!(rig.count("drop_rate_limited") > 0);
        expect(&mut rig, &message(1));
    }
}
