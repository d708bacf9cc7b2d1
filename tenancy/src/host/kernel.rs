//! Puts one thing of a plan on the host, or takes it off.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use aya::maps::lpm_trie::{self, LpmTrie};
use aya::maps::{HashMap, MapData};
use aya::programs::TcAttachType::{self, Egress, Ingress};
use aya::programs::tc::qdisc_detach_program;
use ipnet::IpNet;
use nix::net::if_::if_nametoindex;
use rtnetlink::packet_route::route::{RouteAttribute, RouteFlags, RouteMessage, RouteType, RouteVia};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rtnetlink::{AddressMessageBuilder, LinkMessageBuilder, LinkUnspec, LinkVxlan};
use tango_dataplane::kit::{self, Doing, Filters, Mapped, Netlink, Object};

use super::abi::{self, Question};
use super::plan::{BACKBONE, ENTER, Place, Program, RESUME, TO_TENANTS, Thing, Via};
use crate::{BACKBONE_PORT, Error};

/// Around the dataplane's 74: a tenant is checked before anything else, and the WAN's filter needn't see the
/// tunnel's packets.
const EARLY: u16 = 72;
const LATE: u16 = 76;
const METRIC: u32 = 100;
/// Leaves room in 1,500 bytes for VXLAN and the tunnel, both over IPv6.
const BACKBONE_MTU: u32 = 1350;
/// Loose reverse-path filtering refuses everything on an interface that has no address.
const BACKBONE_ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 76, 2);
/// Nobody has these. With a gateway the kernel keeps one neighbour entry, not one for each remote host.
const BACKBONE_GATEWAY: (Ipv4Addr, Ipv6Addr) =
    (Ipv4Addr::new(169, 254, 76, 1), Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0x76, 1));

impl Program {
    pub(super) const ALL: [Self; 6] =
        [Self::TenantOut, Self::TenantIn, Self::Wan, Self::Tunnel, Self::BackboneOut, Self::BackboneIn];

    pub(super) fn filter(self) -> (&'static str, TcAttachType, u16) {
        match self {
            Self::TenantOut => ("tenant_out", Egress, EARLY),
            Self::TenantIn => ("tenant_in", Ingress, EARLY),
            Self::Wan => ("tenant_wan", Ingress, LATE),
            Self::Tunnel => ("tenant_tunnel", Ingress, EARLY),
            Self::BackboneOut => ("backbone_out", Egress, EARLY),
            Self::BackboneIn => ("backbone_in", Ingress, EARLY),
        }
    }
}

pub(super) struct Kernel {
    pub(super) netlink: Netlink,
    pub(super) object: Object,
    facts: HashMap<MapData, abi::Key, abi::Fact>,
    holders: LpmTrie<MapData, abi::Key, u32>,
}

impl Kernel {
    pub(super) fn load() -> Result<(Self, Mapped<abi::Board>), Error> {
        let bytes = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/tenancy.o"));
        let mut object = Object::from_elf(bytes, &Program::ALL.map(|program| program.filter().0), &[])?;
        let (facts, holders) = (object.take("facts")?, object.take("holders")?);
        let board = Mapped::take(&mut object, "boards")?;
        Ok((Self { netlink: Netlink::open().doing("open a netlink socket")?, object, facts, holders }, board))
    }

    /// Doing it twice is harmless.
    pub(super) fn put(&mut self, place: &Place, thing: Option<&Thing>) -> Result<(), Error> {
        match (place, thing) {
            (Place::Backbone, Some(_)) => self.add_backbone(),
            (Place::Backbone, None) => {
                let link = LinkUnspec::new_with_name(BACKBONE).build();
                self.netlink.delete(Message::DelLink(link)).doing(format_args!("remove {BACKBONE}"))
            }
            (&Place::Route { table, prefix }, Some(&Thing::Route(via))) => {
                self.route(table, prefix, Some(via))
            }
            (&Place::Route { table, prefix }, _) => self.route(table, prefix, None),
            (Place::Rules, thing) => {
                [ENTER..=RESUME, TO_TENANTS..=TO_TENANTS].into_iter().try_for_each(|priorities| {
                    let mut rules =
                        if let Some(Thing::Rules(rules)) = thing { rules.clone() } else { Vec::new() };
                    rules.retain(|rule| priorities.contains(&rule.priority));
                    kit::reconcile_rules(&mut self.netlink, priorities, &rules)
                })
            }
            (&Place::Holder { question, prefix }, thing) => {
                // The question, the scope and the family lead the key.
                let bits = 3 * u32::BITS + u32::from(prefix.prefix_len());
                let key = lpm_trie::Key::new(bits, Question::new(question, 0_u8).at(prefix.addr()).key());
                match thing {
                    Some(Thing::Number(holder)) => {
                        self.holders.insert(&key, holder, 0).doing(format_args!("install {prefix}"))
                    }
                    _ => gone(self.holders.remove(&key)),
                }
            }
            (Place::Fact(question), Some(Thing::Fact(fact))) => {
                self.facts.insert(question.key(), fact, 0).doing("fill an eBPF map")
            }
            (Place::Fact(question), _) => gone(self.facts.remove(&question.key())),
            (Place::Filter { interface, program }, thing) => {
                let (name, side, priority) = program.filter();
                match thing {
                    Some(_) => Filters::new(priority).add(&mut self.object, name, interface, side),
                    None => gone(qdisc_detach_program(interface, side, name)),
                }
            }
        }
    }

