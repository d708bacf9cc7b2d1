use serde_json::json;
use tango_consensus::state::State;
use tango_wire::book::Slot;
use tango_wire::{Secret, Signing};

use super::world::{World, identity};

fn generations(world: &World) -> [Option<u64>; 2] {
    world.edges.each_ref().map(|edge| edge.generation())
}

fn held(world: &World) -> [usize; 2] {
    world.edges.each_ref().map(|edge| edge.state.peers["peer"].sessions.len())
}

#[test]
fn crossed_handshakes_settle_on_one_session_and_no_packet_is_refused() {
    let world = World::settled();
    assert_eq!((generations(&world), held(&world), world.refused()), ([Some(1); 2], [1; 2], [0; 2]));
}

#[test]
fn books_are_used_only_once_both_edges_choose_them() {
    let mut world = World::settled();
    for (edge, expected) in [(0, Signing::Packet), (1, Signing::Book)] {
        world.edges[edge].settings["peer"][0]["signing"] = json!("book");
        world.edges[edge].replan();
        world.run(500);
        assert!(world.edges.iter().all(|edge| edge.view().session.unwrap().signing == expected));
    }
    assert_eq!(world.refused(), [0; 2]);
}

fn slots(world: &World) -> [Slot; 2] {
    world.edges.each_ref().map(|edge| edge.setup()).map(|setup| setup.sessions[&setup.sending.unwrap()].slot)
}

fn offer(world: &mut World, edge: usize, signing: &str, slot: &str) {
    let peer = &mut world.edges[edge].settings["peer"][0];
    (peer["signing"], peer["book_slot"]) = (json!(signing), json!(slot));
    world.edges[edge].replan();
}

#[test]
fn a_session_has_the_shorter_slot_of_the_two_offered_and_keeps_it_through_a_failover() {
    let mut world = World::settled();
    offer(&mut world, 1, "book", "1ms");
    for (edge, signing, slot, expected) in [
        (0, "book", "256ms", Slot::Ms1),
        (1, "book", "16ms", Slot::Ms16),
        (1, "book", "256ms", Slot::Ms256),
        (0, "book", "4ms", Slot::Ms4),
        (0, "packet", "4ms", Slot::Ms1),
    ] {
        offer(&mut world, edge, signing, slot);
        world.run(3000);
        let before = generations(&world);
        assert_eq!(slots(&world), [expected; 2]);
        world.edges[edge].take_over(false);
        world.run(500);
        assert_eq!((slots(&world), generations(&world)), ([expected; 2], before));
    }
    assert_eq!(world.refused(), [0; 2]);
}

#[test]
fn a_slot_changed_at_any_moment_of_a_handshake_ends_up_the_same_on_both_edges() {
    for (changing, after) in (0..2).flat_map(|edge| (0..60).step_by(6).map(move |after| (edge, after))) {
        let mut world = World::new();
        (0..2).for_each(|edge| offer(&mut world, edge, "book", "256ms"));
        world.run(500);
        world.edges[0].rekey();
        world.run(after);
        offer(&mut world, changing, "book", "4ms");
        world.run(1000);
        assert_eq!(slots(&world), [Slot::Ms4; 2], "edge {changing} changed after {after} ms");
    }
}

#[test]
fn a_failover_at_any_moment_of_a_rekey_refuses_no_packet() {
    for (failing, after) in (0..2).flat_map(|edge| (0..130).step_by(10).map(move |after| (edge, after))) {
        let mut world = World::settled();
        world.edges[0].rekey();
        world.run(after);
        world.edges[failing].take_over(false);
        world.run(3000);
        let [ours, theirs] = generations(&world);
        assert_eq!((world.refused(), ours), ([0; 2], theirs), "edge {failing} failed after {after} ms");
        assert_eq!(world.riding(), [Some(1); 2]);
    }
}

