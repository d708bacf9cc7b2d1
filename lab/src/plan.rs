//! The address plan, all inside 198.18.0.0/15 and 2001:db8::/32. `docs/lab.md` has it as a table.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::topology::{Dataplane, Edge};

pub const MAX_EDGES: usize = 16;
pub const MAX_MEMBERS: u8 = 8;
pub const MAX_POOL: u8 = 14;
pub const MAX_PROVIDERS: usize = 16;
pub const MAX_UPLINKS: usize = 4;
pub const MAX_LINKS: usize = 1024;
pub const CLUSTER_PORT: u16 = 7401;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Family {
    #[default]
    #[serde(rename = "ipv4")]
    V4,
    #[serde(rename = "ipv6")]
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    /// As BIRD and GoBGP write it.
    pub fn keyword(self) -> &'static str {
        if self == Self::V4 { "ipv4" } else { "ipv6" }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::V4 { "IPv4" } else { "IPv6" })
    }
}

/// An IPv4 and an IPv6 subnet whose hosts are numbered alike.
#[derive(Clone, Copy, Debug)]
pub struct Subnet {
    v4: ([u8; 2], u8, u8),
    v6: ([u16; 2], u8),
}

impl Subnet {
    /// A host's address, with the subnet's prefix length.
    pub fn interface(self, family: Family, host: u8) -> IpNet {
        let (([second, third], base, length4), ([site, net], length6)) = (self.v4, self.v6);
        match family {
            Family::V4 => IpNet::new_assert(Ipv4Addr::new(198, second, third, base + host).into(), length4),
            Family::V6 => IpNet::new_assert(
                Ipv6Addr::new(0x2001, 0xdb8, site, net, 0, 0, 0, alike(host)).into(),
                length6,
            ),
        }
    }

    pub fn address(self, family: Family, host: u8) -> IpAddr {
        self.interface(family, host).addr()
    }

    pub fn prefix(self, family: Family) -> IpNet {
        self.interface(family, 0)
    }
}

/// The hexadecimal group that reads like this decimal number.
fn alike(number: u8) -> u16 {
    let number = u16::from(number);
    number / 100 * 0x100 + number / 10 % 10 * 0x10 + number % 10
}

/// Host numbers on an edge's segments.
pub mod host {
    /// The floating gateway address.
    pub const LAN_FLOATING: u8 = 1;
    pub const LAN_HOST: u8 = 10;
    /// The floating next hop.
    pub const WAN_FLOATING: u8 = 10;

    /// A member, on the LAN and on each WAN segment.
    pub fn member(index: u8) -> u8 {
        2 + index
    }

    pub fn provider(index: usize) -> u8 {
        20 + index as u8
    }
}

impl Edge {
    pub fn lan(&self) -> Subnet {
        Subnet { v4: ([18, self.number], 0, 24), v6: ([alike(self.number), 0], 64) }
    }

    /// The link that keeps a Tofino edge's Raft and hellos off its switches.
    pub fn management(&self) -> Subnet {
        Subnet { v4: ([18, 50 + self.number], 0, 24), v6: ([0xc00 + u16::from(self.number), 0], 64) }
    }

    /// Where the other members reach the one at this index.
    pub fn cluster_address(&self, index: u8) -> IpAddr {
        let subnet = if self.dataplane == Dataplane::Tofino { self.management() } else { self.lan() };
        subnet.address(Family::V4, host::member(index))
    }

    pub fn host_address(&self, family: Family) -> IpAddr {
        self.lan().address(family, host::LAN_HOST)
    }

    /// How many WAN segments there are. Providers that speak BGP share one.
    pub fn segments(&self) -> usize {
        if self.bgp { 1 } else { self.providers.len() }
    }

    pub fn segment_of(&self, provider: usize) -> usize {
        if self.bgp { 0 } else { provider }
    }

    pub fn wan(&self, segment: usize) -> Subnet {
        let site = 0xf00 + u16::from(self.number);
        Subnet { v4: ([18, 100 + self.number], 64 * segment as u8, 26), v6: ([site, segment as u16], 64) }
    }

    pub fn provider_address(&self, provider: usize, family: Family) -> IpAddr {
        self.wan(self.segment_of(provider)).address(family, host::provider(provider))
    }

    /// The edge's own routable prefixes: 0 holds the endpoint, and the rest are the pool.
    pub fn block(&self, index: u8) -> Subnet {
        let third = 16 * (self.number - 1) + 1 + index;
        Subnet { v4: ([19, third], 0, 24), v6: ([0x100 + u16::from(third), 0], 48) }
    }

    pub fn endpoint(&self, family: Family) -> IpAddr {
        if self.bgp {
            self.block(0).address(family, 1)
        } else {
            self.wan(0).address(family, host::WAN_FLOATING)
        }
    }
}

/// The name of a gateway's interface on a WAN segment, and of the segment's bridge.
pub fn wan_name(segment: usize) -> String {
    if segment == 0 { "wan".to_owned() } else { format!("wan{}", segment + 1) }
}

/// The subnet of a link between transit ASes. Its ends are hosts 1 and 2.
pub fn transit_link(index: usize) -> Subnet {
    Subnet {
        v4: ([18, 128 + (index / 64) as u8], (index % 64 * 4) as u8, 30),
        v6: ([0xe000, index as u16], 64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Topology;

    #[test]
    fn the_largest_lab_has_no_overlapping_subnets() {
        let model = Topology::built_in("default").unwrap().edges.remove(0);
        let edges: Vec<_> = (1..=MAX_EDGES as u8).map(|number| Edge { number, ..model.clone() }).collect();
        let mut subnets: Vec<_> = (0..MAX_LINKS).map(transit_link).collect();
        for edge in &edges {
            subnets.extend([edge.lan(), edge.management()]);
            subnets.extend((0..MAX_UPLINKS).map(|segment| edge.wan(segment)));
            subnets.extend((0..=MAX_POOL).map(|index| edge.block(index)));
        }
        for family in Family::BOTH {
            let mut prefixes: Vec<_> = subnets.iter().map(|subnet| subnet.prefix(family)).collect();
            prefixes.sort();
            assert!(prefixes.windows(2).all(|pair| pair[0].broadcast() < pair[1].network()));
        }
        assert_eq!(edges[1].host_address(Family::V4).to_string(), "198.18.2.10");
        assert_eq!(edges[11].host_address(Family::V6).to_string(), "2001:db8:12::10");
    }
}
