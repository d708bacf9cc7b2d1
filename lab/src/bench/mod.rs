//! Benchmarks. They report figures and judge nothing; only figures from one run are comparable.

mod accuracy;
mod cable;
mod cores;
mod cost;
mod failover;
mod keepalived;
mod overlay;
mod passive;
mod scale;
mod steering;
mod switch_books;
mod tenants;
mod throughput;
mod waypoint;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Map, Value, json};

use crate::console::say;
use crate::traffic::quantile;
use crate::wait;

struct Benchmark {
    name: &'static str,
    about: &'static str,
    repeats: u32,
    run: fn(u32) -> Result<Vec<Row>>,
}

const BENCHMARKS: &[Benchmark] = &[
    Benchmark {
        name: "bring-up",
        about: "From nothing to hosts that reach each other, on the default topology",
        repeats: 3,
        run: steering::bring_up,
    },
    Benchmark {
        name: "reaction",
        about: "How long a host's packets suffer when the path in use goes bad, on the default topology",
        repeats: 11,
        run: steering::reaction,
    },
    Benchmark {
        name: "failover",
        about: "The outage that a host sees when the active gateway crashes, and the packets that other moves lose",
        repeats: 100,
        run: failover::run,
    },
    Benchmark {
        name: "accuracy",
        about: "What Tango measures, beside what the lab's links do",
        repeats: 5,
        run: accuracy::run,
    },
    Benchmark {
        name: "packet-cost",
        about: "The kernel programs alone, by BPF_PROG_TEST_RUN, with 8 paths a peer",
        repeats: 3,
        run: cost::packets,
    },
    Benchmark {
        name: "books",
        about: "How fast books refill, beside the most that one core's sending program could use",
        repeats: 3,
        run: cost::books,
    },
    Benchmark {
        name: "switch-books",
        about: "How fast the Tofino driver makes book frames on one core, beside 100 Gbit/s of the smallest packets",
        repeats: 5,
        run: switch_books::run,
    },
    Benchmark {
        name: "daemon",
        about: "The daemon's share of a core and its memory, on the default topology",
        repeats: 3,
        run: cost::daemon,
    },
    Benchmark {
        name: "scale",
        about: "A daemon with one peer, and with 100 live peers of 8 paths each and 1,000 class rules",
        repeats: 3,
        run: scale::cost,
    },
    Benchmark {
        name: "scale-tcp",
        about: "One iperf3 flow with offloads off, through a daemon with one peer and one with 100 in turn",
        repeats: 15,
        run: scale::throughput,
    },
    Benchmark {
        name: "footprint",
        about: "The memory and disk of a daemon with 100 busy peers, for a minute a repeat",
        repeats: 10,
        run: scale::footprint,
    },
    Benchmark {
        name: "throughput",
        about: "One iperf3 flow between hosts with an MTU of 1400, with a core for each edge. Only WireGuard encrypts",
        repeats: 9,
        run: throughput::run,
    },
    Benchmark {
        name: "passive-reaction",
        about: "How soon passive steering moves 81 TCP flows off an upstream that begins to lose 0.8%",
        repeats: 11,
        run: passive::reaction,
    },
    Benchmark {
        name: "passive-tcp",
        about: "One iperf3 flow through a plain router, and through a gateway with passive steering off and on",
        repeats: 15,
        run: passive::throughput,
    },
    Benchmark {
        name: "passive-solver",
        about: "The time to plan for three next hops and 200 slots a prefix, with all four objectives",
        repeats: 100,
        run: passive::solver,
    },
    Benchmark {
        name: "passive-monitors",
        about: "The accuracy of the delay and loss monitors against their memory, by BPF_PROG_TEST_RUN",
        repeats: 1,
        run: passive::monitors,
    },
    Benchmark {
        name: "tenants",
        about: "Two upstreams' tables reach a tenant while traffic flows. Bytes are resident memory for each route",
        repeats: 1,
        run: tenants::run,
    },
    Benchmark {
        name: "waypoint",
        about: "For how long a host's packets are lost when they must take a circuit, and when its waypoint fails over",
        repeats: 11,
        run: waypoint::outages,
    },
    Benchmark {
        name: "repair",
        about: "For how long they are lost when the ingress at the end of a circuit fails",
        repeats: 11,
        run: waypoint::repair,
    },
    Benchmark {
        name: "duplication",
        about: "What arrives when every path loses 10%, for a second a repeat",
        repeats: 20,
        run: waypoint::duplication,
    },
    Benchmark {
        name: "waypoint-tcp",
        about: "One iperf3 flow between two gateways, through a node that forwards it and one that is its waypoint in turn",
        repeats: 17,
        run: waypoint::throughput,
    },
];

