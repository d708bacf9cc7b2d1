use super::*;

fn gates(bench: &Bench, at: usize) -> Vec<(Duration, Duration)> {
    let actions = bench.members[at].actions.iter();
    actions
        .filter_map(|(_, action)| match action {
            Action::OpenGate { answer, forward } => Some((*answer, *forward)),
            _ => None,
        })
        .collect()
}

#[test]
fn in_a_handover_the_old_active_forwards_until_the_new_one_has_announced() {
    let mut bench = Bench::settled();
    bench.tell(B, |member, _| member.set_prepared(Tenure::NONE));
    bench.state.apply(handover(&bench.state, &bench.view(C), None).unwrap()).unwrap();
    bench.run(200);
    assert_eq!(bench.roles(), [Role::Lingering, Role::Preparing, Role::Standby]);
    assert_eq!(gates(&bench, A), [(Duration::ZERO, Duration::from_secs(1))]);
    assert_eq!((gates(&bench, B), bench.times(B, announces)), (vec![], vec![]));

    bench.tell(B, |member, _| member.set_prepared(Tenure::new(2).unwrap()));
    bench.run(90);
    assert_eq!(bench.roles(), [Role::Lingering, Role::Active, Role::Standby]);
    assert_eq!(gates(&bench, A)[1..], [(Duration::ZERO, LINGER)]);
    assert!(bench.times(B, announces).len() > 1, "the first announcement may be lost");
    bench.run(20);
    assert_eq!(bench.roles()[A], Role::Standby);
}

#[test]
fn a_thawed_active_that_was_replaced_never_reopens_its_gate() {
    let mut bench = Bench::settled();
    bench.members[A].frozen = true;
    bench.members[A].isolated = true;
    bench.run(1000);
    bench.members[A].frozen = false;
    bench.run(10);
    bench.members[A].isolated = false;
    bench.run(1000);
    assert_eq!(gates(&bench, A), [(Duration::ZERO, Duration::ZERO)]);
    assert_eq!(bench.times(A, announces), []);
}

#[test]
fn a_thawed_active_that_hears_nobody_carries_on() {
    let mut bench = Bench::settled();
    bench.members.iter_mut().for_each(|member| member.frozen = true);
    bench.run(1000);
    bench.members[A].frozen = false;
    bench.run(100);
    assert!(!bench.times(A, answers).is_empty() && !bench.times(A, announces).is_empty());
}

#[test]
fn an_isolated_active_steps_aside_only_for_a_higher_tenure_of_another() {
    let mut bench = Bench::settled();
    let own = bench.state.appointment.as_ref().unwrap().holder.incarnation;
    bench.members[A].isolated = true;
    bench.run(10_000);
    for (tenure, incarnation, role) in [(0, 77, Role::Active), (2, own, Role::Active), (2, 77, Role::Standby)]
    {
        let claim = Message::Claim(Claim { tenure: Tenure::new(tenure).unwrap(), incarnation });
        bench.tell(A, |member, now| member.hear(now, &claim));
        bench.run(200);
        assert_eq!(bench.roles()[A], role);
    }
}

#[test]
fn a_rival_is_answered_at_a_bounded_rate_and_never_has_the_last_word() {
    let mut bench = Bench::settled();
    let mut last_claim = bench.now;
    for _ in 0..1000 {
        last_claim = bench.now;
        bench.tell(A, |member, now| assert!(member.hear_rival(now)));
        bench.run(1);
    }
    bench.run(200);
    let answers = bench.times(A, announces);
    assert!((2..=7).contains(&answers.len()), "{} answers", answers.len());
    assert!(*answers.last().unwrap() >= last_claim);
}

#[test]
fn a_renewal_disturbs_nothing() {
    let mut bench = Bench::settled();
    bench.state.apply(Command::Renew { after: bench.state.tenure(), above: Tenure::NONE }).unwrap();
    bench.run(3000);
    assert_eq!(bench.appointment(), ("a", Cause::Start, 2));
    assert!(gates(&bench, A).iter().all(|(answer, _)| *answer == bench.timing.patience()));
}
