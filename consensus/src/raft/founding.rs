//! How an empty member comes to be in a cluster. It founds one only when every listed member is empty, and
//! joins one only when that cluster has committed a place for its Raft id.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use openraft::impls::leader_id_adv::LeaderId;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::machine::Applied;
use super::roster::Roster;
use super::shared::Shared;
use super::store::Change;
use super::types::{LogId, Membership, RaftId};
use super::{ClusterId, Member, net};

/// Members are started one by one, so waiting for the others is no fault at first.
const PATIENCE: Duration = Duration::from_secs(5);

/// The answer to a probe.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Report {
    pub(super) id: RaftId,
    pub(super) standing: Standing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Standing {
    Empty {
        listed: Vec<Member>,
        /// The digest of the state that was restored there.
        backup: Option<String>,
    },
    Joined(Roster),
}

#[derive(Debug, PartialEq)]
enum Step {
    Found(BTreeMap<RaftId, Member>),
    Join(Roster),
    Wait(String),
    /// Only an operator can move things on.
    Stuck(String),
}

/// `reports` has one entry for each of `listed`, this member included.
fn decide(me: &Member, id: RaftId, listed: &[Member], reports: &[Result<Report, String>]) -> Step {
    let rosters = listed.iter().zip(reports).filter_map(|(member, report)| match report {
        Ok(Report { standing: Standing::Joined(roster), .. }) => Some((member, roster)),
        _ => None,
    });
    if let Some((other, roster)) =
        rosters.max_by_key(|(_, roster)| (roster.members.contains_key(&id), roster.index))
    {
        if roster.members.contains_key(&id) {
            return Step::Join(roster.clone());
        }
        let Member { name, address } = me;
        let why = match roster.by_name().contains_key(name.as_str()) {
            true => "has lost its state",
            false => "is not a member yet",
        };
        return Step::Stuck(format!(
            "{name} {why}, and {} is in cluster {}: run `tango member add {name} {address}` on a live member",
            other.name, roster.cluster
        ));
    }

    let mut founders = BTreeMap::new();
    let mut restored = Vec::new();
    for (member, report) in listed.iter().zip(reports) {
        match report {
            Ok(Report { id, standing: Standing::Empty { listed: theirs, backup } }) if theirs == listed => {
                founders.insert(*id, member.clone());
                restored.extend(backup.iter().map(|backup| (member, backup)));
            }
            Ok(_) => {
                return Step::Stuck(format!("{} lists other members: make the lists the same", member.name));
            }
            Err(cause) => {
                return Step::Wait(format!("founding the cluster needs {} to answer: {cause}", member.name));
            }
        }
    }
    if let Some(pair) = restored.windows(2).find(|pair| pair[0].1 != pair[1].1) {
        let names = format!("{} and {}", pair[0].0.name, pair[1].0.name);
        return Step::Stuck(format!("{names} were restored from different backups: empty one's state_dir"));
    }
    match restored.first().map(|(member, _)| *member).or(listed.first()) {
        Some(founder) if founder != me => {
            Step::Wait(format!("{} has yet to found the cluster", founder.name))
        }
        _ => Step::Found(founders),
    }
}

/// Returns the change that puts this member in a cluster.
pub(super) async fn enter(shared: &Shared) -> Change {
    let started = Instant::now();
    loop {
        let reports = join_all(shared.listed.iter().map(|member| net::probe(shared, member))).await;
        let patient = started.elapsed() < PATIENCE;
        match decide(&shared.me, shared.id, &shared.listed, &reports) {
            Step::Found(members) => return found(shared, members),
            Step::Join(roster) => return Change::Join { roster, beginning: None },
            Step::Wait(_) if patient => {}
            Step::Wait(cause) | Step::Stuck(cause) => drop(shared.fault.send_replace(Some(cause))),
        }
        sleep(Duration::from_millis(if patient { 50 } else { 250 })).await;
    }
}

/// The log begins with a snapshot in place of openraft's first entry, so that it can hold a restored state.
fn found(shared: &Shared, members: BTreeMap<RaftId, Member>) -> Change {
    let voters: BTreeSet<_> = members.keys().copied().collect();
    let first = Some(LogId::new(LeaderId { term: 0, node_id: shared.id }, 0));
    let membership = openraft::Membership::new(vec![voters.clone()], members.clone());
    let beginning = Applied {
        last: first,
        membership: Membership::new(first, membership.expect("every voter is a member")),
        state: shared.store.read(|contents| contents.restored.clone()).unwrap_or_default(),
        ..Applied::default()
    };
    let roster = Roster { cluster: ClusterId(rand::random()), index: 0, members, voters };
    Change::Join { roster, beginning: Some(Arc::new(beginning)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed() -> Vec<Member> {
        (1..=3).map(|n| Member { name: format!("x{n}"), address: ([192, 0, 2, n], 7401).into() }).collect()
    }

    fn empty(id: RaftId, backup: Option<&str>) -> Result<Report, String> {
        Ok(Report { id, standing: Standing::Empty { listed: listed(), backup: backup.map(Into::into) } })
    }

    /// What x1, x2 and x3, with the ids 1, 2 and 3, each make of the same reports.
    fn steps(reports: [Result<Report, String>; 3]) -> [Step; 3] {
        let listed = listed();
        [1, 2, 3].map(|id| decide(&listed[id - 1], id as RaftId, &listed, &reports))
    }

    #[test]
    fn exactly_one_founds_and_a_restored_member_comes_first() {
        let all = steps([empty(1, None), empty(2, None), empty(3, None)]);
        assert!(matches!(all, [Step::Found(_), Step::Wait(_), Step::Wait(_)]));
        let all = steps([empty(1, None), empty(2, Some("a")), empty(3, Some("a"))]);
        assert!(matches!(all, [Step::Wait(_), Step::Found(_), Step::Wait(_)]));
    }

    #[test]
    fn nobody_founds_while_a_member_is_silent_or_disagrees() {
        let all = steps([empty(1, None), empty(2, None), Err("silent".into())]);
        assert!(all.iter().all(|step| matches!(step, Step::Wait(_))));
        let all = steps([empty(1, Some("a")), empty(2, None), empty(3, Some("b"))]);
        assert!(all.iter().all(|step| matches!(step, Step::Stuck(_))));
        let other = Standing::Empty { listed: listed()[1..].to_vec(), backup: None };
        let all = steps([empty(1, None), empty(2, None), Ok(Report { id: 3, standing: other })]);
        assert!(matches!(&all[0], Step::Stuck(cause) if cause.contains("x3 lists other members")));
    }

    #[test]
    fn a_name_in_the_roster_is_not_enough_to_join() {
        let members: BTreeMap<_, _> = [7, 2, 3].into_iter().zip(listed()).collect();
        let roster = Roster { cluster: ClusterId([0; 16]), index: 0, voters: [7, 2, 3].into(), members };
        let joined = Ok(Report { id: 3, standing: Standing::Joined(roster.clone()) });
        let [wiped, late, _] = steps([empty(1, None), empty(2, None), joined]);
        assert!(
            matches!(wiped, Step::Stuck(cause) if cause.contains("`tango member add x1 192.0.2.1:7401`"))
        );
        assert_eq!(late, Step::Join(roster));
    }
}
