//! Tenants and exits as an operator sees them: in the status, and as events.

use std::collections::BTreeMap;

use tango_bgp_adapter::guard::tenants::Refusal;
use tango_proto::admin as api;
use tango_tenancy::{Inputs, Record, Refused, Report, Setup, Tenant, TenantReport, Way};

use crate::daemon::Events;

/// A tenant that leaks a table must not flush the events or swell the status.
const MOST_TOLD: usize = 10;
const MOST_SHOWN: usize = 100;

/// By tenant: what is refused now, and how many refusals there have been for each reason.
#[derive(Default)]
pub(super) struct Refusals(BTreeMap<String, (Vec<Refused>, BTreeMap<&'static str, u64>)>);

impl Refusals {
    pub(super) fn update(&mut self, setup: &Setup, refused: Vec<Refused>, events: Option<&Events>) {
        self.0.retain(|name, _| setup.tenants.contains_key(name));
        for name in setup.tenants.keys() {
            let (standing, counts) = self.0.entry(name.clone()).or_default();
            let mut now: Vec<_> = refused.iter().filter(|refused| refused.tenant == *name).cloned().collect();
            now.sort_by_key(|refused| refused.prefix);
            let is_new = |refused: &&Refused| {
                let same = standing[standing.partition_point(|held| held.prefix < refused.prefix)..].iter();
                same.take_while(|held| held.prefix == refused.prefix).all(|held| held != *refused)
            };
            for (told, Refused { prefix, refusal, .. }) in now.iter().filter(is_new).enumerate() {
                *counts.entry(refusal.reason()).or_default() += 1;
                if let Some(events) = events.filter(|_| told < MOST_TOLD) {
                    events.emit(
                        "tenant_refused",
                        None,
                        format!("{prefix} of tenant {name} is refused: {refusal}"),
                    );
                }
            }
            *standing = now;
        }
    }
}

pub(super) fn status(
    Inputs { setup, record, approved, .. }: &Inputs,
    report: &Report,
    refusals: &Refusals,
) -> api::Tenancy {
    let exits = record.exits.iter().map(|(&number, exit)| api::Exit {
        id: number.into(),
        kind: exit.way.kind().into(),
        name: exit.way.to_string(),
        asn: exit.asn,
        up: exit.up,
        mac: record.mac(number).map(|byte| format!("{byte:02x}")).join(":"),
        routes: report.routes.get(&number).map_or(0, |&count| count as u64),
        latency_ms: record.latency(exit).map(|latency| latency.as_micros() as f64 / 1e3),
        copies: record.copies(setup, exit, false).into(),
    });
    let tenants = setup.tenants.iter().map(|(name, tenant)| {
        let unserved =
            || TenantReport { problem: Some("this member doesn't serve it".into()), ..Default::default() };
        let seen = report.tenants.get(name).cloned().unwrap_or_else(unserved);
        let held = refusals.0.get(name);
        let count = |reason| held.and_then(|held| held.1.get(reason).copied()).unwrap_or(0);
        let refused = Refusal::REASONS.map(|reason| (reason.into(), count(reason)));
        let refusals = held.iter().flat_map(|held| &held.0).take(MOST_SHOWN).map(
            |Refused { prefix, refusal, .. }| api::TenantRefusal {
                prefix: prefix.to_string(),
                reason: refusal.reason().into(),
                message: refusal.to_string(),
            },
        );
        let mut announcements = Vec::new();
        for (prefix, held) in approved.routes() {
            let Some((_, export)) = held.as_ref().filter(|(holder, _)| holder == name) else { continue };
            announcements.extend(export.variants.keys().filter_map(|&exit| {
                let route = export.route(setup.asn(), exit)?;
                let communities = route.communities.iter().map(ToString::to_string).collect();
                Some(api::TenantAnnouncement {
                    prefix: prefix.to_string(),
                    exit: exit.into(),
                    as_path: route.as_path,
                    communities,
                })
            }));
        }
        api::TenantStatus {
            name: name.clone(),
            asn: tenant.asn,
            established: seen.established,
            problem: seen.problem,
            updates_sent: seen.updates_sent,
            announcements,
            refusals: refusals.collect(),
            refused: refused.into_iter().chain([("overflow".into(), seen.ignored)]).collect(),
            packets: seen.counts.packets.into_iter().map(|(fate, count)| (fate.into(), count)).collect(),
            sent_bytes: seen.counts.sent_bytes,
            warnings: lacks(tenant, record),
        }
    });
    let stranger_packets =
        report.strangers.packets.iter().filter(|(fate, _)| **fate != "standby").map(|(_, count)| count).sum();
    api::Tenancy { exits: exits.collect(), tenants: tenants.collect(), stranger_packets }
}

fn lacks(tenant: &Tenant, record: &Record) -> Vec<String> {
    let ways = || record.exits.values().filter(|exit| exit.up).map(|exit| &exit.way);
    let absent =
        tenant.upstreams.iter().filter(|&&address| !ways().any(|way| *way == Way::Upstream(address)));
    let lends =
        |lender: &&String| ways().any(|way| matches!(way, Way::Borrowed { peer, .. } if peer == *lender));
    let barren = tenant.borrows.iter().filter(|lender| !lends(lender)).map(|lender| {
        format!("{lender} lends nothing: it must have this edge as a tenant, and routes that don't cross this edge's AS")
    });
    absent
        .map(|address| format!("the active has no BGP session with its upstream {address}"))
        .chain(barren)
        .collect()
}

/// Tells what has changed from one status to the next.
pub(super) fn narrate(before: Option<&api::Tenancy>, after: Option<&api::Tenancy>, events: &Events) {
    let (Some(before), Some(after)) = (before, after) else { return };
    for exit @ api::Exit { id, kind, name, up, copies, .. } in &after.exits {
        let same =
            |held: &api::Exit| (held.id, &held.name, held.up, held.copies) == (*id, name, *up, *copies);
        if !before.exits.iter().any(same) {
            let latency = exit
                .latency_ms
                .map(|ms| format!(", at {ms:.1} ms and {copies} copies of the AS"))
                .unwrap_or_default();
            events.emit(
                "exit",
                None,
                format!("exit {id}, {kind} {name}, is {}{latency}", if *up { "up" } else { "down" }),
            );
        }
    }
    for tenant @ api::TenantStatus { name, established, announcements, .. } in &after.tenants {
        let held = before.tenants.iter().find(|held| held.name == *name);
        match (held.is_some_and(|held| held.established), established) {
            (false, true) => {
                events.emit("tenant_up", None, format!("this gateway has a session with tenant {name}"))
            }
            (true, false) => {
                let cause =
                    tenant.problem.as_deref().unwrap_or("its address or this gateway's role has changed");
                events.emit(
                    "tenant_down",
                    None,
                    format!("the session with tenant {name} has ended: {cause}"),
                );
            }
            _ => {}
        }
        let earlier = held.map_or(&[][..], |held| &held.announcements);
        for api::TenantAnnouncement { prefix, exit, as_path, communities } in
            announcements.iter().filter(|now| !earlier.contains(now))
        {
            let message = format!(
                "{prefix} (tenant {name}) to exit {exit}, AS path {as_path:?}, communities {communities:?}: announced"
            );
            events.emit("announcement", None, message);
        }
        for api::TenantAnnouncement { prefix, exit, .. } in earlier {
            if !announcements.iter().any(|now| (&now.prefix, now.exit) == (prefix, *exit)) {
                events.emit(
                    "announcement",
                    None,
                    format!("{prefix} (tenant {name}) to exit {exit}: withdrawn"),
                );
            }
        }
    }
}
