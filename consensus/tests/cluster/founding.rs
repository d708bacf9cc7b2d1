//! Founding a cluster, from nothing or from a backup, and who is let in.

use tango_consensus::certs::Authority;
use tango_consensus::raft::{OpenError, Options, ProposeError, restore};

use crate::edge::{Edge, Gateway, key, put, voters};

const ALL: &[u8] = &[1, 2, 3];

#[test]
fn a_majority_is_not_enough_to_found() {
    let mut edge = Edge::new();
    edge.start(1, ALL);
    edge.start(2, ALL);
    assert_eq!(edge[1].until_fault("needs x3 to answer").cluster_id, None);
    assert!(edge[1].cluster.backup().is_err());
    edge.start(3, ALL);
    edge.settle();
    let ids = [1, 2, 3].map(|n| edge[n].status().cluster_id.unwrap());
    assert_eq!(ids, [ids[0]; 3]);
}

#[test]
fn the_wrong_key_or_another_edges_certificate_is_named_and_founds_nothing() {
    let mut edge = Edge::new();
    edge.start(1, &[1, 2]);
    edge.start_with(2, Options { key: key(2), ..edge.options(2, &[1, 2]) });
    assert_eq!(edge[1].until_fault("x2 has another cluster key").cluster_id, None);

    edge.wipe(2);
    let mut options = edge.options(2, &[1, 2]);
    options.network.as_mut().unwrap().tls = Authority::generate().unwrap().issue("x2").unwrap();
    edge.start_with(2, options);
    assert_eq!(edge[1].until_fault("invalid peer certificate").cluster_id, None);
}

#[test]
fn one_member_cannot_answer_for_another() {
    let mut edge = Edge::new();
    edge.start(1, &[1, 2]);
    let mut options = edge.options(3, &[1, 3]);
    options.network.as_mut().unwrap().members[1].address = edge.member(2).address;
    edge.start_with(3, options);
    assert_eq!(edge[1].until_fault("not valid for name \"x2\"").cluster_id, None);
}

#[test]
fn mistakes_in_the_options_are_refused_with_their_cause() {
    let mut edge = Edge::new();
    let refusal = |options| Gateway::open(options).err().unwrap().to_string();
    assert!(refusal(edge.options(1, &[2, 3])).contains("x1 is not among"));
    assert!(refusal(edge.options(1, &[1, 2, 2])).contains("share a name"));
    assert!(
        refusal(Options { name: "x2".into(), ..edge.options(1, ALL) }).contains("doesn't bear the name x2")
    );
    edge.start(1, ALL);
    assert!(
        refusal(Options { state_dir: edge.state_dir(9), ..edge.options(1, ALL) }).contains("can't listen")
    );
}

#[test]
fn a_wiped_member_neither_founds_nor_votes_until_it_is_added_again() {
    let mut edge = Edge::founded(ALL);
    edge[1].commit(put("a", 1));
    let cluster_id = edge[1].status().cluster_id;
    edge.wipe(1);
    edge.start(1, ALL);
    let remedy = format!("`tango member add x1 {}`", edge.member(1).address);
    assert_eq!(edge[1].until_fault(&remedy).cluster_id, None);
    assert!(matches!(edge[1].propose(put("a", 2)), Err(ProposeError::Fault(_))));

    edge.crash(3);
    assert_eq!(edge[2].propose(put("b", 1)), Err(ProposeError::NoQuorum));
    edge.start(3, ALL);

    edge[3].change(|cluster| cluster.add_member(edge.member(1))).unwrap();
    edge.settle();
    edge[1].until_holds("a", 1);
    let status = edge[1].status();
    assert_eq!(
        (status.cluster_id, voters(&status), status.members.len()),
        (cluster_id, vec!["x1", "x2", "x3"], 3)
    );
    edge.crash(2);
    edge[1].commit(put("a", 3));
}

#[test]
fn a_backup_founds_a_new_cluster_on_other_machines() {
    let old = Edge::founded(ALL);
    old[2].commit(put("a", 1));
    let backup = old[2].cluster.backup().unwrap();

    let mut new = Edge::new();
    let others = &[4, 5, 6];
    new.start(4, others);
    restore(&new.state_dir(5), &backup, &key(1)).unwrap();
    assert!(matches!(restore(&new.state_dir(5), &backup, &key(1)), Err(OpenError::Occupied(_))));
    new.start(5, others);
    new.start(6, others);
    new.settle();
    for &n in others {
        assert_eq!(new[n].state(), old[2].state());
        assert_ne!(new[n].status().cluster_id, old[2].status().cluster_id);
        assert_eq!(voters(&new[n].status()), ["x4", "x5", "x6"]);
    }
    new.crash(5);
    new[4].commit(put("a", 2));
}

#[test]
fn a_survivor_of_the_old_cluster_stays_out_of_the_restored_one() {
    let mut edge = Edge::founded(ALL);
    edge[1].commit(put("a", "backed up"));
    let backup = edge[1].cluster.backup().unwrap();
    edge[3].commit(put("a", "later"));
    edge.running.remove(&3).unwrap().stop();
    edge.wipe(1);
    edge.wipe(2);
    restore(&edge.state_dir(1), &backup, &key(1)).unwrap();
    edge.start(1, &[1, 2]);
    edge.start(2, &[1, 2]);
    edge.settle();

    edge.start(3, ALL);
    assert_eq!(edge[3].propose(put("a", "stray")), Err(ProposeError::NoQuorum));
    assert!(
        edge[3].run(edge[3].cluster.call("x1", vec![])).unwrap_err().cause.contains("not in that cluster")
    );
    let refusal = edge[1].change(|cluster| cluster.add_member(edge.member(3))).unwrap_err();
    assert!(refusal.to_string().contains("another cluster"), "{refusal}");
    assert_eq!(edge[1].get("a"), Some("backed up".into()));
}
