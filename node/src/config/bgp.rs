//! The `[bgp]` and `[discovery]` sections.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize, Serializer};
use tango_bgp_adapter::catalogue::Catalogue;
use tango_bgp_adapter::guard::{Limits, Rules};
use tango_bgp_adapter::search::{Method, Tactics};

use super::spelling;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bgp {
    #[serde(with = "spelling::asn")]
    pub asn: u32,
    /// Announced as they are.
    #[serde(default, with = "spelling")]
    pub announce: Vec<IpNet>,
    /// At most one for each family.
    #[serde(default, with = "spelling")]
    pub next_hops: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Discovery {
    pub enabled: bool,
    /// The pool of tunnel prefixes.
    #[serde(with = "spelling")]
    pub prefixes: Vec<IpNet>,
    #[serde(with = "spelling")]
    pub convergence: Duration,
    #[serde(with = "spelling")]
    pub suppress: Method,
    /// Entries to add to the built-in catalogue, at this path on every gateway.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub catalogue_file: Option<PathBuf>,
    #[serde(with = "spelling")]
    pub max_trials: u16,
    #[serde(with = "spelling")]
    pub spare_prefixes: u8,
    #[serde(with = "spelling", skip_serializing_if = "Option::is_none")]
    pub rerun_interval: Option<Duration>,
    #[serde(with = "spelling")]
    pub max_poisoned: u8,
    #[serde(with = "spelling")]
    pub max_communities: u8,
    #[serde(with = "spelling")]
    pub never_poison: Vec<spelling::Asn>,
    #[serde(with = "spelling")]
    pub daily_changes: u16,
}

impl Default for Discovery {
    fn default() -> Self {
        Self {
            enabled: false,
            prefixes: Vec::new(),
            convergence: Duration::from_secs(300),
            suppress: Method::default(),
            catalogue_file: None,
            max_trials: Tactics::DEFAULT_MAX_TRIALS,
            spare_prefixes: 1,
            rerun_interval: None,
            max_poisoned: 4,
            max_communities: 16,
            never_poison: Vec::new(),
            daily_changes: 144,
        }
    }
}

impl Discovery {
    /// How many convergence times lie between automatic searches unless `rerun_interval` is set.
    const RERUN_CONVERGENCES: u32 = 12;

    pub fn rerun_interval(&self) -> Duration {
        self.rerun_interval.unwrap_or(self.convergence.saturating_mul(Self::RERUN_CONVERGENCES))
    }

    /// The error is the cause.
    pub fn load_catalogue(&self) -> Result<Catalogue, String> {
        let Some(path) = &self.catalogue_file else { return Catalogue::with("").map_err(|e| e.to_string()) };
        let text =
            std::fs::read_to_string(path).map_err(|e| format!("cannot read {}: {e}", path.display()))?;
        Catalogue::with(&text).map_err(|e| format!("{} is not a catalogue: {e}", path.display()))
    }

    pub fn limits(&self) -> Limits {
        Limits {
            max_poisoned: self.max_poisoned.into(),
            max_communities: self.max_communities.into(),
            never_poison: self.never_poison.iter().map(|asn| asn.0).collect(),
            daily_changes: self.daily_changes.into(),
        }
    }
}

impl Bgp {
    /// What the announcement guard enforces.
    pub fn rules(&self, discovery: &Discovery) -> Rules {
        Rules {
            asn: self.asn,
            ordinary: self.announce.iter().map(IpNet::trunc).collect(),
            pool: discovery.prefixes.iter().map(IpNet::trunc).collect(),
            pool_enabled: discovery.enabled,
            limits: discovery.limits(),
        }
    }
}

const METHODS: [(&str, Method); 3] =
    [("poison", Method::Poison), ("communities", Method::Communities), ("mixed", Method::Mixed)];

impl spelling::Word for Method {
    const FORM: &'static str = "\"poison\", \"communities\" or \"mixed\"";

    fn read(text: &str) -> Result<Self, String> {
        spelling::choose(text, "a way to suppress routes", &METHODS)
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.serialize(to)
    }
}
