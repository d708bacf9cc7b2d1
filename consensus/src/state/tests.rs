use serde_json::json;
use tango_wire::update::Assignment;
use tango_wire::{ClassId, Cursor, EdgeTime, PathId, PublicKey, Signing, Statement};

use super::*;

fn tenure(number: u32) -> Tenure {
    Tenure::new(number).unwrap()
}

fn appoint(after: Tenure, gateway: &str, cold: bool) -> Command {
    let holder = Holder { gateway: gateway.into(), incarnation: 1 };
    Command::Appoint { after, holder, cold, cause: Cause::Silence }
}

fn write(name: &str, replaces: Option<u64>, value: Option<u32>) -> Write {
    Write { name: name.into(), replaces, value: value.map(|value| Arc::new(json!(value))) }
}

fn change(by: Tenure, change: PeerChange) -> Command {
    Command::ChangePeers { by, changes: vec![(PeerId(1), change)] }
}

/// x1 is active in tenure 1, with the peer y.
fn started() -> State {
    let mut state = State::default();
    state.apply(appoint(Tenure::NONE, "x1", true)).unwrap();
    state.apply(Command::AddPeer { name: "y".into() }).unwrap();
    state
}

#[track_caller]
fn rejection(state: &mut State, command: Command) -> Rejection {
    let before = state.clone();
    let rejection = state.apply(command).unwrap_err();
    assert_eq!(*state, before);
    rejection
}

#[test]
fn of_two_appointments_after_one_tenure_only_the_first_counts() {
    let mut state = started();
    state.apply(appoint(tenure(1), "x2", false)).unwrap();
    assert_eq!(rejection(&mut state, appoint(tenure(1), "x3", false)), Rejection::Superseded(tenure(2)));
    let Appointment { holder, since, era, .. } = state.appointment.unwrap();
    assert_eq!((&*holder.gateway, since, era), ("x2", tenure(2), tenure(1)));
}

#[test]
fn only_a_cold_start_leaves_a_margin_begins_an_era_and_drops_sessions() {
    let session = Session {
        remote: 1.into(),
        generation: 1,
        initiated_here: true,
        our_key: PublicKey([1; 32]),
        their_key: PublicKey([2; 32]),
        signing: Signing::Packet,
        slot: Default::default(),
        secrets: Sealed(vec![]),
        created: EdgeTime(0),
        anchor: Anchor { lead: 0, confirmed: EdgeTime(0) },
        sending: true,
        terms: 0,
    };
    let mut state = started();
    state.apply(change(tenure(1), PeerChange::Sessions([(2.into(), session)].into()))).unwrap();
    state.apply(change(tenure(1), PeerChange::Profile(vec![7]))).unwrap();
    state.apply(appoint(tenure(1), "x2", false)).unwrap();
    assert_eq!(state.peers["y"].sessions.len(), 1);

    state.apply(appoint(tenure(2), "x1", true)).unwrap();
    assert_eq!(state.tenure(), tenure(3 + COLD_START_MARGIN));
    assert_eq!(state.appointment.as_ref().unwrap().era, state.tenure());
    assert_eq!((state.peers["y"].sessions.len(), &*state.peers["y"].profile), (0, &[7][..]));
}

#[test]
fn a_renewal_keeps_the_holder_and_clears_a_floor() {
    let renew = |after, above| Command::Renew { after: tenure(after), above: tenure(above) };
    assert_eq!(rejection(&mut State::default(), renew(0, 0)), Rejection::Superseded(Tenure::NONE));
    let mut state = started();
    let before = state.appointment.clone().unwrap();
    state.apply(renew(1, 0)).unwrap();
    assert_eq!(rejection(&mut state, renew(1, 0)), Rejection::Superseded(tenure(2)));
    state.apply(renew(2, 50)).unwrap();
    assert_eq!(state.appointment, Some(Appointment { tenure: tenure(51), ..before }));
}

