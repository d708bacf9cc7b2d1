//! The Raft leader's part: appointing the active, and keeping leadership away from it.

use std::cmp::Reverse;
use std::time::Duration;

use tango_wire::Tenure;

use super::fitness::{Grade, Unfit};
use super::request::{appoint, eligible, is_warm, rank};
use super::roster::{Contact, Heard, Presence};
use super::time::{Alarm, Timing, Uptime};
use crate::state::{Appointment, Cause, Command, State};

/// How long a cold start waits for a preferred or a warm gateway, and a leader for a member it has never heard.
const GRACE: Duration = Duration::from_secs(2);
/// How long an appointee may be heard without serving.
const TAKE_UP: Duration = Duration::from_secs(3);
/// BGP sessions and Raft contact come back to all members within moments of each other. The first to
/// recover is better than the active only once it has been so for this long.
const STEADY: Duration = Duration::from_secs(3);
/// An active that is out of touch with Raft still forwards, and on a starved machine that can last seconds.
const STRANDED: Duration = Duration::from_secs(30);
/// A proposal names the tenure that it follows, so a repeat can't appoint twice.
const PROPOSAL_RETRY: Duration = Duration::from_millis(250);
/// Lets a new active commit its first changes before leadership moves.
const TRANSFER_DELAY: Duration = Duration::from_millis(250);
const TRANSFER_RETRY: Duration = Duration::from_secs(1);

/// Everything that the leader goes by.
pub(super) struct Scene<'a> {
    pub(super) state: &'a State,
    pub(super) own: &'a Heard,
    pub(super) others: &'a [Contact],
    pub(super) timing: &'a Timing,
    /// When this member learned who is active.
    pub(super) appointed: Uptime,
    /// Before this, silence may be our own fault.
    pub(super) listening_until: Uptime,
}

impl<'a> Scene<'a> {
    fn heard(&self) -> impl Iterator<Item = &'a Heard> {
        self.others.iter().filter_map(|contact| contact.heard.as_ref()).chain([self.own])
    }

    /// Since when we have been hearing a majority, ourselves included.
    fn connected_since(&self, now: Uptime) -> Option<Uptime> {
        let mut since: Vec<_> =
            self.heard().filter(|heard| now < heard.expires).map(|heard| heard.since).collect();
        since.sort();
        since.get(self.others.len().div_ceil(2)).copied()
    }

    /// The first in line among those that could take over and that `wanted` accepts.
    fn best(&self, now: Uptime, mut wanted: impl FnMut(&Heard) -> bool) -> Option<&'a Heard> {
        self.heard()
            .filter(|heard| eligible(self.state, heard.presence(now), &heard.report).is_ok() && wanted(heard))
            .max_by_key(|heard| rank(self.state, &heard.report))
    }
}

/// Lasts until another member leads. On a busy machine, Raft's confirmation comes and goes meanwhile.
pub(super) struct Leader {
    /// When a quorum began to confirm it, or began again.
    pub(super) elected: Uptime,
    vacant_since: Option<Uptime>,
    idle_since: Option<Uptime>,
    proposed: Option<(Tenure, Uptime)>,
    next_transfer: Option<Uptime>,
    transfers: usize,
}

impl Leader {
    pub(super) fn new(now: Uptime) -> Self {
        Self {
            elected: now,
            vacant_since: None,
            idle_since: None,
            proposed: None,
            next_transfer: None,
            transfers: 0,
        }
    }

    pub(super) fn appointment(&mut self, alarm: &mut Alarm, scene: &Scene) -> Option<Command> {
        let (heir, cause) = self.choose(alarm, scene)?;
        let after = scene.state.tenure();
        if self.proposed.is_some_and(|(last, retry)| last == after && !alarm.due(retry)) {
            return None;
        }
        let retry = alarm.now + PROPOSAL_RETRY;
        self.proposed = Some((after, retry));
        alarm.set(retry);
        Some(appoint(scene.state, &heir.report, cause))
    }

