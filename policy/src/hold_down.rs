//! Keeps traffic off a path that lures it and then fails it.

use std::time::Duration;

const LONGEST: Duration = Duration::from_secs(300);
/// A path that has behaved this long starts again from the shortest hold-down.
const FORGIVEN_AFTER: Duration = Duration::from_secs(300);

#[derive(Debug, Default)]
pub(crate) struct HoldDown {
    until: Duration,
    last: Duration,
}

impl HoldDown {
    pub(crate) fn strike(&mut self, now: Duration, first: Duration) {
        // Several classes leaving at once are one offence.
        if self.holds(now) {
            return;
        }
        let repeated = now < self.until + FORGIVEN_AFTER;
        self.last = if repeated { (self.last * 2).min(LONGEST).max(first) } else { first };
        self.until = now + self.last;
    }

    pub(crate) fn holds(&self, now: Duration) -> bool {
        now < self.until
    }
}
