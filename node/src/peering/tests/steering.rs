use std::time::Duration;

use serde_json::json;
use tango_wire::{ClassId, PathId};

use super::world::World;

#[test]
fn each_direction_takes_its_own_best_path_and_one_way_delays_are_reported() {
    let mut world = World::settled();
    let delays: Vec<_> =
        world.edges[0].view().outbound.iter().map(|path| path.measurement.delay.unwrap()).collect();
    for (measured, truth) in delays.iter().zip([30, 12]) {
        assert!(measured.abs_diff(Duration::from_millis(truth)) < Duration::from_micros(10), "{delays:?}");
    }
    world.delays[0][1] = Some(45);
    world.run(300);
    assert_eq!(world.riding(), [Some(0), Some(1)]);
}

#[test]
fn the_receiver_decides_by_the_senders_objectives() {
    let mut world = World::settled();
    world.edges[0].settings["class"] =
        json!([{"name": "bulk", "objective": "pinned", "path": 0, "match": [{"dscp": 8}]}]);
    world.edges[0].replan();
    world.run(500);
    let paths: Vec<_> = world.edges[0].view().classes.iter().map(|class| class.path.unwrap().get()).collect();
    assert_eq!(paths, [1, 0]);
}

#[test]
fn failovers_on_one_edge_or_both_move_nothing_and_lose_nothing() {
    let mut world = World::settled();
    for failing in [&[0][..], &[1], &[0, 1]] {
        failing.iter().for_each(|&edge| world.edges[edge].take_over(false));
        world.run(2000);
        for edge in &world.edges {
            assert!(
                !edge.events.iter().any(|&kind| kind == "route_update" || kind == "path_down"),
                "{:?}",
                edge.events
            );
            assert!(edge.view().inbound.iter().all(|path| path.lost == 0 && path.packets > 0));
        }
    }
    assert_eq!((world.riding(), world.refused()), ([Some(1); 2], [0; 2]));
}

#[test]
fn an_update_that_was_applied_and_not_committed_is_made_again_after_a_failover() {
    let mut world = World::settled();
    world.edges[0].quorum = false;
    world.delays[0][1] = Some(45);
    world.run(1000);
    assert_eq!(world.riding()[0], Some(0));
    world.edges[0].take_over(false);
    world.edges[0].quorum = true;
    assert_eq!(world.riding()[0], Some(1));
    world.run(200);
    assert_eq!(world.edges[0].state.peers["peer"].assignments[&ClassId::DEFAULT].path, PathId::ORDINARY);
}

#[test]
fn a_replay_of_everything_changes_nothing_even_right_after_a_failover() {
    let mut world = World::settled();
    // Neither of these moves is committed, so only the floor stands against their replay.
    world.edges[0].quorum = false;
    for delay in [None, Some(12)] {
        world.delays[0][1] = delay;
        world.run(2500);
    }
    let captured = world.captured.clone();
    world.run(2000);
    world.edges[0].quorum = true;
    world.edges[0].take_over(false);
    world.edges[0].events.clear();
    for _ in 0..3 {
        world.flying.extend(captured.clone());
        world.run(100);
    }
    assert_eq!(world.edges[0].events, ["peer_up"]);
    assert_eq!((world.riding(), world.edges[0].generation()), ([Some(1); 2], Some(1)));
    assert_eq!(world.edges[0].setup().sessions.len(), 1);
}

#[test]
fn a_peer_that_falls_silent_takes_every_path_down_until_it_returns() {
    let mut world = World::settled();
    let delays = std::mem::take(&mut world.delays);
    world.run(5000);
    assert_eq!(world.riding(), [None; 2]);
    world.delays = delays;
    world.run(2500);
    assert_eq!(world.riding(), [Some(1); 2]);
}

#[test]
fn each_path_gets_its_own_mtu() {
    let mut world = World::new();
    world.carries[1] = 1400 - 28;
    world.run(5000);
    assert_eq!(world.edges[0].setup().paths.values().map(|path| path.mtu).collect::<Vec<_>>(), [1500, 1400]);
}

#[test]
fn an_idle_peer_is_checkpointed_rarely_but_after_any_data_or_change_of_paths() {
    let mut world = World::settled();
    let checkpoints_in = |world: &mut World, seconds| {
        let held = |world: &World| world.edges[0].state.peers["peer"].checkpoint.clone();
        let changes = (0..seconds).filter(|_| {
            let before = held(world);
            world.run(1000);
            held(world) != before
        });
        changes.count()
    };
    assert_eq!(checkpoints_in(&mut world, 2), 2);

    world.edges[0].settings["steering"] = json!({"idle_after": "100ms"});
    world.edges[0].replan();
    assert_eq!(checkpoints_in(&mut world, 31), 1);
    world.edges[0].receive_data();
    assert_eq!(checkpoints_in(&mut world, 3), 1);

    world.edges[1].settings["peer"][0]["path"] = json!([]);
    world.edges[1].replan();
    assert_eq!(checkpoints_in(&mut world, 3), 1);
    assert_eq!(world.edges[0].state.peers["peer"].checkpoint.received.len(), 1);
}

#[test]
fn timers_of_a_second_call_no_live_path_down_and_still_find_a_dead_one() {
    let mut world = World::new();
    (world.tick, world.stagger, world.delays) = (1000, 40, [[Some(250), Some(60)]; 2]);
    for edge in &mut world.edges {
        edge.settings["steering"] = serde_json::json!({
            "probe_interval": "1s", "idle_probe_interval": "1s", "window": "1s", "better_windows": 3,
        });
        edge.replan();
    }
    world.run(20_000);
    assert_eq!(world.riding(), [Some(1); 2]);
    world.edges[0].take_over(false);
    world.run(10_000);
    let mut events = world.edges.iter().flat_map(|edge| &edge.events);
    assert_eq!(events.find(|kind| kind.ends_with("_down")), None);
    assert_eq!((world.riding(), world.refused()), ([Some(1); 2], [0; 2]));

    world.captured.clear();
    world.run(10_000);
    let messages = world.captured.iter().filter(|packet| packet.to == 1).count();
    assert!(messages <= 80, "{messages} messages in 10 s");

    world.delays[0][1] = None;
    world.run(6000);
    assert_eq!(world.riding(), [Some(0), Some(1)]);
}
