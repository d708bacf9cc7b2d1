//! The `passive` topology, seen from edge x's API and from its providers' wires.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tango_proto::admin::{NextHop, PassiveStatus};

use crate::link::Change;
use crate::topology::merge;
use crate::traffic::Crowd;
use crate::{Family, Lab, Topology, wait};

pub(crate) const LIMIT: Duration = Duration::from_secs(120);
pub(super) const CORE: &str = "as64603";
/// With the default settings: all slots but the other next hop's probes.
pub(crate) const MOST_SLOTS: u32 = 190;

/// Each provider notes the source ports and the bytes that it carries to edge z.
const WATCH: &str = "table inet watch {
    set ports_ipv4 { type inet_service; flags dynamic; size 65535; }
    set ports_ipv6 { type inet_service; flags dynamic; size 65535; }
    counter carried {}
    chain forward {
        type filter hook forward priority 0;
        ip daddr 198.18.3.0/24 counter name carried add @ports_ipv4 { tcp sport }
        ip6 daddr 2001:db8:3::/64 counter name carried add @ports_ipv6 { tcp sport }
    }
}\n";

/// One of x's providers. The gateways' own routes use the first.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Provider {
    First,
    Second,
}

impl Provider {
    pub(crate) fn name(self) -> &'static str {
        ["as64601", "as64602"][self as usize]
    }

    pub(crate) fn other(self) -> Self {
        if self == Self::First { Self::Second } else { Self::First }
    }
}

pub(crate) struct Site {
    pub lab: Lab,
}

impl Site {
    /// Edges x and y are paired, and z is a plain router. Passive steering is off.
    pub(crate) fn up() -> Result<Self> {
        let lab = Lab::up(Topology::built_in("passive")?)?;
        for family in Family::BOTH {
            wait::until("x to reach z", LIMIT, || crate::traffic::round_trip(&lab, "x", "z", family))?;
        }
        [Provider::First, Provider::Second]
            .iter()
            .try_for_each(|each| lab.namespace(each.name())?.nft(WATCH))?;
        Ok(Self { lab })
    }

    /// Runs `tango` on the witness, which outlives every gateway and has to ask the active for everything.
    pub(crate) fn tango(&self, args: &[&str]) -> Result<String> {
        wait::until("the edge to answer", LIMIT, || self.lab.tango("x3", args))
    }

    pub(crate) fn prefix(&self, family: Family) -> Result<String> {
        Ok(self.lab.topology().edge("z")?.lan().prefix(family).to_string())
    }

    pub(super) fn next_hop(&self, provider: Provider, family: Family) -> Result<IpAddr> {
        Ok(self.lab.topology().edge("x")?.provider_address(provider as usize, family))
    }

    /// Merges TOML into the `[passive]` section, or with `None` removes the section.
    pub(crate) fn apply(&self, passive: Option<&str>) -> Result<()> {
        let mut settings: toml::Table = self.tango(&["settings"])?.parse()?;
        match passive {
            Some(text) => merge(&mut settings, &format!("[passive]\n{text}").parse()?),
            None => drop(settings.remove("passive")),
        }
        let file = self.lab.dir("x3").join("settings.toml");
        std::fs::write(&file, toml::to_string(&settings)?)?;
        self.tango(&["apply", "--yes", &file.to_string_lossy()]).map(drop)
    }

    /// Changes the way out through a provider.
    pub(crate) fn change(&self, provider: Provider, change: Change) -> Result<()> {
        self.lab.link_one_way(provider.name(), CORE, change)
    }

    pub(crate) fn status(&self) -> Result<PassiveStatus> {
        Ok(serde_json::from_str(&self.tango(&["passive", "show", "--json"])?)?)
    }

    /// Waits until something holds of each destination's next hop at a provider.
    pub(crate) fn until(
        &self,
        provider: Provider,
        what: &str,
        holds: impl Fn(&NextHop) -> bool,
    ) -> Result<PassiveStatus> {
        let addresses = [
            self.next_hop(provider, Family::V4)?.to_string(),
            self.next_hop(provider, Family::V6)?.to_string(),
        ];
        wait::until(&format!("{} {what}", provider.name()), LIMIT, || {
            let status = self.status()?;
            let is_it = |next_hop: &NextHop| addresses.contains(&next_hop.address) && holds(next_hop);
            let all = status.destinations.iter().all(|destination| destination.next_hops.iter().any(is_it));
            ensure!(all && !status.destinations.is_empty(), "{status:?}");
            Ok(status)
        })
    }

    pub(crate) fn forget_flows(&self, provider: Provider) -> Result<()> {
        self.lab
            .namespace(provider.name())?
            .nft("flush set inet watch ports_ipv4\nflush set inet watch ports_ipv6\n")
    }

    /// The lasting flows that a provider has carried since it last forgot them.
    pub(crate) fn flows_seen(&self, provider: Provider, crowd: &Crowd) -> Result<BTreeSet<u16>> {
        let set =
            self.listed(provider, "set", if crowd.server.is_ipv4() { "ports_ipv4" } else { "ports_ipv6" })?;
        let ports =
            set["elem"].as_array().into_iter().flatten().filter_map(|port| port.as_u64()?.try_into().ok());
        Ok(ports.filter(|port| crowd.ports.contains(port)).collect())
    }

    /// The lasting flows that a provider carries now. Fails if a flow uses both providers.
    pub(super) fn flows(&self, provider: Provider, crowd: &Crowd) -> Result<BTreeSet<u16>> {
        [provider, provider.other()].into_iter().try_for_each(|each| self.forget_flows(each))?;
        let (here, there) = wait::until("every flow to send", LIMIT, || {
            let (here, there) =
                (self.flows_seen(provider, crowd)?, self.flows_seen(provider.other(), crowd)?);
            ensure!(&here | &there == crowd.ports, "{} and {} have", here.len(), there.len());
            Ok((here, there))
        })?;
        ensure!(here.is_disjoint(&there), "both providers carry {:?}", &here & &there);
        Ok(here)
    }

    /// The bits a second that each provider carries to z, over two seconds.
    pub(super) fn rates(&self) -> Result<[f64; 2]> {
        let bytes =
            |provider| self.listed(provider, "counter", "carried")?["bytes"].as_f64().context("no bytes");
        let both = || anyhow::Ok([bytes(Provider::First)?, bytes(Provider::Second)?]);
        let (before, start) = (both()?, Instant::now());
        wait::sleep(Duration::from_secs(2))?;
        let (after, seconds) = (both()?, start.elapsed().as_secs_f64());
        Ok([0, 1].map(|at| 8.0 * (after[at] - before[at]) / seconds))
    }

    fn listed(&self, provider: Provider, kind: &str, name: &str) -> Result<Value> {
        let listing =
            self.lab.namespace(provider.name())?.run("nft", &["-j", "list", kind, "inet", "watch", name])?;
        Ok(serde_json::from_str::<Value>(&listing)?["nftables"][1][kind].take())
    }
}
