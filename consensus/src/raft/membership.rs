//! The leader's part in changing the members or the leader. Each returns a log index that covers its effect.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use futures::future::join_all;
use openraft::ChangeMembers;
use openraft::async_runtime::WatchReceiver;
use tokio::time::{Instant, sleep};

use super::founding::{Report, Standing};
use super::roster::Roster;
use super::shared::Shared;
use super::types::{Raft, RaftId};
use super::{Member, monitor, net};

pub(super) const CATCH_UP: Duration = Duration::from_secs(20);
pub(super) const START_UP: Duration = Duration::from_secs(3);
/// A leader takes no writes while it gives way, so its successor has to be current first.
const SUCCESSOR_LAG: Duration = Duration::from_millis(500);

pub(super) enum Halt {
    Refused(String),
    NotLeading,
}

/// The committed members, as a leading member knows them.
fn roster(shared: &Shared, raft: &Raft) -> Result<Roster, Halt> {
    monitor::leading(&raft.metrics().borrow_watched()).ok_or(Halt::NotLeading)?;
    shared.learn_from_log();
    shared.roster.borrow().clone().ok_or(Halt::NotLeading)
}

async fn change(raft: &Raft, change: ChangeMembers<RaftId, Member>) -> Result<u64, Halt> {
    let written = raft.change_membership(change, false).await.map_err(|_| Halt::NotLeading)?;
    Ok(written.log_id.index)
}

/// Whether `id` comes to hold all that is in the log now.
async fn catches_up(raft: &Raft, id: RaftId, limit: Duration) -> bool {
    let last = raft.metrics().borrow_watched().last_log_index;
    let wait = raft.wait(Some(limit));
    let current = wait.metrics(
        |metrics| {
            let matched = metrics.replication.as_ref().and_then(|all| *all.get(&id)?);
            matched.map(|matched| matched.index) >= last
        },
        "catching up",
    );
    current.await.is_ok()
}

async fn answers(shared: &Shared, id: RaftId, member: &Member) -> bool {
    net::probe(shared, member).await.is_ok_and(|report| report.id == id)
}

/// Probes a machine that may have been started only a moment ago.
async fn greet(shared: &Shared, member: &Member) -> Result<Report, String> {
    let started = Instant::now();
    loop {
        match net::probe(shared, member).await {
            Err(_) if started.elapsed() < START_UP => sleep(START_UP / 30).await,
            report => return report,
        }
    }
}

pub(super) async fn transfer(shared: &Shared, raft: &Raft, name: &str) -> Result<u64, Halt> {
    let roster = roster(shared, raft)?;
    let voter = roster.by_name().get(name).copied().filter(|(id, _)| roster.voters.contains(id));
    let (id, member) = voter.ok_or_else(|| Halt::Refused(format!("{name} is not a voting member")))?;
    if id == shared.id {
        return Ok(roster.index);
    }
    if !answers(shared, id, member).await || !catches_up(raft, id, SUCCESSOR_LAG).await {
        return Err(Halt::Refused(format!("{name} can't lead: it is out of reach or behind")));
    }
    raft.trigger().transfer_leader(id).await.map_err(|_| Halt::NotLeading)?;
    let wait = raft.wait(Some(SUCCESSOR_LAG));
    let _ = wait.metrics(|metrics| metrics.current_leader != Some(shared.id), "giving way").await;
    // The caller asks again, and is done once the one that it asks is `name`.
    Err(Halt::NotLeading)
}

