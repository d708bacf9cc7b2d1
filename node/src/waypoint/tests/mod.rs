//! Holders and waypoints together. The kernel's part is tested in `dataplane`, and the whole in the lab.

mod world;

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;
use tango_dataplane::waypoint::Meter;
use tango_proto::peer::{Order, transit::Body};
use tango_wire::{Cursor, EdgeTime, PathId, PeerId};

use self::world::{World, key_of};
use super::Output;
use crate::peering::Service;

const W: u32 = b'w' as u32;
const Y: u32 = b'y' as u32;

fn order(id: u64, route: &str, position: u32) -> Order {
    let route = route.split(' ').map(|name| key_of(name).0.into()).collect();
    Order { id, key: vec![7; 32], route, position, path: 0, barred: 0 }
}

/// Why w refuses an order, if it does.
fn refusal(world: &mut World, from: &str, nonce: u64, order: Order) -> Option<String> {
    let (id, w) = (order.id, world.at("w"));
    w.core.hear(from.into(), Cursor(nonce), Body::Order(order));
    w.core.poll(&w.scene, &BTreeMap::new()).into_iter().find_map(|output| match output {
        Output::Send(_, Body::Grant(grant)) if grant.id == id => grant.refusal,
        _ => None,
    })
}

fn avoid(world: &mut World, asn: u32) {
    let class = json!([{ "name": "private", "avoid_as": [asn], "match": [{ "dscp": 1 }] }]);
    world.at("x").configure(|settings| settings["class"] = class);
}

#[test]
fn each_waypoint_gets_its_own_ticket_and_its_place_in_the_chain() {
    let mut world = World::through(&["w", "v"]);
    let circuit = world.at("x").granted().remove("c").unwrap();
    let [first, second] = ["w", "v"].map(|name| world.at(name).segments().remove(0));
    assert_eq!(circuit.tickets, [first.ticket.clone(), second.ticket.clone()]);
    assert_ne!(first.ticket.key, second.ticket.key);
    assert_eq!((first.onward, second.onward), (1, 0));
    assert_eq!(second.sources, [first.route.unwrap().source.ip()]);
    assert_eq!(circuit.beyond, Some(vec![100, b'v'.into(), 100, Y]));

    let secret = json!(first.ticket.key.expose()).to_string();
    let stored = json!([world.at("x").state.clone(), world.at("w").state.clone()]).to_string();
    assert!(stored.contains("sealed") && !stored.contains(secret.trim_matches(['[', ']'])));

    world.at("x").configure(|settings| settings["circuit"] = json!([]));
    world.run(600);
    assert_eq!(["w", "v"].map(|name| world.at(name).segments().len()), [0, 0]);
}

#[test]
fn nothing_is_granted_before_it_is_committed_and_a_takeover_changes_nothing() {
    let mut world = World::new();
    world.at("w").quorum = false;
    world
        .at("x")
        .configure(|settings| settings["circuit"] = json!([{ "name": "c", "peer": "y", "via": "w" }]));
    world.run(2000);
    assert_eq!(world.at("x").circuits()[0].problem(), "w has not answered");
    world.at("w").quorum = true;
    world.run(100);
    let before = (world.at("x").granted(), world.at("w").segments());
    assert_eq!((before.0.len(), before.1.len()), (1, 1));
    ["x", "w"].into_iter().for_each(|name| world.at(name).take_over());
    for _ in 0..600 {
        assert_eq!((world.at("x").granted(), world.at("w").segments()), before);
        world.run(20);
    }
}

#[test]
fn a_reservation_lasts_while_it_is_renewed_and_its_usage_outlasts_it() {
    let mut world = World::through(&["w"]);
    world.load = Meter { data_packets: 2, other_packets: 1, bytes: 100, over_rate: 0 };
    world.run(30_000);
    world.load = Meter::default();
    world.silent.insert("x");
    world.run(4000);
    assert_eq!(world.at("w").segments().len(), 1);
    world.run(6100);
    let w = world.at("w");
    w.take_over();
    let transit = w.core.transit(&w.scene).unwrap();
    assert_eq!(
        (transit.reservations.len(), transit.usage["x"].packets, transit.usage["x"].bytes),
        (0, 4500, 150_000)
    );

    world.silent.clear();
    world.run(1200);
    assert_eq!(world.at("x").granted()["c"].tickets, [world.at("w").segments().remove(0).ticket]);
}

