//! Scenarios: named runs that build their own lab and make named checks.

pub mod ansible;
pub mod command;
mod discovery;
mod dishonest;
mod network;
mod ordinary;
pub(crate) mod passive;
mod steering;
pub(crate) mod tenants;
mod uplinks;
mod variants;
pub(crate) mod waypoint;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use anyhow::Result;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

/// The scenarios of this crate.
pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "links",
        about: "The lab's links delay, lose and cut without disturbing BGP",
        run: network::links,
    },
    Scenario {
        name: "transit",
        about: "The lab's routers obey poison and communities",
        run: network::transit,
    },
    Scenario {
        name: "story",
        about: "The demo's steps on the default topology, in both signing modes",
        run: variants::story,
    },
    Scenario {
        name: "topologies",
        about: "The demo's steps on the other built-in topologies",
        run: variants::topologies,
    },
    Scenario {
        name: "families",
        about: "IPv4 and IPv6, inside and outside, in both signing modes",
        run: variants::families,
    },
    Scenario {
        name: "static-paths",
        about: "An edge with two uplinks and no BGP steers between them",
        run: variants::static_paths,
    },
    Scenario {
        name: "ecmp",
        about: "Source ports find the parallel links of one AS path",
        run: variants::ecmp,
    },
    Scenario {
        name: "classes",
        about: "Classes with different objectives ride different paths at once",
        run: steering::classes,
    },
    Scenario {
        name: "directions",
        about: "Each direction picks its own best path",
        run: steering::directions,
    },
    Scenario {
        name: "degrade",
        about: "Traffic leaves a slowed, cut or lossy path, and comes back",
        run: steering::degrade,
    },
    Scenario {
        name: "creep",
        about: "A delay that creeps up, with no gap in the traffic, moves it",
        run: steering::creep,
    },
    Scenario {
        name: "trace",
        about: "A replayed delay event moves traffic, and its ripples do not",
        run: steering::trace,
    },
    Scenario {
        name: "steady",
        about: "A steady network causes no reroute (--duration, 20 s by default)",
        run: steering::steady,
    },
    Scenario {
        name: "dishonest",
        about: "Links that tamper in each way, against both signing modes",
        run: dishonest::run,
    },
    Scenario {
        name: "lure",
        about: "A link that favours probes wins under 5% of the traffic (--duration, 10 minutes by default)",
        run: dishonest::lure::run,
    },
    Scenario {
        name: "ordinary-networks",
        about: "Small MTUs, filtered ICMP, zero checksums, rp_filter, no path at all, and TCP at a move",
        run: ordinary::run,
    },
    Scenario {
        name: "passive-steering",
        about: "Traffic to a network without Tango takes the better upstream (--duration of its steady part, 5 s by default)",
        run: passive::run,
    },
    Scenario {
        name: "discovery",
        about: "Discovery on random topologies finds what the simulator does, by poison and by communities",
        run: discovery::random::run,
    },
    Scenario {
        name: "discovery-failover",
        about: "Killing the active in mid-search changes neither the result nor the budget",
        run: discovery::failover::resume,
    },
    Scenario {
        name: "discovery-rerun",
        about: "A changed route starts a new search, which leaves traffic alone",
        run: discovery::repair::rerun,
    },
    Scenario {
        name: "bgp-still",
        about: "Reroutes and failovers change no route beyond the first provider",
        run: discovery::failover::still,
    },
    Scenario {
        name: "med",
        about: "Without a floating next hop, the MED follows the active",
        run: discovery::repair::med,
    },
    Scenario {
        name: "gobgpd-restart",
        about: "Announcements return after gobgpd restarts, over IPv6",
        run: discovery::repair::gobgpd_restart,
    },
    Scenario {
        name: "guard",
        about: "Every rule of the announcement guard, checked in the provider's table",
        run: discovery::guard::run,
    },
    Scenario {
        name: "federation",
        about: "Five edges share four prefixes each, and one leaves without disturbing the rest",
        run: discovery::federation::run,
    },
    Scenario {
        name: "tenants",
        about: "Stock routers choose exits and announce within their capabilities (--count routes, 2,000 by default)",
        run: tenants::run,
    },
    Scenario {
        name: "latency-export",
        about: "A stock router follows the latency in two edges' AS paths, and not their jitter",
        run: tenants::latency::run,
    },
    Scenario {
        name: "waypoint",
        about: "A circuit carries traffic past cut, slow, avoided and hijacked paths, and outlives a crash",
        run: waypoint::detour::run,
    },
    Scenario {
        name: "circuits",
        about: "Circuits are reserved, chained, limited and repaired, and classes are spread and duplicated",
        run: waypoint::federation::run,
    },
    Scenario {
        name: "ansible",
        about: "The package and the playbooks, over SSH against systemd containers",
        run: ansible::run,
    },
];

