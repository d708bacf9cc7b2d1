//! Every rule of the announcement guard, checked in the provider's routing table.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use super::inspect::{Progress, Route, received};
use super::{LIMIT, SECOND, SLOW_PROBES, default_with_lone_gateways};
use crate::scenario::Run;
use crate::{Family, Lab, Launch, Topology, wait};

const OWN: &str = "64620";
const PROVIDER: &str = "as64606";
/// The second entry would have AS64602 black-hole the prefix.
const CATALOGUE: &str = "provider = [
    { asn = 64606, source = 'the lab', not_to = ['64606:1:{asn}'] },
    { asn = 64602, source = 'a mistake', not_to_table = { 64601 = ['65535:666'] } },
]";
const BUDGET: usize = 14;

/// Samples what y announces ten times a second. A trial stands for at least a second.
struct Watcher<'a> {
    lab: &'a Lab,
    table: BTreeMap<String, Route>,
    changes: BTreeMap<String, usize>,
}

impl Watcher<'_> {
    /// Returns the routes that appeared before `enough` held.
    fn until(
        &mut self,
        what: &str,
        mut enough: impl FnMut(&Progress) -> bool,
    ) -> Result<Vec<(String, Route)>> {
        let mut appeared = Vec::new();
        wait::until(what, LIMIT, || {
            let progress = Progress::of(self.lab, "y1");
            let table = received(self.lab, PROVIDER, "y1")?;
            let gone = self.table.keys().filter(|prefix| !table.contains_key(*prefix));
            let new: Vec<_> =
                table.clone().into_iter().filter(|(p, route)| self.table.get(p) != Some(route)).collect();
            for prefix in gone.chain(new.iter().map(|(prefix, _)| prefix)) {
                *self.changes.entry(prefix.clone()).or_default() += 1;
            }
            appeared.extend(new);
            self.table = table;
            let progress = progress?;
            ensure!(enough(&progress), "y1 says {progress:?}");
            Ok(())
        })?;
        Ok(appeared)
    }

    fn for_seconds(&mut self, seconds: u32) -> Result<Vec<(String, Route)>> {
        let start = Instant::now();
        self.until("time to pass", |_| start.elapsed() > SECOND * seconds)
    }

    /// Applies settings to y while it runs.
    fn apply(&self, lines: &str) -> Result<()> {
        set_discovery(self.lab, &format!("daily_changes = {BUDGET}\nrerun_interval = '1s'\n{lines}"))?;
        self.lab.tango("y1", &["apply", &self.lab.config_path("y1").display().to_string()]).map(drop)
    }

    fn search(&mut self, lines: &str) -> Result<Vec<(String, Route)>> {
        self.apply(lines)?;
        self.lab.tango("y1", &["discover", "rerun"])?;
        Ok([self.for_seconds(1)?, self.until("the search to end", |progress| progress.done)?].concat())
    }
}

/// Puts lines of `[discovery]` into y's file, in place of any put there before.
fn set_discovery(lab: &Lab, lines: &str) -> Result<()> {
    lab.set_launch("y1", &Launch { config: format!("[discovery]\n{lines}").parse()?, ..Launch::default() })
}

fn poisoned(route: &Route) -> Vec<&str> {
    route.get("as_path").split(' ').filter(|asn| *asn != OWN).collect()
}

/// Without the marker.
fn communities(route: &Route) -> usize {
    let large = route.get("large_community");
    route.get("community").matches('(').count() + large.matches('(').count()
        - large.matches(&format!("({OWN},")).count()
}

