//! When to send a message that must get through: at once when it changes, then ever less often.

use std::time::Duration;

use tango_wire::EdgeTime;

const FIRST_WAIT: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(crate) struct Repeater<T> {
    sent: Option<T>,
    at: EdgeTime,
    wait: Duration,
}

impl<T> Default for Repeater<T> {
    fn default() -> Self {
        Self { sent: None, at: EdgeTime::default(), wait: FIRST_WAIT }
    }
}

impl<T: PartialEq> Repeater<T> {
    /// Whether to send `content` now. The wait doubles up to `longest`.
    pub(crate) fn is_due(&mut self, now: EdgeTime, content: T, longest: Duration) -> bool {
        if self.sent.as_ref() != Some(&content) {
            *self = Self { sent: Some(content), at: now, wait: FIRST_WAIT };
            return true;
        }
        let due = now - self.at >= self.wait.min(longest);
        if due {
            (self.at, self.wait) = (now, (self.wait * 2).min(longest));
        }
        due
    }

    /// Shortens the wait, since the other edge seems not to have heard.
    pub(super) fn hurry(&mut self) {
        self.wait = self.wait.min(FIRST_WAIT * 5);
    }
}
