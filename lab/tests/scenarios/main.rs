//! The lab's scenarios and command line, on the real binaries. Needs root and `cargo build --workspace`.

mod browser;
mod command_line;
mod page;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tango_lab::scenario::{Options, SCENARIOS};

/// Long enough for four hold-downs.
const SHORT_LURE: Duration = Duration::from_secs(30);

/// Labs take turns: real daemons miss real deadlines when a dozen labs share the cores.
fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {
        $(#[test]
        fn $name() {
            let name = stringify!($name).replace('_', "-");
            let scenario = SCENARIOS.iter().find(|scenario| scenario.name == name).unwrap();
            let _turn = take_turn();
            let duration = (name == "lure").then_some(SHORT_LURE);
            let report = scenario.execute(Options { seed: 1, duration, ..Options::default() });
            assert!(report.passed, "{}", report.failures());
        })*

        #[test]
        fn every_scenario_has_a_test() {
            for scenario in SCENARIOS {
                let name = scenario.name.replace('-', "_");
                assert!([$(stringify!($name)),*].contains(&name.as_str()), "add {name} to the list");
            }
        }
    };
}

scenarios!(
    links,
    transit,
    story,
    topologies,
    families,
    static_paths,
    ecmp,
    classes,
    directions,
    degrade,
    creep,
    trace,
    steady,
    dishonest,
    lure,
    ordinary_networks,
    passive_steering,
    discovery,
    discovery_failover,
    discovery_rerun,
    bgp_still,
    med,
    gobgpd_restart,
    guard,
    federation,
    tenants,
    latency_export,
    waypoint,
    circuits,
    ansible,
);
