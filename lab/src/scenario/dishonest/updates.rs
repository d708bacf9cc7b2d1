//! Tampering with route updates on every path but one. That one is the slowest, so its copy comes last.

use std::time::Duration;

use anyhow::Result;

use super::Stage;
use crate::link::{Change, Misbehaviour};
use crate::scenario::Run;
use crate::scenario::uplinks::{CORE, FAST, SLOW, status};
use crate::wait;

/// Until after the late copy of the last update but one.
const REPLAYS_END: Duration = Duration::from_secs(2);

pub(super) fn run(run: &mut Run, stage: &Stage) -> Result<()> {
    let lab = &stage.lab;
    let gained = lab.tally_data(SLOW.provider, CORE)?;
    for mode in [
        Misbehaviour::DropUpdates,
        Misbehaviour::FlipUpdates,
        Misbehaviour::ForgeUpdates,
        Misbehaviour::Replay,
    ] {
        stage.settle()?;
        let before = status(lab, "x1")?;
        lab.link_one_way(CORE, FAST.provider, Change::misbehave(mode))?;
        FAST.change(lab, Change::add_delay(Duration::from_millis(40)))?;
        let left = SLOW.carries(&stage.traffic);
        FAST.change(lab, Change::restore())?;
        let returned = left.and_then(|_| FAST.carries(&stage.traffic));
        run.expect(stage.name(mode, "traffic leaves a slowed path and returns"), returned);
        if matches!(mode, Misbehaviour::FlipUpdates | Misbehaviour::ForgeUpdates) {
            run.expect(
                stage.name(mode, "counted as drop_bad_update"),
                stage.rises("x1", &before, "drop_bad_update"),
            );
        }
        if matches!(mode, Misbehaviour::ForgeUpdates | Misbehaviour::Replay) {
            let settled = gained.packets()?;
            wait::sleep(if mode == Misbehaviour::Replay { REPLAYS_END } else { REPLAYS_END / 4 })?;
            let moved = gained.packets()? - settled;
            run.check(stage.name(mode, "false updates move nothing"), moved == 0, format!("{moved} packets"));
        }
        lab.link_one_way(CORE, FAST.provider, Change::restore())?;
    }
    Ok(())
}
