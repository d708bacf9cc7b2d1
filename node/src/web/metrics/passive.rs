//! The metrics of passive steering.

use tango_proto::admin::{NextHop, PassiveStatus};

use super::exposition::{Exposition, Labels};

pub(super) fn render(out: &mut Exposition, passive: &PassiveStatus) {
    out.add(
        "passive_steering",
        "Whether the plan is carried out, and not only reported.",
        &[],
        passive.mode == "steer",
    );
    out.add("passive_solve_seconds", "How long the last plan took.", &[], passive.solve_ms / 1e3);
    out.add("passive_capped_total", "SYNs and sources that were over a cap.", &[], passive.capped as f64);
    for link in &passive.upstreams {
        let labels = &[("upstream", &*link.name)];
        out.add(
            "passive_load_bytes_per_second",
            "The destinations' traffic on the upstream.",
            labels,
            link.load_bps / 8.0,
        );
        if let Some(capacity) = link.capacity_bps {
            out.add(
                "passive_capacity_bytes_per_second",
                "The most that is planned for it.",
                labels,
                capacity as f64 / 8.0,
            );
        }
    }
    for listed in &passive.destinations {
        let prefix = ("prefix", &*listed.prefix);
        out.add(
            "passive_demand_bytes_per_second",
            "The demand that is planned for.",
            &[prefix],
            listed.demand_bps / 8.0,
        );
        out.add(
            "passive_moved_slots_total",
            "Slots that changed next hop.",
            &[prefix],
            listed.moved_slots as f64,
        );
        out.add(
            "passive_back_offs_total",
            "Moves that made things worse.",
            &[prefix],
            listed.back_offs as f64,
        );
        for each in &listed.next_hops {
            next_hop(out, &[prefix, ("next_hop", &each.address), ("upstream", &each.upstream)], each);
        }
    }
}

fn next_hop(out: &mut Exposition, labels: Labels, next_hop: &NextHop) {
    out.add("passive_slots", "The slots that the next hop has.", labels, next_hop.slots);
    out.add("passive_planned_slots", "The slots that the plan gives it.", labels, next_hop.planned_slots);
    if let Some(delay) = next_hop.delay_ms {
        out.add("passive_delay_seconds", "The time from SYN to first ACK.", labels, delay / 1e3);
    }
    if let Some(loss) = next_hop.loss {
        out.add("passive_loss_ratio", "The share of segments that is resent.", labels, loss);
    }
    for (name, help, count) in [
        ("passive_bytes_total", "Bytes in the next hop's slots.", next_hop.bytes),
        ("passive_segments_total", "TCP segments that were watched.", next_hop.segments),
        ("passive_retransmissions_total", "Runs of them that were resent.", next_hop.retransmissions),
        ("passive_handshakes_total", "Handshakes that were timed.", next_hop.handshakes),
    ] {
        out.add(name, help, labels, count as f64);
    }
}
