//! The Prometheus metrics. `docs/monitoring.md` lists them, and a test holds it to that.

mod exposition;
mod passive;
mod tenants;
#[cfg(test)]
mod tests;
mod waypoints;

use std::sync::atomic::Ordering;

use exposition::{Exposition, Labels};
use tango_proto::admin::{InboundPath, OutboundPath, PeerStatus, Status};

use super::tally::Tally;
use crate::webhook::Outcomes;

pub(super) fn render(status: &Status, tally: &Tally, webhook: Option<&Outcomes>) -> String {
    let mut out = Exposition::new(status.edge.as_deref().unwrap_or_default());
    gateway(&mut out, status);
    cluster(&mut out, status);
    counters(&mut out, status, tally);
    tenants::render(&mut out, status);
    if let Some(Outcomes { delivered, failed, dropped }) = webhook {
        for (outcome, count) in [("delivered", delivered), ("failed", failed), ("dropped", dropped)] {
            let count = count.load(Ordering::Relaxed) as f64;
            out.add(
                "webhook_events_total",
                "Events for the webhook, by outcome.",
                &[("outcome", outcome)],
                count,
            );
        }
    }
    // Standbys know these too, but would make every sum and alert count them several times.
    if status.is_active && status.live {
        out.add("lease_used_ratio", "The share of the tenure's lease that is gone.", &[], status.lease_used);
        status.passive.iter().for_each(|status| passive::render(&mut out, status));
        waypoints::render(&mut out, status);
        for listed in &status.peers {
            peer(&mut out, listed);
            listed.outbound.iter().for_each(|path| outbound(&mut out, &listed.name, path));
            listed.inbound.iter().for_each(|path| inbound(&mut out, &listed.name, path));
        }
    }
    out.finish()
}

fn gateway(out: &mut Exposition, status: &Status) {
    let labels = [("gateway", &*status.gateway), ("version", &*status.version)];
    out.add("info", "This member's name and release.", &labels, 1);
    out.add("active", "Whether this member is the active gateway.", &[], status.is_active);
    out.add("healthy", "Whether no alarm stands and every peer can be sent to.", &[], status.healthy);
    out.add("alarms", "How many alarms `tango status` shows.", &[], status.alarms.len() as f64);
    out.add(
        "settings_version",
        "The version of the replicated settings.",
        &[],
        status.settings_version as f64,
    );
    let discovery = status.discovery.as_ref();
    let (enabled, running) =
        discovery.map_or((false, false), |discovery| (discovery.enabled, !discovery.done));
    out.add("discovery_enabled", "Whether discovery is on.", &[], enabled);
    out.add("discovery_running", "Whether a search is running or waiting.", &[], running);
}

fn cluster(out: &mut Exposition, status: &Status) {
    out.add("tenure", "The edge's present tenure.", &[], status.tenure);
    out.add("cluster_quorum", "Whether this member is part of a quorum.", &[], status.quorum);
    let leading = status.leader.as_ref() == Some(&status.gateway);
    out.add("cluster_leader", "Whether this member is the Raft leader.", &[], leading);
    for member in &status.members {
        let labels = &[("member", &*member.name)];
        out.add("member_up", "Whether hellos pass both ways with the member.", labels, member.state == "up");
        out.add("member_voter", "Whether the member votes.", labels, member.voter);
        out.add("member_drained", "Whether the member is drained.", labels, member.drained);
        out.add("member_unfit", "Whether the member says that it is unfit.", labels, member.unfit.is_some());
    }
}

fn counters(out: &mut Exposition, status: &Status, tally: &Tally) {
    for (name, &count) in &status.counters {
        let (family, help, label) = match name.split_once('_') {
            Some(("drop", reason)) => {
                ("dropped_packets_total", "Packets that the dataplane dropped.", ("reason", reason))
            }
            Some(("sent", kind)) => {
                ("sent_packets_total", "Packets that the dataplane sent.", ("kind", kind))
            }
            Some(("received", kind)) => {
                ("received_packets_total", "Packets that the dataplane accepted.", ("kind", kind))
            }
            _ => (
                "dropped_messages_total",
                "Messages that the daemon refused or could not send.",
                ("reason", &**name),
            ),
        };
        out.add(family, help, &[label], count as f64);
    }
    for (&kind, &count) in &tally.events {
        out.add("events_total", "This member's events.", &[("kind", kind)], count as f64);
    }
    for peer in &status.peers {
        let count = tally.reroutes.get(&peer.name).copied().unwrap_or_default() as f64;
        out.add("reroutes_total", "Route updates that moved a class here.", &[("peer", &*peer.name)], count);
    }
    out.add(
        "takeovers_total",
        "The edge's changes of active that this member saw.",
        &[],
        tally.takeovers as f64,
    );
}

