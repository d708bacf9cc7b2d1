//! Sequence numbers under grants.

use std::time::Duration;

use tango_dataplane::ebpf::Ebpf;
use tango_dataplane::ebpf::trial::Program::Send;
use tango_dataplane::{Dataplane, Grant};
use tango_wire::{Cursor, PeerId, Signing};

use crate::fixtures::packets;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{self, Family, PEER, assignment, class, cursor, grant, path};
use crate::fixtures::site::{self, HOUR};

fn inner() -> Vec<u8> {
    packets::between(Family::V4, 1, 2, 0, b"hello")
}

#[test]
fn at_the_end_of_its_numbers_a_path_drops_and_counts() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    for (tenure, numbers) in [(2, 2), (3, Cursor::OFFSETS)] {
        rig.dataplane.set_grant(Grant { sequence_numbers: numbers, ..grant(tenure) }).unwrap();
        rig.dataplane.skip_to(PEER, path(0), numbers - 1).unwrap();
        assert_eq!(rig.send(&inner()).cursor, cursor(tenure, numbers - 1));
        rig.dataplane.set_grant(grant(tenure)).unwrap();
        for _ in 0..3 {
            assert_eq!(rig.outcome(Send, &inner()), "drop_lease_end");
        }
    }
    let totals = rig.dataplane.outbound(PEER).unwrap()[&path(0)];
    assert_eq!((totals.last, totals.last_before), (Some(cursor(3, Cursor::OFFSETS - 1)), Some(cursor(2, 1))));
    assert!(rig.dataplane.set_grant(grant(2)).unwrap_err().0.contains("below 3"));
    rig.dataplane.set_grant(grant(4)).unwrap();
    assert_eq!(rig.dataplane.outbound(PEER).unwrap()[&path(0)].last, None);
    assert_eq!(rig.send(&inner()).cursor, cursor(4, 0));
}

#[test]
fn at_the_end_of_its_time_a_lease_stops_data_and_probes() {
    let mut rig = Rig::new(Signing::Book, Family::V4);
    let until = rig.now() + HOUR;
    rig.dataplane.set_grant(Grant { until, ..grant(2) }).unwrap();
    assert_eq!(rig.outcome(Send, &inner()), "sent_data");
    rig.set_time(until);
    assert_eq!(rig.outcome(Send, &inner()), "drop_lease_end");
    rig.dataplane.probe(PEER).unwrap();
    assert_eq!((rig.count("drop_lease_end"), rig.count("sent_probe")), (33, 0));
}

#[test]
fn numbers_outlast_their_path_their_session_and_their_peer() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    rig.change(|peer| peer.assignments = [(class(0), assignment(3, 1))].into());
    assert_eq!(rig.send(&inner()).cursor, cursor(1, 0));

    let whole = rig.peer.clone();
    rig.change(|peer| (peer.paths, peer.sessions, peer.sending) = Default::default());
    assert_eq!(rig.outcome(Send, &inner()), "drop_no_path");
    rig.change(|peer| *peer = whole);
    assert_eq!(rig.send(&inner()).cursor, cursor(1, 1));

    rig.dataplane.remove_peer(PEER).unwrap();
    assert_eq!(rig.outcome(Send, &inner()), "drop_no_peer");
    rig.dataplane.set_peer(PeerId(9), &setups::peer(1, 3, Signing::Packet, Family::V4, 4)).unwrap();
    rig.change(|_| {});
    assert_eq!(rig.send(&inner()).cursor, cursor(1, 2));
}

#[test]
fn nothing_is_sent_without_an_open_gate_a_clock_and_a_grant() {
    let Rig { mut site, router, .. } = Rig::new(Signing::Packet, Family::V4);
    drop(site.dataplane);
    site.dataplane = Box::new(site.gateway.enter(|| Ebpf::open(site::options())).unwrap().0);
    let mut rig = Rig::around(site, router, Family::V4);
    rig.dataplane.set_edge(&setups::edge(1)).unwrap();
    rig.change(|_| {});

    assert_eq!(rig.outcome(Send, &inner()), "drop_gate_shut");
    rig.dataplane.gate().open(Duration::ZERO, HOUR).unwrap();
    assert_eq!(rig.outcome(Send, &inner()), "drop_no_clock");
    assert_eq!(rig.arrive(cursor(1, 0)), "drop_no_clock");
    rig.dataplane.set_clock(0).unwrap();
    assert_eq!(rig.outcome(Send, &inner()), "drop_no_grant");
    rig.dataplane.set_grant(grant(9)).unwrap();
    assert_eq!(rig.send(&inner()).cursor, cursor(9, 0));

    rig.dataplane.gate().open(HOUR, Duration::from_millis(1)).unwrap();
    std::thread::sleep(Duration::from_millis(2));
    assert_eq!(rig.outcome(Send, &inner()), "drop_gate_shut");
}
