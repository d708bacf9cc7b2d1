use std::time::Duration;

use ipnet::IpNet;
use proptest::prelude::*;

use super::*;
use crate::{Announcement, Marks};

fn pool() -> IpNet {
    "198.19.2.0/24".parse().unwrap()
}

fn rules(daily_changes: usize) -> Rules {
    let limits = Limits { daily_changes, ..Limits::default() };
    Rules { asn: 64610, ordinary: [].into(), pool: [pool()].into(), pool_enabled: true, limits }
}

fn poison(asn: u32) -> Announcement {
    Announcement { marks: Marks { poisoned: [asn].into(), ..Marks::default() }, ..Announcement::default() }
}

#[test]
fn the_same_announcement_after_a_restart_is_free() {
    let mut ledger = Ledger::default();
    ledger.announce(&rules(2), pool(), poison(1), Purpose::Standing).unwrap();
    let mut restarted: Ledger = serde_json::from_value(serde_json::to_value(&ledger).unwrap()).unwrap();
    restarted.announce(&rules(2), pool(), poison(1), Purpose::Standing).unwrap();
    assert_eq!(restarted, ledger);
    assert_eq!(
        restarted.announce(&rules(2), pool(), poison(2), Purpose::Standing),
        Err(Refusal::OverBudget(2))
    );
}

#[test]
fn budget_returns_after_a_day_and_not_before() {
    let mut ledger = Ledger::default();
    ledger.announce(&rules(2), pool(), poison(1), Purpose::Standing).unwrap();
    ledger.advance(BUDGET_WINDOW - Duration::from_secs(1));
    assert!(ledger.announce(&rules(2), pool(), poison(2), Purpose::Standing).is_err());
    ledger.advance(Duration::from_secs(2));
    assert_eq!(ledger.announce(&rules(2), pool(), poison(2), Purpose::Standing), Ok(()));
}

#[test]
fn trials_leave_room_for_a_standing_announcement() {
    let mut ledger = Ledger::default();
    let trials = (1..10)
        .filter(|&asn| ledger.announce(&rules(5), pool(), poison(asn), Purpose::Trial("y".into())).is_ok());
    assert_eq!(trials.count(), 3);
    assert_eq!(ledger.announce(&rules(5), pool(), poison(1), Purpose::Standing), Ok(()));
    let events: Vec<_> = ledger.audit().iter().map(|entry| entry.event.to_string()).collect();
    assert_eq!(events.iter().filter(|event| event.starts_with("refused")).count(), 1, "{events:?}");
    assert_eq!(events.len(), 5);
}

#[test]
fn a_stored_announcement_that_breaks_the_rules_is_not_approved() {
    let mut ledger = Ledger::default();
    ledger.announce(&rules(9), pool(), poison(1), Purpose::Standing).unwrap();
    let mut stricter = rules(9);
    stricter.limits.never_poison.insert(1);
    assert_eq!(ledger.approved(&stricter).routes()[&pool()], None);
    stricter.pool.clear();
    assert_eq!(
        ledger.approved(&stricter).routes()[&pool()],
        None,
        "a prefix that left the pool is still withdrawn"
    );
}

proptest! {
    #[test]
    fn no_day_holds_more_changes_than_the_budget(
        steps in prop::collection::vec((0..20_000_000u64, 0..4u32), 0..200),
        limit in 2..9usize,
    ) {
        let (mut ledger, mut changes) = (Ledger::default(), Vec::new());
        for (millis, asn) in steps {
            ledger.advance(Duration::from_millis(millis));
            let before = ledger.approved(&rules(limit));
            match asn {
                0 => ledger.withdraw(&rules(limit), pool(), Purpose::Unused),
                _ => drop(ledger.announce(&rules(limit), pool(), poison(asn), Purpose::Standing)),
            }
            if ledger.approved(&rules(limit)) != before {
                changes.push(ledger.clock());
            }
        }
        for run in changes.windows(limit + 1) {
            prop_assert!(run[limit] - run[0] >= BUDGET_WINDOW);
        }
    }
}