#[test]
fn a_clock_that_starts_again_gives_no_reservation_a_longer_life() {
    let mut world = World::through(&["w"]);
    world.run(60_000);
    world.silent.insert("x");
    world.at("w").scene.now = EdgeTime::COLD_START;
    world.at("w").take_over();
    world.run(10_100);
    assert_eq!(world.at("w").segments(), []);
}

#[test]
fn a_waypoint_refuses_what_it_did_not_offer() {
    let mut world = World::new();
    for (from, order, cause) in [
        ("y", order(1, "w v", 0), "no transit"),
        ("x", order(1, "w z", 0), "between those neighbours"),
        ("x", order(1, "w x", 0), "loop"),
        ("x", order(1, "v w v", 1), "loop"),
        ("x", order(1, "w v w y", 0), "loop"),
        ("x", order(1, "w v x y", 0), "loop"),
        ("x", order(1, "w v a b y", 0), "too many"),
        ("x", order(1, "w y", 1), "malformed"),
        ("x", order(1, "w y", u32::MAX), "malformed"),
        ("x", Order { key: vec![7; 31], ..order(1, "w y", 0) }, "malformed"),
        ("x", Order { path: 32, ..order(1, "w y", 0) }, "malformed"),
    ] {
        let refusal = refusal(&mut world, from, 1, order.clone()).unwrap_or_default();
        assert!(refusal.contains(cause), "{order:?}: {refusal}");
    }
    assert_eq!(world.at("w").segments(), []);
    let accepted = (0..40).filter(|&id| refusal(&mut world, "x", 1, order(id, "w y", 0)).is_none());
    assert_eq!(accepted.count(), 32);
}

#[test]
fn only_the_holder_s_newest_word_counts() {
    let mut world = World::new();
    refusal(&mut world, "x", 9, Order { barred: 2, ..order(1, "w y", 0) });
    refusal(&mut world, "x", 8, order(1, "w y", 0));
    world.at("w").core.hear("v".into(), Cursor(10), Body::Release(1));
    refusal(&mut world, "v", 11, order(1, "w y", 0));
    assert_eq!(world.at("w").segments()[0].barred, 2);

    world.at("w").scene.peers.get_mut("x").unwrap().id = PeerId(0);
    world.run(20);
    assert!(!world.at("w").core.has_work(), "a peer that is added again inherits nothing");
}

#[test]
fn withdrawing_an_offer_ends_its_circuits_and_says_why() {
    let mut world = World::through(&["w"]);
    world.at("w").configure(|settings| settings["transit"][0]["between"] = json!(["x", "v"]));
    world.run(600);
    assert_eq!((world.at("w").segments().len(), world.at("x").granted().len()), (0, 0));
    let circuit = world.at("x").circuits().remove(0);
    assert_eq!(circuit.state, "refused");
    assert_eq!(circuit.problem(), "w refuses it: it offers no transit between those neighbours");
}

#[test]
fn a_leg_moves_when_it_fails_or_is_much_worse_and_not_otherwise() {
    let mut world = World::through(&["w"]);
    let mut then = |change: &dyn Fn(&mut World)| {
        change(&mut world);
        world.run(600);
        world.at("w").segments()[0].route.unwrap().destination.ip().to_string().pop().unwrap()
    };
    assert_eq!(then(&|_| {}), '0');
    assert_eq!(then(&|world| world.link("w", "y", 0).up = false), '1');
    assert_eq!(then(&|world| world.link("w", "y", 0).up = true), '1');
    assert_eq!(then(&|world| world.link("w", "y", 1).loss = 0.3), '0');
    assert_eq!(then(&|world| world.link("w", "y", 1).loss = 0.0), '0');
    assert_eq!(then(&|world| world.link("w", "y", 0).delay = Some(Duration::from_millis(18))), '1');
    assert_eq!(then(&|world| (0..2).for_each(|id| world.link("w", "y", id).up = false)), '1');
}

