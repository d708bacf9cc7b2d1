//! The routing rules that send packets to Tango's tables.

use std::ops::RangeInclusive;

use rtnetlink::packet_route::route::RouteProtocol;
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::netlink::Netlink;
use crate::Error;
use crate::ebpf::failure::Doing;

pub(super) const TABLE: u32 = 7400;
/// Marks Tango's rules and routes.
pub(super) const PROTOCOL: RouteProtocol = RouteProtocol::Other(74);
const SKIP: u32 = 74;
const LOOK_UP: u32 = 75;
const RESUME: u32 = 76;

/// A routing rule, in both families.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutingRule {
    pub priority: u32,
    /// Only packets that came in here.
    pub interface: Option<String>,
    /// Only packets with this mark, under this mask.
    pub mark: Option<(u32, u32)>,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    LookUp(u32),
    /// To the rule of this priority.
    Skip(u32),
    Nothing,
}

/// Installs the rules, with packets from the `exempt` interfaces, or with exactly `mark`, skipping the table.
pub(super) fn install(netlink: &mut Netlink, exempt: &[String], mark: Option<u32>) -> Result<(), Error> {
    let rule = |priority, interface, action| RoutingRule { priority, interface, mark: None, action };
    let mut wanted = vec![rule(RESUME, None, Action::Nothing)];
    wanted.extend(exempt.iter().map(|name| rule(SKIP, Some(name.clone()), Action::Skip(RESUME))));
    let marked =
        |mark| RoutingRule { mark: Some((mark, u32::MAX)), ..rule(SKIP, None, Action::Skip(RESUME)) };
    wanted.extend(mark.map(marked));
    wanted.push(rule(LOOK_UP, None, Action::LookUp(TABLE)));
    reconcile_rules(netlink, SKIP..=RESUME, &wanted)
}

pub(super) fn remove(netlink: &mut Netlink) -> Result<(), Error> {
    reconcile_rules(netlink, SKIP..=RESUME, &[])
}

/// Makes `wanted` the only rules of Tango's that have these priorities.
pub fn reconcile_rules(
    netlink: &mut Netlink,
    priorities: RangeInclusive<u32>,
    wanted: &[RoutingRule],
) -> Result<(), Error> {
    for family in [AddressFamily::Inet, AddressFamily::Inet6] {
        let mut query = RuleMessage::default();
        query.header.family = family;
        let rules = netlink.dump(Message::GetRule(query)).doing("list the routing rules")?;
        let ours = rules.iter().filter_map(|rule| read(rule, family));
        let present: Vec<_> = ours.filter(|rule| priorities.contains(&rule.priority)).collect();
        for rule in wanted.iter().filter(|rule| !present.contains(rule)) {
            match netlink.create(Message::NewRule(message(family, rule))) {
                // The host has no IPv6.
                Err(error)
                    if family == AddressFamily::Inet6 && error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {
                }
                result => result.doing("add a routing rule")?,
            }
        }
        for rule in present.iter().filter(|rule| !wanted.contains(rule)) {
            netlink.delete(Message::DelRule(message(family, rule))).doing("remove a routing rule")?;
        }
    }
    Ok(())
}

fn message(family: AddressFamily, rule: &RoutingRule) -> RuleMessage {
    let (action, target) = match rule.action {
        Action::Skip(priority) => (RuleAction::Goto, Some(RuleAttribute::Goto(priority))),
        Action::LookUp(table) => (RuleAction::ToTable, Some(RuleAttribute::Table(table))),
        Action::Nothing => (RuleAction::Nop, None),
    };
    let mut message = RuleMessage::default();
    message.header.family = family;
    message.header.action = action;
    message.attributes = vec![RuleAttribute::Priority(rule.priority), RuleAttribute::Protocol(PROTOCOL)];
    message.attributes.extend(target.into_iter().chain(rule.interface.clone().map(RuleAttribute::Iifname)));
    if let Some((mark, mask)) = rule.mark {
        message.attributes.extend([RuleAttribute::FwMark(mark), RuleAttribute::FwMask(mask)]);
    }
    message
}

fn read(message: &Message, family: AddressFamily) -> Option<RoutingRule> {
    let Message::NewRule(found) = message else { return None };
    let mut rule = RoutingRule { priority: 0, interface: None, mark: None, action: Action::Nothing };
    for attribute in &found.attributes {
        match attribute {
            RuleAttribute::Priority(number) => rule.priority = *number,
            RuleAttribute::Iifname(name) => rule.interface = Some(name.clone()),
            RuleAttribute::FwMark(mark) => rule.mark.get_or_insert_default().0 = *mark,
            RuleAttribute::FwMask(mask) => rule.mark.get_or_insert_default().1 = *mask,
            RuleAttribute::Goto(priority) => rule.action = Action::Skip(*priority),
            RuleAttribute::Table(table) if found.header.action == RuleAction::ToTable => {
                rule.action = Action::LookUp(*table);
            }
            _ => {}
        }
    }
    let ours = found.attributes.contains(&RuleAttribute::Protocol(PROTOCOL));
    (ours && found.header.family == family).then_some(rule)
}
