//! Class rules in the kernel. Peers that have the same list share one copy.

use std::collections::BTreeMap;

use aya::maps::{HashMap, MapData};
use bytemuck::Zeroable;
use ipnet::IpNet;

use super::abi;
use super::failure::Doing;
use crate::{Error, PortRange, Rule};

pub(super) const MOST_RULES: usize = abi::MAX_RULE_PAGES * abi::RULES_PER_PAGE;

struct RuleSet {
    rules: Vec<Rule>,
    pages: u32,
    users: usize,
}

pub(super) struct RuleSets {
    pages: HashMap<MapData, abi::RulePageKey, abi::RulePage>,
    sets: BTreeMap<u32, RuleSet>,
    last_id: u32,
}

impl RuleSets {
    pub(super) fn new(pages: HashMap<MapData, abi::RulePageKey, abi::RulePage>) -> Self {
        Self { pages, sets: BTreeMap::new(), last_id: 0 }
    }

    /// The id of a set with these rules, held until it is released.
    pub(super) fn acquire(&mut self, rules: &[Rule]) -> Result<u32, Error> {
        if let Some((&id, set)) = self.sets.iter_mut().find(|(_, set)| set.rules == rules) {
            set.users += 1;
            return Ok(id);
        }
        if rules.len() > MOST_RULES {
            return Err(Error(format!(
                "{} class rules are too many; the limit is {MOST_RULES}",
                rules.len()
            )));
        }
        self.last_id += 1;
        let id = self.last_id;
        let compiled: Vec<_> = rules.iter().filter_map(compile).collect();
        let pages = compiled.chunks(abi::RULES_PER_PAGE);
        self.sets.insert(id, RuleSet { rules: rules.to_vec(), pages: pages.len() as u32, users: 1 });
        for (page, rules) in (0..).zip(pages) {
            let mut contents = abi::RulePage { count: rules.len() as u64, ..Zeroable::zeroed() };
            contents.rules[..rules.len()].copy_from_slice(rules);
            self.pages
                .insert(abi::RulePageKey { rule_set: id, page }, contents, 0)
                .doing("install class rules")
                .inspect_err(|_| self.release(id))?;
        }
        Ok(id)
    }

    pub(super) fn holds(&self, id: u32, rules: &[Rule]) -> bool {
        self.sets.get(&id).is_some_and(|set| set.rules == rules)
    }

    pub(super) fn release(&mut self, id: u32) {
        let Some(set) = self.sets.get_mut(&id) else { return };
        set.users -= 1;
        if set.users == 0 {
            for page in 0..set.pages {
                // Fails only for a page that never went in.
                let _ = self.pages.remove(&abi::RulePageKey { rule_set: id, page });
            }
            self.sets.remove(&id);
        }
    }
}

/// `None` for a rule that nothing can match.
fn compile(rule: &Rule) -> Option<abi::Rule> {
    let (mut mask, mut value) = (abi::Flow::zeroed(), abi::Flow::zeroed());
    let mut families = [rule.source, rule.destination]
        .into_iter()
        .flatten()
        .map(|net| abi::Address::from(net.addr()).family);
    if let Some(family) = families.next() {
        if families.any(|other| other != family) {
            return None;
        }
        (mask.family, value.family) = (u8::MAX, family as u8);
    }
    (mask.source, value.source) = masked(rule.source);
    (mask.destination, value.destination) = masked(rule.destination);
    (mask.protocol, value.protocol) = rule.protocol.map_or((0, 0), |protocol| (u8::MAX, protocol));
    (mask.dscp, value.dscp) = rule.dscp.map_or((0, 0), |dscp| (u8::MAX, dscp));
    if rule.source_ports.is_some() || rule.destination_ports.is_some() {
        (mask.has_ports, value.has_ports) = (1, 1);
    }
    let (source_port, source_span) = span(rule.source_ports.as_ref())?;
    let (destination_port, destination_span) = span(rule.destination_ports.as_ref())?;
    let class_id = rule.class.get().into();
    Some(abi::Rule { source_port, source_span, destination_port, destination_span, mask, value, class_id })
}

fn masked(prefix: Option<IpNet>) -> ([u64; 2], [u64; 2]) {
    let words = |address| bytemuck::cast(abi::Address::from(address).words);
    prefix.map_or_else(Default::default, |prefix| (words(prefix.netmask()), words(prefix.network())))
}

fn span(ports: Option<&PortRange>) -> Option<(u16, u16)> {
    let Some(ports) = ports else { return Some((0, u16::MAX)) };
    Some((*ports.start(), ports.end().checked_sub(*ports.start())?))
}
