use super::*;

/// `TANGO_SEEDS=FIRST..END` runs others.
fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("TANGO_SEEDS") else { return 0..10_000 };
    let range = text.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    range.expect("TANGO_SEEDS has the form FIRST..END")
}

#[test]
fn fault_schedules_keep_the_invariants_and_end_in_recovery() {
    let coverage = sweep(seeds()).unwrap_or_else(|failure| panic!("{failure}"));
    assert_eq!(coverage.schedules, seeds().count() as u64);
    println!("{coverage:?}");
}

#[test]
fn runs_meet_every_kind_of_event() {
    let Coverage { schedules, packets, takeovers, renewals, cold_starts, restores, overlaps } =
        sweep(0..100).unwrap();
    assert!(packets > 100 * schedules && takeovers > 2 * schedules && renewals > 2 * schedules);
    assert!(cold_starts > schedules && restores > schedules / 10 && overlaps > schedules);
}

fn catch(bug: Bug, wanted: fn(&Violation) -> bool) -> Failure {
    let mut failures = (0..3000).filter_map(|seed| run(seed, Some(bug)).err());
    let failure = failures.find(|failure| wanted(&failure.violation)).expect("the bug went unnoticed");
    assert!(run(failure.seed, None).is_ok(), "the seed fails without the bug too");
    failure
}

fn reuse(violation: &Violation) -> bool {
    matches!(violation, Violation::OnceOnly(detail) if detail.contains("twice"))
}

#[test]
fn a_failure_names_a_seed_that_replays_it() {
    let failure = catch(Bug::IgnoreRecord, |_| true);
    assert!(failure.to_string().starts_with(&format!("seed {}: ", failure.seed)));
    assert_eq!(run(failure.seed, Some(Bug::IgnoreRecord)), Err(failure));
}

#[test]
fn using_a_lease_before_its_commit_is_caught() {
    catch(Bug::LeaseBeforeCommit, reuse);
}

#[test]
fn resuming_from_a_checkpoint_is_caught() {
    catch(Bug::ResumeFromCheckpoint, reuse);
}

#[test]
fn skipping_the_fsync_is_caught() {
    catch(Bug::SkipFsync, reuse);
}

#[test]
fn resuming_a_tenure_after_a_restart_is_caught() {
    catch(Bug::ReuseIncarnation, reuse);
}

#[test]
fn ignoring_the_peers_record_after_a_restore_is_caught() {
    catch(
        Bug::IgnoreRecord,
        |violation| matches!(violation, Violation::ForwardOnly(d) if d.contains("started")),
    );
}

#[test]
fn a_clock_that_does_not_run_on_is_caught() {
    catch(Bug::OwnClock, |violation| matches!(violation, Violation::ForwardOnly(d) if d.contains("clock")));
}

#[test]
fn a_dead_active_that_goes_on_answering_is_caught() {
    catch(Bug::GateStaysOpen, |violation| matches!(violation, Violation::Recovery(_)));
}
