//! The other members, as their hellos show them. Replayed hellos stop here.

use std::time::Duration;

use super::message::{Echo, Hello, Report};
use super::time::{Alarm, Uptime};

/// A new incarnation must echo a hello that is at most this much older than its own patience.
const INTRODUCTION: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Silent,
    /// Its hellos arrive, but ours don't reach it.
    Deaf,
    Present,
}

/// One member as this member sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub name: String,
    pub presence: Presence,
    /// The last that it said, however long ago.
    pub report: Option<Report>,
}

/// A member's last report, with the times that judging it needs.
pub(super) struct Heard {
    pub(super) report: Report,
    /// When it counts as dead unless it is heard again.
    pub(super) expires: Uptime,
    /// When we sent the latest hello that it has echoed.
    pub(super) echoed: Uptime,
    /// Since when it has been heard without a break.
    pub(super) since: Uptime,
    /// The same, and as fit as it is now.
    pub(super) steady_since: Uptime,
    deaf_from: Uptime,
}

impl Heard {
    /// This member's own entry, which never expires.
    pub(super) fn own(report: Report, now: Uptime) -> Self {
        let never = Uptime(u64::MAX);
        Self { report, expires: never, echoed: never, since: now, steady_since: now, deaf_from: never }
    }

    pub(super) fn presence(&self, now: Uptime) -> Presence {
        if now.0 >= self.expires.0 {
            Presence::Silent
        } else if now.0 >= self.deaf_from.0 {
            Presence::Deaf
        } else {
            Presence::Present
        }
    }
}

pub(super) struct Contact {
    pub(super) name: String,
    pub(super) voter: bool,
    pub(super) listed: Uptime,
    pub(super) heard: Option<Heard>,
    /// The last hello accepted.
    accepted: Option<Echo>,
    /// The last hello from an incarnation that has yet to prove that it is running.
    stranger: Option<Echo>,
    owed_answer: bool,
    next_answer: Uptime,
}

impl Contact {
    pub(super) fn new(name: String, now: Uptime) -> Self {
        Self {
            name,
            voter: false,
            listed: now,
            heard: None,
            accepted: None,
            stranger: None,
            owed_answer: false,
            next_answer: now,
        }
    }

    /// False for a replay, and for an incarnation that hasn't yet echoed `ours`.
    pub(super) fn accept(&mut self, now: Uptime, ours: u64, hello: &Hello) -> bool {
        let this = Echo { incarnation: hello.report.holder.incarnation, sent: hello.sent, received: now };
        let echoed = hello.echo.filter(|echo| echo.incarnation == ours).map(|echo| echo.sent);
        let known = self.accepted.filter(|last| last.incarnation == this.incarnation);
        if let Some(last) = known {
            if this.sent.0 <= last.sent.0 {
                return false;
            }
        } else {
            self.owed_answer = true;
            // An incarnation that has ended can't have heard anything sent since its successor was accepted.
            let running = echoed.is_some_and(|sent| {
                now <= sent + hello.patience + INTRODUCTION
                    && self.accepted.is_none_or(|last| sent >= last.received)
            });
            if !running {
                self.stranger = Some(this);
                return false;
            }
            self.stranger = None;
            self.heard = None;
        }
        self.accepted = Some(this);
        let last = self.heard.take();
        let echoed = echoed.or(last.as_ref().map(|last| last.echoed)).unwrap_or_default();
        let unbroken = last.filter(|last| now.0 < last.expires.0);
        let since = unbroken.as_ref().map_or(now, |last| last.since);
        let steady = unbroken.filter(|last| last.report.unfit == hello.report.unfit);
        self.heard = Some(Heard {
            report: hello.report.clone(),
            expires: now + hello.patience,
            echoed,
            since,
            steady_since: steady.map_or(now, |last| last.steady_since),
            deaf_from: echoed + hello.patience + hello.patience,
        });
        true
    }

    /// What a regular hello echoes. A replayed stranger can't displace a member that is being heard.
    pub(super) fn echo(&self, now: Uptime) -> Option<Echo> {
        match &self.heard {
            Some(heard) if now.0 < heard.expires.0 => self.accepted,
            _ => self.stranger.or(self.accepted),
        }
    }

    /// What an extra hello echoes, if a new incarnation is owed one. At most one goes out each `interval`.
    pub(super) fn answer(&mut self, alarm: &mut Alarm, interval: Duration) -> Option<Echo> {
        if !self.owed_answer || !alarm.due(self.next_answer) {
            return None;
        }
        self.owed_answer = false;
        self.next_answer = alarm.now + interval;
        self.stranger.take().or(self.accepted)
    }

    pub(super) fn sighting(&self, now: Uptime) -> Sighting {
        Sighting {
            name: self.name.clone(),
            presence: self.heard.as_ref().map_or(Presence::Silent, |heard| heard.presence(now)),
            report: self.heard.as_ref().map(|heard| heard.report.clone()),
        }
    }
}
