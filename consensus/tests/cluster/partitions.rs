//! Links that drop packets silently.

use std::thread::sleep;
use std::time::Duration;

use serde_json::json;
use tango_consensus::raft::ProposeError;

use crate::edge::{Edge, eventually, put};
use crate::sandbox::{self, run};

const ALL: &[u8] = &[1, 2, 3];

fn drop_packets(edge: &Edge, from: u8, to: u8) {
    let [from, to] = [from, to].map(|n| edge.member(n).address.ip());
    let chain =
        format!("chain input {{ type filter hook input priority 0; ip saddr {from} ip daddr {to} drop; }}");
    run("nft", &[&format!("table ip cuts {{ {chain}; }}")]);
}

fn cut(edge: &Edge, ones: &[u8], others: &[u8]) {
    for (&one, &other) in ones.iter().flat_map(|one| others.iter().map(move |other| (one, other))) {
        drop_packets(edge, one, other);
        drop_packets(edge, other, one);
    }
}

fn heal() {
    run("nft", &["delete table ip cuts"]);
}

#[test]
fn a_leader_that_is_cut_off_says_so_and_its_writes_are_undone() {
    sandbox::enter(|| {
        let mut edge = Edge::founded(ALL);
        let [old, second, third] = edge.roles();
        cut(&edge, &[old], &[second, third]);
        assert_eq!(edge[old].propose(put("stray", 1)), Err(ProposeError::NoQuorum));
        edge[second].commit(put("a", 1));
        let status = edge[old].status();
        assert!(!status.leading && !status.quorum && status.leader.is_none(), "{status:?}");

        heal();
        edge[old].until_holds("a", 1);
        edge.crash(old);
        edge.start(old, ALL);
        edge[old].commit(put("a", 2));
        assert_eq!((edge[old].get("a"), edge[old].get("stray")), (Some(json!(2)), None));
    });
}

#[test]
fn a_follower_that_hears_a_leader_in_the_minority_has_no_quorum() {
    sandbox::enter(|| {
        let edge = Edge::founded(&[1, 2, 3, 4, 5]);
        let [leader, follower, third] = edge.roles();
        let rest: Vec<_> = (1..=5).filter(|n| ![leader, follower].contains(n)).collect();
        cut(&edge, &[leader, follower], &rest);
        edge[third].commit(put("a", 1));
        edge[follower].until("no quorum", |status| !status.quorum);
        heal();
        edge[follower].until_holds("a", 1);
    });
}

#[test]
fn one_way_and_partial_cuts_leave_a_working_majority() {
    sandbox::enter(|| {
        let edge = Edge::founded(ALL);
        let [leader, second, third] = edge.roles();
        drop_packets(&edge, second, leader);
        drop_packets(&edge, third, leader);
        edge[second].commit(put("a", 1));
        heal();
        edge[leader].until_holds("a", 1);

        let [leader, second, third] = edge.roles();
        cut(&edge, &[leader], &[second]);
        (2..10).for_each(|i| edge[third].commit(put("a", i)));
        heal();
        edge[second].until_holds("a", 9);
    });
}

#[test]
fn an_isolated_follower_never_stands_for_election() {
    sandbox::enter(|| {
        let edge = Edge::founded(ALL);
        let [leader, follower, third] = edge.roles();
        cut(&edge, &[follower], &[leader, third]);
        edge[follower].until("no quorum", |status| !status.quorum);
        // Standing means storing a vote for itself. Pre-votes store nothing.
        let head = || std::fs::read(edge.state_dir(follower).join("head")).unwrap();
        let before = head();
        sleep(Duration::from_secs(3));
        assert_eq!(head(), before);
        heal();
        eventually("its return", || edge[follower].propose(put("a", 1)).ok());
    });
}
