//! The best circuits that the atlas shows, and which of them to hold unasked.

use std::time::Duration;

use super::Scene;
use super::atlas::{Atlas, choose};
use super::holder::Circuits;
use crate::config::Circuit;
use crate::peering::{Link, Plan};
use tango_wire::circuit::MAX_WAYPOINTS;

/// How many unfinished routes of each length the search goes on with.
const BEAM: usize = 64;
/// What losing everything weighs against delay, so that 1% counts as 2 ms.
const LOSS_COST: Duration = Duration::from_millis(200);
/// For each waypoint, so that of two equal routes the shorter wins.
const WAYPOINT_COST: Duration = Duration::from_millis(1);
/// A circuit that is held gives way only to one that is better by this much.
const MARGIN: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub(super) struct Proposal {
    pub via: Vec<String>,
    pub delay: Duration,
    pub loss: f64,
    pub as_path: Option<Vec<u32>>,
}

impl Proposal {
    fn cost(&self) -> Duration {
        self.delay + LOSS_COST.mul_f64(self.loss) + WAYPOINT_COST * self.via.len() as u32
    }

    fn then(&self, link: &Link) -> Option<Self> {
        let ases = self.as_path.as_deref().zip(link.as_path.as_deref());
        Some(Self {
            via: self.via.clone(),
            delay: self.delay + link.delay?,
            loss: 1.0 - (1.0 - self.loss) * (1.0 - link.loss),
            as_path: ases.map(|(before, next)| [before, next].concat()),
        })
    }
}

/// The routes on offer to the peer of `plan` whose legs are all up, the best first.
pub(super) fn propose(scene: &Scene, atlas: &Atlas, plan: &Plan) -> Vec<Proposal> {
    let (here, peer) = (&scene.settings.edge.name, &plan.peer.name);
    let extend = |route: &Proposal, to: &str| {
        let links = atlas.links(scene, route.via.last().unwrap_or(here), to)?;
        route.then(choose(links, plan, None, None)?)
    };
    let through = |route: &Proposal, waypoint: &String| {
        // It must offer transit from the edge before it, too.
        atlas.links(scene, waypoint, route.via.last().unwrap_or(here))?;
        let mut longer =
            extend(route, waypoint).filter(|_| waypoint != peer && !route.via.contains(waypoint))?;
        longer.via.push(waypoint.clone());
        Some(longer)
    };
    let start = Proposal { via: Vec::new(), delay: Duration::ZERO, loss: 0.0, as_path: Some(Vec::new()) };
    let (waypoints, mut open, mut whole) = (Vec::from_iter(atlas.waypoints(scene)), vec![start], Vec::new());
    for _ in 0..MAX_WAYPOINTS {
        let longer = open.iter().flat_map(|route| waypoints.iter().filter_map(|next| through(route, next)));
        open = longer.collect();
        whole.extend(open.iter().filter_map(|route| extend(route, peer)));
        open.sort_by_key(Proposal::cost);
        open.truncate(BEAM);
    }
    whole.sort_by_key(Proposal::cost);
    whole
}

/// The circuits to hold beside those of the settings.
pub(super) fn automatic(scene: &Scene, atlas: &Atlas, held: &Circuits) -> Vec<Circuit> {
    let plans = scene.peers.values().map(|peer| &peer.plan).filter(|plan| plan.peer.auto_circuits > 0);
    let circuit = |plan: &Plan, via: Vec<String>| Circuit {
        name: format!("{}{}:{}", Circuit::AUTOMATIC, plan.peer.name, via.join("+")),
        peer: plan.peer.name.clone(),
        via,
        ingress: None,
    };
    plans
        .flat_map(|plan| routes(scene, atlas, held, plan).into_iter().map(|via| circuit(plan, via)))
        .collect()
}

fn routes(scene: &Scene, atlas: &Atlas, held: &Circuits, plan: &Plan) -> Vec<Vec<String>> {
    let count = usize::from(plan.peer.auto_circuits);
    let (held, listed): (Vec<_>, Vec<_>) = (held.values().filter(|held| held.spec.peer == plan.peer.name))
        .partition(|held| held.spec.name.starts_with(Circuit::AUTOMATIC));
    let mut proposals = propose(scene, atlas, plan);
    proposals.retain(|new| listed.iter().all(|listed| listed.spec.via != new.via));
    proposals.sort_by_key(|new| {
        new.cost() + if held.iter().any(|held| held.spec.via == new.via) { Duration::ZERO } else { MARGIN }
    });

    // A standby that shared a waypoint would fail with it.
    let mut chosen: Vec<&Proposal> = Vec::new();
    for proposal in &proposals {
        if chosen.len() < count
            && chosen.iter().flat_map(|other| &other.via).all(|at| !proposal.via.contains(at))
        {
            chosen.push(proposal);
        }
    }
    for constraint in plan.constraints() {
        let allowed = |proposal: &&Proposal| constraint.allows(proposal.as_path.as_deref());
        if !chosen.iter().any(allowed) {
            chosen.extend(proposals.iter().find(allowed));
        }
    }

    // Traffic leaves a circuit before it is released. The atlas may be behind the times, so a circuit is also
    // kept until enough others are seen to work.
    let mut routes: Vec<_> = chosen.into_iter().map(|proposal| proposal.via.clone()).collect();
    let works = |held: &&&super::holder::Circuit| {
        routes.contains(&held.spec.via) && held.service(scene).is_some_and(|service| service.up)
    };
    let room = routes.len() + count.saturating_sub(held.iter().filter(works).count());
    for held in
        held.into_iter().filter(|held| held.spec.via.iter().all(|name| scene.peers.contains_key(name)))
    {
        let ridden = held.service(scene).is_some_and(|service| service.ridden);
        if !routes.contains(&held.spec.via) && (ridden || routes.len() < room) {
            routes.push(held.spec.via.clone());
        }
    }
    routes
}