pub struct Scenario {
    pub name: &'static str,
    pub about: &'static str,
    /// An error ends the scenario and fails it. A check that does not hold only fails it.
    pub run: fn(&mut Run) -> Result<()>,
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct Options {
    /// Decides every random choice
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// How long to go on, for the scenarios that can go on for any time
    #[arg(long, value_parser = humantime::parse_duration)]
    pub duration: Option<Duration>,
    /// How many times to repeat, for the scenarios that repeat something
    #[arg(long)]
    pub count: Option<u32>,
    /// Print only a report, as one JSON object
    #[arg(long)]
    pub json: bool,
}

/// What a scenario is given, and where it records its findings.
pub struct Run {
    pub options: Options,
    pub random: ChaCha8Rng,
    checks: Vec<Check>,
    figures: BTreeMap<String, f64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Check {
    pub name: String,
    pub passed: bool,
    pub detail: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub scenario: &'static str,
    pub seed: u64,
    /// It ran to its end, made at least one check, and every check held.
    pub passed: bool,
    pub error: Option<String>,
    pub seconds: f64,
    pub checks: Vec<Check>,
    pub figures: BTreeMap<String, f64>,
}

impl Scenario {
    pub fn execute(&self, options: Options) -> Report {
        let (start, seed) = (Instant::now(), options.seed);
        let random = ChaCha8Rng::seed_from_u64(seed);
        let mut run = Run { options, random, checks: Vec::new(), figures: BTreeMap::new() };
        let error = (self.run)(&mut run).err().map(|error| format!("{error:#}"));
        let Run { checks, figures, .. } = run;
        let passed = error.is_none() && !checks.is_empty() && checks.iter().all(|check| check.passed);
        Report {
            scenario: self.name,
            seed,
            passed,
            error,
            seconds: start.elapsed().as_secs_f64(),
            checks,
            figures,
        }
    }
}

impl Report {
    /// The checks that did not hold, and the error that ended the run, one to a line.
    pub fn failures(&self) -> String {
        let failed = self.checks.iter().filter(|check| !check.passed);
        let failed = failed.map(|check| format!("{}: {}", check.name, check.detail));
        failed.chain(self.error.clone()).collect::<Vec<_>>().join("\n")
    }
}

impl Run {
    /// Records whether something holds. `detail` is the evidence, either way.
    pub fn check(&mut self, name: impl Display, passed: bool, detail: impl Display) {
        self.say(format!("{} {name}: {detail}", if passed { "ok    " } else { "FAILED" }));
        self.checks.push(Check { name: name.to_string(), passed, detail: detail.to_string() });
    }

    /// Records a check that holds if `outcome` is `Ok`.
    pub fn expect(&mut self, name: impl Display, outcome: Result<impl Display>) {
        match outcome {
            Ok(detail) => self.check(name, true, detail),
            Err(error) => self.check(name, false, format!("{error:#}")),
        }
    }

    /// Records a measurement, whose name ends in its unit. It decides nothing.
    pub fn figure(&mut self, name: impl Display, value: f64) {
        self.say(format!("       {name} = {value:.2}"));
        self.figures.insert(name.to_string(), value);
    }

    /// Tells whoever is watching.
    pub fn say(&self, text: impl Display) {
        if !self.options.json {
            crate::console::say(text);
        }
    }
}

pub fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_finished_run_whose_checks_all_hold_passes() {
        let passes = |run| Scenario { name: "", about: "", run }.execute(Options::default()).passed;
        assert!(!passes(|_| Ok(())));
        assert!(passes(|run| {
            run.check("a", true, "");
            Ok(())
        }));
        assert!(!passes(|run| {
            run.check("a", true, "");
            run.check("b", false, "");
            Ok(())
        }));
        assert!(!passes(|run| {
            run.check("a", true, "");
            anyhow::bail!("cut short")
        }));
    }
}
