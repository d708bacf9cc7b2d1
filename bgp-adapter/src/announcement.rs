//! What an edge announces for one prefix, and what another edge sees of it.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{Asn, Community};

/// The middle number of a marker, the large community `OWN:MARKER_FUNCTION:SERIAL`. It spells "tang".
pub(crate) const MARKER_FUNCTION: u32 = 0x7461_6e67;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Ipv4 { "IPv4" } else { "IPv6" })
    }
}

/// The parts of an announcement that steer it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Marks {
    pub poisoned: BTreeSet<Asn>,
    pub communities: BTreeSet<Community>,
}

/// The default is a plain announcement. There is no field for the origin: it is always the edge's own AS.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Announcement {
    pub marks: Marks,
    /// A serial number that tells this announcement from earlier ones of the prefix.
    pub marker: Option<u32>,
    /// One more copy of the origin, which does the marker's job where communities are stripped.
    pub prepend: bool,
}

impl Announcement {
    /// An announcement that an observer can't confuse with `previous`.
    pub fn after(previous: &Self, marks: Marks, serial: u32) -> Self {
        let prepend =
            marks.poisoned == previous.marks.poisoned && previous.marker.is_some() && !previous.prepend;
        Self { marks, marker: Some(serial), prepend }
    }

    /// The AS path as it leaves the edge.
    pub fn as_path(&self, own: Asn) -> Vec<Asn> {
        let mut path = vec![own; 1 + usize::from(self.prepend)];
        if !self.marks.poisoned.is_empty() {
            path.extend(&self.marks.poisoned);
            path.push(own);
        }
        path
    }

    /// Every community that is sent, the marker included.
    pub fn communities(&self, own: Asn) -> BTreeSet<Community> {
        let marker = self.marker.map(|serial| Community::Large(own, MARKER_FUNCTION, serial));
        self.marks.communities.iter().copied().chain(marker).collect()
    }

    /// Whether a route stems from this announcement, and not from an earlier one or another origin.
    pub fn explains(&self, own: Asn, route: &Sighting) -> bool {
        match route.marker {
            Some(_) => route.marker == self.marker,
            None => route.as_path.iter().skip_while(|&&asn| asn != own).eq(&self.as_path(own)),
        }
    }
}

/// A route as another edge received it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// With prepends and poison.
    pub as_path: Vec<Asn>,
    pub marker: Option<u32>,
}

/// Something to look up in a routing table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    /// Matches only itself.
    Prefix(IpNet),
    /// Finds the longest match.
    Address(IpAddr),
}

impl Target {
    pub fn family(self) -> Family {
        match self {
            Self::Prefix(prefix) => Family::of(prefix.addr()),
            Self::Address(address) => Family::of(address),
        }
    }
}

impl FromStr for Target {
    type Err = ipnet::AddrParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self::Address).or_else(|_| text.parse().map(|net: IpNet| Self::Prefix(net.trunc())))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix) => prefix.fmt(f),
            Self::Address(address) => address.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn successive_announcements_differ_even_with_communities_stripped() {
        let poison = |asn| Marks { poisoned: [asn].into(), ..Marks::default() };
        let tag = |low| Marks { communities: [Community::Standard(1, low)].into(), ..Marks::default() };
        let mut previous = Announcement::after(&Announcement::default(), Marks::default(), 0);
        for (marks, serial) in [tag(1), tag(2), tag(3), poison(5), poison(5), poison(6)].into_iter().zip(1..)
        {
            let next = Announcement::after(&previous, marks, serial);
            for keeps_marker in [true, false] {
                let seen = |sent: &Announcement| Sighting {
                    as_path: [vec![1, 1, 2], sent.as_path(9)].concat(),
                    marker: sent.marker.filter(|_| keeps_marker),
                };
                assert!(next.explains(9, &seen(&next)));
                assert!(!next.explains(9, &seen(&previous)));
            }
            previous = next;
        }
    }
}
