use super::*;
use crate::catalogue::Catalogue;
use crate::guard::Limits;

const SOURCE: Asn = 10;
const OWN: Asn = 20;
/// In the order of the source's preference.
const PATHS: [&[Asn]; 3] = [&[1, 2, 6, OWN], &[1, 3, 4, 6, OWN], &[1, 5, 7, 6, OWN]];

fn tactics(method: Method, catalogue: &str) -> Tactics {
    let catalogue = Catalogue::with(catalogue).unwrap();
    Tactics { asn: OWN, method, catalogue, limits: Limits::default(), max_trials: 100 }
}

fn cuts(suppression: Suppression, path: &[Asn]) -> bool {
    match suppression {
        Suppression::Poison(asn) | Suppression::LowerPreference(asn) => path.contains(&asn),
        Suppression::NotTo { by, to } => path.windows(2).any(|link| link == [to, by]),
        Suppression::NotToPeers(_) => false,
    }
}

/// Searches a network that acts only on the suppressions for which `honoured` holds.
fn run(tactics: &Tactics, at_once: usize, honoured: impl Fn(Suppression) -> bool) -> Search {
    let mut search = Search::default();
    loop {
        let ready = search.tree(SOURCE, tactics).ready();
        if ready.is_empty() {
            return search;
        }
        for set in ready.into_iter().take(at_once) {
            let path = PATHS.iter().find(|path| !set.iter().any(|s| honoured(s) && cuts(s, path)));
            search.record(set, path.map_or(Outcome::NoRoute, |path| Outcome::Route(AsPath::stripped(path))));
        }
        search = serde_json::from_value(serde_json::to_value(&search).unwrap()).unwrap();
    }
}

#[test]
fn the_trials_are_the_same_with_any_number_of_prefixes() {
    let tactics = tactics(Method::Poison, "");
    let search = run(&tactics, 1, |_| true);
    assert_eq!(search.paths().len(), 3);
    assert_eq!(search.outcomes().len(), 10);
    assert_eq!(run(&tactics, 2, |_| true), search);
    assert_eq!(run(&tactics, 9, |_| true), search);
}

#[test]
fn nothing_is_added_to_a_set_that_leaves_no_route() {
    let search = run(&tactics(Method::Poison, ""), 9, |_| true);
    let with_provider = search.outcomes().keys().filter(|set| set.contains(Suppression::Poison(6)));
    assert_eq!(with_provider.count(), 1);
}

#[test]
fn an_ignored_community_gives_way_to_the_next_rung() {
    let catalogue = "[[provider]]\nasn = 6\nsource = 's'\nnot_to = ['6:{asn}']\n\
                     [[provider]]\nasn = 2\nsource = 's'\nlower_preference = ['2:70']";
    let deaf_to_links = |s| !matches!(s, Suppression::NotTo { .. });
    assert_eq!(run(&tactics(Method::Communities, catalogue), 9, |_| true).paths().len(), 3);
    assert_eq!(run(&tactics(Method::Communities, catalogue), 9, deaf_to_links).paths().len(), 2);
    assert_eq!(run(&tactics(Method::Mixed, catalogue), 9, deaf_to_links).paths().len(), 3);
}

#[test]
fn a_route_server_is_told_although_it_is_on_no_path() {
    let catalogue = "[[provider]]\nasn = 99\nsource = 's'\nroute_server = true\nnot_to = ['0:{asn}']";
    let tactics = tactics(Method::Communities, catalogue);
    let ladders = tactics.ladders(SOURCE, &AsPath::stripped(PATHS[0]));
    assert_eq!(ladders.concat(), [Suppression::NotTo { by: 99, to: 6 }]);
    let marks = tactics.marks(&ladders.concat().into_iter().collect());
    assert_eq!(marks.communities, ["0:6".parse().unwrap()].into());
}

#[test]
fn limits_bound_the_search() {
    let mut capped = tactics(Method::Poison, "");
    capped.max_trials = 5;
    assert_eq!(run(&capped, 9, |_| true).outcomes().len(), 5);

    let mut strict = tactics(Method::Poison, "");
    strict.limits = Limits { max_poisoned: 1, never_poison: [6].into(), ..Limits::default() };
    let search = run(&strict, 9, |_| true);
    let tried: Vec<_> = search.outcomes().keys().map(Suppressions::to_string).collect();
    assert_eq!(tried, ["plain", "poison 1", "poison 2"]);
}

#[test]
fn filtered_poison_is_noticed() {
    let tactics = tactics(Method::Poison, "");
    let mut search = Search::default();
    search.record(Suppressions::default(), Outcome::Route(AsPath::stripped(PATHS[0])));
    for set in search.tree(SOURCE, &tactics).ready() {
        search.record(set, Outcome::NoRoute);
    }
    assert!(search.tree(SOURCE, &tactics).poison_seems_filtered());
    assert!(!run(&tactics, 9, |_| true).tree(SOURCE, &tactics).poison_seems_filtered());
}
