//! How two versions of the shared settings differ, and how an edit to one carries over to another.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Settings;

/// One setting that was added, changed or removed. The values are JSON.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    /// As in `steering.window` or `peer.y.prefixes`.
    pub setting: String,
    pub old: Option<String>,
    pub new: Option<String>,
}

/// The order of peers makes no difference; that of classes does.
pub fn differences(old: Option<&Settings>, new: &Settings) -> Vec<Difference> {
    let (mut old, mut new) = (old.map(flatten).unwrap_or_default(), flatten(new));
    let settings: BTreeSet<_> = old.keys().chain(new.keys()).cloned().collect();
    let all = settings.into_iter().map(|setting| Difference {
        old: old.remove(&setting),
        new: new.remove(&setting),
        setting,
    });
    all.filter(|difference| difference.old != difference.new).collect()
}

fn flatten(settings: &Settings) -> BTreeMap<String, String> {
    let mut flat = BTreeMap::new();
    let mut add = |prefix: &str, section: Value| {
        let Value::Object(section) = section else { return };
        for (key, value) in section.into_iter().filter(|(key, _)| key != "name" || prefix == "edge") {
            flat.insert(format!("{prefix}.{key}"), value.to_string());
        }
    };
    if let Value::Object(sections) = json!(settings) {
        sections.into_iter().for_each(|(name, section)| add(&name, section));
    }
    settings.peers.iter().for_each(|peer| add(&format!("peer.{}", peer.name), json!(peer)));
    settings
        .transits
        .iter()
        .for_each(|offer| add(&format!("transit.{}", offer.peers.join(",")), json!(offer)));
    settings.circuits.iter().for_each(|circuit| add(&format!("circuit.{}", circuit.name), json!(circuit)));
    for destination in settings.passive.iter().flat_map(|passive| &passive.destinations) {
        add(&format!("passive.destination.{}", destination.prefix), json!(destination));
    }
    settings.tenants.iter().for_each(|tenant| add(&format!("tenant.{}", tenant.name), json!(tenant)));
    let mut order: Vec<String> = Vec::new();
    for class in &settings.classes {
        // Classes for different peers may share a name.
        let label = if order.contains(&class.name) {
            format!("{}@{}", class.name, class.peers.join(","))
        } else {
            class.name.clone()
        };
        add(&format!("class.{label}"), json!(class));
        order.push(label);
    }
    flat.remove("passive.destination");
    if order.len() > 1 {
        flat.insert("order of classes".into(), json!(order).to_string());
    }
    flat
}

/// `running`, with the edits that turned `before` into `after`. A list is one setting, and so are the classes.
///
/// The result is not checked, and is `None` if it is not even well formed.
pub fn carry_edits(before: &Settings, after: &Settings, running: &Settings) -> Option<Settings> {
    let [before_tree, after_tree, running_tree] = [before, after, running].map(peers_by_name);
    let mut merged = merge(Some(&before_tree), Some(&after_tree), Some(&running_tree))?;
    let mut peers = merged.get_mut("peer")?.as_object_mut().map(std::mem::take)?;
    let in_order = running.peers.iter().chain(&after.peers).filter_map(|peer| peers.remove(&peer.name));
    merged["peer"] = in_order.collect();
    Settings::deserialize(merged).ok()
}

fn peers_by_name(settings: &Settings) -> Value {
    let mut tree = json!(settings);
    let peers = settings.peers.iter().map(|peer| {
        let mut section = json!(peer);
        section["pins"] = json!(peer.pins);
        (peer.name.clone(), section)
    });
    tree["peer"] = Value::Object(peers.collect());
    tree
}

fn merge(before: Option<&Value>, after: Option<&Value>, running: Option<&Value>) -> Option<Value> {
    match (before, after, running) {
        _ if before == after => running.cloned(),
        (Some(Value::Object(before)), Some(Value::Object(after)), Some(Value::Object(running))) => {
            let keys = after.keys().chain(running.keys());
            let merged = keys.filter_map(|key| {
                Some((key.clone(), merge(before.get(key), after.get(key), running.get(key))?))
            });
            Some(Value::Object(merged.collect::<Map<_, _>>()))
        }
        _ => after.cloned(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::Peer;

    fn example() -> Settings {
        Settings::from_toml(include_str!("../../example.toml")).unwrap()
    }

    fn with_peer(mut settings: Settings, name: &str) -> Settings {
        settings.peers.push(Peer { name: name.into(), ..example().peers.remove(0) });
        settings
    }

    #[test]
    fn an_edit_changes_only_what_was_edited() {
        let mut running = with_peer(example(), "added");
        running.steering.better_windows = 4;
        running.peers[0].pins.insert("voice".into(), tango_wire::PathId::ORDINARY);
        let mut edited = example();
        edited.steering.window = Duration::from_millis(50);
        edited.peers[0].port = 7500;

        let mut expected = running.clone();
        expected.steering.window = Duration::from_millis(50);
        expected.peers[0].port = 7500;
        assert_eq!(carry_edits(&example(), &edited, &running), Some(expected));
        assert_eq!(carry_edits(&example(), &example(), &running), Some(running));
    }

    #[test]
    fn removals_carry_over_from_both_sides() {
        let both = with_peer(example(), "z");
        assert_eq!(carry_edits(&both, &example(), &both), Some(example()));
        let edited = Settings { bgp: None, ..both.clone() };
        assert_eq!(carry_edits(&both, &edited, &example()), Some(Settings { bgp: None, ..example() }));
    }

    #[test]
    fn the_order_of_classes_is_a_difference_and_that_of_peers_is_not() {
        let old = with_peer(example(), "z");
        let mut new = old.clone();
        new.peers.reverse();
        assert_eq!(differences(Some(&old), &new), []);
        new.classes.reverse();
        new.edge.port = 1;
        let changed: Vec<_> =
            differences(Some(&old), &new).into_iter().map(|change| change.setting).collect();
        assert_eq!(changed, ["edge.port", "order of classes"]);
    }
}
