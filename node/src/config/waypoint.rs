//! The `[[transit]]` and `[[circuit]]` sections, and a class's constraint on the ASes that it crosses.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Settings;
use super::spelling::{self, Asn, Word};

/// An offer to carry some peers' circuits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Transit {
    /// Those that may reserve.
    #[serde(with = "spelling")]
    pub peers: Vec<String>,
    /// The peers that a segment may come from and lead to.
    #[serde(with = "spelling")]
    pub between: Vec<String>,
    /// For all segments of one holder together.
    #[serde(with = "spelling")]
    pub rate: Rate,
    /// More addresses of this edge.
    #[serde(default, with = "spelling")]
    pub ingress: Vec<IpAddr>,
    #[serde(default = "default_lifetime", with = "spelling")]
    pub lifetime: Duration,
}

fn default_lifetime() -> Duration {
    Duration::from_secs(600)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Circuit {
    #[serde(with = "spelling")]
    pub name: String,
    #[serde(with = "spelling")]
    pub peer: String,
    #[serde(with = "spelling")]
    pub via: Vec<String>,
    /// The first waypoint's address to use whenever it is up.
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub ingress: Option<IpAddr>,
}

impl Circuit {
    /// Starts the name of every circuit that is provisioned automatically, and of no other.
    pub const AUTOMATIC: &str = "auto:";
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Constraint {
    pub avoid: Vec<Asn>,
    pub only: Option<Vec<Asn>>,
}

impl Constraint {
    pub fn is_set(&self) -> bool {
        !self.avoid.is_empty() || self.only.is_some()
    }

    /// A route whose ASes are unknown meets no constraint.
    pub fn allows(&self, as_path: Option<&[u32]>) -> bool {
        let allowed = |&asn: &u32| {
            !self.avoid.contains(&Asn(asn)) && self.only.as_ref().is_none_or(|only| only.contains(&Asn(asn)))
        };
        as_path.map_or(!self.is_set(), |as_path| as_path.iter().all(allowed))
    }
}

/// A list of ASes in which being empty differs from being absent.
#[derive(Serialize)]
#[serde(transparent)]
pub(super) struct Ases(#[serde(with = "spelling")] pub Vec<Asn>);

impl<'de> Deserialize<'de> for Ases {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        spelling::deserialize(from).map(Self)
    }
}

/// Bits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    const UNITS: [(&str, u64); 4] =
        [("Gbit", 1_000_000_000), ("Mbit", 1_000_000), ("kbit", 1_000), ("bit", 1)];
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let whole = Self::UNITS.into_iter().find(|&(_, size)| self.0 >= size && self.0.is_multiple_of(size));
        let (unit, size) = whole.unwrap_or(("bit", 1));
        write!(f, "{}{unit}/s", self.0 / size)
    }
}

impl Word for Rate {
    const FORM: &'static str = "a number and a unit (kbit/s, Mbit/s or Gbit/s), such as \"100Mbit/s\"";

    fn read(text: &str) -> Result<Self, String> {
        let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, unit) = text.split_at(digits);
        // A capital B may mean bytes, so only the spelling with a small one stands for bits.
        let unit = unit.trim().trim_end_matches("/s").replace("bps", "bit");
        let size = spelling::choose(&unit, "", &Self::UNITS).ok();
        let bits = number.parse::<f64>().ok().zip(size).map(|(number, size)| number * size as f64);
        bits.map(|bits| Self(bits.round() as u64)).ok_or(format!("{text:?} is not a rate"))
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl Settings {
    /// Whether anything here needs a dataplane that has [waypoints](tango_dataplane::waypoint).
    pub fn uses_waypoints(&self) -> bool {
        !self.transits.is_empty()
            || !self.circuits.is_empty()
            || self.peers.iter().any(|peer| peer.auto_circuits > 0)
            || self.classes.iter().any(|class| class.has_carriage())
    }

    pub fn offer_to(&self, peer: &str) -> Option<&Transit> {
        self.transits.iter().find(|offer| offer.peers.iter().any(|name| name == peer))
    }

    /// The further addresses of this edge to which a peer may send circuits.
    pub fn ingresses_for(&self, peer: &str) -> Vec<IpAddr> {
        let offers = self.transits.iter().filter(|offer| offer.between.iter().any(|name| name == peer));
        offers.flat_map(|offer| offer.ingress.iter().copied()).collect()
    }

    /// Takes a peer that is gone out of the offers, and releases the circuits to and through it.
    pub fn forget_waypoint(&mut self, peer: &str) {
        self.circuits.retain(|circuit| circuit.peer != peer && circuit.via.iter().all(|name| name != peer));
        self.transits.retain_mut(|offer| {
            offer.peers.retain(|name| name != peer);
            offer.between.retain(|name| name != peer);
            !offer.peers.is_empty() && offer.between.len() >= 2
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_in_bits_and_reads_back_as_it_is_written() {
        for (text, bits) in [("100Mbit/s", 1e8), ("2.5 gbit", 2.5e9), ("64kbps", 64e3), ("1001bit", 1001.0)] {
            let rate = Rate::read(text).unwrap();
            assert_eq!((rate.0 as f64, Rate::read(&rate.to_string())), (bits, Ok(rate)));
        }
        for text in ["100", "10MB/s", "10MBps", "-1Mbit", "Mbit", "1.2.3Mbit"] {
            assert!(Rate::read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_constraint_fails_closed() {
        let (never, only) = (vec![Asn(2)], Some(vec![Asn(1), Asn(2)]));
        let verdicts = |constraint: Constraint| {
            [Some(&[1][..]), Some(&[1, 2]), Some(&[1, 3]), None].map(|path| constraint.allows(path))
        };
        assert_eq!(verdicts(Constraint::default()), [true; 4]);
        assert_eq!(verdicts(Constraint { avoid: never, only: None }), [true, false, true, false]);
        assert_eq!(verdicts(Constraint { avoid: vec![], only }), [true, true, false, false]);
    }
}
