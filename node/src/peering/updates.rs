//! Route updates to the peer: decide, send on all paths, and repeat until the peer has committed.

use std::collections::BTreeMap;
use std::time::Duration;

use tango_consensus::lease::{Dispenser, Lease};
use tango_policy::{Paths, Steering};
use tango_proto::peer::ClassReport;
use tango_wire::update::{self, Assignment};
use tango_wire::{ClassId, Cursor, DirectionKeys, PathId, SessionId};

use super::profile::Profile;
use super::repeater::Repeater;
use super::{Context, Output};

const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
struct Class {
    steering: Steering<PathId>,
    /// What the peer says it uses, and whether it has committed that.
    reported: Option<(Assignment, bool)>,
    issued: Option<Assignment>,
    repeater: Repeater<Assignment>,
}

impl Class {
    fn path(&self) -> PathId {
        let known = self.issued.into_iter().chain(self.reported.map(|(assignment, _)| assignment));
        known.max_by_key(|assignment| assignment.index).map_or(PathId::ORDINARY, |assignment| assignment.path)
    }

    fn unacknowledged(&self) -> Option<Assignment> {
        self.issued.filter(|issued| {
            self.reported.is_none_or(|(held, committed)| !committed || held.index < issued.index)
        })
    }
}

#[derive(Debug, Default)]
pub(super) struct Updates {
    classes: BTreeMap<ClassId, Class>,
    indices: Dispenser,
    /// Whether the peer's present active has said where its classes are. Nothing is decided before.
    informed: bool,
    /// No update that still counts has a lower index.
    pub floor: Cursor,
}

impl Updates {
    pub(super) fn hear(&mut self, reports: &[ClassReport], lease: &Lease) {
        self.classes.values_mut().for_each(|class| class.reported = None);
        for report in reports {
            if let Some((class, path)) = ClassId::new(report.class).zip(PathId::new(report.path)) {
                let assignment = Assignment { path, index: Cursor(report.index) };
                self.classes.entry(class).or_default().reported = Some((assignment, report.committed));
            }
        }
        if !std::mem::replace(&mut self.informed, true) {
            // What the peer's last active didn't commit is said again, above the floor.
            for class in self.classes.values_mut() {
                let lost = class.unacknowledged();
                class.issued =
                    lost.and_then(|lost| Some(Assignment { index: self.indices.take(lease)?, ..lost }));
            }
        }
    }

    /// The peer has a new active, which must refuse every update made so far: it can't tell which of
    /// them its predecessor applied.
    pub(super) fn raise_floor(&mut self, lease: &Lease) {
        self.floor = self.indices.last().map_or(lease.tenure().start(), |last| Cursor(last.0 + 1));
        self.informed = false;
    }

    pub(super) fn decide(&mut self, context: &mut Context<'_>, paths: &mut Paths<PathId>, profile: &Profile) {
        for (&(id, objective), &barred) in
            profile.objectives.iter().zip(&profile.barred).filter(|_| self.informed)
        {
            let class = self.classes.entry(id).or_default();
            class
                .steering
                .bar(PathId::all().take_while(|_| barred != 0).filter(|path| barred >> path.get() & 1 != 0));
            let from = class.path();
            if let Some(decision) = class.steering.decide(paths, objective, from)
                && let Some(index) = self.indices.take(context.lease)
            {
                class.issued = Some(Assignment { path: decision.to, index });
                let (to, reason) = (decision.to, decision.reason);
                context.emit(
                    "route_update",
                    format!("moving its class {id} from path {from} to {to}: {reason}"),
                );
            }
        }
    }

    pub(super) fn send(&mut self, context: &mut Context<'_>, (keys, session): (&DirectionKeys, SessionId)) {
        for (&id, class) in self.classes.iter_mut().filter(|_| self.informed) {
            if let Some(assignment) = class.unacknowledged()
                && class.repeater.is_due(context.now, assignment, LONGEST_WAIT)
            {
                let packet = update::seal(keys, session, id, assignment).encode();
                context.outputs.push(Output::OnAllPaths(packet.into()));
            }
        }
    }

    pub(super) fn last_index(&self) -> Option<Cursor> {
        self.indices.last()
    }
}
