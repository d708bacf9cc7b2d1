//! Tampering with data and probes: which counter tells, and what harm is done.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use tango_wire::Signing;

use super::Stage;
use crate::link::{Change, Misbehaviour};
use crate::scenario::Run;
use crate::scenario::uplinks::{CORE, FAST, SLOW, status};
use crate::wait;

const WATCH: Duration = Duration::from_millis(800);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Harm {
    /// The misbehaving link carries traffic that was on the honest one.
    GainsTraffic,
    /// The honest path is charged with loss.
    FramesOthers,
    Corrupts,
    Duplicates,
    /// The link loses most data, and is charged with little of it.
    HidesLoss,
}

/// The counters that a misbehaviour raises, and what it achieves all the same.
enum Outcome {
    Counted(&'static [&'static str]),
    Does(Harm, &'static [&'static str]),
}

use Outcome::{Counted, Does};

const BAD_TAG: Outcome = Counted(&["drop_bad_tag"]);
const BAD_TIME: Outcome = Counted(&["drop_bad_time_signature"]);
const REPLAYED: Outcome = Counted(&["drop_replayed"]);
const REPLAYED_OR_LATE: Outcome = Counted(&["drop_replayed", "drop_late"]);

/// With `packet` signing, and with `book`. Those that leave a path's record spoilt come last.
const TABLE: [(Misbehaviour, Outcome, Outcome); 13] = [
    (Misbehaviour::Replay, REPLAYED_OR_LATE, REPLAYED_OR_LATE),
    (Misbehaviour::CopyOthers, REPLAYED, REPLAYED),
    (Misbehaviour::ChangePayloads, BAD_TAG, Does(Harm::Corrupts, &[])),
    (Misbehaviour::HideData, BAD_TAG, Does(Harm::HidesLoss, &[])),
    (Misbehaviour::FalseSource, BAD_TAG, Does(Harm::HidesLoss, &["drop_inner_source"])),
    (Misbehaviour::FalseDestination, BAD_TAG, Does(Harm::HidesLoss, &["drop_inner_destination"])),
    (Misbehaviour::PasteTimestamps, BAD_TAG, Does(Harm::GainsTraffic, &[])),
    (Misbehaviour::ShiftTimestamps, BAD_TAG, BAD_TIME),
    (Misbehaviour::MoveSignatures, BAD_TAG, BAD_TIME),
    (Misbehaviour::FakeTakeover, BAD_TAG, BAD_TIME),
    (Misbehaviour::Renumber, BAD_TAG, Counted(&["drop_bad_sequence_signature"])),
    (Misbehaviour::Inject, BAD_TAG, Does(Harm::Duplicates, &[])),
    (Misbehaviour::FrameOthers, BAD_TAG, Does(Harm::FramesOthers, &[])),
];

pub(super) fn run(run: &mut Run, stage: &Stage) -> Result<()> {
    let (lab, packet_mode) = (&stage.lab, stage.signing == Signing::Packet);
    let gained = lab.tally_data(SLOW.provider, CORE)?;
    for (mode, with_tags, with_books) in TABLE {
        stage.settle()?;
        let (before, gained_before) = (status(lab, "y1")?, gained.packets()?);
        let (start, corrupt_before) = (Instant::now(), stage.bait.snapshot().corrupt);
        let harms = || {
            let (bait, traffic) =
                (stage.bait.since(start, WATCH)?, stage.traffic.since(start, Duration::ZERO)?);
            let after = status(lab, "y1")?;
            let [on_slow, on_fast] = [SLOW, FAST].map(|uplink| {
                let lost = |status| uplink.figure(status, "inbound", "lost");
                anyhow::Ok(lost(&after)?.saturating_sub(lost(&before)?) as usize)
            });
            let (on_slow, on_fast) = (on_slow?, on_fast?);
            let still_up = SLOW.describe(&after, "inbound")?["state"] == "up";
            let found = [
                (Harm::GainsTraffic, gained.packets()? > gained_before),
                (Harm::FramesOthers, on_fast > 0),
                (Harm::Corrupts, bait.corrupt > corrupt_before),
                (Harm::Duplicates, bait.duplicates() + traffic.duplicates() > 0),
                (Harm::HidesLoss, still_up && bait.lost() > bait.sent() / 4 && on_slow < bait.lost() / 2),
            ];
            anyhow::Ok(
                found.into_iter().filter_map(|(harm, done)| done.then_some(harm)).collect::<BTreeSet<_>>(),
            )
        };
        let counted = |run: &mut Run, names: &[&str]| {
            for name in names {
                run.expect(stage.name(mode, &format!("counted as {name}")), stage.rises("y1", &before, name));
            }
        };
        SLOW.change(lab, Change::misbehave(mode))?;
        match if packet_mode { with_tags } else { with_books } {
            Counted(names) => {
                counted(run, names);
                let harms = harms()?;
                run.check(stage.name(mode, "no harm is done"), harms.is_empty(), format!("{harms:?}"));
            }
            Does(harm, names) => {
                counted(run, names);
                let done = wait::until("the harm", super::PATIENCE, || {
                    let harms = harms()?;
                    anyhow::ensure!(harms.contains(&harm), "there is only {harms:?}");
                    Ok(format!("{harms:?}"))
                });
                run.expect(stage.name(mode, &format!("not stopped, {harm:?}")), done);
            }
        }
        SLOW.change(lab, Change::restore())?;
    }
    Ok(())
}
