//! Passive steering for people: its status and its events.

use humantime::format_duration;
use tango_passive::control::{Controller, DestinationReport, NextHopReport, Notice, UpstreamReport};
use tango_proto::admin as api;

use crate::config::{Passive, spelling};
use crate::daemon::Events;

/// Of events or problems at once. One upstream's trouble can move every destination.
pub(super) const MOST_TOLD: usize = 10;
pub(super) const MOST_SPARED: usize = 1000;

pub(super) fn status(passive: &Passive, controller: &Controller) -> api::PassiveStatus {
    let (upstreams, destinations) = controller.report();
    let next_hop = |report: &NextHopReport| {
        let mut links = upstreams.iter().map(|link| &link.upstream);
        let link = links.find(|link| link.next_hops.contains(&report.address));
        api::NextHop {
            address: report.address.to_string(),
            upstream: link.map(|link| link.name.clone()).unwrap_or_default(),
            slots: report.slots.into(),
            planned_slots: report.planned_slots.into(),
            delay_ms: report.delay.map(milliseconds),
            loss: report.loss,
            bytes: report.totals.bytes,
            segments: report.totals.segments,
            retransmissions: report.totals.resent,
            handshakes: report.totals.handshakes,
            ceiling: report.ceiling.map(Into::into),
            over: report.over.map(|limit| limit.to_string()),
        }
    };
    let destination = |report: &DestinationReport| api::Destination {
        prefix: report.prefix.to_string(),
        demand_bps: report.demand.round(),
        next_hops: report.next_hops.iter().map(next_hop).collect(),
        to_move: report.to_move().into(),
        delay_gain_ms: report.gain(|next_hop| next_hop.delay).map(milliseconds),
        loss_gain: report.gain(|next_hop| next_hop.loss),
        moved_slots: report.moved_slots,
        back_offs: report.back_offs,
    };
    let upstream = |UpstreamReport { upstream, load, planned_load }: &UpstreamReport| api::Upstream {
        name: upstream.name.clone(),
        capacity_bps: upstream.capacity.map(|capacity| capacity as u64),
        load_bps: *load,
        planned_bps: planned_load.round(),
    };
    api::PassiveStatus {
        mode: spelling::show(&passive.mode),
        slots: passive.slots.into(),
        probe_slots: passive.slots_in(passive.probe_share).into(),
        upstreams: upstreams.iter().map(upstream).collect(),
        destinations: destinations.iter().map(destination).collect(),
        ..Default::default()
    }
}

pub(super) fn narrate(events: &Events, notices: Vec<Notice>) {
    let mut told: Vec<_> = notices
        .into_iter()
        .map(|notice| match notice {
            Notice::Move { prefix, to, slots } => {
                ("passive_move", format!("{slots} slots of {prefix} are moving to {to}"))
            }
            Notice::Withdrawal { prefix, from, slots } => (
                "passive_move",
                format!("{from} is no longer a next hop to {prefix}, so its {slots} slots have moved"),
            ),
            Notice::Trim { upstream, share } => {
                let percent = share * 100.0;
                (
                    "passive_back_off",
                    format!("{upstream} carried more than its capacity: {percent:.0}% of it is planned for"),
                )
            }
            Notice::BackOff { prefix, from, ceiling, hold } => {
                let hold = format_duration(hold);
                (
                    "passive_back_off",
                    format!(
                        "moving {prefix} to {from} made it worse: it has at most {ceiling} slots for {hold}"
                    ),
                )
            }
        })
        .collect();
    told.sort_by_key(|&(kind, _)| kind);
    for alike in told.chunk_by(|a, b| a.0 == b.0) {
        let (kind, untold) = (alike[0].0, alike.len().saturating_sub(MOST_TOLD));
        alike.iter().take(MOST_TOLD).for_each(|(_, message)| events.emit(kind, None, message));
        if untold > 0 {
            events.emit(kind, None, format!("and likewise {untold} more: see `tango passive show`"));
        }
    }
}

fn milliseconds(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e3
}
