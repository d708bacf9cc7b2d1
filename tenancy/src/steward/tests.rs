use tango_bgp_adapter::Community;
use tango_bgp_adapter::guard::tenants::{Grant, Rules};
use tango_bgp_adapter::guard::{self, Limits};

use super::*;
use crate::Leg;
use crate::latency::Tuning;

pub(crate) const OWN: Asn = 64610;
const TENANT: Asn = 65001;
const PREFIX: &str = "198.19.200.0/24";

pub(crate) fn parsed<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

/// One tenant, `t`, with next hops for six exits, and one peer, `y`.
pub(crate) fn setup() -> Setup {
    let (ordinary, pool) = Default::default();
    let limits = Limits { daily_changes: 6, ..Limits::default() };
    let grant = Grant { asn: TENANT, prefixes: vec![parsed(PREFIX)], ..Grant::default() };
    let seat = Seat::Router {
        interface: None,
        addresses: vec![parsed("198.18.1.20")],
        next_hops: vec![parsed("198.18.1.128/29")],
    };
    let tenant = Tenant {
        asn: TENANT,
        seat,
        upstreams: vec![],
        borrows: vec![],
        tunnelled: true,
        bits_per_second: None,
    };
    Setup {
        rules: Rules {
            edge: guard::Rules { asn: OWN, ordinary, pool, pool_enabled: false, limits },
            tenants: [("t".into(), grant)].into(),
        },
        tenants: [("t".into(), tenant)].into(),
        peers: [("y".into(), vec![parsed("198.18.2.0/24")])].into(),
        lenders: BTreeMap::new(),
        floating: vec![],
        latency: Some(Tuning { quantum: Duration::from_millis(10), hold: Duration::from_secs(1), most: 8 }),
        premium: vec![],
    }
}

/// How many times the tenant's AS is in a route's path, and its communities' last two numbers.
type Wished<'a> = (usize, &'a [(u32, u32)]);

struct World {
    setup: Setup,
    record: Record,
    observed: Observed,
    steward: Steward,
    now: Duration,
}

impl World {
    fn new(upstreams: &[u8]) -> Self {
        let (record, observed, steward, now) = Default::default();
        let mut world = Self { setup: setup(), record, observed, steward, now };
        world.connect(upstreams);
        world
    }

    fn connect(&mut self, upstreams: &[u8]) {
        self.observed.upstreams =
            Some(upstreams.iter().map(|&host| ([192, 0, 2, host].into(), host.into())).collect());
        self.run(PATIENCE, None);
    }

    /// With the one path at this delay in milliseconds, or down.
    fn run(&mut self, steps: u32, delay: Option<u64>) {
        let sample = |delay| PathSample {
            peer: "y".into(),
            path: 0,
            asn: Some(64620),
            first_hop: (None, Some(1)),
            delay: Some(Duration::from_millis(delay)),
        };
        for _ in 0..steps {
            self.now += Duration::from_millis(250);
            self.steward.survey(
                &mut self.record,
                &self.setup,
                &self.observed,
                delay.map(sample).as_slice(),
                self.now,
            );
            assert_eq!(Steward::review(&mut self.record, &self.setup, &self.observed), []);
        }
    }

    fn announce(&mut self, routes: &[Wished]) {
        let route = |(&(copies, wishes), id): (&Wished, u32)| {
            let communities =
                wishes.iter().map(|&(function, exit)| Community::Large(OWN, function, exit)).collect();
            ((parsed(PREFIX), id), Route { as_path: vec![TENANT; copies], communities, ..Route::default() })
        };
        self.observed.announced.insert("t".into(), Arc::new(routes.iter().zip(0..).map(route).collect()));
        self.run(1, None);
    }

    /// The length of the AS path that each exit is sent.
    fn sent(&self) -> Vec<(u8, usize)> {
        let approved = self.record.ledger.approved(&self.setup.rules);
        let Some(Some((_, export))) = approved.routes().get(&parsed(PREFIX)) else { return vec![] };
        let routes = export.variants.keys().map(|&exit| (exit, export.route(OWN, exit).unwrap()));
        routes
            .inspect(|(_, route)| assert_eq!(route.communities, []))
            .map(|(exit, route)| (exit, route.as_path.len()))
            .collect()
    }
}

