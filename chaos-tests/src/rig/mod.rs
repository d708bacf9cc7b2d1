//! A lab of two edges under traffic, with everything that happens in it recorded.

mod account;
mod disk;
mod faults;
mod footprint;
mod observe;
mod operate;
mod replay;
mod setup;
mod traffic;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
pub(crate) use footprint::Footprint;
pub(crate) use observe::{PATIENCE, partner};
pub(crate) use replay::Recording;
pub(crate) use setup::{Lease, Setup};
use tango_lab::scenario::Run;
use tango_lab::topology::Edge;
use tango_lab::{Family, Lab};
use tango_wire::Signing;
pub(crate) use traffic::Load;
use traffic::Traffic;

use crate::checker::{self, Verdict};
use crate::history::{EdgeId, History, Journal, Note, Site, Tap};

pub(crate) const X: EdgeId = 0;
pub(crate) const Y: EdgeId = 1;
pub(crate) const EDGES: [&str; 2] = ["x", "y"];
/// In both topologies and both directions. Neither a default nor a fallback picks the fast one.
pub(crate) const SLOW_PATH: u8 = 0;
pub(crate) const FAST_PATH: u8 = 1;

pub(crate) struct Rig<'a> {
    pub run: &'a mut Run,
    /// Before `lab`, so that it stops first.
    pub traffic: Traffic,
    pub lab: Lab,
    /// Machines that are not members of their edge's cluster.
    pub outsiders: BTreeSet<String>,
    journal: Journal,
    dir: PathBuf,
}

/// Plays a scenario in each signing mode, and checks the invariants on both histories.
pub(crate) fn in_both_modes(
    run: &mut Run,
    setup: &Setup,
    play: impl Fn(&mut Rig) -> Result<()>,
) -> Result<()> {
    [Signing::Packet, Signing::Book]
        .into_iter()
        .try_for_each(|mode| in_mode(run, setup, mode, &play).map(drop))
}

pub(crate) fn in_mode(
    run: &mut Run,
    setup: &Setup,
    signing: Signing,
    play: impl FnOnce(&mut Rig) -> Result<()>,
) -> Result<Verdict> {
    record(run, setup, signing, play, |run, verdict| {
        for finding in &verdict.findings {
            run.check(format!("{signing}: {}", finding.invariant), finding.violations == 0, finding);
        }
        verdict.violated().is_empty()
    })
}

/// Plays a scenario and judges its history, which is kept unless all went well and `accept` agrees.
pub(crate) fn record(
    run: &mut Run,
    setup: &Setup,
    signing: Signing,
    play: impl FnOnce(&mut Rig) -> Result<()>,
    accept: impl FnOnce(&mut Run, &Verdict) -> bool,
) -> Result<Verdict> {
    let lab = setup.build(signing)?;
    let wanted = std::env::var_os("TANGO_HISTORY").filter(|dir| !dir.is_empty());
    let parent = wanted.clone().map_or("/var/tmp".into(), PathBuf::from);
    let dir = parent.join(format!("tango-history-{}", lab.instance()));
    let (pair, others) = lab.topology().edges.split_at(EDGES.len());
    let subnets =
        others.iter().flat_map(|edge| (0..=lab.topology().pool).map(|at| edge.block(at)).chain([edge.lan()]));
    let bystanders: Vec<_> =
        subnets.flat_map(|subnet| Family::BOTH.map(|family| subnet.prefix(family))).collect();
    let sites = [X, Y].map(|edge| {
        let edge = &lab.topology().edges[edge];
        let outer = (0..edge.segments()).map(|segment| edge.wan(segment)).chain([edge.block(0)]);
        Site {
            name: edge.name.clone(),
            prefixes: Family::BOTH.map(|family| edge.lan().prefix(family)).into(),
            outer: outer.map(|subnet| subnet.prefix(lab.topology().underlay)).collect(),
            bystanders: bystanders.clone(),
        }
    });
    let journal = Journal::create(&dir, &sites)?;
    let taps = pair
        .iter()
        .map(|edge| Tap::start(&lab.namespace(&edge.switch())?, &History::capture_path(&dir, &edge.name)));
    let taps = taps.collect::<Result<Vec<_>>>()?;
    let (traffic, outsiders) =
        (Traffic::default(), setup.outsiders.iter().map(|&name| name.into()).collect());
    let mut rig = Rig { run, traffic, lab, outsiders, journal, dir: dir.clone() };

    let played = rig.step("start", |rig| rig.begin(setup)).and_then(|()| play(&mut rig));
    let account = account::of(&rig.lab);
    rig.end(taps)?;
    let kept = format!("the history is in {}", dir.display());
    let verdict =
        tango_lab::wait::check_interrupt().and_then(|()| checker::judge(&dir)).context(kept.clone())?;
    let passed = accept(run, &verdict) && played.is_ok();
    if !passed {
        run.say(account);
    }
    if passed && wanted.is_none() {
        fs::remove_dir_all(&dir)?;
    } else {
        run.say(format!("       {kept}"));
    }
    played.context(kept).map(|()| verdict)
}

impl Rig<'_> {
    /// Does something, which returns its evidence, and then waits until both edges are whole and carry traffic.
    pub(crate) fn step(&mut self, name: &str, act: impl FnOnce(&mut Self) -> Result<String>) -> Result<()> {
        let (start, name) = (Instant::now(), format!("{}: {name}", self.lab.topology().signing));
        self.note(Note::Step(name.clone()))?;
        let evidence =
            act(self).and_then(|evidence| self.settle().map(|()| evidence)).context(name.clone())?;
        self.run.check(name, true, format!("{evidence} ({:.1?})", start.elapsed()));
        Ok(())
    }

    pub(crate) fn note(&self, note: Note) -> Result<()> {
        self.journal.note(note)
    }

    fn begin(&mut self, setup: &Setup) -> Result<String> {
        for edge in [X, Y] {
            self.note(setup.lease.note(edge, 0))?;
        }
        self.note(Note::Dark)?;
        (setup.prepare)(self)?;
        self.start_all(&[self.members(X), self.members(Y)].concat())?;
        let mut others = self.lab.topology().peers().skip(EDGES.len()).flat_map(Edge::members);
        others.try_for_each(|member| self.lab.start(&member))?;
        if self.lab.topology().edges[X].bgp { self.lab.wait_ready() } else { self.lab.wait_reachable() }?;
        self.traffic = Traffic::start(&self.lab, setup.load)?;
        Ok("UDP and TCP flow both ways, over IPv4 and IPv6".into())
    }

    fn end(self, taps: Vec<Tap>) -> Result<()> {
        self.traffic.summaries().try_for_each(|note| self.note(note))?;
        self.note(Note::End)?;
        taps.into_iter().try_for_each(|tap| self.note(Note::Missed(tap.finish()?)))?;
        for member in self.lab.topology().members() {
            keep(&self.lab.log_path(&member), &self.dir.join(format!("{member}.log")))?;
            for log in ["model.log", "switchd.log", "bf_drivers.log"] {
                keep(&self.lab.dir(&member).join(log), &self.dir.join(format!("{member}-{log}")))?;
            }
        }
        Ok(())
    }
}

fn keep(log: &Path, copy: &Path) -> Result<()> {
    if log.exists() {
        fs::copy(log, copy).with_context(|| format!("keeping {}", log.display()))?;
    }
    Ok(())
}
