//! `[tofino]` describes a switch that can be wired that way.

use std::time::Duration;

use tango_dataplane::tofino::{MOST_PATHS, Options};
use tango_wire::book::Slot;

use super::machine::interface;
use super::{MOST_WAN_INTERFACES, repeats};
use crate::config::{Config, DataplaneKind, Gateway, Problems, Tofino, suggest};

/// A device port is a pipe's number and then seven bits, of which a pipe uses the first 72 values.
const PIPE_SHIFT: u32 = 7;
const PIPES: u16 = 4;
/// This port and those after it in a pipe are inside the chip.
const RECIRCULATION: u16 = 68;

pub(super) fn check(Config { gateway, tofino, settings, .. }: &Config, problems: &mut Problems) {
    match (gateway.dataplane, tofino) {
        _ if gateway.witness => {}
        (DataplaneKind::Ebpf, None) => {}
        (DataplaneKind::Ebpf, Some(_)) => problems.error(
            "tofino",
            "[tofino] would have no effect, since the dataplane is eBPF",
            "add dataplane = \"tofino\" to [gateway], or remove this section",
        ),
        (DataplaneKind::Tofino, None) => problems.error(
            "gateway.dataplane",
            "the file has no [tofino] section",
            "add one with `cpu`, `cpu_port` and `ports`; docs/tofino.md has an example",
        ),
        (DataplaneKind::Tofino, Some(tofino)) => {
            check_section(gateway, tofino, problems);
            let slot = settings.iter().flat_map(|settings| &settings.peers).map(|peer| peer.book_slot).min();
            if let Some(options) = tofino.options(gateway).filter(|options| options.check().is_ok()) {
                check_books(&options, slot, problems);
            }
        }
    }
}

fn check_section(gateway: &Gateway, tofino: &Tofino, problems: &mut Problems) {
    if tofino.ports.len() > 1 + MOST_WAN_INTERFACES {
        return problems.count("tofino.ports", "interfaces", tofino.ports.len(), 1 + MOST_WAN_INTERFACES);
    }
    problems.range("tofino.runtime.port", tofino.runtime.port(), 1..=u16::MAX);
    if !tofino.runtime.ip().to_canonical().is_loopback() {
        problems.warn(
            "tofino.runtime",
            format!("BF Runtime at {} is reached with no encryption or password", tofino.runtime),
            "keep it on this machine, or on a link that nobody else can use",
        );
    }
    problems.range("tofino.paths", tofino.paths, 1..=MOST_PATHS as u16);
    problems.range("tofino.packet_rate", tofino.packet_rate, 1..=1_000_000_000);
    problems.range("tofino.pace", tofino.pace, Duration::from_millis(1)..=Duration::from_secs(2));
    check_interfaces(gateway, tofino, problems);
    check_ports(tofino, problems);
    // The driver has the last word, on what no single setting is to blame for.
    if !problems.has_errors()
        && let Some(Err(error)) = tofino.options(gateway).map(|options| options.check())
    {
        let (cause, remedy) = error.0.rsplit_once(": ").unwrap_or((&error.0, "see docs/tofino.md"));
        problems.error("tofino", cause, remedy);
    }
}

/// `slot` is the shortest that a peer has.
fn check_books(options: &Options, slot: Option<Slot>, problems: &mut Problems) {
    let (rate, most) = (options.packet_rate, options.most_packet_rate());
    if rate > most {
        let cause = format!("the books of one path last for {most} packets a second, not {rate}");
        problems.error("tofino.packet_rate", cause, "lower `packet_rate`, `paths` or `pace`");
    }
    if let Some(slot) = slot.filter(|&slot| options.pace > options.longest_pace(slot)) {
        let cause = format!("time books of {slot} slots would run dry within this pace");
        let remedy =
            format!("use at most \"{}ms\", or lower `paths`", options.longest_pace(slot).as_millis());
        problems.error("tofino.pace", cause, remedy);
    }
}

fn check_interfaces(gateway: &Gateway, tofino: &Tofino, problems: &mut Problems) {
    let names = std::iter::once(&gateway.lan).chain(gateway.wan.iter().take(MOST_WAN_INTERFACES));
    let names: Vec<_> = names.map(String::as_str).filter(|name| !name.is_empty()).collect();
    interface("tofino.cpu", &tofino.cpu, problems);
    if names.contains(&tofino.cpu.as_str()) {
        let cause = format!("{:?} is both the CPU interface and the LAN or a WAN interface", tofino.cpu);
        problems.error("tofino.cpu", cause, "name the interface that is wired to `cpu_port`");
    }
    for name in tofino.ports.keys().filter(|name| !names.contains(&name.as_str())) {
        let cause = format!("{name:?} has ports, and is neither `lan` nor in `wan`");
        problems.error(format!("tofino.ports.{name}"), cause, suggest(name, &names));
    }
    for name in names.iter().filter(|&&name| !tofino.ports.contains_key(name)) {
        problems.error(
            "tofino.ports",
            format!("the interface {name:?} has no ports on the switch"),
            format!("add {name:?} = {{ front = PORT, host = PORT }} to `ports`"),
        );
    }
}

fn check_ports(tofino: &Tofino, problems: &mut Problems) {
    let mut ports = vec![("tofino.cpu_port".to_owned(), tofino.cpu_port)];
    for (name, pair) in &tofino.ports {
        ports.push((format!("tofino.ports.{name}.front"), pair.front));
        ports.push((format!("tofino.ports.{name}.host"), pair.host));
    }
    let pipe = |port: u16| port >> PIPE_SHIFT;
    let exists = |port: u16| pipe(port) < PIPES && port % (1 << PIPE_SHIFT) < RECIRCULATION;
    for (setting, port) in &ports {
        if !exists(*port) {
            let cause = format!("no cable can be on port {port} of the switch");
            let remedy = format!(
                "use a device port (D_P in bfshell's `pm show`): 128 times its pipe, plus 0 to {}",
                RECIRCULATION - 1
            );
            problems.error(setting, cause, remedy);
        } else if exists(tofino.cpu_port) && pipe(*port) != pipe(tofino.cpu_port) {
            let (its, ours) = (pipe(*port), pipe(tofino.cpu_port));
            let cause = format!("port {port} is on pipe {its}, and `cpu_port` is on pipe {ours}");
            problems.error(setting, cause, "use ports of one pipe, since pipes share no state");
        }
    }
    for i in repeats(ports.iter().map(|(_, port)| port)) {
        let (setting, port) = &ports[i];
        problems.error(setting, format!("port {port} is used twice"), "give each cable a port of its own");
    }
}
