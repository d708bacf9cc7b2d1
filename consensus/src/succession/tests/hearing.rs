use super::*;

fn hellos(bench: &Bench, from: usize) -> Vec<Message> {
    let actions = bench.members[from].actions.iter();
    actions
        .filter_map(|(_, action)| match action {
            Action::Send(hello) => Some(Message::Hello(hello.clone())),
            _ => None,
        })
        .collect()
}

fn replay(bench: &mut Bench, recorded: &[Message], to: usize) {
    for message in recorded {
        bench.tell(to, |member, now| member.hear(now, message));
        bench.run(5);
    }
}

#[test]
fn replayed_hellos_keep_no_dead_active_alive() {
    let mut bench = Bench::settled();
    bench.run(1000);
    bench.members[A].frozen = true;
    let recorded = hellos(&bench, A);
    replay(&mut bench, &recorded[..30], C);
    assert_eq!(bench.appointment(), ("b", Cause::Silence, 2));
}

#[test]
fn hellos_of_an_earlier_incarnation_depose_nobody() {
    let mut bench = Bench::settled();
    bench.run(500);
    let recorded = hellos(&bench, A);
    bench.start(A);
    bench.run(50);
    bench.state.apply(appoint_a(&bench)).unwrap();
    let appointed = bench.state.clone();
    replay(&mut bench, &recorded, C);
    bench.start(C);
    replay(&mut bench, &recorded, C);
    assert_eq!(bench.state, appointed);
    assert_eq!(bench.view(C)[A].report.as_ref().unwrap().holder, appointed.appointment.unwrap().holder);
}

fn appoint_a(bench: &Bench) -> Command {
    request::appoint(&bench.state, bench.view(A)[A].report.as_ref().unwrap(), Cause::Handover)
}

#[test]
fn a_change_of_interval_that_reaches_the_leader_first_brings_no_takeover() {
    let mut bench = Bench::settled();
    bench.members[A].frozen = true;
    bench.timing.hello_interval = Duration::from_millis(5);
    bench.run(70);
    bench.members[A].frozen = false;
    bench.run(500);
    assert_eq!(bench.appointment().2, 1);
}

#[test]
fn standbys_track_a_drifting_clock_and_a_successor_continues_it() {
    let mut bench = Bench::new(3);
    (0..3).for_each(|at| bench.start(at));
    bench.members[B].drift_ppm = 150;
    bench.run(100);
    let started = bench.members[A].succession.clock();
    bench.run(30_000);
    assert_eq!(bench.members[A].succession.clock(), started, "an active's clock is never stepped");
    assert!(bench.clock_gap(A, B) < 50_000 && bench.clock_gap(A, C) < 50_000);

    bench.members[A].frozen = true;
    bench.run(200);
    assert!(bench.clock_gap(A, B) < 100_000);
    let continued = bench.members[B].succession.clock();
    bench.members[A].frozen = false;
    bench.run(30_000);
    assert_eq!(bench.members[B].succession.clock(), continued);
    assert!(bench.clock_gap(B, A) < 50_000 && bench.clock_gap(B, C) < 50_000);
}

#[test]
fn hellos_that_waited_out_a_freeze_do_not_move_the_clock() {
    let mut bench = Bench::settled();
    bench.members[B].frozen = true;
    bench.run(90);
    bench.members[B].frozen = false;
    bench.run(1);
    assert!(bench.clock_gap(A, B) < 50_000);
}
