use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use proptest::prelude::*;

use super::*;
use crate::guard::{self, BUDGET_WINDOW, Limits};
use crate::{Asn, Community, Opaque, Route};

const OWN: Asn = 64610;
const TENANT: Asn = 65001;
const MINE: &str = "198.19.200.0/24";

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn rules(grant: Grant) -> Rules {
    let limits = Limits { never_poison: [7].into(), daily_changes: 4, ..Limits::default() };
    let (ordinary, pool) = ([net("198.19.202.0/24")].into(), [net("198.19.203.0/24")].into());
    let grant = Grant { asn: TENANT, prefixes: vec![net("198.19.200.0/22"), net("2001:db8::/32")], ..grant };
    Rules {
        edge: guard::Rules { asn: OWN, ordinary, pool, pool_enabled: true, limits },
        tenants: [("t".into(), grant)].into(),
    }
}

fn path(as_path: &[Asn]) -> Route {
    Route { as_path: as_path.into(), ..Route::default() }
}

fn claim(routes: impl IntoIterator<Item = Route>) -> Claim {
    Claim {
        offers: routes
            .into_iter()
            .zip(1..)
            .map(|(route, exit)| Offer { route, exits: [exit].into() })
            .collect(),
        extra: 0,
    }
}

fn settle(ledger: &mut Ledger, rules: &Rules, prefix: &str, claim: Claim) -> Vec<&'static str> {
    ledger
        .settle(rules, "t", [(net(prefix), claim)].into())
        .iter()
        .map(|(_, refusal)| refusal.reason())
        .collect()
}

fn sent(ledger: &Ledger, rules: &Rules, exit: u8) -> Option<Vec<Asn>> {
    Some(ledger.approved(rules).routes().get(&net(MINE))?.as_ref()?.1.route(OWN, exit)?.as_path)
}

#[test]
fn each_capability_is_denied_until_granted_and_withdrawn_when_taken_away() {
    let tagged = Route { communities: vec![Community::Standard(1, 1)], ..path(&[TENANT]) };
    let laden = Route { opaque: vec![Opaque { code: 240, value: vec![1] }], ..path(&[TENANT]) };
    for (reason, route, grant) in [
        ("poison", path(&[TENANT, 5, TENANT]), Grant { max_poisoned: 1, ..Grant::default() }),
        ("communities", tagged, Grant { max_communities: 1, ..Grant::default() }),
        ("attributes", laden, Grant { attributes: vec![240], ..Grant::default() }),
        ("transit", path(&[TENANT, 5]), Grant { transit: vec![net(MINE)], ..Grant::default() }),
    ] {
        let (mut ledger, bare, granted) = (Ledger::default(), rules(Grant::default()), rules(grant));
        assert_eq!(settle(&mut ledger, &bare, MINE, claim([route.clone()])), [reason]);
        assert_eq!(ledger, Ledger::default());
        assert!(settle(&mut ledger, &granted, MINE, claim([route.clone()])).is_empty());
        assert_eq!(sent(&ledger, &granted, 1), Some([&[OWN], &route.as_path[..]].concat()));
        assert_eq!(sent(&ledger, &bare, 1), None);
    }
}

#[test]
fn no_grant_allows_these() {
    let rules =
        rules(Grant { max_poisoned: 1, max_communities: 9, transit: vec![net(MINE)], ..Grant::default() });
    let black_hole = Route { communities: vec![Community::Standard(65535, 666)], ..path(&[TENANT]) };
    for (prefix, route, reason) in [
        ("198.19.204.0/24", path(&[TENANT]), "prefix"),
        ("198.19.192.0/20", path(&[TENANT]), "prefix"),
        ("198.19.200.0/25", path(&[TENANT]), "prefix"),
        ("198.19.202.0/24", path(&[TENANT]), "prefix"),
        ("198.19.203.0/24", path(&[TENANT]), "prefix"),
        (MINE, path(&[]), "as_path"),
        (MINE, path(&[5]), "as_path"),
        (MINE, path(&[TENANT, OWN, 5]), "as_path"),
        (MINE, path(&[TENANT, 0]), "as_path"),
        (MINE, path(&[TENANT, 7, TENANT]), "poison"),
        (MINE, path(&[TENANT, 9, 5, 6, 9]), "poison"),
        (MINE, black_hole, "communities"),
    ] {
        assert_eq!(
            settle(&mut Ledger::default(), &rules, prefix, claim([route.clone()])),
            [reason],
            "{prefix} {route:?}"
        );
    }
    let two_origins = claim([path(&[TENANT, 5]), path(&[TENANT, 6])]);
    assert_eq!(settle(&mut Ledger::default(), &rules, MINE, two_origins), ["conflict"]);
}

#[test]
fn a_spent_budget_keeps_the_last_announcement_and_still_allows_its_withdrawal() {
    let (mut ledger, rules) = (Ledger::default(), rules(Grant::default()));
    let refused = [1, 2, 2, 3, 4]
        .map(|copies| settle(&mut ledger, &rules, MINE, claim([path(&vec![TENANT; copies])])).len());
    assert_eq!((refused, sent(&ledger, &rules, 1).unwrap().len()), ([0, 0, 0, 0, 1], 4));
    ledger.settle(&rules, "t", BTreeMap::new());
    assert_eq!(settle(&mut ledger, &rules, MINE, claim([path(&[TENANT])])), ["budget"]);
    assert_eq!(sent(&ledger, &rules, 1), None);
    ledger.advance(2 * BUDGET_WINDOW);
    assert!(settle(&mut ledger, &rules, MINE, claim([path(&[TENANT])])).is_empty());
}

#[test]
fn fresh_prefixes_are_no_way_round_the_budget() {
    let (mut ledger, rules) = (Ledger::default(), rules(Grant::default()));
    let mut refused = |n| {
        !settle(&mut ledger, &rules, &format!("2001:db8:{n:x}::/48"), claim([path(&[TENANT])])).is_empty()
    };
    assert_eq!((0..100).position(&mut refused), Some(MOST_PREFIXES));
}

proptest! {
    #[test]
    fn every_neighbour_gets_the_length_origin_and_ases_that_were_asked_for(
        middles in prop::collection::vec(prop::collection::vec(prop::sample::select(vec![TENANT, 5, 6]), 0..4), 1..4),
        extra in 0..3u8,
    ) {
        let wrap = |middle: &Vec<Asn>| if middle.is_empty() { vec![TENANT] } else { [&[TENANT], &middle[..], &[TENANT]].concat() };
        let asked: Vec<_> = middles.iter().map(wrap).collect();
        let export = Export::compose(OWN, TENANT, &claim(asked.iter().map(|asked| path(asked))).offers, extra).unwrap();
        for (asked, exit) in asked.iter().zip(1..) {
            let sent = export.route(OWN, exit).unwrap().as_path;
            prop_assert_eq!((sent[0], sent.len(), sent.last()), (OWN, 1 + usize::from(extra) + asked.len(), Some(&TENANT)));
            prop_assert_eq!(BTreeSet::from_iter(&sent), asked.iter().chain([&OWN]).collect());
        }
    }
}
