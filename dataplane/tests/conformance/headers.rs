//! The bytes that leave, and the bytes that are delivered.

use tango_wire::{EdgeTime, Header, Kind};

use super::network::Network;
use super::wiretap::Wiretap;
use super::{settle, variants};
use crate::fixtures::packets;
use crate::fixtures::setups::{FAMILIES, PEER, assignment, boottime, class, cursor, path, port_rule};
use crate::fixtures::traffic::pattern;
use crate::subject::CLOCK_ERROR;

const EXPEDITED: u8 = 46 << 2;
const ECT1: u8 = 1;
const ECT0: u8 = 2;
const CE: u8 = 3;

/// Asserts that `sent` is what `wire` makes of this header and payload, at some time `since`.
fn assert_as_wire(
    wire: &Wiretap,
    sent: &[u8],
    since: EdgeTime,
    header: Header,
    traffic_class: u8,
    inner: &[u8],
) {
    let (timestamp, error) = (packets::unwrap(sent).0.timestamp, CLOCK_ERROR.as_nanos() as i64);
    let (early, late) = (since.shifted(-error).timestamp(), boottime().shifted(error).timestamp());
    assert!(
        timestamp.ticks_after(early) >= 0 && late.ticks_after(timestamp) >= 0,
        "{early:?} {timestamp:?} {late:?}"
    );
    let session = wire.session().1;
    let header = Header { signing: session.signing, timestamp, ..header };
    let message = packets::sign(&session.keys.send, session.slot, header, inner);
    let route = wire.network.outer.route(1, 2, header.path.get());
    assert_eq!(sent, packets::wrap(&route, traffic_class, &message));
}

#[test]
fn data_and_probes_leave_byte_for_byte_as_wire_makes_them() {
    for (signing, outer) in variants() {
        let mut wire = Wiretap::new(Network::new(signing, outer));
        wire.network.x.change(|peer| {
            peer.rules = vec![port_rule(5, 2000)];
            peer.assignments = [(class(5), assignment(2, 1))].into();
        });
        let remote = wire.session().1.remote;
        let shapes = [(0, 0), (EXPEDITED, 31), (ECT0, 500), (EXPEDITED | ECT1, 1001), (0xff, 1300)];
        let cases = FAMILIES.into_iter().flat_map(|inner| shapes.map(|shape| (inner, shape)));
        for (offset, (inner, (traffic_class, length))) in (0..).zip(cases) {
            let (packet, since) =
                (packets::between(inner, 1, 2, traffic_class, &pattern(length)), boottime());
            wire.offer(&packet);
            let header = Header {
                path: path(2),
                class: class(5),
                ..Header::new(Kind::Data, remote, cursor(1, offset))
            };
            let sent = wire.departures(1).remove(0);
            assert_as_wire(&wire, &sent, since, header, traffic_class, &packets::forwarded(&packet));
        }

        let since = boottime();
        wire.network.x.dataplane.probe(PEER).unwrap();
        let mut probes = wire.departures(3);
        probes.sort_by_key(|probe| packets::unwrap(probe).0.path);
        for (sent, (number, offset)) in probes.iter().zip([(0, 0), (1, 0), (2, 10)]) {
            let header = Header { path: path(number), ..Header::new(Kind::Probe, remote, cursor(1, offset)) };
            assert_as_wire(&wire, sent, since, header, 0, &[]);
        }
    }
}

#[test]
fn a_delivered_packet_has_made_one_hop_keeps_its_dscp_and_takes_on_congestion() {
    for (signing, outer) in variants() {
        let mut wire = Wiretap::new(Network::new(signing, outer));
        let mut offsets = 0..;
        let mut arrive = |wire: &Wiretap, outside, packet: &[u8]| {
            wire.arrive(outside, &wire.sign(wire.header(cursor(1, offsets.next().unwrap())), packet));
        };
        for inner in FAMILIES {
            let packet = |traffic_class| packets::between(inner, 2, 1, traffic_class, &pattern(100));
            // The first finds the host unresolved, and a dataplane may take another way once it isn't.
            arrive(&wire, 0, &packet(0));
            assert_eq!(wire.delivery(), packets::forwarded(&packet(0)));
            settle();
            for (outside, inside, delivered) in [
                (EXPEDITED, 0, 0),
                (0, EXPEDITED | ECT0, EXPEDITED | ECT0),
                (CE, EXPEDITED | ECT0, EXPEDITED | CE),
                (CE, ECT1, CE),
                (ECT1, ECT0, ECT1),
                (ECT0, ECT1, ECT1),
                (ECT0, CE, CE),
                (ECT1, 0, 0),
            ] {
                arrive(&wire, outside, &packet(inside));
                assert_eq!(wire.delivery(), packets::forwarded(&packet(delivered)), "{inside} in {outside}");
            }
            arrive(&wire, CE, &packet(EXPEDITED));
            wire.assert_drops(1, "drop_congestion");
        }
    }
}
