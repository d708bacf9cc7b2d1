//! What one direction of a link does to packets, and changes to that.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

use super::Misbehaviour;
use crate::topology::{text, units};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Impairment {
    pub delay: Duration,
    /// Each packet waits up to this much longer, but never overtakes another.
    pub jitter: Duration,
    /// From 0 to 1.
    pub loss: f64,
    pub cut: bool,
    /// Takes the place of `delay`.
    pub schedule: Option<Schedule>,
    pub misbehaviour: Option<Misbehaviour>,
}

/// Delay as a function of the time since it was set: straight lines between points, then the last value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule(Vec<(Duration, Duration)>);

/// What to change. Whatever is left out stays as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Change {
    /// Go back to the topology's values first.
    pub restore: bool,
    pub delay: Option<Duration>,
    /// Add `delay` to the present delay in place of replacing it.
    pub relative: bool,
    /// Reach the new delay gradually, over this long.
    pub ramp: Option<Duration>,
    pub trace: Option<Schedule>,
    pub jitter: Option<Duration>,
    pub loss: Option<f64>,
    pub cut: bool,
    pub misbehaviour: Option<Misbehaviour>,
    /// Restart the random numbers behind loss and jitter.
    pub seed: Option<u64>,
}

impl Change {
    pub fn restore() -> Self {
        Self { restore: true, ..Self::default() }
    }

    pub fn cut() -> Self {
        Self { cut: true, ..Self::default() }
    }

    pub fn delay(delay: Duration) -> Self {
        Self { delay: Some(delay), ..Self::default() }
    }

    pub fn add_delay(delay: Duration) -> Self {
        Self { relative: true, ..Self::delay(delay) }
    }

    pub fn loss(loss: f64) -> Self {
        Self { loss: Some(loss), ..Self::default() }
    }

    pub fn misbehave(misbehaviour: Misbehaviour) -> Self {
        Self { misbehaviour: Some(misbehaviour), ..Self::default() }
    }
}

impl Impairment {
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn delay_at(&self, elapsed: Duration) -> Duration {
        self.schedule.as_ref().map_or(self.delay, |schedule| schedule.at(elapsed))
    }

    /// What this becomes when `change` comes `elapsed` after it was set.
    pub(super) fn changed(&self, elapsed: Duration, original: &Self, change: &Change) -> Self {
        let mut next = if change.restore { original.clone() } else { self.clone() };
        let present = next.delay_at(elapsed);
        next.schedule = next.schedule.map(|schedule| schedule.after(elapsed));
        if let Some(delay) = change.delay {
            next.delay = if change.relative { present + delay } else { delay };
            next.schedule =
                change.ramp.map(|ramp| Schedule(vec![(Duration::ZERO, present), (ramp, next.delay)]));
        }
        next.schedule = change.trace.clone().or(next.schedule);
        next.jitter = change.jitter.unwrap_or(next.jitter);
        next.loss = change.loss.unwrap_or(next.loss);
        next.cut |= change.cut;
        next.misbehaviour = change.misbehaviour.or(next.misbehaviour);
        next
    }
}

impl Schedule {
    /// From pairs of a time and the delay at that time.
    pub fn new(points: Vec<(Duration, Duration)>) -> Result<Self> {
        ensure!(!points.is_empty(), "a trace needs at least one point");
        ensure!(points.is_sorted_by_key(|(time, _)| *time), "a trace's times may not go back");
        Ok(Self(points))
    }

    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&text::read(path)?).with_context(|| path.display().to_string())
    }

    /// Reads lines such as `1.5s 40ms`. Bare numbers are seconds and milliseconds.
    pub fn parse(text: &str) -> Result<Self> {
        let with_unit = |word: &str, unit: &str| match word.parse::<f64>() {
            Ok(_) => format!("{word}{unit}"),
            Err(_) => word.to_owned(),
        };
        let point = |line: &str| {
            let words: Vec<_> = line.split([' ', '\t', ',']).filter(|word| !word.is_empty()).collect();
            let [time, delay] = words[..] else {
                return Err(anyhow!("write a time and a delay: `1.5s 40ms`"));
            };
            let time = humantime::parse_duration(&with_unit(time, "s"))
                .map_err(|_| anyhow!("{time:?} is not a time"))?;
            Ok((time, units::delay(&with_unit(delay, "ms"))?))
        };
        let lines = (1..).zip(text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()));
        let lines = lines.filter(|(_, line)| !line.is_empty());
        Self::new(
            lines
                .map(|(number, line)| point(line).context(format!("line {number}")))
                .collect::<Result<_>>()?,
        )
    }

    pub fn at(&self, elapsed: Duration) -> Duration {
        let (past, future) = self.0.split_at(self.0.partition_point(|(time, _)| *time <= elapsed));
        match (past.last(), future.first()) {
            (Some(&(start, from)), Some(&(end, to))) => {
                let progress = (elapsed - start).div_duration_f64(end - start);
                from.mul_f64(1.0 - progress) + to.mul_f64(progress)
            }
            (Some(&(_, delay)), None) | (None, Some(&(_, delay))) => delay,
            (None, None) => Duration::ZERO,
        }
    }

    /// What is left of it after `elapsed`.
    fn after(&self, elapsed: Duration) -> Self {
        let future =
            self.0.iter().filter(|(time, _)| *time > elapsed).map(|&(time, delay)| (time - elapsed, delay));
        Self(std::iter::once((Duration::ZERO, self.at(elapsed))).chain(future).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_ramp_carries_on_through_another_change_until_restored() {
        let original = Impairment { delay: 10 * MS, ..Impairment::default() };
        let ramp = Change { ramp: Some(1000 * MS), ..Change::add_delay(40 * MS) };
        let ramping = original.changed(Duration::ZERO, &original, &ramp);
        assert_eq!(ramping.delay_at(250 * MS), 20 * MS);
        let lossy = ramping.changed(500 * MS, &original, &Change::loss(0.5));
        assert_eq!([0, 250, 9000].map(|ms| lossy.delay_at(ms * MS)), [30 * MS, 40 * MS, 50 * MS]);
        assert_eq!(lossy.changed(MS, &original, &Change::restore()), original);
    }

    #[test]
    fn a_trace_is_read_with_or_without_units() {
        let trace = Schedule::parse("# time, delay\n0,10\n\n1s 10ms\n1 30.5 # a step\n").unwrap();
        assert_eq!([trace.at(500 * MS), trace.at(1000 * MS)], [10 * MS, Duration::from_micros(30_500)]);
        for (text, cause) in [("", "at least one"), ("2 1\n1 1", "go back"), ("0 1\n1 soon", "line 2")] {
            assert!(format!("{:#}", Schedule::parse(text).unwrap_err()).contains(cause));
        }
    }
}
