//! The ranges of `[failover]` and `[steering]`.

use std::time::Duration;

use tango_consensus::lease::Terms;

use crate::config::{Problems, Settings};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

pub(super) fn check(Settings { failover, steering, .. }: &Settings, problems: &mut Problems) {
    problems.range("failover.hello_interval", failover.hello_interval, 2 * MS..=10 * SECOND);
    problems.range("failover.missed_hellos", failover.missed_hellos, 2..=100);
    if let Some(delay) = failover.failback_after {
        problems.range("failover.failback_after", delay, Duration::ZERO..=24 * HOUR);
    }
    problems.range("failover.lease_numbers", failover.lease_numbers, 64..=Terms::MOST_NUMBERS);
    problems.range("failover.lease_duration", failover.lease_duration, SECOND..=Terms::LONGEST);
    problems.range("failover.rekey_after", failover.rekey_after, SECOND..=Terms::LONGEST);

    problems.range("steering.probe_interval", steering.probe_interval, MS..=SECOND);
    problems.range("steering.idle_after", steering.idle_after, Duration::ZERO..=24 * HOUR);
    problems.range("steering.idle_probe_interval", steering.idle_probe_interval, MS..=10 * SECOND);
    problems.range("steering.probe_budget", steering.probe_budget, 100..=10_000_000);
    problems.range("steering.window", steering.window, MS..=10 * SECOND);
    problems.range("steering.better_windows", steering.better_windows, 1..=1000);
    problems.range("steering.delay_margin", steering.delay_margin, Duration::ZERO..=SECOND);
    problems.range("steering.jitter_margin", steering.jitter_margin, Duration::ZERO..=SECOND);
    problems.range("steering.missed_probes", steering.missed_probes, 1..=1000);
    problems.range("steering.hold_down", steering.hold_down, Duration::ZERO..=HOUR);
    problems.range("steering.flowlet_gap", steering.flowlet_gap, Duration::ZERO..=SECOND);
    problems.range("steering.flowlet_limit", steering.flowlet_limit, Duration::ZERO..=10 * SECOND);
    if steering.idle_probe_interval < steering.probe_interval {
        let cause = format!(
            "idle paths would be probed faster, every {:?}, than busy ones",
            steering.idle_probe_interval
        );
        problems.error(
            "steering.idle_probe_interval",
            cause,
            "set idle_probe_interval to at least probe_interval",
        );
    }
}