pub(crate) fn run(run: &mut Run) -> Result<()> {
    let lab = Lab::network(Topology { pool: 4, ..default_with_lone_gateways()? }.with_config(SLOW_PROBES)?)?;
    let y = lab.topology().edge("y")?;
    let [ordinary, taken, pool @ ..] =
        [0, 1, 2, 3, 4].map(|index| y.block(index).prefix(Family::V4).to_string());
    lab.gobgp("y1", &["global", "rib", "add", &taken, "med", "7"])?;
    set_discovery(&lab, "enabled = false")?;
    lab.start_tango()?;
    let mut watcher = Watcher { lab: &lab, table: BTreeMap::new(), changes: BTreeMap::new() };

    lab.tango("x1", &["discover", "rerun"])?;
    let mut all = watcher.for_seconds(4)?;
    let dry_run = lab.tango("y1", &["discover", "--dry-run"])?;
    all.extend(watcher.for_seconds(2)?);
    let quiet = all.iter().map(|(prefix, _)| prefix).eq([&ordinary, &taken]);
    run.check(
        "while discovery is off, a peer's request announces nothing",
        quiet,
        format!("{} routes", all.len()),
    );
    run.check(
        "a dry run shows the first trials",
        dry_run.contains("64620 64602 64620"),
        dry_run.lines().count(),
    );

    let seen = watcher.search("suppress = 'poison'\nmax_poisoned = 1\nnever_poison = [64601]")?;
    let most = seen.iter().map(|(_, route)| poisoned(route).len()).max();
    run.check("max_poisoned holds", most == Some(1), format!("at most {most:?} in {} routes", seen.len()));
    let spared = seen.iter().all(|(_, route)| !poisoned(route).contains(&"64601"));
    run.check("never_poison holds", spared, format!("{} routes", seen.len()));
    all.extend(seen);

    let catalogue = lab.dir("y1").join("mistaken.toml");
    std::fs::write(&catalogue, CATALOGUE)?;
    let path = toml::Value::from(catalogue.display().to_string());
    let by_communities = format!("suppress = 'communities'\ncatalogue_file = {path}");
    let seen = watcher.search(&format!("{by_communities}\nmax_communities = 1\nmax_poisoned = 0"))?;
    let most = seen.iter().map(|(_, route)| communities(route)).max();
    run.check("max_communities holds", most == Some(1), format!("at most {most:?} in {} routes", seen.len()));
    let harmless = seen.iter().all(|(_, route)| !route.get("community").contains("666"));
    let named = lab.tango("y1", &["discover"])?.contains("65535:666 is a well-known");
    run.check(
        "a black-hole community in the catalogue is refused",
        harmless && named,
        format!("{} routes", seen.len()),
    );
    let withdrawn = watcher.table.values().all(|route| poisoned(route).is_empty());
    run.check(
        "a tightened rule withdraws what breaks it",
        withdrawn,
        format!("{} routes stand", watcher.table.len()),
    );
    all.extend(seen);

    watcher.apply("suppress = 'poison'")?;
    let out_of_budget =
        |progress: &Progress| progress.searches.iter().any(|search| search.state == "out_of_budget");
    all.extend(watcher.until("the budget to run out", |progress| {
        let asked = !progress.done || lab.tango("x1", &["discover", "rerun"]).is_ok();
        asked && out_of_budget(progress)
    })?);
    all.extend(watcher.for_seconds(8)?);
    let most = pool.iter().filter_map(|prefix| watcher.changes.get(prefix)).max().copied().unwrap_or(0);
    let logged = lab.tango("y1", &["discover", "log"])?.contains("refused");
    let detail = format!("at most {most} changes of {BUDGET}");
    run.check(
        "a peer that keeps asking stops at the budget",
        (BUDGET - 2..=BUDGET).contains(&most) && logged,
        detail,
    );

    let before = watcher.changes.clone();
    lab.stop_daemon("y1", Signal::SIGKILL)?;
    lab.start("y1")?;
    lab.wait_answering("y1")?;
    lab.tango("y1", &["discover", "rerun"])?;
    watcher.for_seconds(8)?;
    run.check(
        "a cold start changes no route and refunds no budget",
        watcher.changes == before,
        format!("{:?}", watcher.changes),
    );

    let own = all.iter().all(|(prefix, route)| {
        let as_path = route.get("as_path");
        (pool.contains(prefix) || as_path == OWN && [&ordinary, &taken].contains(&prefix))
            && as_path.ends_with(OWN)
    });
    run.check("only the edge's prefixes and origin appear", own, format!("{} routes", all.len()));

    watcher.apply("[bgp]\nasn = 64699")?;
    watcher.until("the complaint", |progress| {
        progress.problems.iter().any(|problem| problem.contains("AS64620"))
    })?;
    let origins = watcher.for_seconds(2)?.len();
    let closed = origins == 0 && watcher.table.keys().eq([&taken]);
    run.check(
        "under the wrong origin everything is withdrawn",
        closed,
        format!("{:?}", watcher.table.keys()),
    );
    let untouched = watcher.changes.get(&taken) == Some(&1)
        && watcher.table.get(&taken).is_some_and(|r| r.get("med") == "7");
    run.check("the operator's route for a pool prefix is never touched", untouched, &taken);
    Ok(())
}