#[test]
fn tenures_run_out_and_never_wrap() {
    let mut state = started();
    state.apply(Command::Renew { after: tenure(1), above: tenure(Tenure::MAX.get() - 1) }).unwrap();
    for command in [
        appoint(Tenure::MAX, "x2", false),
        appoint(Tenure::MAX, "x2", true),
        Command::Renew { after: Tenure::MAX, above: Tenure::NONE },
        Command::RemovePeer { id: PeerId(1) },
    ] {
        assert_eq!(rejection(&mut state, command), Rejection::TenuresExhausted);
    }
}

#[test]
fn an_active_writes_across_its_renewals_and_not_after_its_replacement() {
    let writes = || {
        [
            change(tenure(1), PeerChange::Profile(vec![1])),
            Command::Write { by: Some(tenure(1)), writes: vec![write("a", None, Some(1))] },
        ]
    };
    let mut state = started();
    state.apply(Command::Renew { after: tenure(1), above: Tenure::NONE }).unwrap();
    writes().into_iter().for_each(|command| state.apply(command).unwrap());
    // Even the same gateway is another writer once it has been appointed again.
    state.apply(appoint(tenure(2), "x1", false)).unwrap();
    for command in writes() {
        assert_eq!(rejection(&mut state, command), Rejection::Superseded(tenure(3)));
    }
}

#[test]
fn a_peer_that_is_added_again_has_a_new_id_and_a_new_tenure() {
    let mut state = started();
    state.apply(Command::AddPeer { name: "y".into() }).unwrap();
    assert_eq!(state, started());
    for _ in 0..2 {
        state.apply(Command::RemovePeer { id: PeerId(1) }).unwrap();
        state.apply(Command::AddPeer { name: "y".into() }).unwrap();
    }
    state.apply(change(tenure(2), PeerChange::Profile(vec![1]))).unwrap();
    assert_eq!((state.tenure(), &*state.peers["y"]), (tenure(2), &PeerState::new(PeerId(2))));
}

#[test]
fn assignments_and_records_never_go_back() {
    let mut peer = PeerState::new(PeerId(1));
    let assignment = |path, index| Assignment { path: PathId::new(path).unwrap(), index: Cursor(index) };
    for (path, index) in [(1, 5), (2, 9), (3, 9), (4, 8)] {
        peer.apply(PeerChange::Assign(ClassId::DEFAULT, assignment(path, index)));
    }
    assert_eq!(peer.assignments[&ClassId::DEFAULT], assignment(2, 9));

    let record = |number, key| Record {
        statement: Statement { tenure: tenure(number), mac: [0; 16] },
        author: PublicKey([key; 32]),
    };
    for (number, key) in [(7, 1), (7, 2), (6, 3)] {
        peer.apply(PeerChange::Record(record(number, key)));
    }
    assert_eq!(peer.record, Some(record(7, 2)));
}

#[test]
fn writes_happen_all_together_or_not_at_all() {
    let batch = |writes| Command::Write { by: None, writes };
    let mut state = State::default();
    state.apply(batch(vec![write("a", Some(0), Some(1)), write("b", None, Some(1))])).unwrap();
    let stale = batch(vec![write("a", Some(1), Some(2)), write("b", Some(0), Some(2))]);
    assert_eq!(rejection(&mut state, stale), Rejection::Conflict("b".into()));
    state.apply(batch(vec![write("a", Some(1), Some(2)), write("b", Some(1), None)])).unwrap();
    assert_eq!((state.version("a"), state.version("b")), (2, 0));
    assert_eq!(*state.documents["a"].value, json!(2));
}

#[test]
fn draining_can_be_undone() {
    let mut state = State::default();
    for (gateway, drained) in [("x1", true), ("x2", true), ("x1", false)] {
        state.apply(Command::Drain { gateway: gateway.into(), drained }).unwrap();
    }
    assert_eq!(state.drained, ["x2".to_owned()].into());
}
