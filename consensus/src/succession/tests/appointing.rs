use super::*;

fn trouble(bench: &mut Bench, at: usize, trouble: Option<Unfit>) {
    bench.tell(at, |member, _| member.set_trouble(trouble));
}

#[test]
fn a_lone_gateway_is_active_at_once_with_seconds_of_slack_even_if_unfit() {
    let mut bench = Bench::new(1);
    bench.start(A);
    trouble(&mut bench, A, Some(Unfit::Bgp));
    bench.run(1);
    assert_eq!(bench.roles(), [Role::Active]);
    let generous =
        |action: &Action| matches!(action, Action::OpenGate { answer, .. } if answer.as_secs() >= 2);
    assert_eq!(bench.times(A, generous).len(), 1);
    bench.start(A);
    bench.run(1);
    assert_eq!((bench.roles(), bench.appointment()), (vec![Role::Active], ("a", Cause::Start, 18)));
}

#[test]
fn a_first_start_waits_a_moment_for_the_preferred_gateway_but_not_for_ever() {
    for (delay, first) in [(1000, "a"), (3000, "b")] {
        let mut bench = Bench::new(3);
        bench.start(B);
        bench.start(C);
        bench.run(delay);
        bench.start(A);
        bench.run(3000);
        assert_eq!(bench.appointment(), (first, Cause::Start, 1));
    }
}

#[test]
fn silence_is_acted_on_exactly_at_the_deadline() {
    let mut bench = Bench::settled();
    bench.run(57);
    bench.members[A].frozen = true;
    bench.run(200);
    let last_hello = *bench.times(A, |action| matches!(action, Action::Send(_))).last().unwrap();
    let proposals = bench.times(C, |action| matches!(action, Action::Propose(_)));
    assert_eq!(proposals, [last_hello + bench.timing.patience() + Duration::from_micros(100)]);
    assert_eq!(bench.appointment(), ("b", Cause::Silence, 2));
}

#[test]
fn a_restarted_active_gets_a_new_tenure_on_the_same_clock() {
    let mut bench = Bench::settled();
    bench.start(A);
    bench.run(50);
    let appointment = bench.state.appointment.as_ref().unwrap();
    assert_eq!((appointment.cause, appointment.tenure.get(), appointment.era.get()), (Cause::Start, 2, 1));
}

#[test]
fn a_witness_is_never_appointed_and_keeps_the_clock_for_a_restarted_gateway() {
    let mut bench = Bench::new(3);
    bench.witness = Some(C);
    (0..3).for_each(|at| bench.start(at));
    bench.run(100);
    bench.members[A].frozen = true;
    bench.members[B].frozen = true;
    bench.run(5000);
    assert_eq!(bench.appointment().2, 1);
    bench.start(B);
    bench.run(100);
    assert_eq!(bench.appointment(), ("b", Cause::Silence, 2));
}

#[test]
fn a_leader_elected_out_of_a_partition_or_a_restart_keeps_a_healthy_active() {
    let mut bench = Bench::settled();
    bench.members[B].isolated = true;
    bench.run(5000);
    bench.members[B].isolated = false;
    bench.leader = Some(B);
    bench.run(5000);
    bench.start(B);
    bench.run(5000);
    assert_eq!(bench.appointment().2, 1);
}

#[test]
fn a_leader_whose_confirmation_comes_and_goes_still_replaces_a_dead_active() {
    let mut bench = Bench::settled();
    bench.members[A].frozen = true;
    for leader in [None, Some(C), None, Some(C)] {
        bench.leader = leader;
        bench.run(50);
    }
    assert_eq!(bench.appointment(), ("b", Cause::Silence, 2));
}

#[test]
fn a_leader_back_from_a_brief_partition_keeps_a_healthy_active() {
    let mut bench = Bench::settled();
    bench.members[C].isolated = true;
    bench.run(1010);
    bench.members[C].isolated = false;
    bench.run(1000);
    assert_eq!(bench.appointment().2, 1);
}

#[test]
fn a_stall_of_every_member_at_once_brings_no_takeover() {
    for stall in [70, 100, 130, 1000] {
        let mut bench = Bench::settled();
        bench.run(39);
        bench.members.iter_mut().for_each(|member| member.frozen = true);
        bench.run(stall);
        bench.members[C].frozen = false;
        bench.run(10);
        bench.members.iter_mut().for_each(|member| member.frozen = false);
        bench.run(1000);
        assert_eq!(bench.appointment().2, 1, "a stall of {stall} ms");
    }
}

