mod world;

use std::collections::BTreeSet;

use self::world::{CONVERGENCE, World};
use super::{Phase, Speaker};
use crate::guard::BUDGET_WINDOW;
use crate::search::Method;
use crate::{Asn, Family};

const PATHS: &[&[Asn]] = &[&[1, 2, 6], &[1, 3, 4, 6], &[1, 5, 7, 6]];

fn alternatives() -> BTreeSet<String> {
    ["1 3 4 6 20".into(), "1 5 7 6 20".into()].into()
}

#[test]
fn every_other_path_gets_a_prefix_and_the_rest_are_withdrawn() {
    for prefixes in 3..8 {
        let mut world = World::new(prefixes).with_peer("y", PATHS);
        world.finish_with(|world| assert!(!world.offered("y").contains("none")));
        assert_eq!(world.offered("y"), alternatives());
        let announced =
            world.setup.rules.pool.iter().filter(|&&p| world.record.ledger.announced(p).is_some());
        assert_eq!(announced.count(), 2);

        let revision = world.record.ledger.revision();
        world.run_for(CONVERGENCE * 30);
        assert_eq!(world.record.ledger.revision(), revision, "a steady network causes no change");
    }
}

#[test]
fn nothing_is_announced_until_discovery_is_on() {
    let mut world = World::new(4).with_peer("y", PATHS);
    world.setup.rules.pool_enabled = false;
    world.run_for(CONVERGENCE * 3);
    assert!(world.record.ledger.audit().is_empty());
    let opening = world.record.pools[&Family::Ipv4].sources["y"].opening(&world.setup);
    let sets: Vec<_> = opening.iter().map(|planned| planned.set.to_string()).collect();
    assert_eq!(sets, ["plain", "poison 1", "poison 2", "poison 6"]);
}

#[test]
fn a_failover_at_any_moment_changes_neither_result_nor_budget() {
    let mut calm = World::new(3).with_peer("y", PATHS);
    let ticks = calm.finish();
    calm.tick();
    for moment in (0..ticks).step_by(7) {
        let mut world = World::new(3).with_peer("y", PATHS);
        (0..moment).for_each(|_| world.tick());
        world.fail_over();
        world.finish();
        world.tick();
        assert_eq!(world.changes(), calm.changes(), "after tick {moment}");
        assert_eq!(world.offered("y"), alternatives());
    }
}

#[test]
fn a_stale_route_is_waited_out() {
    for (method, strips_communities) in
        [(Method::Poison, false), (Method::Communities, false), (Method::Communities, true)]
    {
        // With one prefix, the second trial replaces the plain announcement, whose route then lingers.
        let [mut world, mut slow] = [(); 2].map(|()| {
            let mut world = World::new(1).with_peer("y", PATHS);
            (world.setup.tactics.method, world.strips_communities) = (method, strips_communities);
            world.run_for(CONVERGENCE / 2);
            world
        });
        (slow.lingers, slow.gap) = (CONVERGENCE * 2, Default::default());
        world.run_for(CONVERGENCE * 8);
        slow.run_for(CONVERGENCE * 7 / 2);

        let outcomes =
            |world: &World| world.record.pools[&Family::Ipv4].sources["y"].search.outcomes().clone();
        let (truth, seen) = (outcomes(&world), outcomes(&slow));
        assert!(seen.len() >= 2);
        assert!(seen.iter().all(|(set, outcome)| truth[set] == *outcome), "{method:?}: {seen:?}");
    }
}

#[test]
fn a_peer_whose_sessions_are_down_is_not_taken_to_have_no_route() {
    let mut world = World::new(4).with_peer("y", PATHS);
    world.run_for(CONVERGENCE * 3 / 2);
    let paths = std::mem::take(world.paths.get_mut("y").unwrap());
    world.speaker = Speaker::Down;
    world.run_for(CONVERGENCE * 10);
    assert!(!world.record.is_done(&world.setup));
    world.paths.insert("y".into(), paths);
    world.speaker = Speaker::Up(10);
    world.finish();
    assert_eq!(world.offered("y"), alternatives());
}

#[test]
fn a_peer_without_bgp_costs_nothing() {
    let mut world = World::new(4).with_peer("y", &[]);
    world.speaker = Speaker::Absent;
    world.finish();
    assert!(world.record.ledger.audit().is_empty());
}

#[test]
fn a_changed_route_reruns_the_search_around_the_paths_in_use() {
    let mut world = World::new(3).with_peer("y", PATHS);
    world.finish();
    // The second path goes, so both standing prefixes now lead to the third. A fourth lies behind it.
    world.paths.insert("y".into(), vec![vec![1, 2, 6], vec![1, 5, 7, 6], vec![1, 8, 9, 6]]);
    let untouched = |world: &World| assert!(world.offered("y").contains("1 5 7 6 20"));
    while world.record.is_done(&world.setup) {
        world.tick();
        untouched(&world);
    }
    world.finish_with(untouched);
    assert_eq!(world.offered("y"), ["1 5 7 6 20".into(), "1 8 9 6 20".into()].into());
}

#[test]
fn a_rerun_that_finds_the_same_leaves_standing_prefixes_alone() {
    let mut world = World::new(3).with_peer("y", PATHS);
    world.finish();
    let (addresses, revision) = (world.record.offers("y"), world.record.ledger.revision());
    world.setup.peers.insert("y".into(), 1);
    assert!(!world.record.is_done(&world.setup));
    world.finish_with(|world| {
        assert_eq!(world.record.offers("y"), addresses);
        assert_eq!(world.offered("y"), alternatives());
    });
    assert!(world.record.ledger.revision() > revision);
}

#[test]
fn a_peer_that_keeps_asking_stays_within_the_budget() {
    let mut world = World::new(3).with_peer("y", PATHS);
    world.setup.rules.limits.daily_changes = 12;
    world.finish();
    for _ in 0..40 {
        world.peer_requests += 1;
        world.run_for(CONVERGENCE * 5);
    }
    assert!(world.changes().iter().all(|changes| changes.len() - 1 <= 12));
    assert_eq!(world.record.pools[&Family::Ipv4].phase, Phase::OutOfBudget);
    assert_eq!(world.offered("y"), alternatives());
    world.run_for(BUDGET_WINDOW);
    assert!(world.record.is_done(&world.setup));
}

#[test]
fn a_full_pool_makes_room_for_a_new_peer_and_one_prefix_serves_two() {
    let mut world =
        World::new(2).with_peer("a", &[&[1, 2, 6], &[1, 3, 6]]).with_peer("b", &[&[7, 4, 6], &[7, 5, 6]]);
    world.finish();
    assert_eq!((world.offered("a").len(), world.offered("b").len()), (1, 1));

    let mut world = world.with_peer("c", &[&[8, 2, 6], &[8, 9, 6]]);
    world.finish();
    assert_eq!(world.offered("b"), ["7 5 6 20".into()].into());
    assert_eq!(world.offered("c"), ["8 9 6 20".into()].into());
    assert_eq!(world.record.offers("a"), world.record.offers("c"));

    let addresses = world.record.offers("c");
    world.setup.peers.retain(|name, _| name == "c");
    world.finish_with(|world| assert_eq!(world.record.offers("c"), addresses));
    assert_eq!(world.record.pools[&Family::Ipv4].slots.len(), 1);
}