#[test]
fn an_exit_keeps_its_number_until_no_other_is_free() {
    let mut world = World::new(&[1, 2, 3]);
    world.connect(&[1, 3, 4]);
    world.connect(&[1, 2, 4, 5, 6]);
    let asns = |world: &World| world.record.exits.values().map(|exit| exit.asn.unwrap()).collect::<Vec<_>>();
    assert_eq!(asns(&world), [1, 2, 3, 4, 5, 6]);
    world.connect(&[1, 2, 4, 5, 6, 7, 8]);
    assert_eq!((asns(&world), world.steward.unnumbered()), (vec![1, 2, 7, 4, 5, 6], 1));
}

#[test]
fn communities_choose_the_neighbours() {
    let mut world = World::new(&[1, 2, 3]);
    world.announce(&[(1, &[])]);
    assert_eq!(world.sent(), [(1, 2), (2, 2), (3, 2)]);
    world.announce(&[(1, &[(0, 3)]), (3, &[(1, 2)])]);
    assert_eq!(world.sent(), [(1, 2), (2, 4)]);
    world.announce(&[(1, &[(0, 0)])]);
    assert_eq!(world.sent(), []);
}

#[test]
fn a_new_active_that_has_heard_nothing_yet_changes_nothing() {
    let mut world = World::new(&[1]);
    world.announce(&[(1, &[])]);
    world.run(10, Some(25));
    let before = world.record.clone();
    (world.steward, world.observed) = Default::default();
    world.run(PATIENCE - 1, None);
    assert_eq!(world.record, before);
    world.run(1, None);
    assert!(!world.record.exits[&2].up);
}

#[test]
fn a_latency_that_keeps_swinging_is_held_by_the_budget() {
    let mut world = World::new(&[]);
    let mut copies = Vec::new();
    for delay in [15, 45].repeat(4) {
        world.run(10, Some(delay));
        copies.push(world.record.copies(&world.setup, &world.record.exits[&1], false));
    }
    assert_eq!(copies, [2, 5, 2, 5, 2, 5, 5, 5]);
    world.record.advance(2 * guard::BUDGET_WINDOW);
    world.run(10, Some(15));
    assert_eq!(world.record.copies(&world.setup, &world.record.exits[&1], false), 2);
}

#[test]
fn upstreams_hear_the_latency_to_a_tenant_that_is_a_peer_edge() {
    let mut world = World::new(&[1]);
    let leg = Leg { local: parsed("198.18.1.1"), remote: parsed("198.18.2.1") };
    world.setup.tenants.get_mut("t").unwrap().seat = Seat::Edge { peer: "y".into(), leg };
    world.announce(&[(1, &[])]);
    world.run(10, Some(25));
    assert_eq!(world.sent(), [(1, 4)]);
}

#[test]
fn an_upstream_s_routes_to_a_peer_stand_for_the_path_that_leaves_through_it() {
    let mut world = World::new(&[1, 2]);
    world.run(10, Some(25));
    let copies = |exit| world.record.copies_to_peers(&world.setup, &world.record.exits[&exit], false);
    assert_eq!([1, 2].map(copies), [3, 8].map(|copies| [(parsed("198.18.2.0/24"), copies)].into()));
}

#[test]
fn a_route_for_an_exit_that_is_not_there_is_refused() {
    let mut world = World::new(&[1]);
    let route =
        Route { as_path: vec![TENANT], communities: vec![Community::Large(OWN, 1, 99)], ..Route::default() };
    world.observed.announced.insert("t".into(), Arc::new([((parsed(PREFIX), 0), route)].into()));
    let refused = Steward::review(&mut world.record, &world.setup, &world.observed);
    assert_eq!(refused, [Refused { tenant: "t".into(), prefix: parsed(PREFIX), refusal: Refusal::NoExit }]);
}