#[test]
fn a_circuit_s_ases_are_unknown_whenever_they_are_in_doubt() {
    let mut world = World::through(&["w"]);
    avoid(&mut world, 100);
    world.run(200);
    let state =
        |world: &mut World| (world.at("x").granted()["c"].beyond.clone(), world.at("w").segments()[0].barred);
    assert_eq!(state(&mut world), (Some(vec![101, Y]), 0), "legs go round an avoided AS if they can");

    world.at("w").quorum = false;
    world.link("w", "y", 1).up = false;
    world.run(200);
    assert_eq!(state(&mut world), (None, 2), "the waypoint stops what is already on its way");
    world.at("w").quorum = true;
    world.run(200);
    assert_eq!(state(&mut world), (Some(vec![100, Y]), 2));

    world.link("w", "y", 0).as_path = Some(vec![102, Y]);
    world.run(60);
    assert_eq!(state(&mut world), (Some(vec![102, Y]), 0), "a change of route is told at once");
    world.silent.insert("w");
    world.run(3100);
    assert_eq!(state(&mut world).0, None);
}

#[test]
fn the_leg_after_the_last_waypoint_that_sees_probes_is_named() {
    let mut world = World::through(&["w", "v"]);
    let service = Service { path: PathId::ORDINARY, up: false, ridden: false, data_packets: 0 };
    world.at("x").survey("y").circuits.insert("c".into(), service);
    let mut problem = |other_packets, silent: &[&'static str]| {
        (world.load.other_packets, world.silent) = (other_packets, silent.iter().copied().collect());
        world.run(2000);
        world.at("x").circuits()[0].problem().replace("its probes are lost between ", "")
    };
    assert_eq!([problem(0, &[]), problem(1, &[]), problem(1, &["v"])], ["x and w", "v and y", "w and v"]);
}

#[test]
fn an_ingress_that_the_waypoint_lacks_is_named() {
    let mut world = World::through(&["w"]);
    let service = Service { path: PathId::ORDINARY, up: true, ridden: false, data_packets: 0 };
    world.at("x").survey("y").circuits.insert("c".into(), service);
    let known = world.link("x", "w", 1).ingress.to_string();
    let problems = [&*known, "192.0.2.99"].map(|ingress| {
        world.at("x").configure(|settings| settings["circuit"][0]["ingress"] = json!(ingress));
        world.run(200);
        world.at("x").circuits().remove(0).problem
    });
    assert_eq!(problems, [None, Some("w has no ingress 192.0.2.99, so another is in use".into())]);
}

#[test]
fn automatic_circuits_follow_the_atlas_and_never_leave_traffic_behind() {
    let mut world = World::new();
    let held = |world: &mut World| {
        world.run(2200);
        Vec::from_iter(world.at("x").granted().into_keys())
    };
    let slow = |world: &mut World, from, millis| {
        (0..2).for_each(|id| world.link(from, "y", id).delay = Some(Duration::from_millis(millis)));
    };
    slow(&mut world, "v", 15);
    assert_eq!(held(&mut world), [""; 0]);
    world.at("x").configure(|settings| settings["peer"][0]["auto_circuits"] = json!(1));
    assert_eq!(held(&mut world), ["auto:y:w"]);
    slow(&mut world, "w", 20);
    assert_eq!(held(&mut world), ["auto:y:w"], "a small gain is not worth a change");

    let service = Service { path: PathId::ORDINARY, up: true, ridden: true, data_packets: 0 };
    world.at("x").survey("y").circuits.insert("auto:y:w".into(), service);
    slow(&mut world, "w", 60);
    assert_eq!(held(&mut world), ["auto:y:v", "auto:y:w"]);
    world.at("x").survey("y").circuits.clear();
    assert_eq!(held(&mut world), ["auto:y:v", "auto:y:w"], "nor is it left for one that has yet to work");
    world.at("x").survey("y").circuits.insert("auto:y:v".into(), Service { ridden: false, ..service });
    assert_eq!(held(&mut world), ["auto:y:v"]);

    avoid(&mut world, b'v'.into());
    assert_eq!(held(&mut world), ["auto:y:v", "auto:y:w"], "a constrained class gets one that it may take");
    avoid(&mut world, W);
    world.at("x").configure(|settings| settings["peer"][0]["auto_circuits"] = json!(4));
    assert_eq!(held(&mut world), ["auto:y:v", "auto:y:w"], "no two share a waypoint");
}

#[test]
fn released_circuits_and_reservations_are_read_whole() {
    use super::stored::Document;
    use super::{carrier::Ledger, holder::Circuits};

    crate::stored_documents::is_read_whole::<Ledger>(Ledger::NAME);
    crate::stored_documents::is_read_whole::<Circuits>(Circuits::NAME);
}
