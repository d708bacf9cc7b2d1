//! The driver and the guard against real routers. Every check reads the neighbour's table.
#![cfg(test)]

mod driver;
mod feed;
mod guard;
mod rig;
mod tenants;

use ipnet::IpNet;
use tango_bgp_adapter::gobgp::Attachment;
use tango_bgp_adapter::guard::{Limits, Rules};
use tango_bgp_adapter::{Announcement, Marks};

const ORDINARY: &str = "198.19.1.0/24";
const POOL: &str = "198.19.2.0/24";
const POOL_V6: &str = "2001:db8:102::/48";
/// Announced after a route that must not arrive. Once it is there, so would that be.
const SENTINEL: &str = "198.19.3.0/24";

fn net(prefix: &str) -> IpNet {
    prefix.parse().expect("a prefix")
}

fn rules() -> Rules {
    Rules {
        asn: rig::OWN,
        ordinary: [net(ORDINARY)].into(),
        pool: [POOL, POOL_V6, SENTINEL].map(net).into(),
        pool_enabled: true,
        limits: Limits {
            max_poisoned: 2,
            max_communities: 2,
            never_poison: [64666].into(),
            daily_changes: 144,
        },
    }
}

fn floating() -> Attachment {
    Attachment {
        next_hops: ["192.0.2.10", "2001:db8::10"].map(|hop| hop.parse().expect("an address")).into(),
        med: 0,
    }
}

fn announcement(poisoned: &[u32], communities: &[&str]) -> Announcement {
    let communities = communities.iter().map(|community| community.parse().expect("a community")).collect();
    Announcement {
        marks: Marks { poisoned: poisoned.iter().copied().collect(), communities },
        ..Announcement::default()
    }
}
