//! The switch or the driver starts again.

use std::collections::BTreeMap;
use std::ops::Range;

use tango_dataplane::{Dataplane, Grant, PeerSetup};
use tango_proto::bfruntime::update::Type;

use crate::bench::{self, Bench, await_fault, await_health, peer};
use crate::chip::can_sign;
use crate::fixtures::setups::{self, PEER};
use crate::fixtures::traffic::eventually;
use crate::server::Tables;

const LANES: usize = bench::PATHS as usize + 1;

/// For each era and path, the numbers that a burst of packets would be sent under if it came now.
fn sendable(tables: &mut Tables) -> BTreeMap<(u128, u128), Range<u32>> {
    let tunnels = tables.rows("tunnels");
    let lanes = tables.rows("lanes").into_values().filter(|lane| lane.action == "ride");
    let numbers = lanes.map(|lane| {
        let lane = |field: &str| lane.fields[field] as u32;
        let (_, tunnel) = tunnels.iter().find(|(key, _)| key["volume"].0 == lane("volume").into()).unwrap();
        let start = tables.cell("numbers", lane("track") as u8);
        let end =
            (start..lane("numbers")).find(|&next| !can_sign(tables, (lane("salt"), lane("ring_mask")), next));
        ((tunnel.fields["era"], tunnel.fields["path"]), start..end.unwrap())
    });
    numbers.collect()
}

/// After each upset, all is installed again, and no number is on offer that could have been sent before.
fn recovers_from(upset: impl Fn(&mut Bench)) {
    let mut bench = Bench::new();
    let mut tofino = bench.activate();
    tofino.set_peer(PEER, &PeerSetup { rules: vec![setups::port_rule(1, 80)], ..peer() }).unwrap();
    bench.await_rows("rules6", 1);
    // Salts are drawn afresh, so data may differ, and so may the numbers of volumes.
    let sizes = |tables: &mut Tables| -> Vec<_> {
        tables.entries().into_iter().map(|(table, rows)| (table, rows.len())).collect()
    };
    let installed = bench.server.with(sizes);
    for _ in 0..2 {
        let before = bench.server.with(sendable);
        bench.attempts();
        upset(&mut bench);

        let mut attempts = Vec::new();
        eventually("new lanes", || {
            attempts.extend(bench.attempts());
            attempts.iter().any(|it| it.table == "lanes" && it.kind == Type::Insert)
        });
        bench.await_lanes(LANES);
        eventually("every entry", || bench.server.with(sizes) == installed);
        assert_eq!(bench.rows("message_limits").len(), 2);
        let first = |table| attempts.iter().position(|it| it.table == table && it.key.is_some()).unwrap();
        assert!(first("numbers") < first("lanes"));

        let after = bench.server.with(sendable);
        assert_eq!(after.len(), usize::from(bench::PATHS));
        for (path, numbers) in after {
            let used = &before[&path];
            assert!(
                !used.is_empty() && !numbers.is_empty() && numbers.start >= used.end,
                "{used:?}, {numbers:?}"
            );
        }
        await_health(&tofino);
    }
}

#[test]
fn a_restarted_switch_gets_everything_again_but_no_used_number() {
    recovers_from(|bench| {
        bench.server.stop();
        bench.server.reload();
        bench.server.start(&bench.gateway);
    });
}

#[test]
fn so_does_one_whose_pipeline_was_reloaded_under_a_live_connection() {
    recovers_from(|bench| bench.server.reload());
}

#[test]
fn so_does_one_that_only_lost_its_connection() {
    recovers_from(|bench| {
        bench.server.stop();
        bench.server.start(&bench.gateway);
    });
}

#[test]
fn a_counter_that_resumes_past_a_small_lease_is_spent() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    tofino.set_grant(Grant { sequence_numbers: 5, ..bench::grant(2) }).unwrap();
    eventually("the new lease", || bench.rows("lanes").values().all(|lane| lane.fields["numbers"] == 5));
    bench.server.reload();
    bench.await_lanes(LANES);
    bench.server.with(|tables| {
        for lane in tables.rows("lanes").into_values() {
            let next = tables.cell("numbers", lane.fields["track"] as u8);
            assert!(next >= 5 && u128::from(next) == lane.fields["numbers"], "{next}");
        }
    });
}

#[test]
fn what_changes_while_the_switch_is_away_is_installed_when_it_returns() {
    let mut bench = Bench::new();
    let mut tofino = bench.activate();
    bench.server.stop();
    await_fault(&tofino, "cannot reach the switch at 127.0.0.1:50052");
    eventually("the gate to know", || tofino.gate().has_lost_switch());
    bench.server.reload();
    tofino.set_peer(PEER, &bench::peer_with(0..5)).unwrap();
    tofino.set_grant(bench::grant(2)).unwrap();
    bench.server.start(&bench.gateway);
    bench.await_lanes(LANES);
    assert_eq!(bench.rows("sources4").len(), 7);
    for ((era, _), numbers) in bench.server.with(sendable) {
        assert_eq!((era, numbers.start), ((setups::cursor(2, 0).0 >> 32).into(), 0));
    }
    await_health(&tofino);
    assert!(!tofino.gate().has_lost_switch());
}

#[test]
fn a_new_driver_removes_what_the_last_left_but_never_uncables_the_host() {
    let bench = Bench::new();
    let fresh = bench.open().map(|_tofino| bench.server.with(|tables| tables.entries())).unwrap();
    let mut tofino = bench.activate();
    tofino.set_peer(PEER, &PeerSetup { rules: vec![setups::port_rule(1, 80)], ..peer() }).unwrap();
    bench.await_rows("rules6", 1);
    drop(tofino);

    let _tofino = bench.open().unwrap();
    assert_eq!(bench.server.with(|tables| tables.entries()), fresh);
    assert!(!bench.attempts().iter().any(|it| it.table == "$PORT_METADATA" && it.kind == Type::Delete));
}
