//! Gives the engine the replicated record, and on the active commits the steward's changes to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::{Value, json};
use tango_consensus::state::{Command, State, Write};
use tango_tenancy::{Engine, Gate, Inputs, Options, PathSample, Record, Refused, Report, Setup, Steward};
use tango_wire::Tenure;
use tokio::sync::watch;

use super::describe::{self, Refusals};
use super::{Delegated, RECORD, View};
use crate::config::Settings;
use crate::daemon::Wiring;
use crate::forwarding::{Forwarding, PeerView};

const STEP: Duration = Duration::from_millis(250);
/// How often the ledger's clock is committed while nothing else is. A failover loses at most this much.
const CLOCK_INTERVAL: Duration = Duration::from_secs(600);

pub(super) struct Task {
    wiring: Wiring,
    forwarding: Forwarding,
    gate: Option<Arc<Gate>>,
    delegated: watch::Sender<Delegated>,
    view: watch::Sender<View>,
    /// What was last read, with the settings and the record's version that it was read from.
    read: Option<(Arc<Settings>, u64, Inputs)>,
    engine: Option<(watch::Sender<Inputs>, watch::Receiver<Arc<Report>>)>,
    spell: Option<Spell>,
    refusals: Refusals,
}

/// What lasts for one spell as active.
struct Spell {
    since: Tenure,
    began: Instant,
    steward: Steward,
    /// The record's version, and when it was first seen. Time since then is ours to add to the ledger's clock.
    version: (u64, Instant),
}

impl Task {
    pub(super) fn new(
        wiring: Wiring,
        forwarding: Forwarding,
        gate: Option<Arc<Gate>>,
        delegated: watch::Sender<Delegated>,
        view: watch::Sender<View>,
    ) -> Self {
        Self {
            wiring,
            forwarding,
            gate,
            delegated,
            view,
            read: None,
            engine: None,
            spell: None,
            refusals: Refusals::default(),
        }
    }

    pub(super) async fn run(mut self) {
        let (mut settings, cluster) = (self.wiring.settings.clone(), self.wiring.cluster.clone());
        let is_wanted = |settings: &Option<Arc<Settings>>| {
            settings
                .as_ref()
                .is_some_and(|held| !held.tenants.is_empty() || cluster.state().borrow().version(RECORD) > 0)
        };
        if settings.wait_for(is_wanted).await.is_err() {
            return;
        }
        loop {
            let current = settings.borrow().clone();
            if let Some(current) = current {
                let view = self
                    .step(current)
                    .await
                    .unwrap_or_else(|alarm| View { status: None, alarms: vec![alarm] });
                let before = self.view.send_replace(view.clone());
                for alarm in view.alarms.iter().filter(|alarm| !before.alarms.contains(alarm)) {
                    self.wiring.events.emit("tenant_problem", None, alarm);
                }
                describe::narrate(before.status.as_ref(), view.status.as_ref(), &self.wiring.events);
            }
            tokio::time::sleep(STEP).await;
        }
    }

    async fn step(&mut self, settings: Arc<Settings>) -> Result<View, String> {
        let state = self.wiring.cluster.state().borrow().clone();
        let (version, mut inputs) = (state.version(RECORD), self.read(settings, &state)?);
        inputs.active = self.wiring.role.borrow().active;
        let report = self.drive(&inputs)?;
        let since = state.appointment.as_ref().filter(|_| inputs.active).map(|appointment| appointment.since);
        self.spell = since.map(|since| {
            let (began, kept) = (Instant::now(), self.spell.take().filter(|spell| spell.since == since));
            kept.unwrap_or(Spell { since, began, steward: Steward::default(), version: (version, began) })
        });

        let mut alarms = report.problems.clone();
        let refused = match self.spell.take() {
            Some(mut spell) => {
                let refused = self.decide(&mut spell, &inputs, version, &report).await;
                let unnumbered = self.spell.insert(spell).steward.unnumbered();
                let remedy = "widen the tenants' `next_hops`, which have room for at most 255";
                alarms.extend(
                    (unnumbered > 0).then(|| format!("{unnumbered} exits have no next hop: {remedy}")),
                );
                refused
            }
            // A standby shows what it would refuse.
            None => Steward::review(&mut Record::clone(&inputs.record), &inputs.setup, &report.observed),
        };
        self.refusals.update(&inputs.setup, refused, inputs.active.then_some(&self.wiring.events));

        let gateway = &self.wiring.holder.gateway;
        let locals = report.tenants.iter().filter_map(|(name, tenant)| Some((name.clone(), tenant.local?)));
        let locals: BTreeMap<_, _> = locals.collect();
        if locals != super::addresses(&state, gateway) {
            self.write(None, super::addresses_of(gateway), None, json!(locals)).await;
        }
        let status =
            (!inputs.setup.tenants.is_empty()).then(|| describe::status(&inputs, &report, &self.refusals));
        Ok(View { status, alarms })
    }

