//! Where a pairing meets waypoints: circuits as paths, and the paths that each class may and does take.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use tango_consensus::state::Path;
use tango_dataplane::Route;
use tango_dataplane::waypoint::{Carriage, Detours, Fanout};
use tango_wire::circuit::Ticket;
use tango_wire::{ClassId, PathId};

use super::Plan;
use super::outbound::{Outbound, OutboundPath};
use crate::config::Class;
use crate::daemon::Routing;

/// A path that loses more than this is the last choice for a class's further paths.
const HEAVY_LOSS: f64 = 0.25;
/// Delays are compared in these steps, so that noise doesn't keep changing a class's further paths.
const DELAY_STEP: Duration = Duration::from_millis(4);

/// A circuit whose segments are all granted.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Circuit {
    /// This edge's path to the first waypoint.
    pub first: Path,
    pub via: Vec<String>,
    pub tickets: Vec<Ticket>,
    /// The ASes after the first waypoint, if all are known.
    pub beyond: Option<Vec<u32>>,
}

/// One edge's direct path to another, as the leg of a circuit.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Link {
    pub path: PathId,
    pub ingress: IpAddr,
    pub up: bool,
    pub delay: Option<Duration>,
    pub loss: f64,
    pub as_path: Option<Vec<u32>>,
}

/// How a circuit is doing as a path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Service {
    pub path: PathId,
    pub up: bool,
    /// Whether any class takes it.
    pub ridden: bool,
    pub data_packets: u64,
}

/// A pairing's outbound paths, for those who make circuits of them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    pub links: Vec<Link>,
    /// Those of `links`.
    pub routes: BTreeMap<PathId, (Path, Route)>,
    pub circuits: BTreeMap<String, Service>,
}

impl Outbound {
    /// Notes every path's ASes, and moves each circuit to its present first leg.
    pub(super) fn retrace(&mut self, routing: &Routing) {
        for path in self.paths.values_mut() {
            let circuit = path.stored.circuit.as_ref().and_then(|name| self.circuits.get(name));
            if let Some(Circuit { first, .. }) = circuit {
                let stored = &mut path.stored;
                (stored.source, stored.destination, stored.via) =
                    (first.source, first.destination, first.via);
            }
            let beyond = circuit.map_or(Some(&[][..]), |circuit| circuit.beyond.as_deref());
            path.ases = routing.ases_of(&path.stored).zip(beyond).map(|(first, rest)| [first, rest].concat());
        }
    }

    pub(super) fn circuit_of(&self, path: &OutboundPath) -> Option<&Circuit> {
        self.circuits.get(path.stored.circuit.as_ref()?)
    }

    /// The paths that the circuits should be.
    pub(super) fn circuit_paths(&self) -> Vec<Path> {
        let path = |(name, circuit): (&String, &Circuit)| Path {
            circuit: Some(name.clone()),
            mtu: None,
            confirmed: false,
            ..circuit.first.clone()
        };
        self.circuits.iter().map(path).collect()
    }

    /// A constrained class is barred from unused ids too, so that no new path is open to it unchecked.
    pub(super) fn bars(&self, class: &Class, id: PathId) -> bool {
        !class.constraint.allows(self.paths.get(&id).and_then(|path| path.ases.as_deref()))
    }

    pub(super) fn barred(&self, class: &Class) -> impl Iterator<Item = PathId> {
        PathId::all().take_while(|_| class.constraint.is_set()).filter(|&id| self.bars(class, id))
    }

    /// The path that the peer chose for the class, and the best others to go with it.
    pub(super) fn fanout(&self, id: ClassId, class: &Class) -> Fanout {
        let wanted = class.duplicate || class.spread.is_some();
        let Some((&first, ridden)) =
            self.ridden(id, class).filter(|_| wanted).and_then(|id| self.paths.get_key_value(&id))
        else {
            return if class.duplicate { Fanout::Duplicate(Vec::new()) } else { Fanout::Single };
        };
        let open = |&(&id, path): &(&PathId, &OutboundPath)| {
            id != first && path.is_usable() && !self.bars(class, id)
        };
        let mut others: Vec<_> = self.paths.iter().filter(open).collect();
        others.sort_by_key(|(_, path)| {
            let steps =
                path.measurement.delay.map_or(u128::MAX, |delay| delay.as_nanos() / DELAY_STEP.as_nanos());
            (path.measurement.loss > HEAVY_LOSS, steps)
        });
        let Some(width) = class.spread else {
            let twin = others.iter().min_by_key(|(_, path)| overlap(ridden, path)).map(|&(&id, _)| id);
            return Fanout::Duplicate(std::iter::once(first).chain(twin).collect());
        };
        let mut by_ingress = BTreeMap::from([(ridden.stored.destination.ip(), first)]);
        for (&id, path) in others {
            if by_ingress.len() < width.into() {
                by_ingress.entry(path.stored.destination.ip()).or_insert(id);
            }
        }
        Fanout::Spread(by_ingress.into_values().collect())
    }

    pub(super) fn detours(&self, plan: &Plan) -> Detours {
        let tickets = |(&id, path)| Some((id, self.circuit_of(path)?.tickets.clone()));
        let carriage = |(id, class): &(ClassId, Class)| {
            (*id, Carriage { barred: self.barred(class).collect(), fanout: self.fanout(*id, class) })
        };
        Detours {
            circuits: self.paths.iter().filter_map(tickets).collect(),
            carriages: plan.classes.iter().filter(|(_, class)| class.has_carriage()).map(carriage).collect(),
        }
    }

    pub(super) fn survey(&self, plan: &Plan, routing: &Routing) -> Survey {
        let mut survey = Survey::default();
        for (&id, path) in &self.paths {
            let (stored, up) = (&path.stored, path.is_usable());
            if let Some(name) = &stored.circuit {
                let ridden = plan.classes.iter().any(|(number, class)| {
                    self.ridden(*number, class) == Some(id)
                        || self.fanout(*number, class).paths().contains(&id)
                });
                let service = Service { path: id, up, ridden, data_packets: path.totals.data_packets };
                survey.circuits.insert(name.clone(), service);
            } else if stored.confirmed && stored.source.port() == plan.settings.edge.port {
                let (delay, loss) = (path.measurement.delay, path.measurement.loss);
                let (ingress, as_path) = (stored.destination.ip(), routing.ases_of(stored).map(Vec::from));
                survey.links.push(Link { path: id, ingress, up, delay, loss, as_path });
                survey.routes.insert(id, (stored.clone(), path.route(routing)));
            }
        }
        survey
    }
}

/// How much two paths are known to have in common: ASes and, which is all there is without BGP, addresses.
fn overlap(a: &OutboundPath, b: &OutboundPath) -> usize {
    let ases = a.ases.iter().flatten().filter(|asn| b.ases.iter().flatten().any(|other| other == *asn));
    let (a, b) = (&a.stored, &b.stored);
    ases.count() + usize::from(a.source.ip() == b.source.ip()) + usize::from(a.destination == b.destination)
}
