//! What a TCP receiver sees when a flow with pauses in it moves to a faster path.

use std::io::Write;
use std::net::Shutdown;
use std::time::Duration;

use anyhow::{Context, Result};

use super::sizes::connect;
use crate::link::Change;
use crate::scenario::Run;
use crate::scenario::uplinks::{FAST, SLOW};
use crate::traffic::{Stream, StreamOptions};
use crate::{Family, Lab, wait};

pub(super) const FLOWLETS: &str = "steering = { flowlet_limit = '1s', hold_down = '100ms' }";
pub(super) const NO_FLOWLETS: &str =
    "steering = { flowlet_gap = '0ms', flowlet_limit = '0ms', hold_down = '100ms' }";

const MS: Duration = Duration::from_millis(1);
/// A burst is this many writes, 2 ms apart. The pause after it is longer than the default `flowlet_gap`.
const BURST: usize = 75;
const PAUSE: Duration = Duration::from_millis(70);
const MOVES: usize = 3;
/// Without flowlets, a move still falls into a pause now and then.
const MOST_MOVES: usize = 12;

pub(super) fn with_flowlets(run: &mut Run, lab: &Lab) -> Result<()> {
    let moves = moves(lab, |moves| moves.len() == MOVES)?;
    let name = "with flowlets, elective moves put no TCP segment out of order";
    run.check(name, moves.iter().all(|&early| early == 0), format!("{moves:?} at each move"));
    Ok(())
}

pub(super) fn without_flowlets(run: &mut Run, lab: &Lab) -> Result<()> {
    let some = |moves: &[u64]| moves.iter().any(|&early| early > 0);
    let moves = moves(lab, |moves| some(moves) || moves.len() == MOST_MOVES)?;
    run.check("without flowlets, they do", some(&moves), format!("{moves:?} at each move"));
    Ok(())
}

/// How many segments arrived out of order at each move from the slow path to the fast one.
fn moves(lab: &Lab, enough: impl Fn(&[u64]) -> bool) -> Result<Vec<u64>> {
    // Each of its packets is a flowlet, so it shows where the class is.
    let marker = Stream::start(lab, "x", "y", StreamOptions { rate: 25, ..StreamOptions::default() })?;
    let mut moves = Vec::new();
    while !enough(&moves) {
        FAST.change(lab, Change::add_delay(25 * MS))?;
        SLOW.carries(&marker)?;
        let [near, far] = connect(lab, Family::V4)?;
        near.set_nodelay(true)?;
        moves.push(std::thread::scope(|scope| {
            scope.spawn(|| std::io::copy(&mut &far, &mut std::io::sink()));
            scope.spawn(|| {
                crate::process::raise_priority();
                for written in (1..).take_while(|_| (&near).write_all(&[7; 500]).is_ok()) {
                    std::thread::sleep(if written % BURST == 0 { PAUSE } else { 2 * MS });
                }
            });
            let early = one_move(lab, &marker);
            near.shutdown(Shutdown::Both)?;
            early
        })?);
    }
    Ok(moves)
}

fn one_move(lab: &Lab, marker: &Stream) -> Result<u64> {
    wait::sleep(500 * MS)?;
    let before = out_of_order(lab)?;
    FAST.change(lab, Change::restore())?;
    FAST.carries(marker)?;
    wait::sleep(500 * MS)?;
    Ok(out_of_order(lab)? - before)
}

fn out_of_order(lab: &Lab) -> Result<u64> {
    let table =
        lab.namespace("y-host")?.enter(|| Ok(std::fs::read_to_string("/proc/thread-self/net/netstat")?))?;
    let mut rows = table.lines().map(str::split_whitespace);
    let mut columns = rows.next().zip(rows.next()).into_iter().flat_map(|(names, values)| names.zip(values));
    Ok(columns
        .find(|(name, _)| *name == "TCPOFOQueue")
        .context("the kernel has no TCPOFOQueue")?
        .1
        .parse()?)
}