    fn read(&mut self, settings: Arc<Settings>, state: &State) -> Result<Inputs, String> {
        let version = state.version(RECORD);
        if let Some((_, _, inputs)) =
            self.read.as_ref().filter(|read| Arc::ptr_eq(&read.0, &settings) && read.1 == version)
        {
            return Ok(inputs.clone());
        }
        let record =
            state.documents.get(RECORD).map(|document| Record::deserialize(&*document.value)).transpose();
        let record = record.map_err(|error| {
            format!("the record of tenants is unreadable ({error}): upgrade this gateway")
        })?;
        let (record, setup) = (Arc::new(record.unwrap_or_default()), Arc::new(settings.tenancy()));
        let approved = Arc::new(record.ledger.approved(&setup.rules));
        self.delegated.send_replace(Delegated {
            version,
            approved: approved.clone(),
            neighbours: record.neighbours(),
        });
        let inputs = Inputs { setup, record, approved, active: false };
        self.read = Some((settings, version, inputs.clone()));
        Ok(inputs)
    }

    fn drive(&mut self, inputs: &Inputs) -> Result<Arc<Report>, String> {
        let Some(gate) = &self.gate else { return Ok(Arc::default()) };
        let (sender, reports) = match &mut self.engine {
            Some(engine) => engine,
            empty => {
                let gateway = &self.wiring.config.gateway;
                let options = Options {
                    lan: gateway.lan.clone(),
                    wan: gateway.wan.clone(),
                    gobgp: gateway.gobgp.clone(),
                };
                let (sender, receiver) = watch::channel(inputs.clone());
                empty.insert((
                    sender,
                    Engine::start(options, gate.clone(), receiver).map_err(|error| error.0)?,
                ))
            }
        };
        sender.send_if_modified(|held| held != inputs && std::mem::replace(held, inputs.clone()) != *inputs);
        let report = reports.borrow().clone();
        if sender.is_closed() {
            return Err(report
                .problems
                .first()
                .cloned()
                .unwrap_or("the tenants' thread has died: restart the daemon".into()));
        }
        Ok(report)
    }

    async fn decide(
        &self,
        spell: &mut Spell,
        Inputs { setup, record, .. }: &Inputs,
        version: u64,
        report: &Report,
    ) -> Vec<Refused> {
        if spell.version.0 != version {
            spell.version = (version, Instant::now());
        }
        let (mut before, elapsed) = (Record::clone(record), spell.version.1.elapsed());
        before.advance(elapsed);
        let mut after = before.clone();
        if version == 0 {
            after.mac_seed = rand::random();
        }
        let paths = self.paths(setup).await;
        spell.steward.survey(&mut after, setup, &report.observed, &paths, spell.began.elapsed());
        let refused = Steward::review(&mut after, setup, &report.observed);
        if after != before || (elapsed >= CLOCK_INTERVAL && record.has_charges()) {
            self.write(Some(spell.since), RECORD.into(), Some(version), json!(after)).await;
        }
        refused
    }

    async fn paths(&self, setup: &Setup) -> Vec<PathSample> {
        if setup.tenants.is_empty() {
            return Vec::new();
        }
        let of_peer = |PeerView { name, outbound, .. }| {
            let asn = outbound.iter().find_map(|path| path.as_path.last().copied());
            let up = outbound.into_iter().filter(|path| path.measurement.up);
            up.map(move |path| PathSample {
                peer: name.clone(),
                path: path.id.get(),
                asn,
                first_hop: if path.via.is_empty() {
                    (path.next_hop, path.as_path.first().copied())
                } else {
                    (None, None)
                },
                delay: path.measurement.delay,
            })
        };
        self.forwarding.local_view().await.peers.into_iter().flat_map(of_peer).collect()
    }

    /// What is not committed is worked out again at the next step.
    async fn write(&self, by: Option<Tenure>, name: String, replaces: Option<u64>, value: Value) {
        let writes = vec![Write { name, replaces, value: Some(Arc::new(value)) }];
        if let Err(error) = self.wiring.cluster.propose(Command::Write { by, writes }).await {
            tracing::debug!(%error, "a change for tenants is not committed");
        }
    }
}
