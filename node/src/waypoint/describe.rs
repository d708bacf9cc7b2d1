//! Circuits, reservations and the atlas, as the API gives them.

use std::time::Duration;

use tango_proto::admin as api;
use tango_wire::PathId;
use tango_wire::circuit::Label;

use super::carrier::{Reservation, Usage};
use super::holder::Circuit;
use super::provision::{Proposal, propose};
use super::{Scene, Waypoints};
use crate::config;
use crate::peering::Link;

const PROPOSALS_FOR_A_PEER: usize = 5;

impl Waypoints {
    pub(crate) fn circuits(&self, scene: &Scene) -> Vec<api::Circuit> {
        self.holder.circuits.live.values().map(|circuit| self.circuit(scene, circuit)).collect()
    }

    fn circuit(&self, scene: &Scene, circuit: &Circuit) -> api::Circuit {
        let config::Circuit { name, peer, via, .. } = circuit.spec.clone();
        let (service, watch) = (circuit.service(scene), self.holder.watches.get(&name));
        let state = match service {
            _ if watch.is_some_and(|watch| watch.refused) => "refused",
            Some(service) if service.up => "up",
            Some(_) => "down",
            None => "reserving",
        };
        let paths = std::iter::once(circuit.first).chain(circuit.hops.iter().map(|hop| hop.path));
        let taken = |(ends, path): (&[&String], Option<PathId>)| {
            let mut links = self.atlas.links(scene, ends[0], ends[1]).into_iter().flatten();
            let unknown = leg(ends[0], ends[1], links.find(|link| Some(link.path) == path));
            api::Leg { path: path.map_or(0, Into::into), ..unknown }
        };
        api::Circuit {
            automatic: name.starts_with(config::Circuit::AUTOMATIC),
            state: state.into(),
            path: service.map(|service| service.path.into()),
            legs: circuit.route(scene).windows(2).zip(paths).map(taken).collect(),
            problem: watch.and_then(|watch| watch.problem.clone()),
            name,
            peer,
            via,
        }
    }

    pub(crate) fn transit(&self, scene: &Scene) -> Option<api::TransitStatus> {
        let ledger = self.carrier.up_to_date();
        let reservation = |(label, held): (Label, Reservation)| api::Reservation {
            label: label.to_string(),
            holder: held.holder,
            from_edge: held.terms.from,
            to_edge: held.terms.to,
            path: held.terms.path.into(),
            expires_s: (held.expires - scene.now).as_millis() as f64 / 1e3,
            usage: Some(usage(held.usage)),
        };
        (!scene.settings.transits.is_empty() || !ledger.usage.is_empty()).then(|| api::TransitStatus {
            reservations: ledger.reservations.into_iter().map(reservation).collect(),
            usage: ledger.usage.into_iter().map(|(holder, used)| (holder, usage(used))).collect(),
        })
    }

    pub(crate) fn atlas(&self, scene: &Scene) -> api::Atlas {
        let mut atlas = api::Atlas::default();
        for waypoint in self.atlas.waypoints(scene) {
            let neighbours: Vec<_> = self.atlas.neighbours(scene, waypoint).collect();
            let onward = neighbours.iter().map(|&(name, _)| (waypoint, name));
            let legs =
                [(&scene.settings.edge.name, waypoint)].into_iter().chain(onward).flat_map(|(from, to)| {
                    self.atlas
                        .links(scene, from, to)
                        .into_iter()
                        .flatten()
                        .map(|link| leg(from, to, Some(link)))
                });
            atlas.offers.push(api::Offer {
                waypoint: waypoint.clone(),
                between: neighbours.iter().map(|&(name, _)| name.clone()).collect(),
                bits_per_second: neighbours.first().map_or(0, |&(_, rate)| rate),
                legs: legs.collect(),
            });
        }
        for (name, peer) in &scene.peers {
            let direct = peer.survey.links.iter().filter(|link| link.up).filter_map(|link| link.delay).min();
            let describe = |Proposal { via, delay, loss, as_path }| {
                let mut held = self.holder.circuits.live.values().map(|held| &held.spec);
                api::Proposal {
                    peer: name.clone(),
                    circuit: held
                        .find(|held| held.peer == *name && held.via == via)
                        .map(|held| held.name.clone()),
                    via,
                    delay_ms: milliseconds(delay),
                    loss,
                    as_path: as_path.unwrap_or_default(),
                    direct_delay_ms: direct.map(milliseconds),
                }
            };
            let best = propose(scene, &self.atlas, &peer.plan).into_iter().take(PROPOSALS_FOR_A_PEER);
            atlas.proposals.extend(best.map(describe));
        }
        atlas
    }
}

fn leg(from: &str, to: &str, link: Option<&Link>) -> api::Leg {
    let ends = api::Leg { from_edge: from.into(), to_edge: to.into(), ..api::Leg::default() };
    let Some(link) = link else { return ends };
    api::Leg {
        path: link.path.into(),
        ingress: link.ingress.to_string(),
        up: link.up,
        delay_ms: link.delay.map(milliseconds),
        loss: link.loss,
        as_path: link.as_path.clone().unwrap_or_default(),
        ..ends
    }
}

fn usage(Usage { packets, bytes, over_rate }: Usage) -> api::Usage {
    api::Usage { packets, bytes, over_rate }
}

fn milliseconds(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}