#[test]
fn an_edge_without_quorum_is_rekeyed_and_the_last_committed_session_is_kept() {
    let mut world = World::settled();
    world.edges[1].quorum = false;
    for generation in 2..8 {
        world.edges[0].rekey();
        world.run(2500);
        assert_eq!((generations(&world), world.refused()), ([Some(generation); 2], [0; 2]));
    }
    world.edges[1].quorum = true;
    world.edges[1].take_over(false);
    world.run(100);
    assert_eq!((world.edges[1].generation(), world.riding()), (Some(1), [Some(1); 2]));
}

#[test]
fn the_timer_rekeys() {
    let mut world = World::settled();
    world.edges[0].settings["failover"] = json!({"rekey_after": "4s"});
    world.edges[0].replan();
    world.run(8000);
    assert_eq!((generations(&world), world.refused()), ([Some(3); 2], [0; 2]));
}

#[test]
fn an_edge_restored_or_wiped_resumes_above_every_tenure_that_it_used() {
    for wiped in [false, true] {
        let mut world = World::settled();
        let backup = if wiped { State::default() } else { world.edges[0].state.clone() };
        for _ in 0..30 {
            world.edges[0].take_over(false);
            world.run(50);
        }
        let used = world.edges[0].lease.tenure();
        world.edges[0].state = backup;
        world.edges[0].take_over(true);
        world.captured.clear();
        world.run(3000);
        let sent = world.captured.iter().filter(|packet| packet.to == 1);
        let headers = sent.map(|packet| tango_wire::Header::parse(&packet.bytes).unwrap().0);
        let mut cursors = headers.filter(|header| header.kind == tango_wire::Kind::Control).peekable();
        assert!(cursors.peek().is_some() && cursors.all(|header| header.cursor.tenure() > used));
        assert_eq!((world.riding(), held(&world)), ([Some(1); 2], [1; 2]));
    }
}

#[test]
fn a_peer_rebuilt_under_a_new_identity_is_started_afresh() {
    let mut world = World::settled();
    world.edges[0].take_over(true);
    world.run(1000);
    (world.edges[0].state, world.edges[0].identities) = (State::default(), vec![identity(7)]);
    world.edges[0].take_over(true);
    world.edges[1].settings["peer"][0]["public_key"] = json!(identity(7).public());
    world.edges[1].replan();
    world.run(8000);
    assert_eq!(world.riding(), [Some(1); 2]);
    assert_eq!(world.edges[1].view().tenure, world.edges[0].lease.tenure());
}

#[test]
fn an_identity_is_replaced_with_an_overlap_and_no_loss() {
    let mut world = World::settled();
    let steps: [fn(&mut World); 4] = [
        |world| world.edges[0].identities.insert(0, identity(7)),
        |world| world.edges[1].settings["peer"][0]["alternate_public_key"] = json!(identity(7).public()),
        |world| world.edges[0].identities.truncate(1),
        |world| {
            let peer = world.edges[1].settings["peer"][0].as_object_mut().unwrap();
            peer["public_key"] = peer.remove("alternate_public_key").unwrap();
        },
    ];
    for step in steps {
        step(&mut world);
        world.edges.iter_mut().for_each(|edge| edge.replan());
        world.run(6000);
        assert_eq!((world.riding(), world.refused()), ([Some(1); 2], [0; 2]));
    }
    let sessions = &world.edges[1].state.peers["peer"].sessions;
    assert!(sessions.values().all(|session| session.their_key == identity(7).public()));
}

#[test]
fn a_revoked_key_ends_its_session() {
    let mut world = World::settled();
    world.edges[1].settings["peer"][0]["public_key"] = json!(identity(7).public());
    world.edges[1].replan();
    world.run(5500);
    assert!(world.edges[1].setup().sessions.is_empty());
}

#[test]
fn different_preshared_keys_make_no_session() {
    let mut world = World::new();
    world.edges[0].preshared = Some(Secret::new([5; 32]));
    world.edges[0].replan();
    world.run(3000);
    assert_eq!(generations(&world), [None; 2]);
    assert!(world.edges[0].peer.alarm(Default::default()).unwrap().contains("pre-shared"));
}
