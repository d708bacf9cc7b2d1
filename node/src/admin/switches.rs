//! The members that drive a Tofino switch. The cluster has each on record, so that a change made through any
//! member, a witness too, is held to what every switch can do.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use tango_consensus::state::{Command, State, Write};

use crate::config::{Capacity, Config, Problem, Problems, Settings, Tofino};
use crate::daemon::Wiring;

const RECORDS: &str = "tofino/";
const RETRY: Duration = Duration::from_millis(100);

pub(super) fn record_of(member: &str) -> String {
    format!("{RECORDS}{member}")
}

/// Returns once the record of this member agrees with its file. One with no switch has none.
pub async fn declare(wiring: Wiring) {
    let name = record_of(&wiring.config.gateway.name);
    let value = wiring.config.switch().map(|switch| Arc::new(json!(switch.capacity())));
    let mut status = wiring.cluster.status();
    while status.wait_for(|status| status.quorum && status.caught_up).await.is_ok() {
        let held = wiring.cluster.state().borrow().documents.get(&name).map(|held| held.value.clone());
        let writes = vec![Write { name: name.clone(), replaces: None, value: value.clone() }];
        if held == value || wiring.cluster.propose(Command::Write { by: None, writes }).await.is_ok() {
            return;
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// The member whose switch holds the least. This member's file counts before its record does.
fn smallest<'a>(config: &'a Config, state: &'a State) -> Option<(&'a str, Capacity)> {
    let recorded = state.documents.iter().filter_map(|(name, document)| {
        Some((name.strip_prefix(RECORDS)?, Capacity::deserialize(&*document.value).ok()))
    });
    let mut members: BTreeMap<_, _> = recorded.collect();
    members.insert(config.gateway.name.as_str(), config.switch().map(Tofino::capacity));
    let switches = members.into_iter().filter_map(|(member, capacity)| Some((member, capacity?)));
    switches.min_by_key(|(_, capacity)| capacity.paths)
}

/// What the edge's switches have against `new`. Settings that already don't fit may be mended step by step.
pub(super) fn check(config: &Config, state: &State, old: Option<&Settings>, new: &Settings) -> Problems {
    let Some((member, capacity)) = smallest(config, state) else { return Problems::default() };
    let misfits = new.misfits(capacity);
    let no_worse = old.is_some_and(|old| misfits.errors().count() <= old.misfits(capacity).errors().count());
    let name = |problem: Problem| Problem {
        cause: format!("on gateway {member}, {}", problem.cause),
        warning: problem.warning || no_worse,
        ..problem
    };
    Problems(misfits.0.into_iter().map(name).collect())
}

/// A switch may have joined an edge whose settings were made without it.
pub(super) fn alarm(config: &Config, state: &State, settings: &Settings) -> Option<String> {
    let (member, capacity) = smallest(config, state)?;
    let misfits = settings.misfits(capacity);
    misfits.errors().next().map(|problem| format!("the settings don't fit gateway {member}, since {problem}"))
}

#[cfg(test)]
mod tests {
    use tango_dataplane::tofino::MOST_NUMBERS;
    use tango_wire::Signing;

    use super::*;
    use crate::config::{DataplaneKind, KeyFiles};

    /// An eBPF gateway named x1, and settings with one peer that signs each packet.
    fn example() -> (Config, Settings) {
        let file = concat!(env!("CARGO_MANIFEST_DIR"), "/example.toml");
        let (mut config, _) = Config::load(file.as_ref(), KeyFiles::Skip).unwrap();
        let settings = config.settings.take().unwrap();
        (config, settings)
    }

    fn recorded(members: &[(&str, u16)]) -> State {
        let write = |&(member, paths): &(&str, u16)| Write {
            name: record_of(member),
            replaces: None,
            value: Some(Arc::new(json!(Capacity { paths }))),
        };
        let mut state = State::default();
        state.apply(Command::Write { by: None, writes: members.iter().map(write).collect() }).unwrap();
        state
    }

    fn with(settings: &Settings, signing: Signing, extra_ports: u8) -> Settings {
        let mut settings = settings.clone();
        (settings.peers[0].signing, settings.peers[0].extra_ports) = (signing, extra_ports);
        settings
    }

    #[test]
    fn a_member_with_no_switch_holds_changes_to_the_smallest_switch_of_the_others() {
        let (config, settings) = example();
        let fitting = with(&settings, Signing::Book, 3);
        let refusals = |state: &State, new: &Settings| -> Vec<_> {
            check(&config, state, Some(&fitting), new).errors().map(|problem| problem.cause.clone()).collect()
        };
        let state = recorded(&[("x2", 16), ("x3", 4)]);
        assert_eq!(refusals(&state, &fitting), [""; 0]);
        assert!(refusals(&state, &settings)[0].contains("signs only from books"));
        assert!(
            refusals(&state, &with(&settings, Signing::Book, 4))[0].starts_with("on gateway x3, 5 paths")
        );
        // Its own record is from a run that had a switch.
        assert_eq!(check(&config, &recorded(&[("x1", 4)]), None, &settings), Problems::default());
    }

    #[test]
    fn settings_that_a_switch_found_unfit_raise_an_alarm_and_may_get_better_but_not_worse() {
        let ((config, settings), state) = (example(), recorded(&[("x2", 8)]));
        let (bad, worse) = (with(&settings, Signing::Packet, 0), with(&settings, Signing::Packet, 8));
        assert!(alarm(&config, &state, &bad).unwrap().contains("don't fit gateway x2"));
        assert_eq!(alarm(&config, &state, &with(&settings, Signing::Book, 0)), None);
        assert!(!check(&config, &state, Some(&worse), &bad).has_errors());
        assert!(check(&config, &state, Some(&bad), &worse).has_errors());
    }

    #[test]
    fn a_gateway_with_a_switch_needs_no_record_and_shortens_its_own_lease() {
        let (mut config, settings) = example();
        assert_eq!(config.lease_terms(&settings), settings.failover.terms());
        config.gateway.dataplane = DataplaneKind::Tofino;
        config.tofino = Some(toml::from_str("cpu = 'cpu'\ncpu_port = 64\nports = {}").unwrap());
        assert!(check(&config, &State::default(), None, &settings).has_errors());
        assert_eq!(config.lease_terms(&settings).numbers, MOST_NUMBERS);
    }
}
