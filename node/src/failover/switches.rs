//! The sysctls without which the kernel forwards nothing.

use crate::config::{Gateway, Settings};

/// Those that the edge's address families need, as paths under `/proc/sys`.
pub(crate) fn needed(gateway: &Gateway, settings: &Settings) -> Vec<String> {
    let edge = &settings.edge;
    let addresses: Vec<_> =
        edge.prefixes.iter().map(|prefix| prefix.addr()).chain(edge.endpoints.clone()).collect();
    let mut switches = Vec::new();
    if addresses.iter().any(|address| address.is_ipv4()) {
        switches.push("net/ipv4/ip_forward".to_owned());
        switches.push(format!("net/ipv4/conf/{}/forwarding", gateway.lan));
    }
    if addresses.iter().any(|address| address.is_ipv6()) {
        switches.push("net/ipv6/conf/all/forwarding".into());
    }
    switches
}

pub(crate) fn is_off(switch: &str) -> bool {
    std::fs::read_to_string(format!("/proc/sys/{switch}")).is_ok_and(|value| value.trim() == "0")
}
