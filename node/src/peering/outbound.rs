//! The paths on which this edge sends, as the peer reports them, and the class that rides each.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use tango_consensus::state::{Path, PeerState};
use tango_dataplane::{self as dataplane, PathSetup, Route};
use tango_proto::peer::{ClassReport, PathReport, Position};
use tango_wire::update::Assignment;
use tango_wire::{ClassId, Cursor, EdgeTime, PathId};

use super::messages::read_measurement;
use super::mtu::{self, MtuSearch};
use super::ports::{self, Ports};
use super::{Circuit, Context, Plan};
use crate::config::Class;
use crate::daemon::Routing;
use crate::forwarding::Measurement;

/// An id rests this long between two paths, so that a report on the old one can't confirm the new.
const ID_RESTS: Duration = Duration::from_secs(3);
/// Trials of ports leave this many ids free for paths that discovery may find.
const IDS_RESERVED: usize = 4;

#[derive(Debug)]
pub(super) struct OutboundPath {
    pub stored: Path,
    pub measurement: Measurement,
    pub totals: dataplane::Outbound,
    pub mtu_search: MtuSearch,
    /// Every AS that it is known to cross. Kept only where circuits or classes need it.
    pub ases: Option<Vec<u32>>,
    added: EdgeTime,
}

impl OutboundPath {
    /// A confirmed path counts as up until a report says otherwise, so that a takeover waits for none.
    fn new(now: EdgeTime, stored: Path) -> Self {
        let measurement = Measurement { up: stored.confirmed, ..Measurement::default() };
        Self {
            stored,
            measurement,
            totals: Default::default(),
            mtu_search: MtuSearch::default(),
            ases: None,
            added: now,
        }
    }

    pub(super) fn is_usable(&self) -> bool {
        self.stored.confirmed && self.measurement.up
    }

    pub(super) fn route(&self, routing: &Routing) -> Route {
        let Path { source, destination, via, .. } = self.stored;
        Route {
            source,
            destination,
            next_hop: via.or_else(|| routing.routes.get(&destination.ip())?.next_hop),
        }
    }

    /// Whether it is an extra source port that has yet to prove different from its siblings.
    pub(super) fn is_on_trial(&self, plan: &Plan) -> bool {
        !self.stored.confirmed && self.stored.source.port() != plan.settings.edge.port
    }

