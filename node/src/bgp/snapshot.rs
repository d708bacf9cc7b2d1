//! The settings and the record, parsed once for each change.

use std::collections::BTreeSet;
use std::sync::Arc;

use tango_bgp_adapter::discovery::{Record, Setup};
use tango_bgp_adapter::guard::Rules;
use tango_bgp_adapter::search::Tactics;
use tango_consensus::state::State;
use tokio::sync::watch;

use super::documents::{self, RECORD, REQUESTS};
use crate::config::Settings;
use crate::daemon::Wiring;

pub(super) type Receiver = watch::Receiver<Option<Arc<Snapshot>>>;

#[derive(Debug, PartialEq)]
pub struct Snapshot {
    pub settings: Arc<Settings>,
    /// Without `[bgp]`, its rules allow nothing.
    pub setup: Setup,
    pub record: Record,
    /// The record's version. `None` if this release can't read it, and so must act on none of it.
    pub(super) version: Option<u64>,
    /// Why this gateway can't search.
    pub(super) problem: Option<String>,
}

pub(super) fn follow(wiring: &Wiring) -> Receiver {
    let (sender, receiver) = watch::channel(None::<Arc<Snapshot>>);
    let (mut settings, mut state) = (wiring.settings.clone(), wiring.cluster.state());
    let witness = wiring.config.gateway.witness;
    tokio::spawn(async move {
        let mut seen = None;
        loop {
            let (current, now) = (settings.borrow_and_update().clone(), state.borrow_and_update().clone());
            let inputs = current.map(|settings| (settings, now.version(RECORD), now.version(REQUESTS)));
            // A catalogue that couldn't be read may have been put right since.
            let retry = sender.borrow().as_ref().is_some_and(|snapshot| snapshot.problem.is_some());
            if let Some((settings, ..)) = inputs.as_ref().filter(|_| retry || inputs != seen) {
                let snapshot = Some(Arc::new(Snapshot::new(settings.clone(), &now, witness)));
                sender.send_if_modified(|held| std::mem::replace(held, snapshot.clone()) != snapshot);
            }
            seen = inputs;
            tokio::select! {
                Ok(()) = settings.changed() => {}
                Ok(()) = state.changed() => {}
                else => return,
            }
        }
    });
    receiver
}

impl Snapshot {
    fn new(settings: Arc<Settings>, state: &State, witness: bool) -> Self {
        let discovery = &settings.discovery;
        let rules = match &settings.bgp {
            Some(bgp) => bgp.rules(discovery),
            None => Rules {
                asn: 0,
                ordinary: BTreeSet::new(),
                pool: BTreeSet::new(),
                pool_enabled: false,
                limits: discovery.limits(),
            },
        };
        let (catalogue, record) = (discovery.load_catalogue(), documents::read::<Record>(state, RECORD));
        let problem = match (&record, &catalogue) {
            (Err(error), _) => {
                Some(format!("the record of announcements is unreadable ({error}): upgrade this gateway"))
            }
            (_, Err(cause)) if !witness => Some(format!("{cause}: discovery waits until that is put right")),
            _ => None,
        };
        let requests = documents::requests(state);
        let requested = |name: &String| (name.clone(), requests.get(name).copied().unwrap_or(0));
        let setup = Setup {
            tactics: Tactics {
                asn: rules.asn,
                method: discovery.suppress,
                catalogue: catalogue.unwrap_or_default(),
                limits: rules.limits.clone(),
                max_trials: discovery.max_trials.into(),
            },
            rules,
            peers: settings.peers.iter().map(|peer| requested(&peer.name)).collect(),
            endpoints: settings.edge.endpoints.clone(),
            convergence: discovery.convergence,
            rerun_interval: discovery.rerun_interval(),
            spare: discovery.spare_prefixes.into(),
        };
        let version = record.is_ok().then(|| state.version(RECORD));
        Self { settings, setup, record: record.unwrap_or_default(), version, problem }
    }
}
