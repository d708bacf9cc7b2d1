//! The metrics of tenants, which each gateway has its own of, and of exits, which only the active gives.

use tango_proto::admin::Status;

use super::exposition::Exposition;

pub(super) fn render(out: &mut Exposition, status: &Status) {
    let Some(tenancy) = &status.tenancy else { return };
    let strangers = tenancy.stranger_packets as f64;
    out.add(
        "tenant_stranger_packets_total",
        "Packets for an exit or a tenant from someone with no right.",
        &[],
        strangers,
    );
    for tenant in &tenancy.tenants {
        let named = ("tenant", &*tenant.name);
        out.add(
            "tenant_up",
            "Whether this gateway has a session with the tenant.",
            &[named],
            tenant.established,
        );
        out.add(
            "tenant_updates_total",
            "UPDATE messages sent to the tenant.",
            &[named],
            tenant.updates_sent as f64,
        );
        out.add(
            "tenant_sent_bytes_total",
            "Bytes that the tenant sent through exits.",
            &[named],
            tenant.sent_bytes as f64,
        );
        out.add(
            "tenant_announcements",
            "Its prefixes, once for each exit that hears them.",
            &[named],
            tenant.announcements.len() as f64,
        );
        for (outcome, &count) in &tenant.packets {
            out.add(
                "tenant_packets_total",
                "The tenant's packets, by outcome.",
                &[named, ("outcome", outcome)],
                count as f64,
            );
        }
        for (reason, &count) in &tenant.refused {
            out.add(
                "tenant_refusals_total",
                "Announcements that the guard refused.",
                &[named, ("reason", reason)],
                count as f64,
            );
        }
    }
    for exit in tenancy.exits.iter().filter(|_| status.is_active) {
        let id = exit.id.to_string();
        let labels = &[("exit", &*id), ("kind", &*exit.kind), ("name", &*exit.name)];
        out.add("exit_up", "Whether the exit is there.", labels, exit.up);
        out.add("exit_routes", "The exit's routes.", labels, exit.routes as f64);
        out.add("exit_copies", "How many times the edge's AS leads the exit's routes.", labels, exit.copies);
    }
}