fn peer(out: &mut Exposition, peer: &PeerStatus) {
    let named = ("peer", &*peer.name);
    out.add("peer_reachable", "Whether the peer was heard in the last seconds.", &[named], peer.reachable);
    out.add("peer_tenure", "The highest tenure that the peer has stated.", &[named], peer.tenure);
    out.add("peer_session", "Whether there is a session to send in.", &[named], peer.session.is_some());
    if let Some(session) = &peer.session {
        let labels = [named, ("signing", &*session.signing)];
        out.add("session_age_seconds", "The age of the sending session's keys.", &labels, session.age_s);
    }
    for class in &peer.classes {
        let labels = [named, ("class", &*class.name), ("objective", &*class.objective)];
        out.add(
            "class_path",
            "The path that the class rides, or -1.",
            &labels,
            class.path.map_or(-1.0, f64::from),
        );
        if let Some(path) = peer.outbound.iter().find(|path| Some(path.id) == class.path) {
            out.add("class_loss_ratio", "The loss of the class's path.", &labels, path.loss);
            if let Some(delay) = path.delay_ms {
                out.add(
                    "class_delay_seconds",
                    "The one-way delay of the class's path.",
                    &labels,
                    delay / 1e3,
                );
            }
        }
    }
}

fn outbound(out: &mut Exposition, peer: &str, path: &OutboundPath) {
    let id = path.id.to_string();
    let labels = [("peer", peer), ("direction", "outbound"), ("path", &*id)];
    measurement(
        out,
        &labels,
        &path.state,
        path.held_down,
        path.delay_ms.map(|ms| (ms, path.jitter_ms, path.loss)),
    );
    out.add("path_sent_packets_total", "Data packets sent on the path.", &labels, path.data_packets as f64);
    out.add("path_sent_bytes_total", "Data bytes sent on the path.", &labels, path.data_bytes as f64);
    if let Some(mtu) = path.mtu {
        out.add("path_mtu_bytes", "The largest outer packet that the path carries.", &labels, mtu);
    }
    let as_path = path.as_path.iter().map(u32::to_string).collect::<Vec<_>>().join(" ");
    let route = [("as_path", &*as_path), ("source", &*path.source), ("destination", &*path.destination)];
    out.add("path_info", "The path's route.", &[labels, route].concat(), 1);
}

fn inbound(out: &mut Exposition, peer: &str, path: &InboundPath) {
    let id = path.id.to_string();
    let labels = [("peer", peer), ("direction", "inbound"), ("path", &*id)];
    measurement(
        out,
        &labels,
        &path.state,
        path.held_down,
        path.delay_ms.map(|ms| (ms, path.jitter_ms, path.loss)),
    );
    out.add(
        "path_received_packets_total",
        "Data and probes received on the path.",
        &labels,
        path.packets as f64,
    );
    // A counter must not fall when a lost packet turns up.
    let given_up = (path.lost + path.late) as f64;
    out.add("path_lost_packets_total", "Data and probes given up for lost on the path.", &labels, given_up);
    out.add("path_late_packets_total", "Those of them that came after all.", &labels, path.late as f64);
}

/// `figures` are the delay and jitter in milliseconds, and the loss. Those of a path that is down are stale.
fn measurement(
    out: &mut Exposition,
    labels: Labels,
    state: &str,
    held: bool,
    figures: Option<(f64, f64, f64)>,
) {
    out.add("path_up", "Whether the path delivers probes.", labels, state == "up");
    out.add("path_held_down", "Whether the path is barred from winning traffic.", labels, held);
    if let Some((delay, jitter, loss)) = figures.filter(|_| state == "up") {
        out.add("path_delay_seconds", "The path's one-way delay.", labels, delay / 1e3);
        out.add("path_jitter_seconds", "The path's jitter.", labels, jitter / 1e3);
        out.add("path_loss_ratio", "The path's loss over five seconds.", labels, loss);
    }
}
