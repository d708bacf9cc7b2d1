//! Writes that fail, and a chip that doesn't answer.

use tango_dataplane::{Dataplane, Grant, PeerSetup};
use tango_proto::bfruntime::update::Type;

use crate::bench::{self, Bench, assert_says, await_fault, await_health, peer, peer_with};
use crate::fixtures::setups::{self, PEER};
use crate::fixtures::traffic::eventually;

fn break_table(bench: &Bench, table: &'static str) {
    bench.server.with(|tables| tables.broken.insert(table));
}

fn mend(bench: &Bench) {
    bench.server.with(|tables| tables.broken.clear());
}

#[test]
fn each_failed_write_is_named_and_only_those_are_tried_again() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    // In the batch, this table's writes have others before and after them.
    break_table(&bench, "rules4");
    let rules = vec![setups::port_rule(1, 80), setups::port_rule(2, 443)];
    tofino.set_peer(PEER, &PeerSetup { rules, ..peer_with(0..1) }).unwrap();
    let fault = await_fault(&tofino, "cannot add rules4[");
    assert_says(
        &fault,
        &["destination_port=80..80", "destination_port=443..443", "the test broke this table"],
    );
    assert_eq!(fault.matches("cannot").count(), 2, "{fault}");
    assert_eq!(["destinations4", "rules6", "sources4"].map(|table| bench.rows(table).len()), [3, 2, 3]);

    bench.attempts();
    mend(&bench);
    await_health(&tofino);
    assert_eq!(bench.rows("rules4").len(), 2);
    assert!(bench.attempts().iter().all(|attempt| attempt.table == "rules4"));
}

#[test]
fn whole_batches_of_failures_are_heard_and_summed_up() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    break_table(&bench, "sources4");
    tofino.set_peer(PEER, &peer_with(0..500)).unwrap();
    assert_says(&await_fault(&tofino, "sources4[prefix=0xa000000/24]"), &["and 484 more"]);
    mend(&bench);
    bench.await_rows("sources4", 502);
}

#[test]
fn a_rule_that_is_never_taken_holds_up_no_lease() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    break_table(&bench, "rules4");
    tofino.set_peer(PEER, &PeerSetup { rules: vec![setups::port_rule(1, 80)], ..peer() }).unwrap();
    await_fault(&tofino, "cannot add rules4[");
    // More than there are volumes for, unless the old ones are given out again.
    for tenure in 2..30 {
        tofino.set_grant(Grant { sequence_numbers: tenure.into(), ..bench::grant(tenure) }).unwrap();
        eventually("the lease", || {
            bench.rows("lanes").values().all(|it| it.fields["numbers"] == tenure.into())
        });
    }
}

#[test]
fn a_failed_removal_is_tried_again() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    break_table(&bench, "sessions");
    tofino.remove_peer(PEER).unwrap();
    await_fault(&tofino, "cannot remove sessions[");
    mend(&bench);
    bench.await_rows("sessions", 0);
    await_health(&tofino);
}

#[test]
fn no_lane_leads_to_a_register_that_could_not_be_reset() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    let lanes = bench.rows("lanes");
    break_table(&bench, "numbers");
    let mut setup = peer();
    let route = setups::Family::V4.route(1, 2, bench::PATHS);
    setup
        .paths
        .insert(setups::path(bench::PATHS), tango_dataplane::PathSetup { route, mtu: 1500, usable: true });
    tofino.set_peer(PEER, &setup).unwrap();
    await_fault(&tofino, "cannot change numbers[$REGISTER_INDEX=");
    bench.attempts();
    eventually("another try", || bench.attempts().iter().any(|attempt| attempt.table == "numbers"));
    assert_eq!(bench.rows("lanes"), lanes);
    mend(&bench);
    bench.await_lanes(lanes.len() + 1);
}

#[test]
fn entries_that_somebody_erased_can_still_be_changed_and_removed() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    let rules = |class, count| PeerSetup { rules: vec![setups::port_rule(class, 80); count], ..peer() };
    tofino.set_peer(PEER, &rules(1, 2)).unwrap();
    bench.await_rows("rules6", 2);
    bench.server.with(|tables| tables.erase("rules4"));
    bench.attempts();
    tofino.set_peer(PEER, &rules(2, 1)).unwrap();
    bench.await_rows("rules6", 1);
    let attempts = bench.attempts().into_iter().filter(|attempt| attempt.table == "rules4");
    let attempts: Vec<_> = attempts.map(|attempt| (attempt.kind, attempt.succeeded)).collect();
    assert_eq!(attempts, [(Type::Modify, false), (Type::Insert, true), (Type::Delete, false)]);
    await_health(&tofino);
}

#[test]
fn a_silent_cpu_port_is_a_fault_until_it_answers() {
    let mut bench = Bench::new();
    let tofino = bench.activate();
    bench.chip = None;
    assert_says(&await_fault(&tofino, "doesn't answer on cpu"), &["port 64"]);
    bench.plug_in();
    await_health(&tofino);
}
