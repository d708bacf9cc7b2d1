//! The metrics of circuits and of transit. A circuit's measurements are among those of the paths.

use tango_proto::admin::Status;

use super::exposition::Exposition;

pub(super) fn render(out: &mut Exposition, status: &Status) {
    for circuit in &status.circuits {
        let (via, path) = (circuit.via.join(","), circuit.path.map_or(-1.0, f64::from));
        let labels = [("circuit", &*circuit.name), ("peer", &*circuit.peer), ("via", &*via)];
        out.add("circuit_up", "Whether the circuit delivers probes.", &labels, circuit.state == "up");
        out.add("circuit_path", "The circuit's number among the peer's paths, or -1.", &labels, path);
    }
    let Some(transit) = &status.transit else { return };
    for (holder, usage) in &transit.usage {
        let labels = &[("peer", &**holder)];
        let held = transit.reservations.iter().filter(|held| held.holder == *holder).count();
        out.add("transit_reservations", "The segments that the peer holds.", labels, held as f64);
        out.add("transit_packets_total", "Packets carried for the peer.", labels, usage.packets as f64);
        out.add("transit_bytes_total", "Bytes carried for the peer.", labels, usage.bytes as f64);
        let over = usage.over_rate as f64;
        out.add("transit_over_rate_packets_total", "Packets dropped for being over its rate.", labels, over);
    }
}
