//! Discovery's progress and the guard's log, as the API gives them.

use std::sync::Arc;

use tango_bgp_adapter::discovery::{Phase, Planned, Pool, Role, Source};
use tango_bgp_adapter::guard::{Entry, Event};
use tango_bgp_adapter::search::{Attempt, Outcome, Standing};
use tango_bgp_adapter::{AsPath, Family};
use tango_proto::admin as api;
use tonic::Status;

use super::caller::Author;
use super::change::refusal;
use super::{Admin, audit, edits};
use crate::bgp::Snapshot;

impl Admin {
    pub(super) fn discovery(&self) -> Result<api::DiscoveryProgress, Status> {
        Ok(progress(&*self.snapshot()?, self.bgp.problems()))
    }

    pub(super) fn announcements(&self) -> Result<api::Announcements, Status> {
        Ok(announcements(&*self.snapshot()?))
    }

    pub(super) async fn rerun(
        &self,
        author: &Author,
        peer: Option<String>,
    ) -> Result<api::DiscoveryRerun, Status> {
        let settings = self.snapshot()?.settings.clone();
        if settings.bgp.is_none() {
            return Err(Status::failed_precondition(
                "discovery needs BGP, and this edge has no [bgp] section",
            ));
        }
        let peers = match peer {
            Some(name) => edits::find_peer(&settings, &name).map(|_| vec![name])?,
            None => settings.peers.iter().map(|peer| peer.name.clone()).collect(),
        };
        self.bgp.rerun(&peers).await.map_err(refusal)?;
        audit::record(&self.wiring, author, &format!("discover rerun {}", peers.join(", "))).await;
        Ok(api::DiscoveryRerun { peers })
    }

    fn snapshot(&self) -> Result<Arc<Snapshot>, Status> {
        let none = || Status::failed_precondition("the cluster has no settings yet: see `tango status`");
        self.bgp.snapshot().ok_or_else(none)
    }
}

fn progress(snapshot: &Snapshot, problems: Vec<String>) -> api::DiscoveryProgress {
    let Snapshot { setup, record, .. } = snapshot;
    let mut progress = api::DiscoveryProgress {
        enabled: setup.rules.pool_enabled,
        done: record.is_done(setup),
        time_left_s: record.time_left(setup).as_secs_f64(),
        daily_changes: setup.rules.limits.daily_changes as u32,
        problems,
        ..Default::default()
    };
    for family in setup.families() {
        let unused = Pool::default();
        let pool = record.pools.get(&family).unwrap_or(&unused);
        progress.searches.extend(setup.peers.keys().map(|peer| search(snapshot, family, pool, peer)));
        progress.prefixes.extend(setup.prefixes(family).map(|prefix| {
            let slot = pool.slots.get(&prefix);
            let role = slot.map_or("free", |slot| match slot.role {
                Role::Trial => "trial",
                Role::Standing => "standing",
                Role::Retiring => "retiring",
            });
            api::PoolPrefix {
                prefix: prefix.to_string(),
                role: role.into(),
                suppressions: slot.map(|slot| slot.set.to_string()),
                peers: slot.into_iter().flat_map(|slot| slot.serves.iter().cloned()).collect(),
                changes: record.ledger.spent(prefix) as u32,
            }
        }));
    }
    progress
}

fn search(Snapshot { setup, .. }: &Snapshot, family: Family, pool: &Pool, peer: &str) -> api::PathSearch {
    let bare = |state: &str| api::PathSearch {
        peer: peer.into(),
        family: family.to_string().to_lowercase(),
        state: state.into(),
        ..Default::default()
    };
    let Some(source) = pool.sources.get(peer) else { return bare("waiting") };
    let Some(tree) = source.tree(&setup.tactics) else { return bare("no_bgp") };
    let state = match (tree.open(), pool.phase) {
        _ if !setup.rules.pool_enabled => "off",
        (0, _) if source.outdated => "outdated",
        (0, _) => "done",
        (_, Phase::OutOfBudget) => "out_of_budget",
        _ => "searching",
    };
    api::PathSearch {
        paths: source.search.paths().into_iter().map(|path| found(pool, peer, source, path)).collect(),
        attempts: tree.attempts.iter().map(|one| attempt(pool, one)).collect(),
        opening: source.opening(setup).into_iter().map(|one| planned(setup.rules.asn, one)).collect(),
        poison_vanished: tree.poison_seems_filtered(),
        ..bare(state)
    }
}

fn found(pool: &Pool, peer: &str, source: &Source, path: &AsPath) -> api::FoundPath {
    let mut serving = pool.slots.iter().filter(|(_, slot)| slot.serves.contains(peer));
    let slot = serving.find(|(_, slot)| slot.seen.get(peer).and_then(Outcome::path) == Some(path));
    api::FoundPath {
        as_path: path.hops().to_vec(),
        is_default: source.search.default_path() == Some(path),
        prefix: slot.map(|(prefix, _)| prefix.to_string()),
    }
}

fn attempt(pool: &Pool, Attempt { set, step, standing }: &Attempt) -> api::SearchAttempt {
    let (mut as_path, mut refusal) = (Vec::new(), None);
    let state = match standing {
        Standing::Tried { outcome: Outcome::Route(path), new_path } => {
            as_path = path.hops().to_vec();
            if *new_path { "new_path" } else { "known_path" }
        }
        Standing::Tried { outcome: Outcome::NoRoute, .. } => "no_route",
        Standing::Tried { outcome: Outcome::Unsettled, .. } => "unsettled",
        Standing::Ready | Standing::Waiting if pool.slots.values().any(|slot| slot.set == *set) => {
            "announced"
        }
        Standing::Ready | Standing::Waiting => "queued",
        Standing::Hopeless => "hopeless",
        Standing::OverLimit => "over_limit",
        Standing::Refused(reason) => {
            refusal = Some(reason.to_string());
            "refused"
        }
    };
    api::SearchAttempt {
        parent: step.map(|(parent, _)| parent as u32),
        step: step.map_or_else(|| set.to_string(), |(_, suppression)| suppression.to_string()),
        suppressions: set.to_string(),
        state: state.into(),
        as_path,
        refusal,
    }
}

fn planned(own: u32, Planned { set, announcement, refusal }: Planned) -> api::PlannedAnnouncement {
    api::PlannedAnnouncement {
        suppressions: set.to_string(),
        as_path: announcement.as_path(own),
        communities: announcement.communities(own).iter().map(ToString::to_string).collect(),
        refusal: refusal.map(|refusal| refusal.to_string()),
    }
}

fn announcements(snapshot: &Snapshot) -> api::Announcements {
    let describe = |entry: &Entry| {
        let (event, refusal) = match &entry.event {
            Event::Refused(reason) => ("refused".into(), Some(reason.clone())),
            event => (event.to_string(), None),
        };
        api::AnnouncementEntry {
            serial: entry.serial,
            at_s: entry.at.as_secs_f64(),
            prefix: entry.prefix.to_string(),
            event,
            refusal,
            purpose: entry.purpose.to_string(),
            as_path: entry.as_path.clone(),
            communities: entry.communities.iter().map(ToString::to_string).collect(),
        }
    };
    api::Announcements { entries: snapshot.record.ledger.audit().iter().map(describe).collect() }
}
