//! Each tenant can be reached and told apart, and is allotted nothing that the edge or another needs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;
use tango_bgp_adapter::attributes::is_opaque;
use tango_bgp_adapter::guard::tenants::{MOST_PREFIXES, RESERVED_ASNS};
use tango_tenancy::{MOST_TENANTS, capacity};

use super::addresses::{check_prefix, check_unicast, overlap};
use super::{MOST_PEERS, machine, repeats};
use crate::config::{Latency, Problems, Rate, Settings, Tenant};

const MULTICAST: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(224, 0, 0, 0)), 4),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0)), 8),
];
const RATES: std::ops::RangeInclusive<Rate> = Rate(8_000)..=Rate(1_000_000_000_000);

pub(super) fn check(settings: &Settings, problems: &mut Problems) {
    let (tenants, before) = (&settings.tenants, problems.0.len());
    problems.count("tenant", "tenants", tenants.len(), MOST_TENANTS);
    for (i, tenant) in tenants.iter().enumerate().take(MOST_TENANTS) {
        let lists = [
            ("addresses", tenant.addresses.len(), 2),
            ("next_hops", tenant.next_hops.len(), 2),
            ("prefixes", tenant.prefixes.len(), MOST_PREFIXES),
            ("transit", tenant.transit.len(), MOST_PREFIXES),
            ("upstreams", tenant.upstreams.len(), u8::MAX.into()),
            ("borrow", tenant.borrow.len(), MOST_PEERS),
        ];
        lists.into_iter().for_each(|(key, count, most)| {
            problems.count(format!("tenant.{i}.{key}"), "entries", count, most)
        });
    }
    if problems.0.len() > before {
        return;
    }
    if !tenants.is_empty() && settings.bgp.is_none() {
        problems.error("tenant.0", "tenants need BGP", "add a [bgp] section");
    }
    for i in repeats(tenants.iter().map(|tenant| &tenant.name)) {
        problems.error(
            format!("tenant.{i}.name"),
            format!("two tenants are named {:?}", tenants[i].name),
            "rename one",
        );
    }
    for (i, tenant) in tenants.iter().enumerate() {
        let mut check =
            Check { settings, tenant, earlier: &tenants[..i], section: format!("tenant.{i}"), problems };
        check.limits();
        match tenant.addresses.iter().find(|&&address| settings.peer_behind(address).is_some()) {
            Some(&address) => check.edge(address),
            None => check.router(),
        }
        check.allotment();
    }
    if let Some(latency) = &settings.latency {
        check_latency(latency, tenants.is_empty(), problems);
    }
}

fn check_latency(
    Latency { quantum, hold, max_prepends, premium }: &Latency,
    idle: bool,
    problems: &mut Problems,
) {
    if let Some(quantum) = quantum {
        problems.range("latency.quantum", *quantum, Duration::from_millis(1)..=Duration::from_secs(1));
    }
    problems.range("latency.hold", *hold, Duration::from_secs(1)..=Duration::from_secs(3600));
    problems.range("latency.max_prepends", *max_prepends, 1..=16);
    problems.count("latency.premium", "prefixes", premium.len(), super::MOST_PREFIXES);
    premium
        .iter()
        .enumerate()
        .for_each(|(i, &prefix)| check_prefix(&format!("latency.premium.{i}"), prefix, problems));
    if idle {
        problems.warn(
            "latency",
            "[latency] changes only the routes of tenants, and there are none",
            "add one with `tango tenant add`",
        );
    }
}

struct Check<'a> {
    settings: &'a Settings,
    tenant: &'a Tenant,
    earlier: &'a [Tenant],
    section: String,
    problems: &'a mut Problems,
}

