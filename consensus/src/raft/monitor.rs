//! Keeps the published status true, and logs each change in it once.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use futures::future::{join_all, pending};
use openraft::ServerState;
use openraft::async_runtime::{Instant as _, WatchReceiver};
use tokio::time::sleep;
use tracing::{info, warn};

use super::founding::Standing;
use super::shared::Shared;
use super::types::{LEADER_LEASE, Metrics};
use super::{Member, Status, net};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// The applied index, if this member is leading. openraft alone would also call a cut-off leader the leader.
pub(super) fn leading(metrics: &Metrics) -> Option<u64> {
    let confirmed = is_sole_voter(metrics)
        || metrics.last_quorum_acked.is_some_and(|acked| acked.into_inner().elapsed() < LEADER_LEASE);
    let applied = metrics.last_applied.filter(|last| last.leader_id == metrics.vote.leader_id)?;
    (metrics.running_state.is_ok() && metrics.state == ServerState::Leader && confirmed)
        .then_some(applied.index)
}

pub(super) async fn run(shared: &Shared) -> Infallible {
    let (mut raft, mut roster) = (shared.raft.subscribe(), shared.roster.subscribe());
    let (mut fault, mut heard) = (shared.fault.subscribe(), shared.heard.subscribe());
    let mut applied = shared.machine.applied.subscribe();
    loop {
        let mut watched =
            raft.borrow_and_update().as_ref().map(|raft| (raft.metrics(), raft.server_metrics()));
        if let Some((metrics, server)) = &mut watched {
            metrics.borrow_and_update();
            server.borrow_and_update();
        }
        publish(shared);
        let quorum = shared.status.borrow().quorum;
        let lapse = watched
            .as_ref()
            .filter(|_| quorum)
            .and_then(|(metrics, _)| lapse(shared, &metrics.borrow_watched()));
        let news = async {
            // The full metrics change with every tick, so they are followed only while waiting for a quorum.
            let changed = match &mut watched {
                Some((_, server)) if quorum => server.changed().await.is_ok(),
                Some((metrics, _)) => metrics.changed().await.is_ok(),
                None => false,
            };
            if !changed {
                pending().await
            }
        };
        tokio::select! {
            _ = raft.changed() => {}
            _ = roster.changed() => {}
            _ = fault.changed() => {}
            _ = heard.changed() => {}
            _ = applied.changed() => {}
            () = news => {}
            () = sleep(lapse.unwrap_or_default()), if lapse.is_some() => {}
        }
    }
}

/// How soon the evidence of a quorum runs out unless it is renewed. A sole voter needs none.
fn lapse(shared: &Shared, metrics: &Metrics) -> Option<Duration> {
    let age = match metrics.state {
        _ if is_sole_voter(metrics) => return None,
        ServerState::Leader => metrics.last_quorum_acked.map(|acked| acked.into_inner().elapsed()),
        _ => shared.heard.borrow().map(|heard| heard.at.elapsed()),
    };
    Some(LEADER_LEASE.saturating_sub(age.unwrap_or(LEADER_LEASE)))
}

fn is_sole_voter(metrics: &Metrics) -> bool {
    metrics.membership_config.voter_ids().eq([metrics.id])
}

pub(super) fn publish(shared: &Shared) {
    shared.learn_from_log();
    shared.status.send_if_modified(|held| {
        let status = assess(shared, held.caught_up);
        log(held, &status);
        let changed = *held != status;
        *held = status;
        changed
    });
}

fn assess(shared: &Shared, caught_up: bool) -> Status {
    let fault = shared.fault.borrow().clone();
    let mut status = Status { caught_up, fault, ..Status::default() };
    let Some(roster) = shared.roster.borrow().clone() else {
        return Status { members: shared.listed.clone(), ..status };
    };
    status.cluster_id = Some(roster.cluster);
    for (id, member) in roster.by_name().into_values() {
        status.members.push(member.clone());
        status.voters.extend(roster.voters.contains(&id).then(|| member.name.clone()));
    }
    let Member { name, address } = &shared.me;
    if !roster.members.contains_key(&shared.id) {
        status.fault.get_or_insert(format!(
            "{name} was removed from the cluster: to rejoin, run `tango member add {name} {address}` on a live \
             member"
        ));
    }
    let Some(raft) = shared.running().filter(|_| status.fault.is_none()) else { return status };

    let (leads, believed) = {
        let metrics = raft.metrics();
        let metrics = metrics.borrow_watched();
        (leading(&metrics).is_some(), metrics.current_leader)
    };
    let heard = *shared.heard.borrow();
    let heard = heard.filter(|heard| heard.at.elapsed() < LEADER_LEASE && believed == Some(heard.leader));
    let leader = if leads { Some(shared.id) } else { heard.map(|heard| heard.leader) };
    let applied = shared.machine.applied.borrow().index();
    status.leading = leads;
    status.leader = leader.and_then(|id| roster.members.get(&id)).map(|member| member.name.clone());
    status.quorum = status.leader.is_some();
    status.caught_up |= leads || heard.is_some_and(|heard| applied >= Some(heard.applied));
    status
}

fn log(old: &Status, new: &Status) {
    match &new.fault {
        fault if *fault == old.fault => {}
        Some(fault) => warn!("{fault}"),
        None => info!("this member's fault has cleared"),
    }
    match &new.leader {
        leader if *leader == old.leader => {}
        Some(leader) => info!(leader, "the cluster has a leader"),
        None => info!("the cluster has no leader in reach"),
    }
    if old.voters != new.voters {
        info!(voters = ?new.voters, "the cluster's voters");
    }
}

/// Probes every other member for ever. That keeps connections open for the next election, brings news of
/// changes of members, and tells the log once why a member can't be reached.
pub(super) async fn keep_in_touch(shared: &Shared) -> Infallible {
    if shared.links.is_lone() {
        return pending().await;
    }
    let mut unreachable = BTreeMap::new();
    let mut rosters = shared.roster.subscribe();
    loop {
        let roster = rosters.wait_for(Option::is_some).await.ok().and_then(|roster| roster.clone());
        let Some(roster) = roster else { return pending().await };
        let mut others: Vec<_> = roster.members.values().cloned().collect();
        // The config may know of members that joined while this one was down.
        if !shared.status.borrow().quorum {
            others.extend(shared.listed.iter().cloned());
        }
        others.retain(|member| member.name != shared.me.name);
        others.sort();
        others.dedup();
        shared.links.keep(&others);
        unreachable.retain(|member, _| others.contains(member));

        let reports = join_all(others.iter().map(|member| net::probe(shared, member))).await;
        for (member, report) in others.into_iter().zip(reports) {
            let trouble = match report.map(|report| report.standing) {
                Ok(Standing::Joined(theirs)) if theirs.cluster == roster.cluster => {
                    shared.learn(theirs);
                    None
                }
                Ok(Standing::Joined(theirs)) => Some(format!("it is in another cluster, {}", theirs.cluster)),
                Ok(Standing::Empty { .. }) => Some("it has no state".into()),
                Err(cause) => Some(cause),
            };
            match trouble {
                Some(cause) => {
                    let misses = unreachable.entry(member.clone()).or_insert(0u64);
                    *misses += 1;
                    if *misses == 2 {
                        warn!(member = member.name, address = %member.address, cause, "a member is out of touch");
                    }
                }
                None if unreachable.remove(&member) >= Some(2) => {
                    info!(member = member.name, "a member is back")
                }
                None => {}
            }
        }
        sleep(PROBE_INTERVAL).await;
    }
}
