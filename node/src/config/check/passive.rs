//! `[passive]`, its upstreams and its destinations.

use std::time::Duration;

use tango_passive::Mode;
use tango_passive::kernel::{MOST_DESTINATIONS, MOST_NEXT_HOPS, MOST_SLOTS};

use super::addresses::{check_prefix, check_unicast};
use super::repeats;
use crate::config::{Passive, Problems, Rate, Settings};

const MOST_UPSTREAMS: usize = 32;
const MOST_UPSTREAM_ADDRESSES: usize = 16;
const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const RATES: std::ops::RangeInclusive<Rate> = Rate(1000)..=Rate(100_000_000_000_000);

pub(super) fn check(settings: &Settings, problems: &mut Problems) {
    let Some(passive) = &settings.passive else { return };
    if settings.bgp.is_none() {
        problems.error("passive", "passive steering takes its next hops from BGP", "add a [bgp] section");
    }
    check_tuning(passive, problems);
    let before = problems.0.len();
    problems.count("passive.destination", "destinations", passive.destinations.len(), MOST_DESTINATIONS);
    problems.count("passive.upstream", "upstreams", passive.upstreams.len(), MOST_UPSTREAMS);
    if problems.0.len() == before {
        check_upstreams(passive, problems);
        check_destinations(settings, passive, problems);
    }
}

fn check_tuning(passive: &Passive, problems: &mut Problems) {
    problems.range("passive.slots", passive.slots, 16..=MOST_SLOTS as u16);
    problems.range("passive.probe_share", passive.probe_share, 0.0..=0.25);
    problems.range("passive.monitor_share", passive.monitor_share, 0.001..=1.0);
    problems.range("passive.step_share", passive.step_share, 0.001..=1.0);
    problems.range("passive.step_interval", passive.step_interval, 50 * MS..=60 * SECOND);
    problems.range("passive.hold_down", passive.hold_down, SECOND..=3600 * SECOND);
    problems.range("passive.delay_memory_kib", passive.delay_memory_kib, 4..=16_384);
    problems.range("passive.loss_memory_kib", passive.loss_memory_kib, 4..=16_384);
    problems.range("passive.reset_interval", passive.reset_interval, 2 * SECOND..=600 * SECOND);
    problems.range("passive.flows_per_source", passive.flows_per_source, 1..=1_000_000_000);
    problems.range("passive.losses_per_source", passive.losses_per_source, 1..=1_000_000_000);
    if passive.probe_share == 0.0 && passive.mode == Mode::Steer {
        let cause = "with no probing share, a next hop that is not in use is never measured";
        problems.error("passive.probe_share", cause, "give it a share, or set mode = \"report\"");
    }
    for i in repeats(&passive.objectives) {
        problems.error(format!("passive.objectives.{i}"), "this objective is listed twice", "remove one");
    }
}

fn check_upstreams(Passive { upstreams, .. }: &Passive, problems: &mut Problems) {
    let mut listed = Vec::new();
    for (i, upstream) in upstreams.iter().enumerate() {
        let (name, setting) = (&upstream.name, format!("passive.upstream.{i}"));
        problems.name(&format!("{setting}.name"), name);
        if let Some(capacity) = upstream.capacity {
            problems.range(&format!("{setting}.capacity"), capacity, RATES);
        }
        let setting = format!("{setting}.next_hops");
        if upstream.next_hops.is_empty() {
            problems.error(
                &setting,
                format!("upstream {name:?} has no next hops"),
                "list its routers' addresses",
            );
        }
        problems.count(&setting, "next hops", upstream.next_hops.len(), MOST_UPSTREAM_ADDRESSES);
        for (j, &next_hop) in upstream.next_hops.iter().enumerate().take(MOST_UPSTREAM_ADDRESSES) {
            check_unicast(&format!("{setting}.{j}"), next_hop, problems);
            if listed.contains(&next_hop) {
                problems.error(
                    format!("{setting}.{j}"),
                    format!("{next_hop} is listed twice"),
                    "give it to one upstream",
                );
            }
            listed.push(next_hop);
        }
    }
    for i in repeats(upstreams.iter().map(|upstream| &upstream.name)) {
        let cause = format!("two upstreams are named {:?}", upstreams[i].name);
        problems.error(format!("passive.upstream.{i}.name"), cause, "rename one");
    }
}

