//! What is written, in what order, and what is left alone.

use tango_dataplane::tofino::{MOST_ADDRESSES, MOST_PATHS, MOST_PEERS, MOST_PREFIXES, MOST_RULES};
use tango_dataplane::{Dataplane, EdgeSetup, PeerSetup, Rule, SessionSetup};
use tango_proto::bfruntime::update::Type;
use tango_wire::{PeerId, Signing};

use crate::bench::{self, Bench, await_health, peer, peer_with, prefixes};
use crate::fixtures::setups::{self, FAMILIES, Family, PEER};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::eventually;

/// The kinds of the updates of one table since the last look, with runs of one kind taken together.
fn kinds(bench: &Bench, table: &str) -> Vec<Type> {
    let mut kinds: Vec<_> =
        bench.attempts().iter().filter(|it| it.table == table).map(|it| it.kind).collect();
    kinds.dedup();
    kinds
}

#[test]
fn a_setup_reaches_the_tables() {
    let bench = Bench::new();
    let tofino = bench.activate();
    let ports = bench.rows("$PORT_METADATA");
    let across: Vec<_> =
        ports.iter().map(|(key, data)| (key["ingress_port"].0, data.fields["across"])).collect();
    assert_eq!(across, [(0, 65), (4, 66), (64, 64), (65, 0), (66, 4), (68, 64)]);
    let port = bench.rows("tango_port").into_keys().flat_map(|key| key.into_values());
    assert_eq!(port.collect::<Vec<_>>(), [(setups::PORT.into(), 0xffff)]);
    let sources: Vec<_> = bench.rows("sources4").keys().map(|key| key["prefix"]).collect();
    assert_eq!(sources, [(0xc612_0100, 0xffff_ff00), (0xc612_0200, 0xffff_ff00)]);
    assert_eq!(bench.rows("message_limits").len(), 2);

    bench.await_rows("tunnels", 2 * usize::from(bench::PATHS));
    let router = Tap::new(&bench.router, "to1").address;
    for tunnel in bench.rows("tunnels").values() {
        assert_eq!(tunnel.fields["to"].to_be_bytes()[10..], router);
        assert_eq!(tunnel.fields["destination"], 0xc613_0201 + tunnel.fields["path"]);
    }
    assert!(bench.attempts().iter().all(|attempt| attempt.succeeded));
    await_health(&tofino);
}

#[test]
fn many_entries_take_few_writes() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    bench.attempts();
    tofino.set_peer(PEER, &peer_with(0..500)).unwrap();
    bench.await_rows("sources4", 502);
    let batches = bench.server.batches();
    assert!(batches.concat().len() >= 1000 && batches.len() <= 6, "{} writes", batches.len());
}

#[test]
fn only_what_has_changed_is_written() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    // Orders are carried out one at a time, so each of these rules shows that all before it is done.
    let mut setup = PeerSetup { rules: vec![setups::port_rule(1, 80)], ..peer() };
    tofino.set_peer(PEER, &setup).unwrap();
    bench.await_rows("rules6", 1);
    bench.attempts();

    tofino.set_edge(&setups::edge(1)).unwrap();
    tofino.set_peer(PEER, &setup).unwrap();
    tofino.set_grant(bench::grant(1)).unwrap();
    setup.prefixes.reverse();
    tofino.set_peer(PEER, &setup).unwrap();
    setup.rules[0].class = setups::class(2);
    tofino.set_peer(PEER, &setup).unwrap();
    eventually("the change", || bench.rows("rules6").values().all(|rule| rule.fields["class_index"] == 2));
    let written: Vec<_> = bench.attempts().into_iter().map(|it| (it.kind, it.table)).collect();
    assert_eq!(written, [(Type::Modify, "rules4".into()), (Type::Modify, "rules6".into())]);
}

#[test]
fn a_rule_matches_every_port_that_it_does_not_limit() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    let rule = Rule { destination: Some("198.18.2.77/25".parse().unwrap()), ..setups::port_rule(1, 443) };
    tofino.set_peer(PEER, &PeerSetup { rules: vec![rule], ..peer() }).unwrap();
    bench.await_rows("rules4", 1);
    let key = bench.rows("rules4").into_keys().next().unwrap();
    assert_eq!((key["source_port"], key["destination_port"]), ((0, 65535), (443, 443)));
    assert_eq!((key["source"], key["destination"]), ((0, 0), (0xc612_0200, 0xffff_ff80)));
    assert!(bench.rows("rules6").is_empty());
}

