//! The `[[class]]` sections.

use std::fmt;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize, Serializer};
use tango_dataplane::{PortRange, Rule};
use tango_wire::{ClassId, PathId};

use super::spelling::{self, Asn, REMEDY, Word};
use super::waypoint::{Ases, Constraint};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "ClassSection", into = "ClassSection")]
pub struct Class {
    pub name: String,
    pub objective: Objective,
    /// Any of them may match. Only the default class has none.
    pub matches: Vec<Match>,
    /// Empty for all peers.
    pub peers: Vec<String>,
    pub constraint: Constraint,
    /// Over how many ingresses its packets are spread.
    pub spread: Option<u8>,
    pub duplicate: bool,
}

impl Class {
    pub const DEFAULT_NAME: &str = "default";

    pub fn is_default(&self) -> bool {
        self.name == Self::DEFAULT_NAME
    }

    /// Whether it asks for more than to ride the path that it is assigned.
    pub fn has_carriage(&self) -> bool {
        self.constraint.is_set() || self.spread.is_some() || self.duplicate
    }

    pub fn applies_to(&self, peer: &str) -> bool {
        self.peers.is_empty() || self.peers.iter().any(|name| name == peer)
    }
}

impl Default for Class {
    fn default() -> Self {
        Self {
            name: Self::DEFAULT_NAME.into(),
            objective: Objective::Delay,
            matches: vec![],
            peers: vec![],
            constraint: Constraint::default(),
            spread: None,
            duplicate: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Objective {
    Delay,
    Loss,
    Jitter,
    /// Stay on the present path unless it is over a limit. At least one is set. Loss is from 0 to 1.
    Limit {
        max_delay: Option<Duration>,
        max_jitter: Option<Duration>,
        max_loss: Option<f64>,
    },
    /// Ride this path whenever it is up.
    Pinned(PathId),
}

impl Objective {
    /// As the file spells it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Delay => "delay",
            Self::Loss => "loss",
            Self::Jitter => "jitter",
            Self::Limit { .. } => "limit",
            Self::Pinned(_) => "pinned",
        }
    }
}

impl fmt::Display for Objective {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Delay | Self::Loss | Self::Jitter => write!(f, "lowest {}", self.name()),
            Self::Pinned(path) => write!(f, "pinned to path {path}"),
            Self::Limit { max_delay, max_jitter, max_loss } => {
                let limits = [
                    max_delay.map(|delay| format!("{delay:?} delay")),
                    max_jitter.map(|jitter| format!("{jitter:?} jitter")),
                    max_loss.map(|loss| format!("{}% loss", (loss * 1e8).round() / 1e6)),
                ];
                write!(f, "stay under {}", limits.into_iter().flatten().collect::<Vec<_>>().join(" and "))
            }
        }
    }
}

/// Matches when every field that is set matches.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Match {
    #[serde(with = "spelling", skip_serializing_if = "Option::is_none")]
    pub source: Option<IpNet>,
    #[serde(with = "spelling", skip_serializing_if = "Option::is_none")]
    pub destination: Option<IpNet>,
    #[serde(with = "spelling", skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
    #[serde(with = "spelling", skip_serializing_if = "Option::is_none")]
    pub source_port: Option<PortRange>,
    #[serde(with = "spelling", skip_serializing_if = "Option::is_none")]
    pub port: Option<PortRange>,
    #[serde(with = "spelling", skip_serializing_if = "Option::is_none")]
    pub dscp: Option<Dscp>,
}

impl Match {
    pub fn rule(&self, class: ClassId) -> Rule {
        Rule {
            class,
            source: self.source,
            destination: self.destination,
            protocol: self.protocol.map(|protocol| protocol.0),
            source_ports: self.source_port.clone(),
            destination_ports: self.port.clone(),
            dscp: self.dscp.map(|dscp| dscp.0),
        }
    }
}

/// An IP protocol number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(pub u8);

impl Protocol {
    const NAMES: [(&str, u8); 8] = [
        ("icmp", 1),
        ("tcp", 6),
        ("udp", 17),
        ("gre", 47),
        ("esp", 50),
        ("ah", 51),
        ("icmpv6", 58),
        ("sctp", 132),
    ];