#[test]
fn an_unfit_active_gives_way_only_to_a_fitter_gateway() {
    let mut bench = Bench::settled();
    (0..3).for_each(|at| trouble(&mut bench, at, Some(Unfit::Bgp)));
    bench.run(5000);
    trouble(&mut bench, C, None);
    bench.run(1000);
    assert_eq!(bench.appointment().2, 1, "the others' sessions may be about to return too");
    bench.run(3000);
    assert_eq!(bench.appointment(), ("c", Cause::Unfit, 2));
    trouble(&mut bench, C, Some(Unfit::WanLink));
    bench.run(1);
    assert_eq!(bench.appointment(), ("a", Cause::Unfit, 3));
}

#[test]
fn an_appointee_whose_packet_path_never_gets_ready_draws_no_traffic_and_is_replaced() {
    let mut bench = Bench::settled();
    bench.tell(B, |member, _| member.set_prepared(Tenure::NONE));
    bench.members[A].frozen = true;
    bench.run(4000);
    assert_eq!((bench.appointment(), bench.times(B, announces)), (("c", Cause::Unfit, 3), vec![]));
}

#[test]
fn an_active_out_of_touch_with_raft_is_replaced_only_if_that_lasts() {
    let mut bench = Bench::settled();
    trouble(&mut bench, A, Some(Unfit::CutOff));
    bench.run(29_000);
    assert_eq!(bench.appointment().2, 1);
    bench.run(2000);
    assert_eq!(bench.appointment(), ("b", Cause::Unfit, 2));
}

#[test]
fn the_return_of_quorum_moves_nothing() {
    let mut bench = Bench::settled();
    bench.leader = None;
    bench.run(10_000);
    assert_eq!(bench.roles()[A], Role::Active);
    bench.leader = Some(B);
    bench.run(10_000);
    assert_eq!(bench.appointment().2, 1);
}

#[test]
fn fail_back_is_off_unless_set_and_waits_for_unbroken_fitness() {
    let mut bench = Bench::settled();
    trouble(&mut bench, A, Some(Unfit::LanLink));
    bench.run(10);
    trouble(&mut bench, A, None);
    bench.run(5000);
    assert_eq!(bench.appointment().0, "b");
    bench.timing.failback_after = Some(Duration::from_secs(6));
    trouble(&mut bench, A, Some(Unfit::LanLink));
    bench.run(10);
    trouble(&mut bench, A, None);
    bench.run(5990);
    assert_eq!(bench.appointment().0, "b");
    bench.run(20);
    assert_eq!(bench.appointment(), ("a", Cause::FailBack, 3));
}

#[test]
fn a_leader_that_becomes_active_passes_leadership_to_the_last_in_line() {
    let mut bench = Bench::new(3);
    bench.leader = Some(A);
    (0..3).for_each(|at| bench.start(at));
    bench.run(1000);
    assert_eq!((bench.appointment().0, bench.leader), ("a", Some(C)));
}

#[test]
fn a_drained_or_leaving_active_is_replaced() {
    let mut bench = Bench::settled();
    bench.state.apply(drain(&bench.state, &bench.view(B), "a", true).unwrap()).unwrap();
    bench.run(5);
    assert_eq!(bench.appointment(), ("b", Cause::Drain, 2));
    trouble(&mut bench, B, Some(Unfit::Leaving));
    bench.run(5);
    assert_eq!(bench.appointment(), ("c", Cause::Handover, 3));
}

#[test]
fn requests_are_refused_with_the_reason() {
    let mut bench = Bench::new(3);
    bench.witness = Some(C);
    (0..3).for_each(|at| bench.start(at));
    bench.run(100);
    let refusal = |bench: &Bench, to| handover(&bench.state, &bench.view(C), to).unwrap_err().to_string();
    assert_eq!(refusal(&bench, Some("a")), "a is already active");
    assert_eq!(refusal(&bench, Some("z")), "z is not a member of this cluster, whose members are a, b, c");
    assert_eq!(refusal(&bench, Some("c")), "c can't take over: it is a witness, which never forwards");
    trouble(&mut bench, B, Some(Unfit::Bgp));
    bench.run(1);
    assert_eq!(refusal(&bench, Some("b")), "b can't take over: its BGP session is down");
    bench.members[B].frozen = true;
    bench.run(200);
    let stuck = Refusal::NoSuccessor(vec![("b".into(), Obstacle::Silent), ("c".into(), Obstacle::Witness)]);
    assert_eq!(handover(&bench.state, &bench.view(C), None), Err(stuck.clone()));
    assert_eq!(drain(&bench.state, &bench.view(C), "a", true), Err(stuck));
    assert_eq!(drain(&bench.state, &bench.view(C), "c", true), Err(Refusal::DrainingWitness("c".into())));
    bench.state.apply(drain(&bench.state, &bench.view(C), "b", true).unwrap()).unwrap();
    assert_eq!(refusal(&bench, Some("b")), "b can't take over: it is drained (undo the drain first)");
}
