//! `tango-lab sim`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use rand::SeedableRng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use serde_json::{Map, Value, json};
use tango_bgp_adapter::catalogue::Catalogue;
use tango_bgp_adapter::guard::Limits;
use tango_bgp_adapter::search::{Method, Outcome, Standing, Suppressions, Tactics};
use tango_bgp_adapter::{AsPath, Asn};

use super::latency::{self, Question};
use super::propagate::Routes;
use super::{Cut, Found, Graph, Pair};

/// How many whole-graph propagations are timed.
const TIMED: usize = 11;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["from", "pairs", "latency"]))]
pub struct Args {
    /// A CAIDA AS-relationships file: serial 1 or 2, plain or bz2. With --latency, also a lab topology
    file: PathBuf,
    /// The AS that sends the traffic
    #[arg(long, value_name = "ASN", requires = "to", value_parser = parse_asn)]
    from: Option<Asn>,
    /// The AS that announces
    #[arg(long, value_name = "ASN", requires = "from", value_parser = parse_asn)]
    to: Option<Asn>,
    /// Summarise this many random pairs of ASes
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pairs: Option<u32>,
    /// Compare plain BGP, prepending for latency and minimum latency, in place of discovery
    #[arg(long)]
    latency: bool,
    /// A line AS|AS|MILLISECONDS for each link. Without it, the latencies are synthetic
    #[arg(long, value_name = "FILE", requires = "latency")]
    latencies: Option<PathBuf>,
    /// The AS that announces, with --latency
    #[arg(long, value_name = "ASN", requires = "latency", value_parser = parse_asn)]
    origin: Option<Asn>,
    /// How many random routers announce in turn, if no origin is given
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    origins: u16,
    /// Picks whatever is random
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[arg(long, value_enum, default_value = "poison")]
    suppress: Suppress,
    /// Entries to add to the built-in catalogue of communities
    #[arg(long, value_name = "FILE")]
    catalogue: Option<PathBuf>,
    /// Assume that every AS has a do-not-announce community for each neighbour
    #[arg(long, conflicts_with = "catalogue")]
    ideal_catalogue: bool,
    /// The destination's neighbours drop poisoned announcements
    #[arg(long)]
    filter_poison: bool,
    #[arg(long, value_name = "N", default_value_t = Tactics::DEFAULT_MAX_TRIALS)]
    max_trials: u16,
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_poisoned)]
    max_poisoned: usize,
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_communities)]
    max_communities: usize,
    /// Also run the paper's unpruned recursion and brute force, which only small graphs allow
    #[arg(long, conflicts_with = "pairs")]
    references: bool,
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Suppress {
    Poison,
    Communities,
    Mixed,
}

fn parse_asn(text: &str) -> Result<Asn, String> {
    text.to_lowercase()
        .trim_start_matches("as")
        .parse()
        .map_err(|_| "write an AS number, such as 64500 or AS64500".into())
}

pub fn run(args: &Args) -> Result<()> {
    if args.latency {
        let (file, latencies) = (&args.file, args.latencies.as_deref());
        let question =
            Question { file, latencies, origin: args.origin, origins: args.origins.into(), seed: args.seed };
        let report = latency::compare(&question)?;
        let text = if args.json { format!("{:#}", json!(report)) } else { report.to_string() };
        return Ok(writeln!(std::io::stdout(), "{text}")?);
    }
    let catalogue = match &args.catalogue {
        Some(path) => {
            let read = || anyhow::Ok(Catalogue::with(&std::fs::read_to_string(path)?)?);
            read().with_context(|| format!("cannot read the catalogue {}", path.display()))?
        }
        None => Catalogue::with("")?,
    };
    let simulation = Simulation { args, graph: Graph::read(&args.file)?, catalogue };
    let report = match (args.from.zip(args.to), args.pairs) {
        (Some((from, to)), _) => simulation.one_pair(from, to)?,
        (None, Some(pairs)) => simulation.random_pairs(pairs)?,
        (None, None) => bail!("give --from and --to, or --pairs"),
    };
    let mut out = std::io::stdout().lock();
    match report {
        Value::Object(fields) if !args.json => print(&mut out, &fields),
        report => Ok(writeln!(out, "{report:#}")?),
    }
}

struct Simulation<'a> {
    args: &'a Args,
    graph: Graph,
    catalogue: Catalogue,
}