    pub(super) fn route(&mut self, table: u32, prefix: IpNet, via: Option<Via>) -> Result<(), Error> {
        let of_kind = |kind| kit::route(table, prefix, METRIC, kind);
        let route = match via {
            None => return kit::remove_route(&mut self.netlink, table, prefix, METRIC),
            Some(Via::Nowhere) => of_kind(RouteType::Unreachable),
            Some(Via::Tunnel) => of_kind(RouteType::Throw),
            Some(Via::Neighbour(address, link)) => through(of_kind(RouteType::Unicast), address, link),
            Some(Via::Backbone) => {
                let (link, is_ipv4) = (
                    if_nametoindex(BACKBONE).doing(format_args!("find {BACKBONE}"))?,
                    prefix.addr().is_ipv4(),
                );
                let gateway =
                    if is_ipv4 { IpAddr::from(BACKBONE_GATEWAY.0) } else { BACKBONE_GATEWAY.1.into() };
                let mut route = through(of_kind(RouteType::Unicast), gateway, Some(link));
                route.header.flags.set(RouteFlags::Onlink, is_ipv4);
                route
            }
        };
        match self.netlink.replace(Message::NewRoute(route)) {
            // The host has no IPv6, and so no such packets.
            Err(error)
                if prefix.prefix_len() == 0
                    && matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EACCES)) =>
            {
                Ok(())
            }
            result => result.doing(format_args!("route {prefix} in table {table}")),
        }
    }

    pub(super) fn flush(&mut self, table: u32) -> Result<(), Error> {
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut query = RouteMessage::default();
            query.header.address_family = family;
            query.attributes.push(RouteAttribute::Table(table));
            let routes =
                self.netlink.dump(Message::GetRoute(query)).doing(format_args!("list table {table}"))?;
            routes
                .iter()
                .filter_map(kit::prefix_of)
                .try_for_each(|prefix| self.route(table, prefix, None))?;
        }
        Ok(())
    }

    fn add_backbone(&mut self) -> Result<(), Error> {
        if if_nametoindex(BACKBONE).is_err() {
            let link = LinkMessageBuilder::<LinkVxlan>::new(BACKBONE)
                .collect_metadata(true)
                .learning(false)
                .port(BACKBONE_PORT);
            let link = link.mtu(BACKBONE_MTU).arp(false).build();
            self.netlink
                .create(Message::NewLink(link))
                .doing(format_args!("create the VXLAN device {BACKBONE}"))?;
        }
        let index = if_nametoindex(BACKBONE).doing(format_args!("find {BACKBONE}"))?;
        let address =
            AddressMessageBuilder::<Ipv4Addr>::new().index(index).address(BACKBONE_ADDRESS, 32).build();
        let up = self.netlink.change(Message::SetLink(LinkUnspec::new_with_index(index).up().build()));
        let addressed = up.and_then(|()| match self.netlink.create(Message::NewAddress(address)) {
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) => Ok(()),
            result => result,
        });
        addressed.doing(format_args!("bring up {BACKBONE} on UDP port {BACKBONE_PORT}"))
    }
}

fn through(mut route: RouteMessage, gateway: IpAddr, link: Option<u32>) -> RouteMessage {
    route.attributes.push(match gateway {
        IpAddr::V6(gateway) if route.header.address_family == AddressFamily::Inet => {
            RouteAttribute::Via(RouteVia::Inet6(gateway))
        }
        _ => RouteAttribute::Gateway(gateway.into()),
    });
    route.attributes.extend(link.map(RouteAttribute::Oif));
    route
}

/// These removals fail only for what is not there.
fn gone<E>(_: Result<(), E>) -> Result<(), Error> {
    Ok(())
}