/// Adds `member`, or puts it in the place of the one with its name, or records that one's new address.
pub(super) async fn add(shared: &Shared, raft: &Raft, member: Member) -> Result<u64, Halt> {
    let _changing = shared.changing.lock().await;
    let roster = roster(shared, raft)?;
    let Member { name, address } = &member;
    member.check().map_err(Halt::Refused)?;
    if let Some(other) =
        roster.members.values().find(|other| other.address == *address && other.name != *name)
    {
        return Err(Halt::Refused(format!(
            "{address} is {}'s address: remove that member first",
            other.name
        )));
    }
    let report = greet(shared, &member).await.map_err(|cause| {
        Halt::Refused(format!("{name} doesn't answer at {address} ({cause}): start tango there first"))
    })?;
    if matches!(&report.standing, Standing::Joined(theirs) if theirs.cluster != roster.cluster) {
        return Err(Halt::Refused(format!(
            "{name} is in another cluster: stop it and empty its state_dir first"
        )));
    }
    let id = report.id;
    if id != shared.id && *name == shared.me.name {
        return give_way(shared, raft, &roster).await;
    }
    let mut index = roster.index;
    if roster.members.get(&id) != Some(&member) {
        index = change(raft, ChangeMembers::SetNodes([(id, member.clone())].into())).await?;
        shared.learn_from_log();
    }
    if roster.voters.contains(&id) {
        return Ok(index);
    }
    // It gets its vote only once it has the log, so that commits never wait for it.
    if !catches_up(raft, id, CATCH_UP).await {
        change(raft, ChangeMembers::RemoveNodes([id].into())).await?;
        return Err(Halt::Refused(format!(
            "{name} didn't catch up: check that it lists a live member, and see `tango status` there"
        )));
    }
    let replaced =
        |other: &RaftId| *other != id && roster.members.get(other).is_some_and(|m| m.name == *name);
    let voters = roster.voters.iter().copied().filter(|voter| !replaced(voter)).chain([id]).collect();
    index = change(raft, ChangeMembers::ReplaceAllVoters(voters)).await?;
    let abandoned: BTreeSet<_> = roster
        .members
        .keys()
        .copied()
        .filter(|other| replaced(other) && !roster.voters.contains(other))
        .collect();
    if !abandoned.is_empty() {
        index = change(raft, ChangeMembers::RemoveNodes(abandoned)).await?;
    }
    Ok(index)
}

pub(super) async fn remove(shared: &Shared, raft: &Raft, name: &str, known: bool) -> Result<u64, Halt> {
    let _changing = shared.changing.lock().await;
    let roster = roster(shared, raft)?;
    let (leaving, staying): (BTreeMap<_, _>, BTreeMap<_, _>) =
        roster.members.clone().into_iter().partition(|(_, member)| member.name == name);
    if leaving.is_empty() {
        let unknown = Halt::Refused(format!("{name} is not a member: see `tango member list`"));
        return known.then_some(roster.index).ok_or(unknown);
    }
    let voters: Vec<_> = staying.iter().filter(|(id, _)| roster.voters.contains(id)).collect();
    if voters.is_empty() {
        return Err(Halt::Refused(format!("{name} is the last member: add another first")));
    }
    let answered = join_all(voters.iter().map(|(id, member)| answers(shared, **id, member))).await;
    let live = answered.into_iter().filter(|answered| *answered).count();
    if live * 2 <= voters.len() {
        return Err(Halt::Refused(format!(
            "without {name}, only {live} of {} members would be in reach, which is no quorum: remove or \
             repair those that are down first",
            voters.len()
        )));
    }
    if leaving.contains_key(&shared.id) {
        return give_way(shared, raft, &roster).await;
    }
    let (voting, learning): (BTreeSet<_>, BTreeSet<_>) =
        leaving.into_keys().partition(|id| roster.voters.contains(id));
    change(
        raft,
        ChangeMembers::Batch(vec![ChangeMembers::RemoveNodes(learning), ChangeMembers::RemoveVoters(voting)]),
    )
    .await
}

/// Leaves the removal of this member to another leader, which will still be there to finish it.
async fn give_way(shared: &Shared, raft: &Raft, roster: &Roster) -> Result<u64, Halt> {
    for name in roster.by_name().into_keys().filter(|name| *name != shared.me.name) {
        if let Err(Halt::NotLeading) = transfer(shared, raft, name).await {
            return Err(Halt::NotLeading);
        }
    }
    Err(Halt::Refused(format!("no other member can take over from {} as the leader", shared.me.name)))
}

/// While leading, finishes a change that an earlier leader left between its two commits, and records this
/// member's own address if that has changed, as it has when a lone gateway is given a cluster section.
pub(super) async fn tidy(shared: &Shared) -> Infallible {
    let mut status = shared.status.subscribe();
    loop {
        drop(status.wait_for(|status| status.leading).await);
        if let Some(raft) = shared.running() {
            // Followers count a quorum only from a heartbeat that is sent while leading.
            let _ = raft.trigger().heartbeat().await;
            let _changing = shared.changing.lock().await;
            let held = raft.metrics().borrow_watched().membership_config.clone();
            let half_made = held.get_joint_config().len() > 1;
            let moved = held.get_node(&shared.id).is_some_and(|recorded| *recorded != shared.me);
            let me = ChangeMembers::SetNodes([(shared.id, shared.me.clone())].into());
            if (half_made || moved) && change(&raft, me).await.is_err() {
                sleep(SUCCESSOR_LAG).await;
                continue;
            }
        }
        drop(status.wait_for(|status| !status.leading).await);
    }
}
