//! The paths on which the peer sends: turns the dataplane's running totals into the policy's samples.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tango_dataplane::Inbound as Totals;
use tango_policy::{Arrivals, Paths, Sample, Tuning};
use tango_proto::peer::Position;
use tango_wire::{Cursor, EdgeTime, PathId, TICK_NANOS, Tenure, Timestamp};

use super::clock::PeerClock;
use crate::forwarding::{InboundView, Measurement};

/// Added to every age, which is negative for a packet that is up to a second early.
const AGE_BASE: i64 = 1_000_000_000;
/// By then every straggler of the previous tenure has arrived or would be refused.
const SEAM_CLOSES: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
struct InboundPath {
    totals: Option<Totals>,
    /// The first of the peer's tenures that this active saw packets of.
    watched_since: Option<Tenure>,
    /// The peer's last number of its previous tenure, and when we heard of it, until it has been checked.
    seam: Option<(Cursor, Option<EdgeTime>)>,
}

#[derive(Debug)]
pub(super) struct Inbound {
    pub scores: Paths<PathId>,
    paths: BTreeMap<PathId, InboundPath>,
    /// The anchor's lead at the last reading.
    lead: Option<i64>,
}

impl Inbound {
    pub(super) fn new(now: EdgeTime, tuning: Tuning, known: impl Iterator<Item = PathId>) -> Self {
        let mut inbound = Self { scores: Paths::new(tuning), paths: BTreeMap::new(), lead: None };
        inbound.list(now, known.map(|id| (id, false)).collect());
        inbound
    }

    fn list(&mut self, now: EdgeTime, listed: BTreeMap<PathId, bool>) {
        self.scores.list(instant(now), &listed);
        self.paths.retain(|id, _| listed.contains_key(id));
        for id in listed.into_keys() {
            self.paths.entry(id).or_default();
        }
    }

    pub(super) fn hear(&mut self, now: EdgeTime, positions: &[Position]) {
        let positions =
            || positions.iter().filter_map(|position| Some((PathId::new(position.path)?, position)));
        self.list(now, positions().map(|(id, position)| (id, position.confirmed)).collect());
        for (id, position) in positions() {
            let seam = &mut self.paths.entry(id).or_default().seam;
            if seam.is_none_or(|(before, _)| before.0 < position.before) {
                *seam = Some((Cursor(position.before), Some(now)));
            }
        }
    }

    pub(super) fn pause(&mut self, now: EdgeTime) {
        self.scores.pause(instant(now));
    }

    /// Closes a window. Returns whether it brought data.
    pub(super) fn read(
        &mut self,
        now: EdgeTime,
        clock: &PeerClock,
        readings: &BTreeMap<PathId, Totals>,
    ) -> bool {
        let lead = clock.lead(now);
        // Ages from before and after a change of anchor can't be mixed.
        let steady = std::mem::replace(&mut self.lead, lead) == lead;
        if !steady {
            self.scores.rebaseline(instant(now));
        }
        let mut samples = BTreeMap::new();
        for (&id, path) in &mut self.paths {
            let totals = readings.get(&id).copied().unwrap_or_default();
            let before =
                path.totals.replace(totals).filter(|before| steady && before.packets < totals.packets);
            if let Some((before, lead)) = before.zip(lead) {
                path.watched_since.get_or_insert(totals.highest.tenure());
                samples.insert(id, sample(now, now.shifted(lead).timestamp(), &before, &totals));
            }
            if let Some(lost) = path.lost_at_seam(now) {
                self.scores.add_lost(id, lost);
            }
        }
        if let Some(excess) = clock.age_excess() {
            self.scores.set_offset(raw_delay(excess));
        }
        self.scores.observe(instant(now), &samples);
        samples.values().any(|sample| sample.data.count > 0)
    }

    pub(super) fn ids(&self) -> BTreeSet<PathId> {
        self.paths.keys().copied().collect()
    }

    /// The highest number received on each path, which is 0 where there is none.
    pub(super) fn received(&self) -> BTreeMap<PathId, Cursor> {
        self.paths.iter().map(|(&id, path)| (id, path.totals.unwrap_or_default().highest)).collect()
    }

    /// Without an estimate of the clocks' offset, delays are left out.
    pub(super) fn views(&self, clock: &PeerClock) -> Vec<InboundView> {
        let view = |(id, score): (PathId, tango_policy::Score)| InboundView {
            id,
            measurement: Measurement {
                up: score.up,
                held_down: score.held_down,
                delay: score.delay.filter(|_| clock.age_excess().is_some()),
                jitter: score.jitter,
                loss: score.loss,
            },
            packets: score.packets,
            lost: score.lost,
            late: score.late,
        };
        self.scores.scores().map(view).collect()
    }
}

impl InboundPath {
    /// Packets dropped at the very end of a tenure leave no gap, so only the peer's word reveals them.
    fn lost_at_seam(&mut self, now: EdgeTime) -> Option<u32> {
        let (last, heard) = self.seam.as_mut()?;
        heard.take_if(|&mut heard| now - heard > SEAM_CLOSES)?;
        let seen = self.totals?.highest_before.filter(|seen| seen.tenure() == last.tenure())?;
        (self.watched_since? <= last.tenure())
            .then(|| last.0.saturating_sub(seen.0).try_into().unwrap_or(u32::MAX))
    }
}

fn instant(time: EdgeTime) -> Duration {
    Duration::from_nanos(time.0)
}

fn raw_delay(age_nanos: i64) -> Duration {
    Duration::from_nanos(age_nanos.saturating_add(AGE_BASE).try_into().unwrap_or(0))
}

/// `peer_now` is the timestamp of a packet whose age is zero.
fn sample(now: EdgeTime, peer_now: Timestamp, before: &Totals, after: &Totals) -> Sample {
    let nanos = |ticks: i64| ticks.saturating_mul(TICK_NANOS as i64);
    let arrivals =
        |count: u64, ages: i64| Arrivals { count, mean_delay: raw_delay(nanos(ages) / count.max(1) as i64) };
    let sent = |timestamp| instant(now).saturating_sub(raw_delay(nanos(peer_now.ticks_after(timestamp))));
    let data = after.data_packets.wrapping_sub(before.data_packets);
    let data_ages = after.data_age_sum.wrapping_sub(before.data_age_sum);
    let probes = (after.packets - before.packets).saturating_sub(data);
    Sample {
        probes: arrivals(probes, after.age_sum.wrapping_sub(before.age_sum).wrapping_sub(data_ages)),
        data: arrivals(data, data_ages),
        expected: after.expected.wrapping_sub(before.expected),
        stragglers: after.stragglers.wrapping_sub(before.stragglers),
        jitter_sum: Duration::from_nanos(
            after.jitter_sum.wrapping_sub(before.jitter_sum).saturating_mul(TICK_NANOS),
        ),
        last_sent: sent(after.last_timestamp),
        last_probe_sent: after.last_probe_timestamp.filter(|_| probes > 0).map(sent),
    }
}
