//! The edge at one moment, as one member sees it.

use std::time::Duration;

use tango_consensus::raft;
use tango_consensus::state::State;
use tango_consensus::succession::{Presence, Sighting, Unfit};
use tango_proto::admin::{self as api, ClassStatus, InboundPath, OutboundPath, PeerStatus};
use tango_wire::Signing;

use super::{Admin, seed, switches};
use crate::config::{Objective, Settings};
use crate::forwarding::{ClassView, InboundView, Measurement, OutboundView, PeerView};

impl Admin {
    pub async fn status(&self) -> api::Status {
        let (edge, local) = tokio::join!(self.forwarding.view(), self.forwarding.local_view());
        let wiring = &self.wiring;
        let state = wiring.cluster.state().borrow().clone();
        let cluster = wiring.cluster.status().borrow().clone();
        let settings = wiring.settings.borrow().clone();
        let members = self.members();
        let peers: Vec<_> = edge.peers.iter().map(|view| peer(view, settings.as_deref())).collect();

        let mut alarms = Vec::from_iter(cluster.fault.clone());
        // From outside a cluster, nothing can be said of its quorum or its members.
        if cluster.members.iter().any(|member| member.name == wiring.config.gateway.name)
            && cluster.cluster_id.is_some()
        {
            alarms.extend(cluster_alarms(&cluster, &state, &members, edge.live));
            let sightings = self.failover.view().members;
            alarms.extend(sightings.iter().filter_map(|member| member_alarm(member, cluster.quorum)));
        } else if alarms.is_empty() {
            alarms.push("the cluster is not founded yet: start every member that [cluster] lists".into());
        }
        alarms.extend(seed::alarm(wiring, &state));
        alarms
            .extend(settings.as_ref().and_then(|settings| switches::alarm(&wiring.config, &state, settings)));
        if settings.is_none() && cluster.quorum {
            alarms.push(
                "the cluster has no settings yet: start a member whose file has them, or use `tango apply`"
                    .into(),
            );
        }
        let tenancy = self.tenancy.view.borrow().clone();
        alarms.extend(tenancy.alarms);
        for alarm in local.alarms.into_iter().chain(edge.alarms).chain(self.bgp.problems()) {
            if !alarms.contains(&alarm) {
                alarms.push(alarm);
            }
        }
        let carrying =
            |peer: &PeerStatus| peer.session.is_some() && peer.outbound.iter().any(|path| path.state == "up");
        let all_listed = settings.as_ref().is_some_and(|settings| settings.peers.len() == peers.len());
        api::Status {
            gateway: wiring.config.gateway.name.clone(),
            active: active(&state),
            is_active: wiring.role.borrow().active,
            tenure: state.tenure().get(),
            leader: cluster.leader,
            quorum: cluster.quorum,
            live: edge.live,
            healthy: alarms.is_empty() && all_listed && peers.iter().all(carrying),
            edge: settings.as_ref().map(|settings| settings.edge.name.clone()),
            public_key: self.public_key.map(String::from),
            cluster_id: cluster.cluster_id.map(|id| id.to_string()),
            version: env!("CARGO_PKG_VERSION").into(),
            settings_version: state.version(Settings::DOCUMENT),
            lease_used: edge.lease_used,
            members,
            peers,
            discovery: Some(api::DiscoveryStatus {
                enabled: settings.as_ref().is_some_and(|settings| settings.discovery.enabled),
                done: self.bgp.is_done(),
            }),
            alarms,
            tenancy: tenancy.status,
            counters: local.counters,
            passive: edge.passive.as_deref().cloned(),
            circuits: edge.circuits,
            transit: edge.transit,
        }
    }

    pub(super) fn members(&self) -> Vec<api::Member> {
        let state = self.wiring.cluster.state().borrow().clone();
        let cluster = self.wiring.cluster.status().borrow().clone();
        let sightings = self.failover.view().members;
        let describe = |raft::Member { name, address }: &raft::Member| {
            let sighting = sightings.iter().find(|sighting| sighting.name == *name);
            let report = sighting.and_then(|sighting| sighting.report.as_ref());
            let role = match report {
                _ if active(&state).as_ref() == Some(name) => "active",
                Some(report) if report.witness => "witness",
                Some(_) => "standby",
                None => "unknown",
            };
            let presence = match sighting.map(|sighting| sighting.presence) {
                Some(Presence::Present) => "up",
                Some(Presence::Deaf) => "deaf",
                Some(Presence::Silent) | None => "silent",
            };
            api::Member {
                name: name.clone(),
                address: (address.port() != 0).then(|| address.to_string()),
                role: role.into(),
                state: presence.into(),
                leader: cluster.leader.as_ref() == Some(name),
                voter: cluster.voters.contains(name),
                drained: state.drained.contains(name),
                priority: report.filter(|report| !report.witness).map(|report| report.priority),
                unfit: report
                    .and_then(|report| report.unfit)
                    .filter(|_| presence != "silent")
                    .map(|unfit| unfit.to_string()),
            }
        };
        cluster.members.iter().map(describe).collect()
    }
}

