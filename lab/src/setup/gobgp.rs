//! A gateway's GoBGP, set up as an operator would before installing Tango.

use std::path::PathBuf;

use anyhow::Result;

use super::bird::HOLD_SECONDS;
use crate::plan::host;
use crate::process::{daemon, tool};
use crate::{Family, Lab};

/// Only the edge's own routes are exported, so that an edge with two providers carries no transit. The empty
/// policy is for Tango to fill, on an edge with tenants.
const POLICY: &str = r#"
[global.apply-policy.config]
export-policy-list = ["tango", "own"]
default-export-policy = "reject-route"

[[policy-definitions]]
name = "tango"

[[policy-definitions]]
name = "own"
[[policy-definitions.statements]]
conditions.bgp-conditions.route-type = "local"
actions.route-disposition = "accept-route"
"#;

pub(crate) fn socket(lab: &Lab, gateway: &str) -> PathBuf {
    lab.dir(gateway).join("gobgp.sock")
}

pub(crate) fn start(lab: &Lab, gateway: &str) -> Result<()> {
    let (edge, index) = lab.topology().member(gateway)?;
    if !edge.bgp || index >= edge.gateways {
        return Ok(());
    }
    let address = edge.wan(0).address(Family::V4, host::member(index));
    let mut config = format!("[global.config]\nas = {}\nrouter-id = \"{address}\"\n{POLICY}", edge.asn);
    for (index, provider) in edge.providers.iter().filter_map(|name| lab.topology().transit(name)).enumerate()
    {
        config += &format!(
            r#"
[[neighbors]]
config = {{ neighbor-address = "{}", peer-as = {} }}
timers.config = {{ hold-time = {HOLD_SECONDS}, keepalive-interval = 1 }}
transport.config.passive-mode = true
afi-safis = [{{ config.afi-safi-name = "ipv4-unicast" }}, {{ config.afi-safi-name = "ipv6-unicast" }}]
"#,
            edge.provider_address(index, Family::V4),
            provider.asn,
        );
    }
    let (dir, socket) = (lab.dir(gateway), socket(lab, gateway));
    std::fs::write(dir.join("gobgpd.toml"), config)?;
    // A killed gobgpd leaves its socket, and the next one would refuse to start.
    if socket.exists() {
        std::fs::remove_file(&socket)?;
    }
    let mut command = lab.command(gateway, tool("gobgpd")?)?;
    command.arg("-f").arg(dir.join("gobgpd.toml")).arg(format!("--api-hosts=unix://{}", socket.display()));
    daemon(command.args(["--pprof-disable", "--log-plain"]), &dir.join("gobgpd.log")).map(drop)
}
