//! The `[[tenant]]` and `[latency]` sections.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tango_bgp_adapter::guard::tenants::{Grant, Rules};
use tango_tenancy::latency::Tuning;
use tango_tenancy::{Leg, Seat, Setup};

use super::{Bgp, Peer, Rate, Settings, spelling};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tenant {
    #[serde(with = "spelling")]
    pub name: String,
    #[serde(with = "spelling::asn")]
    pub asn: u32,
    /// Its router's, one of each family. An address behind a peer makes that edge the tenant.
    #[serde(with = "spelling")]
    pub addresses: Vec<IpAddr>,
    #[serde(default, with = "spelling")]
    pub prefixes: Vec<IpNet>,
    /// One that is this tenant's alone. Without it, the LAN.
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    #[serde(default, with = "spelling")]
    pub next_hops: Vec<IpNet>,
    /// Empty for all.
    #[serde(default, with = "spelling")]
    pub upstreams: Vec<IpAddr>,
    /// A floating address of each peer whose neighbours it may use.
    #[serde(default, with = "spelling")]
    pub borrow: Vec<IpAddr>,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub rate: Option<Rate>,
    #[serde(default, with = "spelling")]
    pub max_poisoned: u8,
    #[serde(default, with = "spelling")]
    pub max_communities: u8,
    #[serde(default, with = "spelling")]
    pub attributes: Vec<u8>,
    #[serde(default, with = "spelling")]
    pub transit: Vec<IpNet>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Latency {
    /// Without it, nothing is prepended.
    #[serde(with = "spelling", skip_serializing_if = "Option::is_none")]
    pub quantum: Option<Duration>,
    #[serde(with = "spelling")]
    pub hold: Duration,
    #[serde(with = "spelling")]
    pub max_prepends: u8,
    #[serde(with = "spelling")]
    pub premium: Vec<IpNet>,
}

impl Default for Latency {
    fn default() -> Self {
        Self { quantum: None, hold: Duration::from_secs(30), max_prepends: 10, premium: Vec::new() }
    }
}

impl Settings {
    pub fn peer_behind(&self, address: IpAddr) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.prefixes.iter().any(|prefix| prefix.contains(&address)))
    }

    /// From this edge's first floating address that the tunnel carries, to an address behind a peer.
    pub(super) fn leg_to(&self, remote: IpAddr) -> Option<(String, Leg)> {
        let usable = |local: &IpAddr| {
            local.is_ipv4() == remote.is_ipv4() && self.edge.prefixes.iter().any(|own| own.contains(local))
        };
        let local = self.edge.floating.iter().map(IpNet::addr).find(usable)?;
        Some((self.peer_behind(remote)?.name.clone(), Leg { local, remote }))
    }

    /// Stops lending to a peer that is about to go, and borrowing from it.
    pub fn forget_tenancy(&mut self, peer: &str) {
        let prefixes = self.peer(peer).map(|peer| peer.prefixes.clone()).unwrap_or_default();
        let is_theirs = |address: &IpAddr| prefixes.iter().any(|prefix| prefix.contains(address));
        self.tenants.retain(|tenant| !tenant.addresses.iter().any(is_theirs));
        self.tenants.iter_mut().for_each(|tenant| tenant.borrow.retain(|address| !is_theirs(address)));
    }

    pub fn tenancy(&self) -> Setup {
        let (mut grants, mut tenants, mut lenders) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for tenant in &self.tenants {
            let Tenant {
                name,
                asn,
                addresses,
                prefixes,
                interface,
                next_hops,
                upstreams,
                attributes,
                transit,
                ..
            } = tenant.clone();
            let (max_poisoned, max_communities) = (tenant.max_poisoned.into(), tenant.max_communities.into());
            let grant = Grant { asn, prefixes, transit, max_poisoned, max_communities, attributes };
            let seat = match addresses.first().and_then(|&address| self.leg_to(address)) {
                Some((peer, leg)) => Seat::Edge { peer, leg },
                None => Seat::Router { interface, addresses, next_hops },
            };
            let borrowed: BTreeMap<_, _> =
                tenant.borrow.iter().filter_map(|&address| self.leg_to(address)).collect();
            let tunnelled =
                grant.ranges().any(|range| self.edge.prefixes.iter().any(|own| own.contains(&range)));
            let (borrows, bits_per_second) =
                (borrowed.keys().cloned().collect(), tenant.rate.map(|rate| rate.0));
            tenants.insert(
                name.clone(),
                tango_tenancy::Tenant { asn, seat, upstreams, borrows, tunnelled, bits_per_second },
            );
            grants.insert(name, grant);
            lenders.extend(borrowed);
        }
        let bgp = self.bgp.clone().unwrap_or(Bgp { asn: 0, announce: Vec::new(), next_hops: Vec::new() });
        let Latency { quantum, hold, max_prepends, premium } = self.latency.clone().unwrap_or_default();
        Setup {
            rules: Rules { edge: bgp.rules(&self.discovery), tenants: grants },
            tenants,
            peers: self.peers.iter().map(|peer| (peer.name.clone(), peer.prefixes.clone())).collect(),
            lenders,
            floating: self.edge.floating.iter().map(IpNet::addr).collect(),
            latency: quantum.map(|quantum| Tuning { quantum, hold, most: max_prepends }),
            premium,
        }
    }
}
