//! The one way in which the shared settings change: validated whole, then committed with an audit entry.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tango_consensus::raft::ProposeError;
use tango_consensus::state::{Command, Rejection, State, Write};
use tango_proto::admin::{Change, Difference};
use tango_wire::PublicKey;
use tonic::Status;

use super::caller::Author;
use super::{audit, switches};
use crate::config::{Problem, Problems, Settings, differences};
use crate::daemon::Wiring;

/// How often a write is tried again after losing a race with another.
pub(super) const ATTEMPTS: u64 = 20;
const MOST_PROBLEMS_SHOWN: usize = 10;

/// A change that is valid on the state that it was worked out from.
pub(super) struct Plan {
    settings: Settings,
    change: Change,
}

impl Plan {
    pub(super) fn new(wiring: &Wiring, state: &State, settings: Settings) -> Result<Self, Status> {
        let old = Settings::committed(state).ok().flatten();
        let mut problems = settings.problems(&own_keys(wiring));
        if !wiring.config.gateway.witness {
            let held =
                |file| old.iter().flat_map(|old| &old.peers).any(|peer| peer.preshared_key_file == file);
            let newly_keyed = settings.peers.iter().filter(|peer| !held(peer.preshared_key_file.clone()));
            problems.0.extend(newly_keyed.filter_map(|peer| peer.load_preshared_key().err()));
        }
        check_addresses_in_use(wiring, state, &settings, &mut problems);
        problems.0.extend(switches::check(&wiring.config, state, old.as_ref(), &settings).0);
        if problems.has_errors() {
            let causes: Vec<_> =
                problems.errors().take(MOST_PROBLEMS_SHOWN).map(Problem::to_string).collect();
            return Err(Status::invalid_argument(format!("nothing was changed: {}", causes.join("\n"))));
        }
        let differences = differences(old.as_ref(), &settings).into_iter();
        let change = Change {
            applied: false,
            version: state.version(Settings::DOCUMENT),
            differences: differences
                .map(|d| Difference { setting: d.setting, old: d.old, new: d.new })
                .collect(),
            warnings: problems.0.iter().map(Problem::to_string).collect(),
        };
        Ok(Self { settings, change })
    }

    /// Commits the change and `also` together, unless `state` is out of date.
    pub(super) async fn commit(
        self,
        wiring: &Wiring,
        state: &State,
        (author, action): (&Author, &str),
        also: Option<Write>,
    ) -> Result<Change, ProposeError> {
        let Self { settings, mut change } = self;
        let mut writes = Vec::from_iter(also);
        let entry = match change.version {
            0 => audit::entry(wiring, author, &format!("{action}, with the first settings"), &[]),
            _ => audit::entry(wiring, author, action, &change.differences),
        };
        change.applied = !change.differences.is_empty();
        if change.applied {
            let value = Some(Arc::new(json!(settings)));
            writes.push(Write { name: Settings::DOCUMENT.into(), replaces: Some(change.version), value });
            writes.push(audit::append(state, entry.clone()));
            change.version += 1;
        }
        if !writes.is_empty() {
            wiring.cluster.propose(Command::Write { by: None, writes }).await?;
        }
        if change.applied {
            audit::announce(wiring, &entry);
        }
        Ok(change)
    }
}

/// Applies `edit` to the settings in force, starting again if another change gets in first.
pub(super) async fn apply(
    wiring: &Wiring,
    (author, action): (&Author, &str),
    dry_run: bool,
    edit: impl Fn(&State) -> Result<Settings, Status>,
) -> Result<Change, Status> {
    for attempt in 0..ATTEMPTS {
        // An empty write returns once this member has applied every earlier commit, so that neither a refusal
        // nor "no difference" rests on stale settings.
        wiring.cluster.propose(Command::Write { by: None, writes: Vec::new() }).await.map_err(refusal)?;
        let state = wiring.cluster.state().borrow().clone();
        let plan = Plan::new(wiring, &state, edit(&state)?)?;
        if dry_run {
            return Ok(plan.change);
        }
        match plan.commit(wiring, &state, (author, action), None).await {
            Err(ProposeError::Rejected(Rejection::Conflict(_))) => {
                tokio::time::sleep(Duration::from_millis(rand::random_range(0..=10 * attempt))).await;
            }
            Err(ProposeError::NoQuorum) => {
                let doubt =
                    "the quorum was lost during the change, which may yet take effect: see `tango audit`";
                return Err(Status::unavailable(doubt));
            }
            outcome => return outcome.map_err(refusal),
        }
    }
    Err(Status::aborted("other changes kept getting in first: try again"))
}

pub(super) fn in_force(state: &State) -> Result<Settings, Status> {
    match Settings::committed(state) {
        Ok(Some(settings)) => Ok(settings),
        Ok(None) => Err(Status::failed_precondition("the cluster has no settings yet: see `tango status`")),
        Err(error) => Err(Status::failed_precondition(format!(
            "this release can't read the cluster's settings ({error}): upgrade it, or use `tango apply`"
        ))),
    }
}

/// The settings don't hold the members' addresses or those that peers have offered, so only the running
/// cluster can tell that a peer's prefix would swallow one.
fn check_addresses_in_use(wiring: &Wiring, state: &State, settings: &Settings, problems: &mut Problems) {
    let members = wiring.cluster.status().borrow().members.clone();
    let members = members.iter().filter(|member| !member.address.ip().is_unspecified());
    let members = members.map(|member| (member.address.ip(), "the address of member", &member.name));
    let kept = state.peers.iter().filter(|(name, _)| settings.peer(name).is_some());
    let tunnels = kept.flat_map(|(name, peer)| {
        let confirmed = peer.paths.values().filter(|path| path.confirmed);
        confirmed.map(move |path| (path.destination.ip(), "a tunnel address of peer", name))
    });
    let in_use: Vec<_> = members.chain(tunnels).collect();
    for (i, peer) in settings.peers.iter().enumerate() {
        for (j, prefix) in peer.prefixes.iter().enumerate() {
            if let Some((address, what, owner)) = in_use.iter().find(|(address, ..)| prefix.contains(address))
            {
                let cause = format!("{prefix} of peer {:?} holds {address}, {what} {owner:?}", peer.name);
                problems.error(format!("peer.{i}.prefixes.{j}"), cause, "give each address to one edge only");
            }
        }
    }
}

/// A witness may have none.
fn own_keys(wiring: &Wiring) -> Vec<PublicKey> {
    let gateway = &wiring.config.gateway;
    let identities = [gateway.load_identity().ok(), gateway.load_previous_identity().ok().flatten()];
    identities.iter().flatten().map(|identity| identity.public()).collect()
}

pub(super) fn refusal(error: ProposeError) -> Status {
    match error {
        ProposeError::NoQuorum | ProposeError::Fault(_) => Status::unavailable(error.to_string()),
        ProposeError::Invalid(_) => Status::invalid_argument(error.to_string()),
        ProposeError::Rejected(_) => Status::aborted(error.to_string()),
    }
}
