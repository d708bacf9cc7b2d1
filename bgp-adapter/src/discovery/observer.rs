//! Turns peers' reports into outcomes: tells a new route from a stale one, and "no route" from "not yet".

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;

use super::Setup;
use crate::guard::Approved;
use crate::search::Outcome;
use crate::{Announcement, AsPath, Asn, Sighting, Target};

/// A stale route outlasts a dead session by its hold time, which is commonly three minutes.
const LEAST_PATIENCE: Duration = Duration::from_secs(240);

/// Times are on any monotonic clock that reads zero when the observer is made.
#[derive(Clone, Debug, Default)]
pub struct Observer {
    peers: BTreeMap<String, View>,
    /// What is known to be out, and since when.
    out: BTreeMap<IpNet, (Announcement, Duration)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// When the question was sent. The answer is at least that fresh.
    pub asked: Duration,
    pub speaker: Speaker,
    pub sightings: Vec<(Target, Option<Sighting>)>,
    pub searches_requested: u64,
}

/// The state of a peer's BGP speaker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Speaker {
    Up(Asn),
    Down,
    Absent,
}

#[derive(Clone, Debug, Default)]
pub(super) struct View {
    /// `None` if the peer runs no BGP.
    pub asn: Option<Asn>,
    pub searches_requested: u64,
    heard: Duration,
    sights: BTreeMap<Target, Sight>,
}

#[derive(Clone, Debug)]
struct Sight {
    route: Option<Sighting>,
    since: Duration,
    confirmed: Duration,
}

impl Sight {
    fn steady_for(&self) -> Duration {
        self.confirmed.saturating_sub(self.since)
    }
}

impl Observer {
    /// Notes that every gateway now announces this, and has a neighbour to announce it to.
    pub fn went_out(&mut self, approved: &Approved, now: Duration) {
        let routes = approved.routes().iter().filter_map(|(prefix, route)| Some((*prefix, route.clone()?)));
        let since = |prefix, route: &Announcement| self.out_since(prefix, route).unwrap_or(now);
        self.out = routes.map(|(prefix, route)| (prefix, (route.clone(), since(prefix, &route)))).collect();
    }

    /// Notes that our announcements may not be reaching anybody. Their waits start over.
    pub fn went_dark(&mut self) {
        self.out.clear();
    }

    /// Keeps only the sightings of `targets`.
    pub fn hear(&mut self, peer: &str, report: Report, targets: &[Target]) {
        let asn = match report.speaker {
            Speaker::Up(asn) => Some(asn),
            Speaker::Absent => None,
            Speaker::Down => return self.peers.get_mut(peer).map_or((), |view| view.sights.clear()),
        };
        let view = self.peers.entry(peer.to_owned()).or_default();
        if report.asked >= view.heard {
            (view.asn, view.searches_requested, view.heard) = (asn, report.searches_requested, report.asked);
        }
        for (target, route) in report.sightings {
            let since = match view.sights.get(&target) {
                Some(known) if known.confirmed > report.asked => continue,
                Some(known) if known.route == route => known.since,
                _ => report.asked,
            };
            view.sights.insert(target, Sight { route, since, confirmed: report.asked });
        }
        view.sights.retain(|target, _| targets.contains(target));
    }

    /// When the youngest announcement went out.
    pub fn newest(&self) -> Option<Duration> {
        self.out.values().map(|(_, since)| *since).max()
    }

    pub(super) fn view(&self, peer: &str) -> Option<&View> {
        self.peers.get(peer)
    }

    /// Whether the peer is worth waiting for. A new observer gives every peer time to answer.
    pub fn is_present(&self, setup: &Setup, peer: &str, now: Duration) -> bool {
        let silence = (setup.poll_interval(false) * 4).max(Duration::from_secs(15));
        now.saturating_sub(self.peers.get(peer).map_or(Duration::ZERO, |view| view.heard)) <= silence
    }

    /// What the peer made of an announcement. `None` means "not yet".
    pub(super) fn outcome(
        &self,
        setup: &Setup,
        peer: &str,
        prefix: IpNet,
        sent: &Announcement,
    ) -> Option<Outcome> {
        let view = self.peers.get(peer)?;
        let sight = view.sights.get(&Target::Prefix(prefix))?;
        let waited = sight.confirmed.checked_sub(self.out_since(prefix, sent)?)?;
        let quiet = setup.convergence / 3;
        // While the route to our endpoint moves, the peer's table is still loading or the network is in flux.
        let control =
            setup.endpoint(Target::Prefix(prefix).family()).and_then(|target| view.sights.get(&target));
        let settled = waited >= setup.convergence
            && sight.steady_for() >= quiet
            && control.is_none_or(|control| control.steady_for() >= quiet);
        match &sight.route {
            None if settled => Some(Outcome::NoRoute),
            Some(route) if settled && sent.explains(setup.rules.asn, route) => {
                // A provider that strips a private AS number leaves a path that doesn't end in ours.
                Some(Outcome::Route(AsPath::stripped(
                    &[route.as_path.as_slice(), &[setup.rules.asn]].concat(),
                )))
            }
            _ => (waited >= setup.convergence.saturating_mul(4).max(LEAST_PATIENCE))
                .then_some(Outcome::Unsettled),
        }
    }

    /// The peer's route to a target, or its lack of one, if it has held for `span`.
    pub(super) fn steady(&self, peer: &str, target: Target, span: Duration) -> Option<Option<&Sighting>> {
        let sight = self.peers.get(peer)?.sights.get(&target)?;
        (sight.steady_for() >= span).then_some(sight.route.as_ref())
    }

    fn out_since(&self, prefix: IpNet, announcement: &Announcement) -> Option<Duration> {
        self.out.get(&prefix).filter(|(out, _)| out == announcement).map(|(_, since)| *since)
    }
}
