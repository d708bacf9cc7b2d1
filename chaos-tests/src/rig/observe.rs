//! Asking the daemons where they stand. That paces a scenario and picks its victims; it judges no invariant.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tango_lab::status::{Peer, Status};
use tango_lab::wait;

use super::{EDGES, FAST_PATH, Rig, X, Y};
use crate::history::{EdgeId, Note};

/// Far longer than anything takes. How long is a benchmark's business.
pub(crate) const PATIENCE: Duration = Duration::from_secs(45);

/// Columns of BIRD's route change statistics.
const RECEIVED: usize = 0;
const IGNORED: usize = 3;

/// Three different members of an edge that is whole.
#[derive(Clone, Debug)]
pub(crate) struct Roles {
    pub active: String,
    pub leader: String,
    pub standby: String,
}

impl Rig<'_> {
    pub(crate) fn members(&self, edge: EdgeId) -> Vec<String> {
        let machines = self.lab.topology().edges[edge].members();
        machines.into_iter().filter(|name| !self.outsiders.contains(name)).collect()
    }

    pub(crate) fn others(&self, edge: EdgeId, member: &str) -> Vec<String> {
        self.members(edge).into_iter().filter(|name| name != member).collect()
    }

    /// Waits until every member is up and fit, all agree on the active, and another one leads.
    pub(crate) fn roles(&self, edge: EdgeId) -> Result<Roles> {
        wait::until(&format!("edge {} to be whole", EDGES[edge]), PATIENCE, || self.roles_now(edge))
    }

    fn roles_now(&self, edge: EdgeId) -> Result<Roles> {
        let (members, mut agreed) = (self.members(edge), None);
        for member in &members {
            let status = self.lab.status(member)?;
            let listed = field(&status, "members").as_array().cloned().unwrap_or_default();
            let well =
                |other: &&Value| other["state"] == "up" && other["voter"] == true && other["unfit"].is_null();
            ensure!(
                listed.iter().filter(well).count() == members.len(),
                "{member} sees {}",
                Value::from(listed)
            );
            ensure!(field(&status, "live") == true, "{member} has no word from an active");
            let leader = field(&status, "leader").as_str().map(String::from);
            let view =
                status.active.zip(leader).with_context(|| format!("{member} knows no active or leader"))?;
            ensure!(
                *agreed.get_or_insert(view.clone()) == view,
                "{member} disagrees: {view:?}, not {agreed:?}"
            );
        }
        let (active, leader) = agreed.context("there are no members")?;
        ensure!(active != leader, "{active} is both active and the leader");
        let standby = members.into_iter().find(|name| ![&active, &leader].contains(&name));
        Ok(Roles { active, leader, standby: standby.context("there is no third member")? })
    }

    pub(super) fn settle(&mut self) -> Result<()> {
        for edge in [X, Y] {
            self.roles(edge)?;
            self.wait_riding(edge, FAST_PATH)?;
        }
        self.did("both edges are whole")?;
        self.traffic.wait_flowing()?;
        self.traffic.confirm_tcp()?;
        self.read_routers()?;
        self.refresh_streams()
    }

    pub(crate) fn refresh_streams(&mut self) -> Result<()> {
        self.traffic.refresh(&self.lab)?.into_iter().try_for_each(|note| self.note(note))
    }

    /// Runs `act` with every stream at 1,000 packets a second.
    pub(crate) fn at_full_rate<T>(&mut self, act: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        self.traffic.set_rate(&self.lab, 1000)?.into_iter().try_for_each(|note| self.note(note))?;
        let outcome = act(self)?;
        self.traffic.usual_rate(&self.lab)?.into_iter().try_for_each(|note| self.note(note))?;
        Ok(outcome)
    }

    /// Waits until an edge sends on `path`, as its peer has asked.
    pub(crate) fn wait_riding(&self, edge: EdgeId, path: u8) -> Result<()> {
        wait::until(&format!("{} to ride path {path}", EDGES[edge]), PATIENCE, || {
            let peer = self.lab.peer_status(EDGES[edge], EDGES[1 - edge])?;
            let riding = peer.path_of("default")?.id;
            ensure!(riding == path, "it rides {riding}");
            ensure!(path != FAST_PATH || peer.outbound.iter().all(|path| path.is_up()), "a path is down");
            Ok(())
        })
    }

    /// Waits until a member's status passes a test, and returns what the test made of it.
    pub(crate) fn wait_status<T>(
        &self,
        member: &str,
        what: &str,
        test: impl Fn(&Status) -> Option<T>,
    ) -> Result<T> {
        wait::until(&format!("{what} on {member}"), PATIENCE, || {
            let status = self.lab.status(member)?;
            test(&status).with_context(|| {
                let (active, tenure, alarms) = (&status.active, status.tenure, field(&status, "alarms"));
                format!("it has active {active:?}, tenure {tenure} and alarms {alarms}")
            })
        })
    }

    /// Waits until another gateway than `old` is active, and traffic flows. Returns its name.
    pub(crate) fn wait_heir(&self, edge: EdgeId, old: &str) -> Result<String> {
        let others = self.others(edge, old);
        let heir = wait::until(&format!("a successor to {old}"), PATIENCE, || {
            let is_active = |name: &&String| self.lab.status(name).is_ok_and(|status| status.is_active());
            others.iter().find(is_active).cloned().context("there is none")
        })?;
        self.traffic.wait_flowing()?;
        Ok(heir)
    }

    /// Waits until a member has seen `count` more tenures begin, and returns the last.
    pub(crate) fn wait_renewals(&self, member: &str, count: u64) -> Result<u64> {
        let wanted = self.lab.status(member)?.tenure + count;
        self.wait_status(member, "a renewal", |status| Some(status.tenure).filter(|&tenure| tenure >= wanted))
    }

    /// Waits until the member remembers an event of this kind.
    pub(crate) fn wait_event(&self, member: &str, kind: &str) -> Result<()> {
        wait::until(&format!("a {kind} event on {member}"), PATIENCE, || {
            let events = self.lab.tango(member, &["events", "--json", "--kind", kind])?;
            ensure!(events.contains(kind), "there is none");
            Ok(())
        })
    }

    /// Waits for an alarm that holds `words`, and returns it.
    pub(crate) fn wait_alarm(&self, member: &str, words: &str) -> Result<String> {
        self.wait_status(member, &format!("an alarm about {words:?}"), |status| {
            let mut alarms = field(status, "alarms").as_array()?.iter().filter_map(Value::as_str);
            alarms.find(|alarm| alarm.contains(words)).map(String::from)
        })
    }

    /// The sum of a member's counters whose names start with `prefix`.
    pub(crate) fn counted(&self, member: &str, prefix: &str) -> Result<u64> {
        let status = self.lab.status(member)?;
        let counters = field(&status, "counters").as_object().into_iter().flatten();
        let named: Vec<_> = counters.filter(|(name, _)| name.starts_with(prefix)).collect();
        ensure!(!named.is_empty(), "{member} has no counter {prefix}");
        named.iter().map(|(name, count)| count.as_u64().with_context(|| format!("{name} is {count}"))).sum()
    }

    /// How many of the peer's packets an active has counted as lost.
    pub(crate) fn counted_lost(&self, active: &str) -> Result<u64> {
        let status = self.lab.status(active)?;
        let paths = partner(&status).and_then(|peer| peer.more.get("inbound")?.as_array());
        paths
            .context("no inbound paths")?
            .iter()
            .map(|path| path["lost"].as_u64().context("no loss figure"))
            .sum()
    }

    /// BIRD's own totals of what each router beyond the edges' providers has been sent. It counts as
    /// ignored an update that is identical to the route it holds, which a provider sends when it goes over to
    /// another gateway's copy of that route.
    fn read_routers(&self) -> Result<()> {
        let topology = self.lab.topology();
        let is_first = |name| topology.edges.iter().any(|edge| edge.providers.contains(name));
        for router in topology.transits.iter().map(|transit| &transit.name).filter(|name| !is_first(name)) {
            let table = self.lab.birdc(router, "show protocols all")?;
            let received = table.lines().filter_map(|line| {
                let (_, counts) =
                    line.split_once("Import updates:").or(line.split_once("Import withdraws:"))?;
                let count = |column| counts.split_whitespace().nth(column)?.parse::<u64>().ok();
                count(RECEIVED)?.checked_sub(count(IGNORED)?)
            });
            let changes = received.sum();
            ensure!(changes > 0, "{router}'s BIRD shows no route changes at all:\n{table}");
            self.note(Note::Routes { router: router.clone(), changes })?;
        }
        Ok(())
    }
}

/// The other of the two edges, among a member's peers.
pub(crate) fn partner(status: &Status) -> Option<&Peer> {
    status.peers.iter().find(|peer| EDGES.contains(&&*peer.name))
}

fn field<'a>(status: &'a Status, name: &str) -> &'a Value {
    status.more.get(name).unwrap_or(&Value::Null)
}
