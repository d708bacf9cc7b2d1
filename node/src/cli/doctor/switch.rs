//! The Tofino switch in front of this machine.

use tango_dataplane::tofino;

use super::Findings;
use crate::cli::interfaces::Interface;
use crate::cli::output::list;
use crate::config::Config;

pub(super) async fn check(config: &Config, interfaces: &[Interface], findings: &mut Findings) {
    let Some(options) = config.switch().and_then(|switch| switch.options(&config.gateway)) else { return };
    check_cpu(&options, interfaces, findings);
    let inspected = tokio::task::spawn_blocking(move || tofino::inspect(&options).map_err(|error| error.0));
    match inspected.await.unwrap_or_else(|error| Err(error.to_string())) {
        Ok(found) => findings.ok("switch", found),
        Err(cause) => findings.fail(
            "switch",
            cause,
            "start bf_switchd with this release's `tango` program, and check `runtime` and `device` in [tofino]",
        ),
    }
}

/// It need not be up, since the daemon sees to that.
fn check_cpu(options: &tofino::Options, interfaces: &[Interface], findings: &mut Findings) {
    let name = &options.cpu;
    let Some(cpu) = interfaces.iter().find(|interface| interface.name == *name) else {
        let remedy = format!("set `cpu` in [tofino] to one of {}", list(interfaces.iter().map(|i| &i.name)));
        return findings.fail("interface", format!("there is no {name}"), remedy);
    };
    if cpu.addresses.is_empty() {
        findings.ok("interface", format!("{name} is there for the switch's CPU port"));
    } else {
        findings.warn(
            "interface",
            format!("{name} has the address {}, and Tango takes it over", list(&cpu.addresses)),
            "check that it is the interface on the switch's CPU port, and leave it without addresses",
        );
    }
}
