use std::collections::BTreeMap;
use std::io::Write;

use tango_bgp_adapter::guard::Limits;
use tango_bgp_adapter::search::{Method, Suppression, Suppressions, Tactics};
use tango_bgp_adapter::{AsPath, Asn};

use super::propagate::Routes;
use super::*;

const SOURCE: Asn = 64610;
const DESTINATION: Asn = 64620;

fn pair(seed: u64) -> Pair {
    Pair::new(&Graph::new(&random_links(seed, &[SOURCE, DESTINATION])), SOURCE, DESTINATION).unwrap()
}

fn tactics(pair: &Pair, method: Method) -> Tactics {
    let limits = Limits { max_poisoned: 16, max_communities: 32, ..Limits::default() };
    Tactics {
        asn: DESTINATION,
        method,
        catalogue: pair.ideal_catalogue().unwrap(),
        limits,
        max_trials: 10_000,
    }
}

/// Every AS reconsiders its neighbours' routes until none changes its mind.
fn routes_by_iteration(links: &[Link], origin: Asn, poisoned: Asn) -> BTreeMap<Asn, (u8, Vec<Asn>)> {
    let mut routes = BTreeMap::from([(origin, (0, Vec::new()))]);
    loop {
        let mut next = BTreeMap::from([(origin, (0, Vec::new()))]);
        let directed = links.iter().flat_map(|link| match *link {
            Link::Transit { provider, customer } => [(customer, provider, 1), (provider, customer, 3)],
            Link::Peering(a, b) => [(a, b, 2), (b, a, 2)],
        });
        for (from, to, rank) in directed {
            let Some((held_rank, held)) = routes.get(&from) else { continue };
            let path = [&[from], held.as_slice()].concat();
            let better = next
                .get(&to)
                .is_none_or(|(r, p)| (rank, path.len(), from) < (*r, p.len(), *p.first().unwrap_or(&0)));
            if (*held_rank <= 1 || rank == 3) && to != poisoned && !path.contains(&to) && better {
                next.insert(to, (rank, path));
            }
        }
        if std::mem::replace(&mut routes, next) == routes {
            return routes;
        }
    }
}

#[test]
fn propagation_agrees_with_iterating_to_a_fixed_point() {
    for seed in 0..200 {
        let links = random_links(seed, &[SOURCE, DESTINATION]);
        let (graph, poisoned) = (Graph::new(&links), 64601 + seed as u32 % 9);
        let set = Suppressions::default().with(Suppression::Poison(poisoned));
        let routes = Routes::propagate(&graph, graph.index(DESTINATION).unwrap(), &set);
        let expected = routes_by_iteration(&links, DESTINATION, poisoned);
        for (index, &asn) in graph.asns().iter().enumerate().filter(|(_, asn)| **asn != DESTINATION) {
            let expected = expected.get(&asn).map(|(_, path)| AsPath::stripped(path));
            assert_eq!(routes.path_from(index), expected, "seed {seed}, AS{asn}");
            assert_eq!(
                Pair::new(&graph, asn, DESTINATION).unwrap().path(&set),
                expected,
                "seed {seed}, AS{asn}"
            );
        }
    }
}

#[test]
fn pruning_loses_no_path_and_saves_announcements() {
    for (method, cut) in [(Method::Poison, Cut::As), (Method::Communities, Cut::Link)] {
        let (mut pruned_total, mut unpruned_total) = (0, 0);
        for seed in 0..20 {
            let mut pair = pair(seed);
            pair.poison_filtered = cut == Cut::Link;
            let found = pair.search(&tactics(&pair, method));
            let (paths, announcements) = pair.unpruned(cut).unwrap();
            assert_eq!(found.paths, paths, "seed {seed}, {method:?}");
            assert!(found.tree.tried() <= announcements);
            pruned_total += found.tree.tried();
            unpruned_total += announcements;
        }
        assert!(pruned_total < unpruned_total);
    }
}

#[test]
fn brute_force_finds_nothing_that_the_recursion_misses() {
    for seed in 0..100 {
        let pair = pair(seed);
        assert_eq!(pair.unpruned(Cut::As).unwrap().0, pair.brute_force(Cut::As).unwrap(), "seed {seed}");
    }
}

/// AS 1 reaches AS 2 directly or through 3, so poison can't hide the short path without hiding the long one.
#[test]
fn cutting_links_finds_paths_that_poison_cannot() {
    let graph = Graph::parse("1|10|-1\n2|1|-1\n3|1|-1\n2|3|-1\n2|20|-1\n4|3|-1\n4|2|0").unwrap();
    let pair = Pair::new(&graph, 10, 20).unwrap();
    assert_eq!(pair.brute_force(Cut::As).unwrap().len(), 1);
    assert_eq!(pair.brute_force(Cut::Link).unwrap().len(), 3);
    assert_eq!(pair.unpruned(Cut::Link).unwrap().0, pair.brute_force(Cut::Link).unwrap());
}

#[test]
fn compliant_paths_are_counted_up_across_and_down() {
    // Two ways up to 1; from there to 2 across and to 5 down; and 5 is also below 2.
    let graph = Graph::parse("3|20|-1\n4|20|-1\n1|3|-1\n1|4|-1\n1|2|0\n2|5|-1\n1|5|-1\n5|10|-1").unwrap();
    assert_eq!(Pair::new(&graph, 10, 20).unwrap().compliant_paths(), 4);
    assert_eq!(Pair::new(&graph, 1, 20).unwrap().compliant_paths(), 2);
    let looped = Graph::parse("1|20|-1\n2|1|-1\n3|2|-1\n1|3|-1\n3|10|-1").unwrap();
    assert_eq!(Pair::new(&looped, 10, 20).unwrap().compliant_paths(), 1);
}

#[test]
fn both_serials_are_read_plain_or_compressed() {
    let directory = tempfile::tempdir().unwrap();
    for text in ["# serial 1\n1|2|-1\n1|3|0\n", "# serial 2\r\n1|2|-1|bgp\r\n1|3|0|mlp\r\n"] {
        let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        for bytes in [text.as_bytes().to_vec(), encoder.finish().unwrap()] {
            let path = directory.path().join("as-rel");
            std::fs::write(&path, bytes).unwrap();
            let pair = Pair::new(&Graph::read(&path).unwrap(), 3, 2).unwrap();
            assert_eq!(pair.path(&Suppressions::default()).unwrap().hops(), [1, 2]);
        }
    }
}

#[test]
fn a_bad_file_is_refused_with_its_line() {
    for (text, cause) in
        [("1|2|-1\n1|2|1", "line 2"), ("x|2|0", "line 1"), ("1|1|0", "line 1"), ("#", "no relationships")]
    {
        assert!(Graph::parse(text).unwrap_err().to_string().contains(cause), "{text}");
    }
}