fn check_destinations(settings: &Settings, Passive { destinations, .. }: &Passive, problems: &mut Problems) {
    if destinations.is_empty() {
        problems.warn("passive", "passive steering has no destinations", "add a [[passive.destination]]");
    }
    let unsteered = std::collections::BTreeSet::from_iter(settings.unsteered());
    for (i, destination) in destinations.iter().enumerate() {
        let (prefix, setting) = (destination.prefix, |key| format!("passive.destination.{i}.{key}"));
        check_prefix(&setting("prefix"), prefix, problems);
        let mut around = std::iter::successors(Some(prefix.trunc()), ipnet::IpNet::supernet);
        if let Some(own) = around.find(|wider| unsteered.contains(wider)) {
            let cause = format!("{prefix} is within {own}, which is this edge's or a peer's");
            problems.error(setting("prefix"), cause, "list only networks that don't run Tango");
        }
        if let Some(demand) = destination.demand {
            problems.range(&setting("demand"), demand, RATES);
        }
        if let Some(delay) = destination.max_delay {
            problems.range(&setting("max_delay"), delay, MS..=SECOND);
        }
        if let Some(most) = destination.max_next_hops {
            problems.range(&setting("max_next_hops"), most, 1..=MOST_NEXT_HOPS as u8);
        }
    }
    for i in repeats(destinations.iter().map(|destination| destination.prefix)) {
        let cause = format!("{} is listed twice", destinations[i].prefix);
        problems.error(format!("passive.destination.{i}.prefix"), cause, "remove one");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn causes(passive: &str) -> String {
        let settings =
            Settings::from_toml(&format!("{}\n[passive]\n{passive}", include_str!("../../../example.toml")));
        settings.map_or_else(
            |problem| problem.to_string(),
            |settings| {
                assert_eq!(Settings::from_toml(&settings.to_toml()).as_ref(), Ok(&settings));
                settings.problems(&[]).errors().map(ToString::to_string).collect()
            },
        )
    }

    #[test]
    fn each_mistake_is_named() {
        assert_eq!(
            causes("destination = [{ prefix = '198.0.0.0/8', demand = '1Gbit/s', max_loss = '1%' }]"),
            ""
        );
        assert_eq!(causes("mode = 'Report'\nprobe_share = '0%'"), "");
        for (passive, saying) in [
            ("probe_share = '0%'", "never measured"),
            ("objectives = ['delay', 'jitter']", "\"jitter\" is not an objective"),
            ("objectives = ['delay', 'delay']", "listed twice"),
            ("slots = 1000", "from 16 to 256"),
            ("destination = [{ prefix = '198.18.2.128/25' }]", "within 198.18.2.0/24"),
            ("destination = [{ prefix = '203.0.113.1/24' }]", "bits set past its length"),
            ("destination = [{ prefix = '::/0' }, { prefix = '::/0' }]", "::/0 is listed twice"),
            ("destination = [{ prefix = '::/0', max_next_hops = 0 }]", "from 1 to 8"),
            ("upstream = [{ name = 'a', next_hops = [] }]", "has no next hops"),
            (
                "upstream = [{ name = 'a', next_hops = '::2' }, { name = 'b', next_hops = '::2' }]",
                "one upstream",
            ),
            ("upstream = [{ name = 'a', next_hops = '::2', capacity = '10MB/s' }]", "not a rate"),
        ] {
            assert!(causes(passive).contains(saying), "{passive}: {}", causes(passive));
        }
    }
}
