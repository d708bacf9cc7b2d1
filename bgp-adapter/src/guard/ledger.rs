//! The edge's announcements and each prefix's budget. It is replicated, so the budget is the cluster's.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Entry, Event, Purpose, Refusal, Rules};
use crate::{Announcement, Asn};

pub const BUDGET_WINDOW: Duration = Duration::from_secs(24 * 60 * 60);
const AUDIT_ENTRIES: usize = 200;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    /// The running time that actives have vouched for. It stands still while the edge is down and never
    /// starts over, so neither a restart nor a stepped clock refunds any budget.
    clock: Duration,
    /// Grows whenever what is announced changes.
    revision: u32,
    /// Accounts are never closed, so that a gateway that was away still learns what to withdraw.
    accounts: BTreeMap<IpNet, Account>,
    audit: VecDeque<Entry>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct Account {
    last: Announcement,
    announced: bool,
    /// The changes within the window, in whole seconds of the clock, rounded up.
    changes: VecDeque<u64>,
}

/// What a gateway's BGP speaker must hold. `None` means that the prefix must not be announced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Approved {
    asn: Asn,
    routes: BTreeMap<IpNet, Option<Announcement>>,
}

impl Approved {
    pub fn asn(&self) -> Asn {
        self.asn
    }

    pub fn routes(&self) -> &BTreeMap<IpNet, Option<Announcement>> {
        &self.routes
    }

    /// The same prefixes, all withdrawn.
    pub fn withdrawn(mut self) -> Self {
        self.routes.values_mut().for_each(|route| *route = None);
        self
    }
}

impl Ledger {
    pub fn clock(&self) -> Duration {
        self.clock
    }

    pub fn revision(&self) -> u32 {
        self.revision
    }

    /// The latest entries, oldest first.
    pub fn audit(&self) -> &VecDeque<Entry> {
        &self.audit
    }

    pub fn announced(&self, prefix: IpNet) -> Option<&Announcement> {
        self.accounts.get(&prefix).filter(|account| account.announced).map(|account| &account.last)
    }

    /// What the prefix carries now or carried last.
    pub fn latest(&self, prefix: IpNet) -> Announcement {
        self.accounts.get(&prefix).map(|account| account.last.clone()).unwrap_or_default()
    }

    /// The prefix's changes in the last 24 hours.
    pub fn spent(&self, prefix: IpNet) -> usize {
        self.accounts.get(&prefix).map_or(0, |account| account.changes.len())
    }

    /// Whether any budget is waiting for the clock.
    pub fn has_charges(&self) -> bool {
        self.accounts.values().any(|account| !account.changes.is_empty())
    }

    /// Adds time that the caller measured on a monotonic clock.
    pub fn advance(&mut self, elapsed: Duration) {
        self.clock = self.clock.saturating_add(elapsed);
        let Some(expired) = self.clock.checked_sub(BUDGET_WINDOW) else { return };
        for account in self.accounts.values_mut() {
            account.changes.retain(|&at| at > expired.as_secs());
        }
    }

    /// An announcement leaves room for its withdrawal, which is therefore never refused. A trial also leaves
    /// room for a standing announcement, so that no search can starve the paths that it finds.
    pub fn can_afford(&self, rules: &Rules, prefix: IpNet, purpose: &Purpose) -> bool {
        let needed = if matches!(purpose, Purpose::Trial(_)) { 3 } else { 2 };
        self.spent(prefix) + needed <= rules.limits.daily_changes
    }

    /// Announcing what is already announced is free.
    pub fn announce(
        &mut self,
        rules: &Rules,
        prefix: IpNet,
        announcement: Announcement,
        purpose: Purpose,
    ) -> Result<(), Refusal> {
        let mut verdict = rules.check(prefix, &announcement);
        if verdict.is_ok() && self.announced(prefix) == Some(&announcement) {
            return Ok(());
        }
        if verdict.is_ok() && !self.can_afford(rules, prefix, &purpose) {
            verdict = Err(Refusal::OverBudget(rules.limits.daily_changes));
        }
        match &verdict {
            Ok(()) => {
                self.log(rules.asn, prefix, Event::Announced, purpose, &announcement);
                self.charge(prefix, announcement, true);
            }
            Err(refusal) => {
                let event = Event::Refused(refusal.to_string());
                // A caller that keeps trying must not flush the log.
                if self
                    .audit
                    .iter()
                    .rfind(|entry| entry.prefix == prefix)
                    .is_none_or(|last| last.event != event)
                {
                    self.log(rules.asn, prefix, event, purpose, &announcement);
                }
            }
        }
        verdict
    }

    pub fn withdraw(&mut self, rules: &Rules, prefix: IpNet, purpose: Purpose) {
        if let Some(last) = self.announced(prefix).cloned() {
            self.log(rules.asn, prefix, Event::Withdrawn, purpose, &last);
            self.charge(prefix, last, false);
        }
    }

    /// Withdraws whatever the rules no longer allow, and announces the ordinary prefixes.
    pub fn follow(&mut self, rules: &Rules) {
        for (prefix, route) in self.approved(rules).routes {
            if route.is_none() {
                self.withdraw(rules, prefix, Purpose::Settings);
            }
        }
        for &prefix in &rules.ordinary {
            // A refusal is in the audit log, and the next call tries again.
            let _ = self.announce(rules, prefix, Announcement::default(), Purpose::Settings);
        }
    }

    /// Covers every prefix that the edge has or ever announced.
    pub fn approved(&self, rules: &Rules) -> Approved {
        let allowed =
            |prefix| self.announced(prefix).filter(|route| rules.check(prefix, route).is_ok()).cloned();
        let prefixes = self.accounts.keys().chain(&rules.ordinary).chain(&rules.pool);
        Approved { asn: rules.asn, routes: prefixes.map(|&prefix| (prefix, allowed(prefix))).collect() }
    }

    fn charge(&mut self, prefix: IpNet, last: Announcement, announced: bool) {
        let account = self.accounts.entry(prefix).or_default();
        account.changes.push_back(self.clock.as_secs().saturating_add(1));
        (account.last, account.announced) = (last, announced);
        self.revision = self.revision.wrapping_add(1);
    }

    fn log(&mut self, own: Asn, prefix: IpNet, event: Event, purpose: Purpose, announcement: &Announcement) {
        self.audit.push_back(Entry {
            serial: self.audit.back().map_or(1, |last| last.serial + 1),
            at: self.clock,
            prefix,
            event,
            purpose,
            as_path: announcement.as_path(own),
            communities: announcement.communities(own).into_iter().collect(),
        });
        if self.audit.len() > AUDIT_ENTRIES {
            self.audit.pop_front();
        }
    }
}