impl Check<'_> {
    fn refuse(&mut self, key: &str, cause: impl AsRef<str>, remedy: &str) {
        self.problems.error(
            format!("{}.{key}", self.section),
            format!("tenant {:?}: {}", self.tenant.name, cause.as_ref()),
            remedy,
        );
    }

    fn limits(&mut self) {
        let (tenant, section) = (self.tenant, self.section.clone());
        self.problems.name(&format!("{section}.name"), &tenant.name);
        self.problems.range(&format!("{section}.max_poisoned"), tenant.max_poisoned, 0..=16);
        self.problems.range(&format!("{section}.max_communities"), tenant.max_communities, 0..=64);
        tenant.rate.into_iter().for_each(|rate| self.problems.range(&format!("{section}.rate"), rate, RATES));
        if RESERVED_ASNS.contains(&tenant.asn) {
            self.refuse("asn", format!("AS{} is reserved", tenant.asn), "give its own number");
        }
        if let Some(code) = tenant.attributes.iter().find(|&&code| !is_opaque(code)) {
            self.refuse(
                "attributes",
                format!("attribute {code} is not one that can be passed on as it is"),
                "remove it",
            );
        }
        for (j, &address) in tenant.addresses.iter().enumerate() {
            check_unicast(&format!("{section}.addresses.{j}"), address, self.problems);
            let is_floating = self.settings.edge.floating.iter().any(|floating| floating.addr() == address);
            let is_broadcast = |subnet: &IpNet| matches!(subnet, IpNet::V4(v4) if v4.prefix_len() < 31 && v4.broadcast() == address);
            if self.settings.edge.floating.iter().any(is_broadcast) {
                self.refuse(
                    "addresses",
                    format!("{address} is a broadcast address"),
                    "give its router's own address",
                );
            } else if is_floating || self.earlier.iter().any(|other| other.addresses.contains(&address)) {
                self.refuse(
                    "addresses",
                    format!("{address} is the edge's or another tenant's"),
                    "give its router's own address",
                );
            }
        }
        if tenant.addresses.is_empty() || !repeats(tenant.addresses.iter().map(IpAddr::is_ipv4)).is_empty() {
            self.refuse(
                "addresses",
                "it needs an address, and has at most one of each family",
                "list its router's",
            );
        }
    }

    /// The two edges must name each other by the one address that each uses.
    fn leg(&mut self, key: &str, address: IpAddr) {
        let Some(peer) = self.settings.peer_behind(address) else {
            return self.refuse(
                key,
                format!("{address} is behind no peer"),
                "give a floating LAN address of a peer",
            );
        };
        let others = self
            .earlier
            .iter()
            .chain([self.tenant])
            .flat_map(|tenant| tenant.addresses.iter().chain(&tenant.borrow));
        let mut others =
            others.filter(|&&other| other != address && self.settings.peer_behind(other) == Some(peer));
        if let Some(other) = others.next() {
            self.refuse(
                key,
                format!("peer {:?} is named as both {address} and {other}", peer.name),
                "use one address for it",
            );
        } else if self.settings.leg_to(address).is_none() {
            let cause = format!(
                "this edge has no floating address in its own prefixes from which to reach {address}"
            );
            self.refuse(key, cause, "add one of that family to `floating` in [edge]");
        }
    }

    fn edge(&mut self, address: IpAddr) {
        self.leg("addresses", address);
        let Tenant { addresses, interface, next_hops, borrow, .. } = self.tenant;
        if addresses.len() > 1 || interface.is_some() || !next_hops.is_empty() || !borrow.is_empty() {
            let remedy = "give it one address, and no `interface`, `next_hops` or `borrow`";
            self.refuse(
                "addresses",
                format!("{address} is behind a peer, which makes that edge the tenant"),
                remedy,
            );
        }
    }

    fn router(&mut self) {
        let Tenant { addresses, interface, next_hops, borrow, prefixes, transit, .. } = self.tenant;
        borrow.iter().for_each(|&address| self.leg("borrow", address));
        if let Some(name) = interface {
            machine::interface(&format!("{}.interface", self.section), name, self.problems);
            if self.earlier.iter().any(|other| other.interface == *interface) {
                self.refuse(
                    "interface",
                    format!("{name:?} is another tenant's"),
                    "give each its own, or leave it out to share the LAN",
                );
            }
        }
        let has = |is_ipv4: bool| addresses.iter().any(|address| address.is_ipv4() == is_ipv4);
        let ranges_of =
            |is_ipv4: bool| next_hops.iter().filter(|range| range.addr().is_ipv4() == is_ipv4).count();
        if [true, false].into_iter().any(|is_ipv4| ranges_of(is_ipv4) != usize::from(has(is_ipv4))) {
            let remedy = "set `next_hops` to an unused range in the subnet of each";
            self.refuse("next_hops", "it needs one range of next hops for each of its addresses", remedy);
        }
        if let Some(prefix) = prefixes.iter().chain(transit).find(|prefix| !has(prefix.addr().is_ipv4())) {
            self.refuse(
                "addresses",
                format!("it has no address to route {prefix} to"),
                "add one of that family",
            );
        }
        let floating = &self.settings.edge.floating;
        for (j, &range) in next_hops.iter().enumerate() {
            check_prefix(&format!("{}.next_hops.{j}", self.section), range, self.problems);
            let routers = self.settings.tenants.iter().flat_map(|tenant| tenant.addresses.iter().copied());
            let mut subnets =
                floating.iter().filter(|subnet| subnet.addr().is_ipv4() == range.addr().is_ipv4());
            let mut others = self.earlier.iter().flat_map(|other| &other.next_hops);
            if capacity(range) == 0 {
                self.refuse(
                    "next_hops",
                    format!("{range} has no room for a next hop"),
                    "use a range of at least four addresses",
                );
            } else if let Some(taken) =
                routers.chain(floating.iter().map(IpNet::addr)).find(|taken| range.contains(taken))
            {
                self.refuse(
                    "next_hops",
                    format!("{range} holds {taken}, which is in use"),
                    "use a range that nothing else does",
                );
            } else if let Some(subnet) = subnets
                .find(|subnet| addresses.iter().any(|own| subnet.contains(own)) && !subnet.contains(&range))
            {
                self.refuse(
                    "next_hops",
                    format!("{range} is outside its router's subnet, {}", subnet.trunc()),
                    "use a range inside it",
                );
            } else if let Some(other) = others.find(|&&other| other != range && overlap(other, range)) {
                self.refuse(
                    "next_hops",
                    format!("{range} overlaps another tenant's {other}"),
                    "use the same range, or one apart",
                );
            }
        }
    }

    fn allotment(&mut self) {
        let Settings { edge, bgp, discovery, peers, tenants, .. } = self.settings;
        let itself = self.tenant.addresses.first().and_then(|&address| self.settings.peer_behind(address));
        let hosts = edge.endpoints.iter().chain(peers.iter().flat_map(|peer| &peer.endpoints));
        let hosts = hosts.chain(bgp.iter().flat_map(|bgp| &bgp.next_hops));
        let routers = tenants.iter().flat_map(|tenant| tenant.addresses.iter().chain(&tenant.borrow));
        let others = self.earlier.iter().flat_map(|other| other.prefixes.iter().chain(&other.transit));
        let tunnelled = peers.iter().filter(|&peer| Some(peer) != itself).flat_map(|peer| &peer.prefixes);
        let ours = itself.iter().flat_map(|_| &edge.prefixes);
        let needed: Vec<(IpNet, &str)> =
            (discovery.prefixes.iter().map(|&prefix| (prefix, "a tunnel prefix")))
                .chain(hosts.map(|&host| (host.into(), "an endpoint or next hop")))
                .chain(routers.map(|&host| (host.into(), "the address of a tenant or lender")))
                .chain(edge.floating.iter().map(|floating| (floating.trunc(), "a subnet of this edge")))
                .chain(others.map(|&prefix| (prefix, "another tenant's")))
                .chain(tunnelled.map(|&prefix| (prefix, "a peer's")))
                .chain(MULTICAST.map(|prefix| (prefix, "multicast")))
                .chain(ours.map(|&prefix| (prefix, "this edge's")))
                .collect();
        for (key, prefixes) in [("prefixes", &self.tenant.prefixes), ("transit", &self.tenant.transit)] {
            for (j, &prefix) in prefixes.iter().enumerate() {
                check_prefix(&format!("{}.{key}.{j}", self.section), prefix, self.problems);
                let announced = bgp.iter().flat_map(|bgp| &bgp.announce).filter(|own| prefix.contains(*own));
                let announced = announced.map(|&own| (own, "announced by this edge"));
                if let Some((taken, what)) =
                    needed.iter().copied().chain(announced).find(|(taken, _)| overlap(*taken, prefix))
                {
                    self.refuse(
                        &format!("{key}.{j}"),
                        format!("{prefix} overlaps {taken}, which is {what}"),
                        "allot a prefix that nothing else uses",
                    );
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// What is wrong with a second tenant, given these keys of it.
    fn causes(keys: &Value) -> String {
        let first = json!({"name": "a", "asn": 1, "addresses": "198.18.1.20", "next_hops": "198.18.1.128/26", "prefixes": "198.19.200.0/24"});
        let mut second =
            json!({"name": "b", "asn": 2, "addresses": "198.18.1.21", "next_hops": "198.18.1.128/26"});
        second.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
        let settings = serde_json::from_value(json!({
            "edge": {"name": "x", "prefixes": "198.18.1.0/24", "endpoints": "198.19.1.1", "floating": "198.18.1.1/24"},
            "bgp": {"asn": 64610, "announce": ["198.19.1.0/24", "198.19.9.0/24"]},
            "discovery": {"prefixes": "198.19.2.0/24"},
            "peer": [{"name": "y", "public_key": format!("{}=", "A".repeat(43)), "prefixes": "198.18.2.0/24", "endpoints": "198.19.17.1"}],
            "tenant": [first, second],
        }));
        let mut problems = Problems::default();
        check(&settings.unwrap(), &mut problems);
        problems.errors().map(|problem| problem.cause.clone()).collect()
    }

    #[test]
    fn each_mistake_is_named() {
        for sound in [
            json!({"borrow": "198.18.2.1", "attributes": [16]}),
            json!({"addresses": "198.18.2.1", "next_hops": []}),
        ] {
            assert_eq!(causes(&sound), "");
        }
        for (keys, saying) in [
            (json!({"name": "a"}), "two tenants"),
            (json!({"addresses": "198.18.1.1"}), "the edge's or another tenant's"),
            (json!({"addresses": "198.18.1.255"}), "a broadcast address"),
            (json!({"asn": 23456}), "is reserved"),
            (json!({"prefixes": "224.0.1.0/24"}), "multicast"),
            (json!({"addresses": []}), "needs an address"),
            (json!({"addresses": "198.18.2.1"}), "makes that edge the tenant"),
            (json!({"next_hops": []}), "one range of next hops"),
            (json!({"next_hops": "198.18.1.16/28"}), "in use"),
            (json!({"next_hops": "198.18.1.128/27"}), "overlaps another tenant's"),
            (json!({"next_hops": "192.0.2.0/24"}), "outside its router's subnet"),
            (json!({"next_hops": "198.18.1.64/31"}), "no room"),
            (json!({"prefixes": "2001:db8::/48"}), "no address to route"),
            (json!({"prefixes": "198.19.2.0/23"}), "a tunnel prefix"),
            (json!({"prefixes": "198.19.17.0/24"}), "an endpoint"),
            (json!({"prefixes": "198.19.8.0/23"}), "announced by this edge"),
            (json!({"transit": "198.19.200.0/22"}), "another tenant's"),
            (json!({"transit": "198.18.2.128/25"}), "a peer's"),
            (json!({"borrow": "192.0.2.1"}), "behind no peer"),
            (json!({"borrow": ["198.18.2.1", "198.18.2.2"]}), "named as both"),
            (json!({"attributes": [2]}), "attribute 2"),
            (json!({"rate": "1bit"}), "out of range"),
        ] {
            assert!(causes(&keys).contains(saying), "{keys}: {}", causes(&keys));
        }
    }
}