    fn is(&self, path: &Path) -> bool {
        match path.circuit {
            // A circuit stays the same path when its first leg moves.
            Some(_) => self.stored.circuit == path.circuit,
            None => self.stored.source == path.source && ports::are_siblings(&self.stored, path),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Outbound {
    pub paths: BTreeMap<PathId, OutboundPath>,
    pub assignments: BTreeMap<ClassId, Assignment>,
    /// The last numbers that the previous active is known to have sent.
    pub inherited: BTreeMap<PathId, Cursor>,
    /// By name.
    pub circuits: BTreeMap<String, Circuit>,
    freed: BTreeMap<PathId, EdgeTime>,
    ports: Ports,
}

impl Outbound {
    pub(super) fn load(now: EdgeTime, committed: &PeerState) -> Self {
        let paths = committed.paths.iter().map(|(&id, path)| (id, OutboundPath::new(now, path.clone())));
        Self { paths: paths.collect(), assignments: committed.assignments.clone(), ..Self::default() }
    }

    /// Brings the paths into line with the settings and the peer's offer. A path that stays keeps its id.
    pub(super) fn replan(&mut self, now: EdgeTime, plan: &Plan, offered: &[IpAddr]) {
        let fixed: BTreeMap<_, _> = plan.fixed_paths().collect();
        let offered = offered.iter().filter_map(|&address| plan.offered_path(address));
        let offered: Vec<_> = offered.chain(self.circuit_paths()).collect();
        let port = plan.settings.edge.port;
        let stays = |id: PathId, path: &OutboundPath| match fixed.get(&id) {
            Some(wanted) => path.is(wanted),
            None if path.stored.source.port() == port => offered.iter().any(|wanted| path.is(wanted)),
            None => {
                let mut bases = fixed.values().chain(&offered);
                plan.peer.extra_ports > 0 && bases.any(|base| ports::are_siblings(base, &path.stored))
            }
        };
        self.freed.extend(self.paths.extract_if(.., |&id, path| !stays(id, path)).map(|(id, _)| (id, now)));
        self.freed.retain(|_, &mut freed| now - freed < ID_RESTS);
        for (id, path) in fixed {
            self.paths.entry(id).or_insert_with(|| OutboundPath::new(now, path));
        }
        offered.into_iter().for_each(|path| self.add(now, path));
        self.judge_trials(now, plan);
        self.start_trials(now, plan);
    }

    fn free_ids(&self) -> impl Iterator<Item = PathId> {
        PathId::all().filter(|id| !self.paths.contains_key(id) && !self.freed.contains_key(id))
    }

    fn add(&mut self, now: EdgeTime, path: Path) {
        let id = self.free_ids().next();
        if let Some(id) = id.filter(|_| !self.paths.values().any(|held| held.is(&path))) {
            self.paths.insert(id, OutboundPath::new(now, path));
        }
    }

    fn start_trials(&mut self, now: EdgeTime, plan: &Plan) {
        let bases = self.paths.values().filter(|path| path.stored.source.port() == plan.settings.edge.port);
        let bases = bases.filter(|path| path.stored.circuit.is_none());
        let measured = bases.filter(|path| path.is_usable() && path.measurement.delay.is_some());
        for base in measured.map(|path| path.stored.clone()).collect::<Vec<_>>() {
            while self.free_ids().count() > IDS_RESERVED
                && let Some(trial) = self.ports.next(&base, plan.peer.extra_ports)
            {
                self.add(now, trial);
            }
        }
    }

    /// Keeps each tried port that measures unlike every sibling already kept.
    fn judge_trials(&mut self, now: EdgeTime, plan: &Plan) {
        let is_due = |path: &OutboundPath| path.is_on_trial(plan) && now - path.added >= ports::TRIAL_LASTS;
        let due: Vec<_> = self.paths.extract_if(.., |_, path| is_due(path)).collect();
        for (id, mut trial) in due {
            let kept = self.paths.values().filter(|path| path.stored.confirmed);
            let mut siblings = kept.filter(|path| ports::are_siblings(&path.stored, &trial.stored));
            if trial.measurement.up
                && siblings.all(|path| ports::differ(&path.measurement, &trial.measurement))
            {
                trial.stored.confirmed = true;
                self.paths.insert(id, trial);
            } else {
                self.freed.insert(id, now);
            }
        }
    }

    pub(super) fn hear(&mut self, context: &mut Context<'_>, plan: &Plan, reports: &[PathReport]) {
        for (id, measurement) in reports.iter().filter_map(read_measurement) {
            let Some(path) = self.paths.get_mut(&id) else { continue };
            let was_usable = path.is_usable();
            path.measurement =
                Measurement { delay: measurement.delay.or(path.measurement.delay), ..measurement };
            path.stored.confirmed |= measurement.up && path.stored.source.port() == plan.settings.edge.port;
            let to = path.stored.destination.ip();
            match (was_usable, path.is_usable()) {
                (false, true) => context.emit("path_up", format!("path {id} to {to} is up")),
                (true, false) => context.emit("path_down", format!("path {id} to {to} is down")),
                _ => {}
            }
        }
    }

    /// With no word from the peer, no path is known to work.
    pub(super) fn all_down(&mut self) {
        for path in self.paths.values_mut() {
            (path.measurement.up, path.measurement.loss) = (false, 1.0);
        }
    }

    /// Returns whether the update is newer than the class's last.
    pub(super) fn assign(&mut self, class: ClassId, assignment: Assignment) -> bool {
        let newer = self.assignments.get(&class).is_none_or(|held| held.index < assignment.index);
        if newer {
            self.assignments.insert(class, assignment);
        }
        newer
    }

    /// The path that the dataplane sends a class on.
    pub(super) fn ridden(&self, number: ClassId, class: &Class) -> Option<PathId> {
        let usable =
            |id: &PathId| self.paths.get(id).is_some_and(OutboundPath::is_usable) && !self.bars(class, *id);
        let assigned = self.assignments.get(&number).map(|assignment| assignment.path);
        assigned.filter(usable).or_else(|| self.paths.keys().copied().find(usable))
    }

    pub(super) fn setups(&self, routing: &Routing) -> BTreeMap<PathId, PathSetup> {
        let setup = |path: &OutboundPath| PathSetup {
            route: path.route(routing),
            mtu: path.stored.mtu.unwrap_or(mtu::ASSUMED),
            usable: path.is_usable(),
        };
        self.paths.iter().map(|(&id, path)| (id, setup(path))).collect()
    }

    /// Ports still on trial are left out.
    pub(super) fn stored(&self, plan: &Plan) -> BTreeMap<PathId, Path> {
        let kept = self.paths.iter().filter(|(_, path)| !path.is_on_trial(plan));
        kept.map(|(&id, path)| (id, path.stored.clone())).collect()
    }

    pub(super) fn positions(&self) -> Vec<Position> {
        let position = |(&id, path): (&PathId, &OutboundPath)| Position {
            path: id.into(),
            confirmed: path.stored.confirmed,
            last: path.totals.last.unwrap_or_default().0,
            before: path.totals.last_before.max(self.inherited.get(&id).copied()).unwrap_or_default().0,
        };
        self.paths.iter().map(position).collect()
    }

    pub(super) fn class_reports(&self, committed: &PeerState) -> Vec<ClassReport> {
        let report = |(class, assignment): (&ClassId, &Assignment)| ClassReport {
            class: (*class).into(),
            path: assignment.path.into(),
            index: assignment.index.0,
            committed: committed.assignments.get(class) == Some(assignment),
        };
        self.assignments.iter().map(report).collect()
    }
}