    pub fn has_ports(self) -> bool {
        // TCP, UDP, DCCP, SCTP and UDP-Lite.
        matches!(self.0, 6 | 17 | 33 | 132 | 136)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.iter().find(|(_, number)| *number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}

impl Word for Protocol {
    const FORM: &'static str =
        "\"tcp\", \"udp\", \"sctp\", \"icmp\", \"icmpv6\", \"gre\", \"esp\", \"ah\" or a number to 255";

    fn read(text: &str) -> Result<Self, String> {
        text.parse().or_else(|_| spelling::choose(text, "a protocol", &Self::NAMES)).map(Self)
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

/// A differentiated-services code point, from 0 to 63.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dscp(pub u8);

impl Word for Dscp {
    const FORM: &'static str = "a number from 0 to 63, or a name such as \"EF\", \"AF41\" or \"CS6\"";

    fn read(text: &str) -> Result<Self, String> {
        let point = match *text.to_ascii_lowercase().as_bytes() {
            [b'e', b'f'] => Some(46),
            [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                Some((class - b'0') * 8 + (drop - b'0') * 2)
            }
            _ => text.parse().ok().filter(|&point| point < 64),
        };
        point.map(Self).ok_or(format!("{text:?} is not a DSCP"))
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(to)
    }
}

/// A class as it is written, where the objective's parameters are settings beside it.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ClassSection {
    #[serde(with = "spelling")]
    name: String,
    #[serde(default, with = "spelling")]
    objective: ObjectiveName,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    max_delay: Option<Duration>,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    max_jitter: Option<Duration>,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    max_loss: Option<f64>,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    path: Option<PathId>,
    #[serde(default, with = "spelling", skip_serializing_if = "Vec::is_empty")]
    peers: Vec<String>,
    #[serde(default, with = "spelling", skip_serializing_if = "Vec::is_empty")]
    avoid_as: Vec<Asn>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    only_as: Option<Ases>,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    spread: Option<u8>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    duplicate: bool,
    #[serde(default, rename = "match", skip_serializing_if = "Vec::is_empty")]
    matches: Vec<Match>,
}

struct ObjectiveName(&'static str);

impl Default for ObjectiveName {
    fn default() -> Self {
        Self(Objective::Delay.name())
    }
}

impl Word for ObjectiveName {
    const FORM: &'static str = "\"delay\", \"loss\", \"jitter\", \"limit\" or \"pinned\"";

    fn read(text: &str) -> Result<Self, String> {
        let names = ["delay", "loss", "jitter", "limit", "pinned"].map(|name| (name, name));
        spelling::choose(text, "an objective", &names).map(Self)
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.0)
    }
}

impl TryFrom<ClassSection> for Class {
    type Error = String;

    fn try_from(section: ClassSection) -> Result<Self, String> {
        let ClassSection { name, objective, max_delay, max_jitter, max_loss, path, peers, matches, .. } =
            section;
        let constraint = Constraint { avoid: section.avoid_as, only: section.only_as.map(|only| only.0) };
        let limited = max_delay.is_some() || max_jitter.is_some() || max_loss.is_some();
        let refuse = |cause: &str, remedy: &str| Err(format!("class {name:?} {cause}{REMEDY}{remedy}"));
        let objective = match (objective.0, limited, path) {
            ("delay", false, None) => Objective::Delay,
            ("loss", false, None) => Objective::Loss,
            ("jitter", false, None) => Objective::Jitter,
            ("limit", true, None) => Objective::Limit { max_delay, max_jitter, max_loss },
            ("pinned", false, Some(path)) => Objective::Pinned(path),
            ("limit", false, _) => return refuse("has no limit", "add max_delay, max_jitter or max_loss"),
            ("pinned", _, None) => return refuse("is pinned to no path", "add `path = NUMBER`"),
            (other, true, _) if other != "limit" => {
                return refuse(
                    "has a limit that its objective ignores",
                    "remove it, or set objective = \"limit\"",
                );
            }
            _ => {
                return refuse(
                    "has a path that its objective ignores",
                    "remove it, or set objective = \"pinned\"",
                );
            }
        };
        Ok(Self {
            name,
            objective,
            matches,
            peers,
            constraint,
            spread: section.spread,
            duplicate: section.duplicate,
        })
    }
}

impl From<Class> for ClassSection {
    fn from(Class { name, objective, matches, peers, constraint, spread, duplicate }: Class) -> Self {
        let section = Self {
            name,
            objective: ObjectiveName(objective.name()),
            matches,
            peers,
            avoid_as: constraint.avoid,
            only_as: constraint.only.map(Ases),
            spread,
            duplicate,
            ..Self::default()
        };
        match objective {
            Objective::Limit { max_delay, max_jitter, max_loss } => {
                Self { max_delay, max_jitter, max_loss, ..section }
            }
            Objective::Pinned(path) => Self { path: Some(path), ..section },
            _ => section,
        }
    }
}
