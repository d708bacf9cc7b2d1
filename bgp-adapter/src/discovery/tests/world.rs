//! An edge and its peers on virtual time, joined by a network that is slow to converge.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;

use crate::catalogue::Catalogue;
use crate::discovery::{Observer, Record, Report, Setup, Speaker};
use crate::guard::{Limits, Rules};
use crate::search::{Method, Tactics};
use crate::{Announcement, AsPath, Asn, Sighting, Target};

pub(super) const OWN: Asn = 20;
pub(super) const CONVERGENCE: Duration = Duration::from_secs(300);
const TICK: Duration = Duration::from_secs(10);

pub(super) struct World {
    pub setup: Setup,
    pub record: Record,
    /// Each peer's paths, in the order of its preference.
    pub paths: BTreeMap<String, Vec<Vec<Asn>>>,
    /// How long the route of a replaced announcement lingers.
    pub lingers: Duration,
    /// How long there is no route after that.
    pub gap: Duration,
    pub strips_communities: bool,
    pub speaker: Speaker,
    pub peer_requests: u64,
    observer: Observer,
    observer_since: Duration,
    now: Duration,
    history: BTreeMap<IpNet, Vec<(Duration, Option<Announcement>)>>,
}

impl World {
    pub(super) fn new(prefixes: u8) -> Self {
        let pool = (0..prefixes).map(|n| format!("198.19.{}.0/24", n + 2).parse().unwrap()).collect();
        let limits = Limits::default();
        let catalogue = Catalogue::with("[[provider]]\nasn = 6\nsource = 's'\nnot_to = ['6:{asn}']").unwrap();
        Self {
            setup: Setup {
                rules: Rules {
                    asn: OWN,
                    ordinary: [].into(),
                    pool,
                    pool_enabled: true,
                    limits: limits.clone(),
                },
                tactics: Tactics { asn: OWN, method: Method::Poison, catalogue, limits, max_trials: 48 },
                peers: BTreeMap::new(),
                endpoints: vec!["198.19.1.1".parse().unwrap()],
                convergence: CONVERGENCE,
                rerun_interval: CONVERGENCE * 12,
                spare: 1,
            },
            record: Record::default(),
            paths: BTreeMap::new(),
            lingers: TICK * 3,
            gap: TICK * 12,
            strips_communities: false,
            speaker: Speaker::Up(10),
            peer_requests: 0,
            observer: Observer::default(),
            observer_since: Duration::ZERO,
            now: Duration::ZERO,
            history: BTreeMap::new(),
        }
    }

    pub(super) fn with_peer(mut self, name: &str, paths: &[&[Asn]]) -> Self {
        self.setup.peers.insert(name.into(), 0);
        self.paths.insert(name.into(), paths.iter().map(|path| path.to_vec()).collect());
        self
    }

    /// Only what is replicated survives.
    pub(super) fn fail_over(&mut self) {
        self.record = serde_json::from_value(serde_json::to_value(&self.record).unwrap()).unwrap();
        (self.observer, self.observer_since) = (Observer::default(), self.now);
    }

    pub(super) fn tick(&mut self) {
        self.now += TICK;
        let now = self.now - self.observer_since;
        let approved = self.record.ledger.approved(&self.setup.rules);
        for (prefix, route) in approved.routes() {
            let history = self.history.entry(*prefix).or_insert(vec![(Duration::ZERO, None)]);
            if history.last().unwrap().1 != *route {
                history.push((self.now + self.lingers, route.clone()));
            }
        }
        self.observer.went_out(&approved, now);
        let targets = self.record.targets(&self.setup);
        for peer in self.paths.keys() {
            let sightings = targets.iter().map(|&target| (target, self.sighting(peer, target))).collect();
            let report = Report {
                asked: now,
                speaker: self.speaker,
                sightings,
                searches_requested: self.peer_requests,
            };
            self.observer.hear(peer, report, &targets);
        }
        self.record.ledger.advance(TICK);
        self.record.step(&self.setup, &self.observer, now);
    }

    pub(super) fn run_for(&mut self, span: Duration) {
        (0..span.as_secs() / TICK.as_secs()).for_each(|_| self.tick());
    }

    /// Runs until discovery is done, checking `always` on the way. Returns the number of ticks.
    pub(super) fn finish_with(&mut self, always: impl Fn(&Self)) -> usize {
        let done = (1..20_000).find(|_| {
            self.tick();
            always(self);
            self.record.is_done(&self.setup)
        });
        done.expect("discovery never ends")
    }

    pub(super) fn finish(&mut self) -> usize {
        self.finish_with(|_| ())
    }

    /// The paths that the peer's packets take to the addresses that it is offered.
    pub(super) fn offered(&self, peer: &str) -> BTreeSet<String> {
        let path = |address| {
            let prefix = *self.setup.rules.pool.iter().find(|prefix| prefix.contains(&address)).unwrap();
            self.sighting(peer, Target::Prefix(prefix))
                .map_or("none".into(), |s| AsPath::stripped(&s.as_path).to_string())
        };
        self.record.offers(peer).into_iter().map(path).collect()
    }

    pub(super) fn changes(&self) -> Vec<Vec<Option<Announcement>>> {
        self.history
            .values()
            .map(|history| history.iter().map(|(_, route)| route.clone()).collect())
            .collect()
    }

    fn sighting(&self, peer: &str, target: Target) -> Option<Sighting> {
        let sent = match target {
            Target::Address(_) => Announcement::default(),
            Target::Prefix(prefix) => {
                let (at, route) = self.history[&prefix].iter().rfind(|(at, _)| *at <= self.now)?;
                route.clone().filter(|_| *at + self.gap <= self.now)?
            }
        };
        let cut = |link: &[Asn]| {
            sent.marks.communities.contains(&format!("{}:{}", link[1], link[0]).parse().unwrap())
        };
        let open = |path: &&Vec<Asn>| {
            !path.iter().any(|asn| sent.marks.poisoned.contains(asn)) && !path.windows(2).any(cut)
        };
        let as_path = [self.paths[peer].iter().find(open)?.clone(), sent.as_path(OWN)].concat();
        Some(Sighting { as_path, marker: sent.marker.filter(|_| !self.strips_communities) })
    }
}
