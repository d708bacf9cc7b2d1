//! The choice of a dataplane, and the `[tofino]` section.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};
use tango_consensus::lease::Terms;
use tango_dataplane::tofino::{self, Link, Options};

use super::spelling::{self, Word};
use super::{Config, Gateway, Settings};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DataplaneKind {
    #[default]
    Ebpf,
    Tofino,
}

impl Word for DataplaneKind {
    const FORM: &'static str = "\"ebpf\" or \"tofino\"";

    fn read(text: &str) -> Result<Self, String> {
        spelling::choose(text, "a dataplane", &[("ebpf", Self::Ebpf), ("tofino", Self::Tofino)])
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(match self {
            Self::Ebpf => "ebpf",
            Self::Tofino => "tofino",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tofino {
    #[serde(default = "default_runtime", with = "spelling")]
    pub runtime: SocketAddr,
    #[serde(default, with = "spelling")]
    pub device: u32,
    #[serde(with = "spelling")]
    pub cpu: String,
    #[serde(with = "spelling")]
    pub cpu_port: u16,
    /// By the name of the host's interface.
    pub ports: BTreeMap<String, Ports>,
    #[serde(default = "default_paths", with = "spelling")]
    pub paths: u16,
    #[serde(default = "default_packet_rate", with = "spelling")]
    pub packet_rate: u64,
    #[serde(default = "default_pace", with = "spelling")]
    pub pace: Duration,
}

fn default_runtime() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 50052).into()
}

fn default_paths() -> u16 {
    8
}

fn default_packet_rate() -> u64 {
    1_000_000
}

fn default_pace() -> Duration {
    Duration::from_millis(10)
}

/// The two ports of the switch that stand between one of the host's interfaces and its segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "{ front = PORT, host = PORT }")]
pub struct Ports {
    #[serde(with = "spelling")]
    pub front: u16,
    #[serde(with = "spelling")]
    pub host: u16,
}

/// What one member's switch holds, beyond the limits that all have. It is replicated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capacity {
    pub paths: u16,
}

impl Tofino {
    /// `None` if an interface has no ports, which a valid config rules out.
    pub fn options(&self, gateway: &Gateway) -> Option<Options> {
        let link = |interface: &String| {
            let Ports { front, host } = *self.ports.get(interface)?;
            Some(Link { interface: interface.clone(), front_port: front, host_port: host })
        };
        Some(Options {
            runtime: self.runtime,
            device: self.device,
            cpu: self.cpu.clone(),
            cpu_port: self.cpu_port,
            lan: link(&gateway.lan)?,
            wan: gateway.wan.iter().map(link).collect::<Option<_>>()?,
            paths: self.paths.into(),
            packet_rate: self.packet_rate,
            pace: self.pace,
        })
    }

    pub fn capacity(&self) -> Capacity {
        Capacity { paths: self.paths }
    }
}

impl Config {
    /// The switch that this gateway drives, if it drives one.
    pub fn switch(&self) -> Option<&Tofino> {
        let drives = self.gateway.dataplane == DataplaneKind::Tofino && !self.gateway.witness;
        self.tofino.as_ref().filter(|_| drives)
    }

    /// How much of a tenure this gateway uses. A lease binds its holder alone, so members may differ in this.
    pub fn lease_terms(&self, settings: &Settings) -> Terms {
        let terms = settings.failover.terms();
        let most = if self.switch().is_some() { tofino::MOST_NUMBERS } else { Terms::MOST_NUMBERS };
        Terms { numbers: terms.numbers.min(most), ..terms }
    }
}