pub(super) fn active(state: &State) -> Option<String> {
    state.appointment.as_ref().map(|appointment| appointment.holder.gateway.clone())
}

fn cluster_alarms(cluster: &raft::Status, state: &State, members: &[api::Member], live: bool) -> Vec<String> {
    let mut alarms = Vec::new();
    if !cluster.quorum {
        alarms.push(
            "there is no quorum, so nothing can fail over or change: bring back a majority of the members"
                .into(),
        );
    }
    match active(state) {
        None if cluster.quorum => alarms.push("no gateway is active yet: see the members' states".into()),
        Some(active) if !live && cluster.quorum => {
            alarms.push(format!("{active} is appointed but isn't reporting: check its daemon"));
            let drained = members.iter().filter(|member| member.drained && member.state == "up");
            alarms.extend(drained.map(|api::Member { name, .. }| {
                format!("{name} could take over, but is drained: run `tango drain {name} --undo`")
            }));
        }
        _ => {}
    }
    alarms
}

fn member_alarm(Sighting { name, presence, report }: &Sighting, quorum: bool) -> Option<String> {
    match presence {
        Presence::Silent => {
            Some(format!("{name} is silent: check its daemon, and UDP on the cluster's port"))
        }
        Presence::Deaf => Some(format!("{name} doesn't hear this member: check UDP on the cluster's port")),
        Presence::Present => {
            // Without a quorum there is no leader to be in touch with.
            let unfit = report.as_ref()?.unfit.filter(|&cause| quorum || cause != Unfit::CutOff);
            unfit.map(|cause| format!("{name} is unfit, as {cause}: {}", cause.remedy()))
        }
    }
}

fn peer(view: &PeerView, settings: Option<&Settings>) -> PeerStatus {
    let classes = settings.map(|settings| settings.classes_for(&view.name)).unwrap_or_default();
    let class = |view: &ClassView| {
        let objective =
            classes.iter().find(|(_, class)| class.name == view.name).map(|(_, class)| class.objective);
        ClassStatus {
            name: view.name.clone(),
            path: view.path.map(Into::into),
            id: view.id.into(),
            objective: objective.map_or("", |objective| objective.name()).into(),
            assigned: view.assigned.map(Into::into),
            barred: view.barred.iter().copied().map(Into::into).collect(),
            fanout: view.fanout.iter().copied().map(Into::into).collect(),
            pinned: if let Some(Objective::Pinned(path)) = objective { Some(path.into()) } else { None },
        }
    };
    PeerStatus {
        name: view.name.clone(),
        reachable: view.reachable,
        tenure: view.tenure.get(),
        session: view.session.map(|session| api::Session {
            signing: session.signing.to_string(),
            book_slot: (session.signing == Signing::Book).then(|| session.book_slot.to_string()),
            generation: session.generation,
            age_s: session.age.as_millis() as f64 / 1e3,
        }),
        outbound: view.outbound.iter().map(outbound).collect(),
        inbound: view.inbound.iter().map(inbound).collect(),
        classes: view.classes.iter().map(class).collect(),
    }
}

fn outbound(path: &OutboundView) -> OutboundPath {
    let Measurement { up, held_down, delay, jitter, loss } = path.measurement;
    OutboundPath {
        id: path.id.into(),
        as_path: path.as_path.clone(),
        via: path.via.clone(),
        state: up_or_down(up),
        delay_ms: delay.map(milliseconds),
        jitter_ms: milliseconds(jitter),
        loss,
        held_down,
        source: path.source.to_string(),
        destination: path.destination.to_string(),
        next_hop: path.next_hop.map(|next_hop| next_hop.to_string()),
        mtu: path.mtu.map(Into::into),
        data_packets: path.data_packets,
        data_bytes: path.data_bytes,
        last_seq: path.last_sequence.map(|cursor| cursor.0),
    }
}

fn inbound(path: &InboundView) -> InboundPath {
    let Measurement { up, held_down, delay, jitter, loss } = path.measurement;
    InboundPath {
        id: path.id.into(),
        state: up_or_down(up),
        delay_ms: delay.map(milliseconds),
        jitter_ms: milliseconds(jitter),
        loss,
        held_down,
        packets: path.packets,
        lost: path.lost,
        late: path.late,
    }
}

fn up_or_down(up: bool) -> String {
    if up { "up" } else { "down" }.into()
}

fn milliseconds(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}