#[test]
fn new_entries_go_in_before_old_ones_go_out_unless_the_table_is_full() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    let mut install = |numbers: std::ops::Range<usize>| {
        tofino.set_peer(PEER, &peer_with(numbers.clone())).unwrap();
        eventually("the prefixes", || {
            let rows = bench.rows("sources4");
            let first = rows.keys().next().unwrap()["prefix"].0;
            rows.len() == numbers.len() + 2 && first == 10 << 24 | (numbers.start as u128) << 8
        });
        kinds(&bench, "sources4")
    };
    install(0..10);
    assert_eq!(install(10..20), [Type::Insert, Type::Delete]);
    install(0..MOST_PREFIXES - 2);
    assert_eq!(install(1000..1000 + MOST_PREFIXES - 2), [Type::Delete, Type::Insert]);
    await_health(&tofino);
}

#[test]
fn a_removed_peer_leaves_nothing() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    tofino.set_peer(PEER, &PeerSetup { rules: vec![setups::port_rule(1, 80)], ..peer() }).unwrap();
    tofino.remove_peer(PEER).unwrap();
    for table in ["lanes", "tunnels", "volumes", "sessions", "pads", "class_codes", "path_codes", "rules4"] {
        bench.await_rows(table, 0);
    }
    bench.await_rows("destinations6", 1);
}

#[test]
fn a_setup_at_every_limit_fits_the_tables() {
    let mut bench = Bench::new();
    bench.options.paths = MOST_PATHS;
    let mut tofino = bench.open().unwrap();
    let addresses = prefixes(Family::V6, 0..MOST_ADDRESSES).iter().map(|prefix| prefix.addr()).collect();
    tofino.set_edge(&EdgeSetup { addresses, ..setups::edge(1) }).unwrap();
    tofino.set_clock(0).unwrap();
    tofino.set_grant(bench::grant(1)).unwrap();
    for number in 0..MOST_PEERS {
        let (theirs, share) = (number as u8 + 2, MOST_PREFIXES / MOST_PEERS);
        // The edge has a prefix too.
        let numbers = (number * share).max(1)..(number + 1) * share;
        let outer = FAMILIES[number % 2];
        let mut setup = setups::peer(1, theirs, Signing::Book, outer, (MOST_PATHS / MOST_PEERS) as u8);
        setup.prefixes = FAMILIES.map(|family| prefixes(family, numbers.clone())).concat();
        setup.rules =
            (0..MOST_RULES / MOST_PEERS).map(|n| setups::port_rule(n as u8, 1000 + n as u16)).collect();
        setup.inbound_paths = setup.paths.keys().copied().collect();
        setup.sessions =
            (0..SessionSetup::MOST as u8).map(|n| setups::session(1, theirs, n, Signing::Book)).collect();
        tofino.set_peer(PeerId(number as u32 + 1), &setup).unwrap();
    }
    bench.await_lanes(MOST_PATHS + MOST_PEERS);
    for (table, count) in
        [("sources4", MOST_PREFIXES), ("destinations6", MOST_PREFIXES), ("rules4", MOST_RULES)]
    {
        bench.await_rows(table, count);
    }
    assert!(bench.attempts().iter().all(|attempt| attempt.succeeded));
}

#[test]
fn counters_are_the_sum_of_ingress_and_egress_and_outlast_the_chips() {
    let bench = Bench::new();
    let mut tofino = bench.activate();
    let set = |table, packets: u64| {
        bench.server.with(|tables| tables.counters.insert(tables.full_name(table), [(32, packets)].into()));
    };
    set("ingress_outcomes", 5 << 32);
    set("egress_outcomes", 2);
    eventually("the counts", || tofino.counters().unwrap()["drop_gate_shut"] == (5 << 32) + 2);
    bench.server.reload();
    bench.await_lanes(usize::from(bench::PATHS) + 1);
    set("egress_outcomes", 1);
    eventually("the new count", || tofino.counters().unwrap()["drop_gate_shut"] == (5 << 32) + 3);
}
