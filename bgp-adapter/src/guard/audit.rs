//! The record of what the guard let through and what it refused.

use std::fmt;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{Asn, Community};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Counts from 1 without gaps.
    pub serial: u64,
    /// On the ledger's clock.
    pub at: Duration,
    pub prefix: IpNet,
    pub event: Event,
    pub purpose: Purpose,
    pub as_path: Vec<Asn>,
    pub communities: Vec<Community>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Announced,
    Withdrawn,
    Refused(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// The settings call for it.
    Settings,
    /// A step in the search for the named peer's paths.
    Trial(String),
    Standing,
    /// Nobody needs the prefix any more.
    Unused,
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{} {} ({}), AS path", self.serial, self.prefix, self.purpose)?;
        self.as_path.iter().try_for_each(|asn| write!(f, " {asn}"))?;
        if !self.communities.is_empty() {
            f.write_str(", communities")?;
            self.communities.iter().try_for_each(|community| write!(f, " {community}"))?;
        }
        write!(f, ": {}", self.event)
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Announced => f.write_str("announced"),
            Self::Withdrawn => f.write_str("withdrawn"),
            Self::Refused(reason) => write!(f, "refused: {reason}"),
        }
    }
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Settings => f.write_str("settings"),
            Self::Trial(peer) => write!(f, "trial for {peer}"),
            Self::Standing => f.write_str("standing path"),
            Self::Unused => f.write_str("unused"),
        }
    }
}