/// Measure, each figure beside its peer
#[derive(clap::Parser)]
pub struct Arguments {
    /// Without a name, every benchmark runs
    names: Vec<String>,
    /// Name the benchmarks
    #[arg(long)]
    list: bool,
    /// How many measurements each median is taken from
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: Option<u32>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// One line of a benchmark's table. Each figure's name ends in its unit.
struct Row {
    name: String,
    /// Why there are no figures.
    missing: Option<String>,
    figures: Vec<(&'static str, f64)>,
}

impl Row {
    fn new(name: impl ToString, figures: Vec<(&'static str, f64)>) -> Self {
        Self { name: name.to_string(), missing: None, figures }
    }

    /// The median of some measurements, with the extremes.
    fn spread(name: impl ToString, columns: [&'static str; 3], values: &[f64]) -> Self {
        let figures = [0.5, 0.0, 1.0].map(|rank| quantile(values.iter().copied(), rank).unwrap_or(f64::NAN));
        Self::new(name, columns.into_iter().zip(figures).collect())
    }

    fn json(&self) -> Value {
        match &self.missing {
            Some(reason) => json!({ "missing": reason }),
            None => self.figures.iter().map(|(name, value)| (name.to_string(), json!(value))).collect(),
        }
    }
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5).unwrap_or(f64::NAN)
}

pub fn run(arguments: &Arguments) -> Result<()> {
    if arguments.list {
        BENCHMARKS.iter().for_each(|Benchmark { name, about, .. }| say(format!("{name:<16} {about}")));
        return Ok(());
    }
    let find = |name: &String| {
        let found = BENCHMARKS.iter().find(|benchmark| benchmark.name == name);
        found.ok_or_else(|| anyhow!("there is no benchmark {name:?}; `tango-lab bench --list` names them"))
    };
    let named = arguments.names.iter().map(find).collect::<Result<Vec<_>>>()?;
    let chosen = if named.is_empty() { BENCHMARKS.iter().collect() } else { named };
    wait::catch_interrupts()?;
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build; `make bench` measures the release build.");
    }
    let (mut report, mut failed) = (Map::new(), Vec::new());
    for benchmark in chosen {
        let repeats = arguments.repeats.unwrap_or(benchmark.repeats);
        if !arguments.json {
            say(format!("\n{}: {}. Repeats: {repeats}.", benchmark.name, benchmark.about));
        }
        let entry = match (benchmark.run)(repeats).context(benchmark.name) {
            Ok(rows) => {
                if !arguments.json {
                    say(table(&rows));
                }
                rows.iter().map(|row| (row.name.clone(), row.json())).collect()
            }
            Err(error) => {
                wait::check_interrupt()?;
                eprintln!("error: {error:#}");
                failed.push(benchmark.name);
                json!({ "error": format!("{error:#}") })
            }
        };
        report.insert(benchmark.name.to_owned(), entry);
    }
    if arguments.json {
        say(Value::Object(report));
    }
    ensure!(failed.is_empty(), "these benchmarks did not finish: {}", failed.join(", "));
    Ok(())
}

fn table(rows: &[Row]) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::ASCII_MARKDOWN);
    let columns = rows.iter().map(|row| &row.figures).max_by_key(|figures| figures.len());
    table.set_header(std::iter::once("").chain(columns.into_iter().flatten().map(|(name, _)| *name)));
    let mut notes = String::new();
    for row in rows {
        let cells =
            row.figures.iter().map(|(_, value)| format!("{value:.*}", if *value < 100.0 { 2 } else { 0 }));
        match &row.missing {
            Some(reason) => notes += &format!("\n{} was not measured: {reason}", row.name),
            None => drop(table.add_row(std::iter::once(row.name.clone()).chain(cells))),
        }
    }
    table.to_string() + &notes
}
