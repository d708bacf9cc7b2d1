//! The kernel, its settings and the interfaces.

use std::fs;

use tango_wire::HEADER_LEN;

use super::Findings;
use crate::cli::interfaces::Interface;
use crate::cli::output::list;
use crate::config::{Config, Gateway, NoPath, Settings};
use crate::failover::switches;

const NEEDED: [(&str, u32); 4] =
    [("CAP_NET_ADMIN", 12), ("CAP_NET_RAW", 13), ("CAP_PERFMON", 38), ("CAP_BPF", 39)];
const CAP_SYS_NICE: u32 = 23;
/// Outer IPv6, UDP and our header.
const MOST_OVERHEAD: u32 = 40 + 8 + HEADER_LEN as u32;
const IPV4_MINIMUM_MTU: u32 = 576;
const IPV6_MINIMUM_MTU: u32 = 1280;

fn sysctl(path: &str) -> Option<String> {
    fs::read_to_string(format!("/proc/sys/{path}")).ok().map(|value| value.trim().to_owned())
}

pub(super) fn check_kernel(findings: &mut Findings) {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let held =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let has = |bit: u32| held.is_some_and(|held| held >> bit & 1 == 1);
    let missing: Vec<_> = NEEDED.iter().filter(|(_, bit)| !has(*bit)).map(|(name, _)| name).collect();
    let release = sysctl("kernel/osrelease").unwrap_or_default();
    if !missing.is_empty() {
        findings.fail(
            "privileges",
            format!("this process lacks {}", list(missing)),
            "run as root, or grant them",
        );
        return findings.warn("kernel", format!("Linux {release} is not tried"), "run this again as root");
    }
    if has(CAP_SYS_NICE) {
        findings.ok("privileges", "this process has every capability that the daemon uses");
    } else {
        findings.warn(
            "privileges",
            "without CAP_SYS_NICE, load can delay hellos and cause takeovers",
            "grant it",
        );
    }
    match tango_dataplane::ebpf::try_loading() {
        Ok(()) => findings.ok("kernel", format!("Linux {release} accepts the eBPF programs")),
        Err(error) => {
            // The verifier's log can run to thousands of lines.
            let error = error.to_string();
            let detail = format!("Linux {release}: {}", error.lines().next().unwrap_or_default());
            findings.fail(
                "kernel",
                detail,
                "use a newer kernel with CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF",
            );
        }
    }
}

pub(super) fn check_interfaces(config: &Config, interfaces: &[Interface], findings: &mut Findings) {
    let gateway = &config.gateway;
    let mut prefixes = config.settings.iter().flat_map(|settings| &settings.edge.prefixes);
    let least =
        if prefixes.any(|prefix| prefix.addr().is_ipv6()) { IPV6_MINIMUM_MTU } else { IPV4_MINIMUM_MTU };
    for name in std::iter::once(&gateway.lan).chain(&gateway.wan) {
        let Some(interface) = interfaces.iter().find(|interface| interface.name == *name) else {
            let remedy =
                format!("set `lan` and `wan` to some of {}", list(interfaces.iter().map(|i| &i.name)));
            findings.fail("interface", format!("there is no {name}"), remedy);
            continue;
        };
        if interface.up {
            findings.ok("interface", format!("{name} is up"));
        } else {
            findings.fail(
                "interface",
                format!("{name} is down"),
                format!("check its cable, and `ip link set {name} up`"),
            );
        }
        if *name == gateway.lan {
            continue;
        }
        let inner = interface.mtu.saturating_sub(MOST_OVERHEAD);
        let detail = format!(
            "{name} has MTU {}, which leaves at least {inner} bytes for a packet, if no path is narrower",
            interface.mtu
        );
        if inner < least {
            let remedy =
                format!("raise it to {} or more, since hosts count on {least}", least + MOST_OVERHEAD);
            findings.fail("mtu", detail, remedy);
        } else {
            findings.ok("mtu", detail);
        }
    }
}

pub(super) fn check_forwarding(gateway: &Gateway, settings: &Settings, findings: &mut Findings) {
    let off = switches::needed(gateway, settings).into_iter().filter(|switch| switches::is_off(switch));
    // sysctl(8) writes a dot in an interface's name as a slash.
    let off: Vec<_> = off
        .map(|path| path.split('/').map(|part| part.replace('.', "/")).collect::<Vec<_>>().join("."))
        .collect();
    if off.is_empty() {
        return findings.ok("forwarding", "it is on for every family in use");
    }
    let remedy = format!("run `sysctl -w {}=1`, and keep that in /etc/sysctl.d", off.join("=1 "));
    findings.fail("forwarding", format!("it is off: {}", list(&off)), remedy);
}

/// The eBPF programs take tunnel packets before the filter sees them, so only other traffic can be hurt.
pub(super) fn check_rp_filter(gateway: &Gateway, settings: &Settings, findings: &mut Findings) {
    let level = |name: &str| {
        sysctl(&format!("net/ipv4/conf/{name}/rp_filter")).and_then(|value| value.parse::<u8>().ok())
    };
    let strict: Vec<_> = gateway.wan.iter().filter(|name| level(name).max(level("all")) == Some(1)).collect();
    let victim = match () {
        () if strict.is_empty() => return findings.ok("rp_filter", "it isn't strict on any WAN interface"),
        () if gateway.wan.len() > 1 => "packets that arrive by one uplink while the route back is another",
        () if settings.peers.iter().any(|peer| peer.no_path == NoPath::Plain) => {
            "what a peer with no_path = \"plain\" sends outside the tunnel"
        }
        () => {
            return findings
                .ok("rp_filter", "it is strict, which one uplink and tunnelled traffic can live with");
        }
    };
    let detail = format!("it is strict on {}, and drops {victim}", list(&strict));
    findings.warn(
        "rp_filter",
        detail,
        "run `sysctl -w net.ipv4.conf.all.rp_filter=2`, and keep that in /etc/sysctl.d",
    );
}
