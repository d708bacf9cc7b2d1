//! Commits, elections and restarts.

use std::thread;

use serde_json::{Value, json};
use tango_consensus::raft::{MemberError, ProposeError};
use tango_consensus::state::{Command, Rejection};
use tango_wire::Tenure;

use crate::edge::{Edge, Gateway, eventually, lone, put};

const ALL: &[u8] = &[1, 2, 3];

#[test]
fn a_lone_gateway_commits_at_once_and_remembers() {
    let directory = tempfile::tempdir().unwrap();
    let gateway = Gateway::open(lone(directory.path())).unwrap();
    gateway.commit(put("a", 1));
    let before = gateway.until("leading", |status| status.leading && status.caught_up);
    gateway.stop();

    let gateway = Gateway::open(lone(directory.path())).unwrap();
    assert_eq!(gateway.get("a"), Some(json!(1)));
    gateway.commit(put("a", 2));
    assert_eq!(gateway.until("leading", |status| status.leading), before);
}

#[test]
fn any_member_proposes_and_then_sees_the_outcome() {
    let edge = Edge::founded(ALL);
    for &n in ALL {
        edge[n].commit(put("a", n));
        assert_eq!(edge[n].get("a"), Some(json!(n)));
        let stale = Command::Renew { after: Tenure::MAX, above: Tenure::NONE };
        let answer = eventually("an answer", || {
            Some(edge[n].propose(stale.clone())).filter(|answer| *answer != Err(ProposeError::NoQuorum))
        });
        assert_eq!(answer, Err(ProposeError::Rejected(Rejection::Superseded(Tenure::NONE))));
    }
    ALL.iter().for_each(|&n| edge[n].until_holds("a", 3));
}

#[test]
fn what_could_not_be_read_back_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let gateway = Gateway::open(lone(directory.path())).unwrap();
    let nested = |depth| (0..depth).fold(Value::Null, |inner, _| json!([inner]));
    assert!(matches!(gateway.propose(put("a", "x".repeat(5 << 20))), Err(ProposeError::Invalid(_))));
    gateway.commit(put("a", 0));
    let deepest = (0..130).rev().find(|depth| gateway.propose(put("a", nested(*depth))).is_ok()).unwrap();
    gateway.stop();
    // The second start reads it from an image, which wraps it differently.
    for _ in 0..2 {
        let gateway = Gateway::open(lone(directory.path())).unwrap();
        assert_eq!(gateway.get("a"), Some(nested(deepest)));
        gateway.stop();
    }
}

#[test]
fn each_proposal_takes_effect_once_through_crashes_of_the_leader() {
    let mut edge = Edge::founded(ALL);
    for round in 0..4 {
        let [leader, proposer, _] = edge.roles();
        let victim = edge.running.remove(&leader).unwrap();
        let name = |i| format!("{round}-{i}");
        let answers: Vec<_> = thread::scope(|scope| {
            scope.spawn(|| {
                edge[proposer].until_holds("go", round);
                drop(victim);
            });
            edge[proposer].commit(put("go", round));
            (0..20).map(|i| edge[proposer].propose(put(&name(i), i))).collect()
        });
        edge.start(leader, ALL);
        edge[leader].commit(put("done", round));
        for (i, answer) in answers.into_iter().enumerate() {
            let writes = edge[leader].state().version(&name(i));
            assert!(writes == 1 || (writes == 0 && answer.is_err()), "{answer:?} and {writes} writes");
        }
    }
}

#[test]
fn a_frozen_follower_stops_nothing_and_catches_up_from_a_snapshot() {
    let edge = Edge::founded(ALL);
    let [leader, frozen, _] = edge.roles();
    let thaw = edge[frozen].freeze();
    (0..=400).for_each(|i| edge[leader].commit(put("a", i)));
    edge[leader].commit(put("large", "x".repeat(1 << 20)));
    assert_eq!(edge[frozen].get("a"), None);
    drop(thaw);
    eventually("the same state", || (edge[frozen].state() == edge[leader].state()).then_some(()));
}

#[test]
fn a_restarted_leader_publishes_nothing_that_it_alone_holds() {
    let mut edge = Edge::founded(ALL);
    let [leader, second, third] = edge.roles();
    edge[leader].commit(put("a", 1));
    let thaws = [edge[second].freeze(), edge[third].freeze()];
    assert_eq!(edge[leader].propose(put("a", 2)), Err(ProposeError::NoQuorum));
    edge[leader].until("no quorum", |status| !status.leading && !status.quorum && status.leader.is_none());
    edge.running.remove(&leader).unwrap().stop();

    edge.start(leader, ALL);
    assert_eq!(edge[leader].propose(put("a", 3)), Err(ProposeError::NoQuorum));
    assert_eq!(edge[leader].get("a"), Some(json!(1)));
    let status = edge[leader].status();
    assert!(!status.leading && !status.caught_up, "{status:?}");
    drop(thaws);
    edge.settle();
}

#[test]
fn caught_up_means_that_every_earlier_commit_is_in_the_state() {
    let mut edge = Edge::founded(ALL);
    for round in 0..3 {
        edge[1].commit(put("a", round));
        ALL.iter().for_each(|&n| edge.crash(n));
        ALL.iter().for_each(|&n| edge.start(n, ALL));
        for &n in ALL {
            let mut status = edge[n].cluster.status();
            drop(edge[n].run(status.wait_for(|status| status.caught_up)));
            assert_eq!(edge[n].get("a"), Some(json!(round)));
        }
    }
}

#[test]
fn leadership_goes_where_it_is_sent_but_not_to_a_dead_member() {
    let mut edge = Edge::founded(ALL);
    for (asker, name) in [(1, "x2"), (1, "x3"), (1, "x1"), (2, "x1")] {
        eventually("the transfer", || {
            edge[asker].run(edge[asker].cluster.transfer_leadership(name)).ok()?;
            (edge[asker].status().leader? == name).then_some(())
        });
    }
    edge.crash(3);
    for name in ["x3", "nobody"] {
        let answer = edge[2].change(|cluster| cluster.transfer_leadership(name));
        assert!(matches!(answer, Err(MemberError::Refused(cause)) if cause.contains(name)));
    }
    edge[2].commit(put("a", 1));
}

#[test]
fn a_question_reaches_the_named_member_without_a_quorum() {
    let mut edge = Edge::founded(&[1, 2, 3, 4]);
    edge.crash(3);
    edge.crash(4);
    let mut questions = edge[2].cluster.calls().unwrap();
    assert!(edge[2].cluster.calls().is_none());
    thread::spawn(move || {
        while let Some((question, answer)) = questions.blocking_recv() {
            drop(answer.send([&question[..], b"!"].concat()));
        }
    });
    let ask = |name| edge[1].run(edge[1].cluster.call(name, b"\xffhi".to_vec()));
    assert_eq!(eventually("an answer", || ask("x2").ok()), b"\xffhi!");
    assert!(ask("x3").is_err());
    assert_eq!(ask("x9").unwrap_err().to_string(), "can't ask x9: it is not a member");
}