impl Simulation<'_> {
    fn search(&self, from: Asn, to: Asn) -> Result<(Pair, Found)> {
        let args = self.args;
        let mut pair = Pair::new(&self.graph, from, to)?;
        pair.poison_filtered = args.filter_poison;
        let found = pair.search(&Tactics {
            asn: to,
            method: match args.suppress {
                Suppress::Poison => Method::Poison,
                Suppress::Communities => Method::Communities,
                Suppress::Mixed => Method::Mixed,
            },
            catalogue: if args.ideal_catalogue { pair.ideal_catalogue()? } else { self.catalogue.clone() },
            limits: Limits {
                max_poisoned: args.max_poisoned,
                max_communities: args.max_communities,
                ..Limits::default()
            },
            max_trials: args.max_trials.into(),
        });
        Ok((pair, found))
    }

    fn one_pair(&self, from: Asn, to: Asn) -> Result<Value> {
        let (pair, found) = self.search(from, to)?;
        let paths = found.tree.attempts.iter().filter_map(|attempt| match &attempt.standing {
            Standing::Tried { outcome: Outcome::Route(path), new_path: true } => {
                Some(json!({ "as_path": path, "by": attempt.set.to_string() }))
            }
            _ => None,
        });
        let mut report = json!({
            "paths": paths.collect::<Vec<_>>(),
            "announcements": found.tree.tried(),
            "cut_short_by_limits": is_cut_short(&found),
            "compliant_paths": pair.compliant_paths(),
            "propagation_ms": self.propagation_ms(&[to]),
        });
        if self.args.references {
            let cut = match self.args.suppress {
                Suppress::Poison => Cut::As,
                Suppress::Communities if self.args.ideal_catalogue => Cut::Link,
                _ => bail!(
                    "--references needs --suppress poison, or --suppress communities with --ideal-catalogue"
                ),
            };
            let (unpruned, announcements) = pair.unpruned(cut)?;
            let listed = |paths: Vec<AsPath>| paths.iter().map(|path| json!({ "as_path": path })).collect();
            report["unpruned_paths"] = listed(unpruned.into_iter().collect());
            report["unpruned_announcements"] = announcements.into();
            report["brute_force_paths"] = listed(pair.brute_force(cut)?.into_iter().collect());
        }
        Ok(report)
    }

    fn random_pairs(&self, pairs: u32) -> Result<Value> {
        let mut rng = ChaCha8Rng::seed_from_u64(self.args.seed);
        let (mut paths, mut announcements, mut compliant, mut origins) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let mut cut_short = 0u32;
        for _ in 0..pairs {
            let [from, to] = self.graph.asns().sample_array(&mut rng).context("the graph has only one AS")?;
            let (pair, found) = self.search(from, to)?;
            cut_short += u32::from(is_cut_short(&found));
            paths.push(found.paths.len() as f64);
            announcements.push(found.tree.tried() as f64);
            compliant.push(pair.compliant_paths() as f64);
            origins.push(to);
        }
        let mean = |values: &[f64]| rounded(values.iter().sum::<f64>() / f64::from(pairs));
        let percent = |count: usize| rounded(100.0 * count as f64 / f64::from(pairs));
        let at_least =
            |values: &[f64], floor: f64| percent(values.iter().filter(|&&value| value >= floor).count());
        Ok(json!({
            "pairs": pairs,
            "percent_reachable": at_least(&paths, 1.0),
            "percent_with_an_alternative": at_least(&paths, 2.0),
            "percent_cut_short_by_limits": percent(cut_short as usize),
            "percent_with_two_extra_compliant_paths": at_least(&compliant, 3.0),
            "mean_paths": mean(&paths),
            "mean_announcements": mean(&announcements),
            "median_paths": median(paths),
            "median_announcements": median(announcements),
            "median_compliant_paths": median(compliant),
            "propagation_ms": self.propagation_ms(&origins),
        }))
    }

    /// The median time to give every AS of the whole graph its route.
    fn propagation_ms(&self, origins: &[Asn]) -> f64 {
        let time = |origin| {
            let start = Instant::now();
            std::hint::black_box(Routes::propagate(&self.graph, origin, &Suppressions::default()).reach());
            start.elapsed().as_secs_f64() * 1e3
        };
        rounded(median(
            origins.iter().cycle().take(TIMED).filter_map(|&asn| self.graph.index(asn)).map(time).collect(),
        ))
    }
}

fn is_cut_short(found: &Found) -> bool {
    found
        .tree
        .attempts
        .iter()
        .any(|attempt| matches!(attempt.standing, Standing::OverLimit | Standing::Refused(_)))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or_default()
}

fn rounded(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

/// One line for each figure, then each list of paths.
fn print(out: &mut impl Write, fields: &Map<String, Value>) -> Result<()> {
    for (name, value) in fields.iter().filter(|(_, value)| !value.is_array()) {
        writeln!(out, "{:<40}{value}", name.replace('_', " "))?;
    }
    for (name, paths) in fields.iter().filter_map(|(name, value)| Some((name, value.as_array()?))) {
        writeln!(out, "\n{} ({})", name.replace('_', " "), paths.len())?;
        for path in paths {
            let hops = serde_json::from_value::<AsPath>(path["as_path"].clone())?.to_string();
            writeln!(
                out,
                "  {}",
                format!("{hops:<46}  {}", path["by"].as_str().unwrap_or_default()).trim_end()
            )?;
        }
    }
    Ok(())
}
