//! Who may take over, and the moves that an operator can ask for.

use std::cmp::Reverse;

use super::fitness::{Grade, Unfit};
use super::message::Report;
use super::roster::{Presence, Sighting};
use crate::state::{Cause, Command, State};

/// Why one member can't take over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("it is a witness, which never forwards")]
    Witness,
    #[error("it is drained (undo the drain first)")]
    Drained,
    #[error("{0}")]
    Unfit(Unfit),
    #[error("it is silent (check its daemon, and UDP on the cluster's port)")]
    Silent,
    #[error("it doesn't hear this member's hellos")]
    Deaf,
    #[error("it doesn't have the edge's clock yet (try again in a moment)")]
    Cold,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{name} is not a member of this cluster, whose members are {}", members.join(", "))]
    Unknown { name: String, members: Vec<String> },
    #[error("{0} can't take over: {1}")]
    Unable(String, Obstacle),
    #[error("no other gateway can take over: {}", explain(.0))]
    NoSuccessor(Vec<(String, Obstacle)>),
    #[error("{0} is already active")]
    AlreadyActive(String),
    #[error("{0} is a witness, so there is nothing to drain")]
    DrainingWitness(String),
    #[error("the cluster has no quorum: bring back a majority of its members first")]
    NoQuorum,
}

fn explain(obstacles: &[(String, Obstacle)]) -> String {
    if obstacles.is_empty() {
        return "this edge has only one".into();
    }
    obstacles.iter().map(|(name, obstacle)| format!("{name}: {obstacle}")).collect::<Vec<_>>().join("; ")
}

pub(super) fn is_warm(state: &State, report: &Report) -> bool {
    state.appointment.as_ref().is_some_and(|appointment| report.era == Some(appointment.era))
}

/// Whether the member is better than no active at all.
pub(super) fn eligible(state: &State, presence: Presence, report: &Report) -> Result<(), Obstacle> {
    match (presence, report.unfit) {
        _ if report.witness => Err(Obstacle::Witness),
        _ if state.drained.contains(&report.holder.gateway) => Err(Obstacle::Drained),
        (Presence::Silent, _) => Err(Obstacle::Silent),
        (Presence::Deaf, _) => Err(Obstacle::Deaf),
        (_, Some(unfit)) if !unfit.can_take_over() => Err(Obstacle::Unfit(unfit)),
        _ => Ok(()),
    }
}

impl Sighting {
    /// Whether the leader would appoint it if there were no active.
    pub fn is_eligible(&self, state: &State) -> bool {
        self.report.as_ref().is_some_and(|report| eligible(state, self.presence, report).is_ok())
    }
}

/// The highest is first in line.
pub(super) fn rank<'a>(state: &State, report: &'a Report) -> (Grade, bool, u32, Reverse<&'a str>) {
    (Grade::of(report.unfit), is_warm(state, report), report.priority, Reverse(&report.holder.gateway))
}

pub(super) fn appoint(state: &State, heir: &Report, cause: Cause) -> Command {
    Command::Appoint {
        after: state.tenure(),
        holder: heir.holder.clone(),
        cold: !is_warm(state, heir),
        cause,
    }
}

/// The member's report, if it could take over without losing traffic.
fn ready<'a>(state: &State, member: &'a Sighting) -> Result<&'a Report, Obstacle> {
    let report = member.report.as_ref().ok_or(Obstacle::Silent)?;
    eligible(state, member.presence, report)?;
    match report.unfit {
        Some(unfit) => Err(Obstacle::Unfit(unfit)),
        None if !is_warm(state, report) => Err(Obstacle::Cold),
        None => Ok(report),
    }
}

fn find<'a>(members: &'a [Sighting], name: &str) -> Result<&'a Sighting, Refusal> {
    members.iter().find(|member| member.name == name).ok_or_else(|| Refusal::Unknown {
        name: name.into(),
        members: members.iter().map(|member| member.name.clone()).collect(),
    })
}

fn successor<'a>(state: &State, members: &'a [Sighting], of: Option<&str>) -> Result<&'a Report, Refusal> {
    let others = || members.iter().filter(|member| Some(member.name.as_str()) != of);
    let best = others().filter_map(|member| ready(state, member).ok()).max_by_key(|heir| rank(state, heir));
    best.ok_or_else(|| {
        let obstacles =
            others().filter_map(|member| Some((member.name.clone(), ready(state, member).err()?)));
        Refusal::NoSuccessor(obstacles.collect())
    })
}

/// The command that makes `to` active, or else the first in line.
pub fn handover(state: &State, members: &[Sighting], to: Option<&str>) -> Result<Command, Refusal> {
    let active = state.appointment.as_ref().map(|appointment| appointment.holder.gateway.as_str());
    let heir = match to {
        Some(name) if to == active => return Err(Refusal::AlreadyActive(name.into())),
        Some(name) => {
            ready(state, find(members, name)?).map_err(|obstacle| Refusal::Unable(name.into(), obstacle))?
        }
        None => successor(state, members, active)?,
    };
    Ok(appoint(state, heir, Cause::Handover))
}

/// The command that takes a gateway out of the succession, or puts it back.
pub fn drain(state: &State, members: &[Sighting], gateway: &str, drained: bool) -> Result<Command, Refusal> {
    // A member that was removed while drained can still be struck off the list.
    if drained || !state.drained.contains(gateway) {
        let member = find(members, gateway)?;
        if drained && member.report.as_ref().is_some_and(|report| report.witness) {
            return Err(Refusal::DrainingWitness(gateway.into()));
        }
    }
    if drained && state.appointment.as_ref().is_none_or(|appointment| appointment.holder.gateway == gateway) {
        successor(state, members, Some(gateway))?;
    }
    Ok(Command::Drain { gateway: gateway.into(), drained })
}
