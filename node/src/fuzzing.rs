//! Ways in to this crate's private parsers, for `fuzz/`. None of them may panic, whatever the bytes.

use std::net::Ipv6Addr;
use std::time::Duration;

use tango_proto::peer::discovery::Body;
use tango_wire::Tenure;

use crate::bgp::messages;
use crate::failover::frames::Binding;
use crate::peering::Output;
use crate::peering::fuzzing::Rig;

pub fn capture(bytes: &[u8]) {
    crate::cli::decode::fuzzing::describe(bytes);
}

pub fn neighbour_frame(bytes: &[u8]) {
    Binding::from_arp(bytes);
    Binding::from_neighbour_discovery(Ipv6Addr::UNSPECIFIED, bytes);
}

/// A UDP payload from anyone. The body of a handshake packet is also tried as the peer's own plaintext.
pub fn packet(bytes: &[u8]) {
    Rig::new().packet(bytes);
}

/// Control messages from the authenticated peer, each after its length.
pub fn control(bytes: &[u8]) {
    let outputs = Rig::new().controls(bytes);
    crate::waypoint::fuzzing::messages(outputs.iter().filter_map(|output| match output {
        Output::Transit(nonce, message) => Some((*nonce, message.clone())),
        _ => None,
    }));
    for output in outputs {
        let Output::Discovery(message) = output else { continue };
        match message.body {
            Some(Body::Query(query)) => drop(messages::targets(&query)),
            Some(Body::Report(report)) => {
                let since = Tenure::new(report.tenure).unwrap_or_default();
                messages::report(report, since, Duration::from_secs(1));
            }
            _ => {}
        }
    }
}
