//! Switches that the driver won't drive, and setups that the chip can't hold.

use tango_dataplane::tofino::{MOST_ADDRESSES, MOST_NUMBERS, MOST_PEERS, MOST_PREFIXES, MOST_RULES};
use tango_dataplane::waypoint::Detours;
use tango_dataplane::{Dataplane, EdgeSetup, Grant, PeerSetup, SessionSetup};
use tango_wire::{PeerId, Signing};

use crate::bench::{self, Bench, assert_says, peer, peer_with, prefixes};
use crate::fixtures::setups::{self, Family, PEER};
use crate::server::{Server, description};

#[track_caller]
fn assert_refused(bench: &Bench, parts: &[&str]) {
    assert_says(&bench.inspect().unwrap_err().0, parts);
    assert_says(&bench.open().err().unwrap().0, parts);
    assert!(bench.attempts().is_empty());
}

#[test]
fn another_program_is_refused() {
    let bench = Bench::around(Server::new("router", description()));
    assert_refused(&bench, &["runs `router`", "not `tango`", "make tofino"]);
}

#[test]
fn another_version_of_the_pipeline_is_refused() {
    for (name, said) in [(".version_99", "runs version 99"), (".leave", "runs no version")] {
        let json = description().to_string();
        let (before, after) = json.split_once(".version_").unwrap();
        let json = [before, name, after.trim_start_matches(char::is_numeric)].concat();
        let bench = Bench::around(Server::new("tango", serde_json::from_str(&json).unwrap()));
        assert_refused(&bench, &[said, "this release drives version", "make tofino"]);
    }
}

#[test]
fn a_missing_device_or_server_is_named() {
    let mut bench = Bench::new();
    bench.options.device = 3;
    assert_refused(&bench, &["device 3", "127.0.0.1:50052"]);
    bench.server.stop();
    assert_refused(&bench, &["cannot reach the switch at 127.0.0.1:50052", "bf_switchd"]);
}

#[test]
fn a_switch_that_another_client_holds_can_be_inspected_but_not_taken() {
    let bench = Bench::new();
    bench.server.occupy();
    assert_says(&bench.inspect().unwrap(), &["127.0.0.1:50052", "runs version"]);
    assert_says(&bench.open().err().unwrap().0, &["another client holds"]);
    assert!(bench.attempts().is_empty());
}

#[test]
fn what_the_chip_cannot_hold_is_refused_and_changes_nothing() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    let sessions = (0..=SessionSetup::MOST as u8).map(|n| setups::session(1, 2, n, Signing::Book)).collect();
    let detours =
        Detours { carriages: [(setups::class(1), Default::default())].into(), ..Default::default() };
    for (setup, said) in [
        (
            PeerSetup { rules: vec![setups::port_rule(1, 80); MOST_RULES + 1], ..peer() },
            "128 class rules, not 129",
        ),
        (peer_with(0..MOST_PREFIXES - 1), "512 prefixes of a family, not 513"),
        (PeerSetup { prefixes: prefixes(Family::V6, 0..MOST_PREFIXES), ..peer() }, "512 prefixes"),
        (PeerSetup { sessions, ..peer() }, "4 sessions a peer, not 5"),
        (setups::peer(1, 2, Signing::Packet, Family::V4, 1), "signing = \"book\""),
        (PeerSetup { detours, ..peer() }, "use eBPF"),
    ] {
        assert_says(&tofino.set_peer(PEER, &setup).unwrap_err().0, &[said]);
    }
    let addresses = prefixes(Family::V4, 0..MOST_ADDRESSES + 1).iter().map(|prefix| prefix.addr()).collect();
    let edge = EdgeSetup { addresses, ..setups::edge(1) };
    assert_says(&tofino.set_edge(&edge).unwrap_err().0, &["256 outer addresses, not 257"]);
    let grant = Grant { sequence_numbers: MOST_NUMBERS + 1, ..bench::grant(2) };
    assert_says(&tofino.set_grant(grant).unwrap_err().0, &["make the lease smaller"]);

    // Had any of those been kept, this would be refused too.
    tofino.set_edge(&EdgeSetup { port: 7401, ..setups::edge(1) }).unwrap();
    assert_eq!(tofino.outbound(PEER).unwrap().len(), usize::from(bench::PATHS));
    assert_eq!(["sources4", "rules4", "sessions"].map(|table| bench.rows(table).len()), [2, 0, 1]);
}

#[test]
fn paths_that_have_no_room_are_left_out_and_the_rest_work() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    let crowded = setups::peer(1, 2, Signing::Book, Family::V4, 9);
    tofino
        .set_peer(PEER, &PeerSetup { inbound_paths: (0..10).map(setups::path).collect(), ..crowded })
        .unwrap();
    assert_says(&tofino.fault().unwrap(), &["8 paths each way", "3 more unused", "raise `paths`"]);
    assert!(tofino.outbound(PEER).unwrap().into_keys().eq((0..8).map(setups::path)));
    bench.await_lanes(9);
    tofino.set_peer(PEER, &peer()).unwrap();
    assert_eq!(tofino.fault(), None);
}

#[test]
fn a_peer_too_many_is_refused_until_another_leaves() {
    let bench = Bench::new();
    let mut tofino = bench.open().unwrap();
    tofino.set_edge(&setups::edge(1)).unwrap();
    let setup = |n: usize| setups::peer(1, n as u8 + 2, Signing::Book, Family::V4, 1);
    let id = |n: usize| PeerId(n as u32 + 1);
    (0..MOST_PEERS).for_each(|n| tofino.set_peer(id(n), &setup(n)).unwrap());
    assert_says(&tofino.set_peer(id(MOST_PEERS), &setup(MOST_PEERS)).unwrap_err().0, &["8 peers, not 9"]);
    tofino.remove_peer(id(0)).unwrap();
    bench.await_rows("sessions", MOST_PEERS - 1);
    tofino.set_peer(id(MOST_PEERS), &setup(MOST_PEERS)).unwrap();
    bench.await_rows("sessions", MOST_PEERS);
}