    fn choose<'a>(&mut self, alarm: &mut Alarm, scene: &Scene<'a>) -> Option<(&'a Heard, Cause)> {
        let Some(appointment) = &scene.state.appointment else {
            return Some((self.fill_vacancy(alarm, scene)?, Cause::Start));
        };
        let name = &appointment.holder.gateway;
        let contact = scene.others.iter().find(|contact| contact.name == *name);
        let local = scene.own.report.holder.gateway == *name;
        let heard = if local { Some(scene.own) } else { contact.and_then(|contact| contact.heard.as_ref()) };
        let running = heard.filter(|heard| !alarm.due(heard.expires));
        let cause = match running {
            Some(active) if active.report.holder.incarnation == appointment.holder.incarnation => {
                self.vacant_since = None;
                return self.improve_on(alarm, scene, appointment, active);
            }
            Some(_) => Cause::Start,
            None => Cause::Silence,
        };
        if !local {
            // A member may win an election straight out of a partition, with nothing but old news.
            let connected =
                scene.connected_since(alarm.now).map_or(self.elected, |since| since.min(self.elected));
            let mut informed = (connected + scene.timing.patience()).max(scene.listening_until);
            if let (Some(contact), None) = (contact, heard) {
                informed = informed.max(contact.listed + GRACE);
            }
            if !alarm.due(informed) {
                return None;
            }
        }
        Some((self.fill_vacancy(alarm, scene)?, cause))
    }

    fn fill_vacancy<'a>(&mut self, alarm: &mut Alarm, scene: &Scene<'a>) -> Option<&'a Heard> {
        let now = alarm.now;
        let heir = scene.best(now, |_| true)?;
        if is_warm(scene.state, &heir.report) || scene.others.is_empty() {
            return Some(heir);
        }
        let nothing_to_wait_for = |heard: &&Heard| {
            heard.presence(now) == Presence::Present
                && heard.report.unfit.is_none()
                && !is_warm(scene.state, &heard.report)
        };
        let complete = scene.heard().filter(nothing_to_wait_for).count() > scene.others.len();
        (complete || alarm.due(*self.vacant_since.get_or_insert(now) + GRACE)).then_some(heir)
    }

    /// Looks for a reason to replace an active that is running.
    fn improve_on<'a>(
        &mut self,
        alarm: &mut Alarm,
        scene: &Scene<'a>,
        appointment: &Appointment,
        active: &Heard,
    ) -> Option<(&'a Heard, Cause)> {
        let now = alarm.now;
        let other = |heard: &Heard| heard.report.holder != active.report.holder;
        if active.report.serving {
            self.idle_since = None;
        } else if alarm.due((*self.idle_since.get_or_insert(now)).max(scene.appointed) + TAKE_UP) {
            let up_to_date = active.report.committed.tenure == appointment.tenure;
            let heir = scene.best(now, other).or_else(|| scene.best(now, |_| up_to_date))?;
            return Some((heir, Cause::Unfit));
        }

        // These moves are a choice, and none of them is worth a cold start.
        let warm = |heard: &Heard| other(heard) && is_warm(scene.state, &heard.report);
        let grade = |heard: &Heard| Grade::of(heard.report.unfit);
        if let Some(unfit) = active.report.unfit {
            let shared = matches!(unfit, Unfit::Bgp | Unfit::Starting | Unfit::CutOff);
            let heir = scene.best(now, |heard| {
                warm(heard)
                    && grade(heard) > grade(active)
                    && (!shared || alarm.due(heard.steady_since + STEADY))
                    && (unfit != Unfit::CutOff || alarm.due(self.elected.max(active.steady_since) + STRANDED))
            });
            if let Some(heir) = heir {
                return Some((heir, if unfit == Unfit::Leaving { Cause::Handover } else { Cause::Unfit }));
            }
        }
        if scene.state.drained.contains(&appointment.holder.gateway) {
            return Some((
                scene.best(now, |heard| warm(heard) && grade(heard) >= grade(active))?,
                Cause::Drain,
            ));
        }
        let delay = scene.timing.failback_after?;
        let heir = scene.best(now, |heard| {
            heard.report.priority > active.report.priority
                && heard.report.unfit.is_none()
                && warm(heard)
                && alarm.due(heard.steady_since.max(scene.appointed) + delay)
        })?;
        Some((heir, Cause::FailBack))
    }

    /// The member that should lead in our place, when it is time to ask.
    pub(super) fn transfer(&mut self, alarm: &mut Alarm, scene: &Scene) -> Option<String> {
        let own = &scene.own.report;
        let leaving = own.unfit == Some(Unfit::Leaving);
        // An active that is leaving first appoints its successor.
        if own.serving == leaving {
            self.next_transfer = None;
            return None;
        }
        let delay = if leaving { Duration::ZERO } else { TRANSFER_DELAY };
        if !alarm.due(*self.next_transfer.get_or_insert(alarm.now + delay)) {
            return None;
        }
        let mut able: Vec<_> = (scene.others.iter().filter(|contact| contact.voter))
            .filter_map(|contact| contact.heard.as_ref())
            .filter(|heard| heard.presence(alarm.now) == Presence::Present)
            .map(|heard| &heard.report)
            .filter(|report| report.unfit.is_none_or(Unfit::can_take_over))
            .collect();
        // The least likely to become active goes first.
        let active = scene.state.appointment.as_ref().map(|appointment| &appointment.holder);
        able.sort_by_key(|report| {
            (Some(&report.holder) == active, Reverse(report.witness), rank(scene.state, report))
        });
        let target = able.get(self.transfers.checked_rem(able.len())?)?;
        self.transfers += 1;
        self.next_transfer = Some(alarm.now + TRANSFER_RETRY);
        Some(target.holder.gateway.clone())
    }
}
