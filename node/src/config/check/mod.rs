//! What makes well-formed settings valid. The same checks guard files and changes made through the API.

mod addresses;
mod bgp;
mod chip;
mod classes;
mod files;
mod machine;
mod monitoring;
mod passive;
mod peers;
mod tenants;
mod timers;
mod tofino;
mod trespass;
mod waypoints;

use std::fmt::Display;
use std::ops::RangeInclusive;

pub(super) use files::check as files;

use tango_wire::PublicKey;

use super::spelling::{self, Word};
use super::{Capacity, Config, Problems, Settings};

pub const MOST_PEERS: usize = tango_dataplane::ebpf::MOST_PEERS;
/// For this edge, and for each peer.
pub const MOST_PREFIXES: usize = 256;
pub const MOST_PREFIXES_IN_ALL: usize = 32_768;
pub const MOST_ENDPOINTS: usize = 8;
pub const MOST_FLOATING: usize = 16;
/// Entries in the `match` lists of all classes.
pub const MOST_RULES: usize = tango_dataplane::ebpf::MOST_RULES;
pub const MOST_CLASS_SECTIONS: usize = 1024;
pub const MOST_MEMBERS: usize = 9;
pub const MOST_WAN_INTERFACES: usize = 8;
pub const MOST_NAME_BYTES: usize = 63;

impl Settings {
    /// `ours` are this edge's public keys, as far as the caller knows them.
    pub fn problems(&self, ours: &[PublicKey]) -> Problems {
        let mut problems = Problems::default();
        settings(self, &mut problems);
        peers::check_not_ourselves(self, ours, &mut problems);
        problems
    }

    /// What a Tofino switch has against them.
    pub fn misfits(&self, capacity: Capacity) -> Problems {
        let mut problems = Problems::default();
        chip::check(self, capacity, &mut problems);
        problems
    }
}

pub(super) fn config(config: &Config, problems: &mut Problems) {
    machine::check(config, problems);
    tofino::check(config, problems);
    monitoring::check(config, problems);
    if let Some(shared) = &config.settings {
        settings(shared, problems);
        if let Some(switch) = config.switch() {
            chip::check(shared, switch.capacity(), problems);
        }
    }
}

pub(super) fn settings(settings: &Settings, problems: &mut Problems) {
    // The other checks compare items in pairs, so they run only within the limits.
    if !within_limits(settings, problems) {
        return;
    }
    problems.name("edge.name", &settings.edge.name);
    timers::check(settings, problems);
    addresses::check(settings, problems);
    trespass::check(settings, problems);
    peers::check(settings, problems);
    classes::check(settings, problems);
    bgp::check(settings, problems);
    passive::check(settings, problems);
    tenants::check(settings, problems);
    waypoints::check(settings, problems);
}

fn within_limits(settings: &Settings, problems: &mut Problems) -> bool {
    let before = problems.0.len();
    let edge = &settings.edge;
    problems.count("edge.prefixes", "prefixes", edge.prefixes.len(), MOST_PREFIXES);
    problems.count("edge.endpoints", "endpoints", edge.endpoints.len(), MOST_ENDPOINTS);
    problems.count("edge.floating", "floating addresses", edge.floating.len(), MOST_FLOATING);
    problems.count("discovery.prefixes", "prefixes", settings.discovery.prefixes.len(), MOST_PREFIXES);
    if let Some(bgp) = &settings.bgp {
        problems.count("bgp.announce", "prefixes", bgp.announce.len(), MOST_PREFIXES);
        problems.count("bgp.next_hops", "next hops", bgp.next_hops.len(), 2);
    }
    problems.count("peer", "peers", settings.peers.len(), MOST_PEERS);
    problems.count("class", "classes", settings.classes.len(), MOST_CLASS_SECTIONS);
    for (i, peer) in settings.peers.iter().enumerate().take(MOST_PEERS) {
        problems.count(format!("peer.{i}.prefixes"), "prefixes", peer.prefixes.len(), MOST_PREFIXES);
        problems.count(format!("peer.{i}.endpoints"), "endpoints", peer.endpoints.len(), MOST_ENDPOINTS);
        problems.count(format!("peer.{i}.path"), "static paths", peer.paths.len(), tango_wire::MAX_PATHS - 1);
        problems.count(format!("peer.{i}.pins"), "pins", peer.pins.len(), tango_wire::MAX_CLASSES);
    }
    for (i, class) in settings.classes.iter().enumerate().take(MOST_CLASS_SECTIONS) {
        problems.count(format!("class.{i}.peers"), "peers", class.peers.len(), MOST_PEERS);
    }
    if problems.0.len() == before {
        let prefixes = settings.peers.iter().map(|peer| peer.prefixes.len()).sum();
        problems.count("peer", "prefixes of all peers", prefixes, MOST_PREFIXES_IN_ALL);
        let rules = settings.classes.iter().map(|class| class.matches.len()).sum();
        problems.count("class", "match entries of all classes", rules, MOST_RULES);
    }
    problems.0.len() == before
}

impl Problems {
    fn count(&mut self, list: impl Display, items: &str, count: usize, most: usize) {
        if count > most {
            let remedy = format!("remove or merge {} of them", count - most);
            self.error(
                format!("{list}.{most}"),
                format!("{count} {items} are over the limit of {most}"),
                remedy,
            );
        }
    }

    pub(super) fn range<T: PartialOrd + Word>(&mut self, setting: &str, value: T, range: RangeInclusive<T>) {
        if !range.contains(&value) {
            let key = setting.rsplit('.').next().unwrap_or(setting);
            let [value, low, high] = [&value, range.start(), range.end()].map(spelling::show);
            let cause = format!("`{key}` is {value}, which is out of range");
            self.error(setting, cause, format!("use a value from {low} to {high}"));
        }
    }

    fn name(&mut self, setting: &str, name: &str) {
        if name.is_empty() || name.len() > MOST_NAME_BYTES || name.contains(char::is_control) {
            let remedy = format!("use 1 to {MOST_NAME_BYTES} bytes of printable text");
            self.error(setting, "the name is empty, too long or not printable", remedy);
        }
    }
}

/// The positions of the items that equal an earlier one.
fn repeats<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<usize> {
    let mut seen = std::collections::BTreeSet::new();
    items.into_iter().enumerate().filter_map(|(i, item)| (!seen.insert(item)).then_some(i)).collect()
}
