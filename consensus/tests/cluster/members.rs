//! Changes of members while the cluster runs.

use tango_consensus::raft::{Member, ProposeError};

use crate::edge::{Edge, Gateway, lone, put, voters};

const ALL: &[u8] = &[1, 2, 3];

#[test]
fn a_lone_gateway_grows_into_a_cluster_and_leaves_it() {
    let mut edge = Edge::new();
    edge.start_with(1, lone(&edge.state_dir(1)));
    edge[1].commit(put("a", 1));
    let refusal = edge[1].change(|cluster| cluster.add_member(edge.member(2))).unwrap_err();
    assert!(refusal.to_string().contains("no [cluster] section"));
    edge.crash(1);

    ALL.iter().for_each(|&n| edge.start(n, ALL));
    edge[2].until_fault("x2 is not a member yet");
    edge[1].change(|cluster| cluster.add_member(edge.member(2))).unwrap();
    edge[2].until("a quorum", |status| status.quorum);
    edge[2].change(|cluster| cluster.add_member(edge.member(3))).unwrap();
    assert_eq!(edge[2].status().members, [1, 2, 3].map(|n| edge.member(n)));
    edge[3].until_holds("a", 1);

    edge[1].change(|cluster| cluster.remove_member("x1")).unwrap();
    edge[1].until_fault("x1 was removed");
    edge.running.remove(&1).unwrap().stop();
    edge[3].commit(put("a", 2));
    assert_eq!(voters(&edge[3].status()), ["x2", "x3"]);
    let refusal = Gateway::open(lone(&edge.state_dir(1))).err().unwrap();
    assert!(refusal.to_string().contains("put the [cluster] section back"), "{refusal}");
}

#[test]
fn a_member_removed_while_down_is_told_so_and_shut_out_and_can_return() {
    let mut edge = Edge::founded(ALL);
    edge.crash(3);
    edge[1].change(|cluster| cluster.remove_member("x3")).unwrap();
    edge[2].commit(put("a", 1));
    edge.start(3, ALL);
    edge[3].until_fault("x3 was removed");
    assert!(matches!(edge[3].propose(put("a", 2)), Err(ProposeError::Fault(_))));
    let refusal = edge[3].run(edge[3].cluster.call("x1", vec![])).unwrap_err();
    assert!(refusal.cause.contains("doesn't know the caller as a member"), "{refusal}");
    assert_eq!(edge[3].get("a"), None);

    edge[2].change(|cluster| cluster.add_member(edge.member(3))).unwrap();
    edge.settle();
    edge[3].until_holds("a", 1);
}

#[test]
fn a_member_that_was_down_follows_a_leader_that_joined_meanwhile() {
    let mut edge = Edge::founded(ALL);
    edge.crash(3);
    edge.start(4, &[1, 4]);
    edge[1].change(|cluster| cluster.add_member(edge.member(4))).unwrap();
    edge[1].change(|cluster| cluster.transfer_leadership("x4")).unwrap();
    edge[1].commit(put("a", 1));
    edge.start(3, ALL);
    edge[3].until_holds("a", 1);
    assert_eq!(voters(&edge[3].until("x4", |status| status.members.len() == 4)), ["x1", "x2", "x3", "x4"]);
}

#[test]
fn a_member_moves_to_a_new_address_with_its_state() {
    let mut edge = Edge::founded(ALL);
    edge.crash(3);
    let moved = Member { address: edge.member(9).address, ..edge.member(3) };
    let mut options = edge.options(3, ALL);
    options.network.as_mut().unwrap().members[2] = moved.clone();
    edge.start_with(3, options);
    edge[1].change(|cluster| cluster.add_member(moved.clone())).unwrap();
    assert_eq!(edge[1].status().members[2], moved);
    edge[3].until("a quorum", |status| status.quorum);
    edge.crash(2);
    edge[3].commit(put("a", 1));
}

#[test]
fn changes_that_would_do_harm_are_refused() {
    let mut edge = Edge::founded(ALL);
    edge.crash(3);
    let add = |member: Member| {
        edge[1].change(|cluster| cluster.add_member(member.clone())).unwrap_err().to_string()
    };
    let remove = |name| edge[1].change(|cluster| cluster.remove_member(name)).map_err(|e| e.to_string());
    assert!(add(edge.member(4)).contains("start tango there first"));
    assert!(add(Member { name: "x4".into(), ..edge.member(2) }).contains("is x2's address"));
    assert!(add(Member { name: "x 4".into(), ..edge.member(4) }).contains("can't name a member"));
    assert!(remove("x9").unwrap_err().contains("not a member"));
    assert!(remove("x2").unwrap_err().contains("no quorum"));
    assert_eq!(voters(&edge[1].status()), ["x1", "x2", "x3"]);

    remove("x3").unwrap();
    remove("x2").unwrap();
    assert!(remove("x1").unwrap_err().contains("the last member"));
    edge[1].commit(put("a", 1));
}
