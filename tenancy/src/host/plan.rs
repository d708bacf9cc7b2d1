//! Everything that an intent puts on the host, apart from upstreams' routes. No IO.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tango_dataplane::kit::{Action, RoutingRule};

use super::abi::{self, Fact, Question};
use super::surroundings::{Link, Surroundings};
use super::{Intent, Port};
use crate::{Options, Seat, TUNNEL, Tenant, Way};

/// Exit 0's table, which reaches nothing. Each exit's is this plus its number.
pub(super) const EXIT_TABLES: u32 = 7600;
/// The routes to tenants.
pub(super) const TENANT_TABLE: u32 = EXIT_TABLES + 256;
pub(super) const BACKBONE: &str = "tango2";

/// Marked packets enter the exits' rules, and all others jump over them.
pub(super) const ENTER: u32 = 68;
const BYPASS: u32 = 69;
const BY_EXIT: u32 = 70;
const NO_EXIT: u32 = 71;
pub(super) const RESUME: u32 = 72;
/// After the tunnel's rules, so that what a peer accepts as it is doesn't take the backbone.
pub(super) const TO_TENANTS: u32 = 77;
const MARK_KIND: u32 = 0xffff_0000;
const MARK_EXIT: u32 = 0xff;

/// In the order in which they are installed: a packet is let in only once it has somewhere to go.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    Backbone,
    Route { table: u32, prefix: IpNet },
    Rules,
    Holder { question: u32, prefix: IpNet },
    Fact(Question),
    Filter { interface: String, program: Program },
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Thing {
    Route(Via),
    Rules(Vec<RoutingRule>),
    /// A holder, or the index of a filter's interface, so that one made again gets its filter again.
    Number(u32),
    Fact(Fact),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Via {
    Nowhere,
    /// On to the tunnel's table.
    Tunnel,
    Backbone,
    /// With no interface, the kernel finds one that has the address on its link.
    Neighbour(IpAddr, Option<u32>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Program {
    TenantOut,
    TenantIn,
    Wan,
    Tunnel,
    BackboneOut,
    BackboneIn,
}

#[derive(Default)]
pub(super) struct Plan {
    pub things: BTreeMap<Place, Thing>,
    /// For each tenant that is a router, where this gateway meets it, or why it doesn't.
    pub ports: BTreeMap<String, Result<Port, String>>,
    /// By interface: the virtual next hops there.
    pub next_hops: BTreeMap<u32, Vec<IpAddr>>,
}

impl Plan {
    pub(super) fn new(
        intent: &Intent,
        options: &Options,
        around: &Surroundings,
        slots: &BTreeMap<String, u8>,
    ) -> Self {
        let mut plan = Self::default();
        plan.things.insert(Place::Rules, Thing::Rules(rules(intent)));
        if intent.setup.tenants.is_empty() {
            return plan;
        }
        plan.default_route(EXIT_TABLES, Via::Nowhere);
        for (&number, way) in &intent.exits {
            plan.exit(intent, around, number, way);
        }
        for leg in intent.setup.lenders.values() {
            plan.backbone(leg.remote, 0);
        }
        for (name, tenant) in &intent.setup.tenants {
            let Some(&slot) = slots.get(name) else { continue };
            let port = plan.tenant(intent, options, around, name, tenant, slot);
            plan.ports.extend(port.transpose().map(|port| (name.clone(), port)));
        }
        let watched =
            options.wan.iter().map(|name| (&**name, Program::Wan)).chain([(TUNNEL, Program::Tunnel)]);
        for (name, program) in watched {
            around.links.get(name).into_iter().for_each(|link| plan.filter(name, link.index, program));
        }
        plan
    }

    fn exit(&mut self, Intent { setup, .. }: &Intent, around: &Surroundings, number: u8, way: &Way) {
        let (table, mark) = (EXIT_TABLES + u32::from(number), abi::EXIT_MARK as u32 | u32::from(number));
        let mut fact = Fact::of(mark);
        match way {
            Way::Upstream(address) => {
                // One router may be two neighbours, one for each family.
                for (_, &mac) in around.macs.iter().filter(|((_, at), _)| at == address) {
                    for family in [4, 6] {
                        let place = Place::Fact(Question::new(abi::OF_NEIGHBOUR, 0_u8).by(mac, family));
                        if family == abi::family(*address) || !self.things.contains_key(&place) {
                            self.things.insert(place, Thing::Fact(Fact::of(number)));
                        }
                    }
                }
            }
            Way::Path { peer, path } => {
                fact.number |= (u32::from(*path) + 1) << 8;
                self.default_route(table, Via::Nowhere);
                for &prefix in setup.peers.get(peer).into_iter().flatten() {
                    self.things.insert(Place::Route { table, prefix }, Thing::Route(Via::Tunnel));
                    let holder = Place::Holder { question: abi::OF_TUNNELLED, prefix };
                    self.things.entry(holder).or_insert(Thing::Number(number.into()));
                }
            }
            Way::Borrowed { peer, exit } => {
                let Some(&leg) = setup.lenders.get(peer) else { return };
                // The lender's own table decides, so traffic needs nothing of a new active but this.
                self.default_route(table, Via::Backbone);
                self.fact(Question::new(abi::OF_LABEL, *exit).at(leg.remote), Fact::of(number));
                fact = Fact { label: (*exit).into(), ..fact.over(leg) };
            }
        }
        self.fact(Question::new(abi::OF_EXIT, number), fact);
    }

    fn tenant(
        &mut self,
        Intent { setup, exits, .. }: &Intent,
        options: &Options,
        around: &Surroundings,
        name: &str,
        tenant: &Tenant,
        slot: u8,
    ) -> Result<Option<Port>, String> {
        let allowed = || exits.iter().filter(|(_, way)| tenant.may_use(way)).map(|(&number, _)| number);
        let mut fact = Fact::of(slot);
        fact.picos_per_byte =
            tenant.bits_per_second.map_or(0, |rate| 8_000_000_000_000_u64.div_ceil(rate.max(1)));
        allowed().for_each(|number| fact.exits[usize::from(number / 64)] |= 1 << (number % 64));
        let ranges: Vec<_> =
            setup.rules.tenants.get(name).into_iter().flat_map(|grant| grant.ranges()).collect();
        for &prefix in &ranges {
            self.things
                .insert(Place::Holder { question: abi::OF_ALLOTTED, prefix }, Thing::Number(slot.into()));
            // Until a better route replaces this, so that nothing for it goes back to where it came from.
            self.things.insert(Place::Route { table: TENANT_TABLE, prefix }, Thing::Route(Via::Nowhere));
        }
        let mut route =
            |prefix, via| self.things.insert(Place::Route { table: TENANT_TABLE, prefix }, Thing::Route(via));
        let (interface, addresses) = match &tenant.seat {
            Seat::Router { interface, addresses, .. } => (interface, addresses),
            Seat::Edge { leg, .. } => {
                ranges.iter().for_each(|&prefix| drop(route(prefix, Via::Backbone)));
                self.backbone(leg.remote, slot);
                self.fact(Question::new(abi::OF_TENANT, slot), fact.over(*leg));
                return Ok(None);
            }
        };

        let device = interface.as_ref().unwrap_or(&options.lan);
        if interface.is_some() && (*device == options.lan || options.wan.contains(device)) {
            return Err(format!(
                "{device} is this gateway's LAN or WAN: give the tenant another interface, or none"
            ));
        }
        let link =
            around.links.get(device).ok_or(format!("there is no Ethernet interface {device}: create it"))?;
        if let Some(taken) =
            addresses.iter().find(|&&address| link.addresses.iter().any(|own| own.addr() == address))
        {
            return Err(format!("{taken} is this gateway's own address: give the router's"));
        }
        let own = |address: &IpAddr| own_address(link, *address, &setup.floating);
        for address in addresses.iter().filter(|address| link.up && own(address).is_some()) {
            let alike = ranges.iter().filter(|prefix| prefix.addr().is_ipv4() == address.is_ipv4());
            alike.for_each(|&prefix| drop(route(prefix, Via::Neighbour(*address, Some(link.index)))));
        }
        self.fact(Question::new(abi::OF_TENANT, slot), fact);
        let station = Question::new(abi::OF_STATION, link.index);
        let learned = addresses.first().and_then(|&address| around.macs.get(&(link.index, address)));
        if let Some(station) = interface.as_ref().map(|_| station).or(learned.map(|&mac| station.by(mac, 0)))
        {
            self.fact(station, Fact::of(slot));
        }
        for leg in tenant.borrows.iter().filter_map(|peer| setup.lenders.get(peer)) {
            self.fact(Question::new(abi::OF_LOAN, slot).at(leg.remote), Fact::of(0_u8));
        }
        for number in allowed() {
            for hop in tenant.next_hops(number) {
                self.fact(Question::new(abi::OF_HOP, link.index).at(hop), Fact::of(number));
                self.next_hops.entry(link.index).or_default().push(hop);
            }
        }
        self.filter(device, link.index, Program::TenantOut);
        self.filter(device, link.index, Program::TenantIn);

        if !link.up {
            return Err(format!("{device} is down: bring it up"));
        }
        let locals = addresses.iter().map(|address| {
            own(address).ok_or(format!("{device} has no address in the subnet of {address}: give it one"))
        });
        let locals = locals.collect::<Result<Vec<_>, _>>()?;
        Ok(locals.first().map(|&local| Port { interface: device.clone(), local }))
    }

    fn backbone(&mut self, edge: IpAddr, slot: u8) {
        self.things.insert(Place::Backbone, Thing::Number(0));
        self.fact(Question::new(abi::OF_BACKBONE, 0_u8).at(edge), Fact::of(slot));
        self.filter(BACKBONE, 0, Program::BackboneOut);
        self.filter(BACKBONE, 0, Program::BackboneIn);
    }

    fn default_route(&mut self, table: u32, via: Via) {
        for prefix in [IpNet::V4(Default::default()), IpNet::V6(Default::default())] {
            self.things.insert(Place::Route { table, prefix }, Thing::Route(via));
        }
    }

    fn fact(&mut self, question: Question, fact: Fact) {
        self.things.insert(Place::Fact(question), Thing::Fact(fact));
    }

    fn filter(&mut self, interface: &str, index: u32, program: Program) {
        self.things.insert(Place::Filter { interface: interface.into(), program }, Thing::Number(index));
    }
}

/// This gateway's address in a neighbour's subnet. A floating one only if it has no other.
fn own_address(link: &Link, neighbour: IpAddr, floating: &[IpAddr]) -> Option<IpAddr> {
    let near = link.addresses.iter().filter(|subnet| subnet.contains(&neighbour)).map(IpNet::addr);
    near.min_by_key(|address| (floating.contains(address), *address))
}

/// In the order in which they are added, so that no marked packet ever slips past.
fn rules(intent: &Intent) -> Vec<RoutingRule> {
    if intent.setup.tenants.is_empty() {
        return Vec::new();
    }
    let rule = |priority, mark, action| RoutingRule { priority, interface: None, mark, action };
    let marked = abi::EXIT_MARK as u32;
    let by_exit = intent.exits.keys().copied().map(u32::from).map(|number| {
        rule(BY_EXIT, Some((marked | number, MARK_KIND | MARK_EXIT)), Action::LookUp(EXIT_TABLES + number))
    });
    let fixed = [
        rule(RESUME, None, Action::Nothing),
        // A path's mark has the path in its second byte, and its table has a default of its own.
        rule(NO_EXIT, Some((marked, !MARK_EXIT)), Action::LookUp(EXIT_TABLES)),
        rule(BY_EXIT, None, Action::Nothing),
        rule(ENTER, Some((marked, MARK_KIND)), Action::Skip(BY_EXIT)),
        rule(BYPASS, None, Action::Skip(RESUME)),
        rule(TO_TENANTS, None, Action::LookUp(TENANT_TABLE)),
    ];
    fixed.into_iter().chain(by_exit).collect()
}
