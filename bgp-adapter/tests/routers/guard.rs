use tango_bgp_adapter::gobgp::Error;
use tango_bgp_adapter::guard::{BUDGET_WINDOW, Event, Ledger, Purpose, Refusal, Rules};

use crate::rig::Rig;
use crate::{ORDINARY, POOL, SENTINEL, announcement, floating, net, rules};

/// Applies the ledger, and returns once the neighbour has all that resulted.
async fn apply(rig: &Rig, ledger: &Ledger, rules: &Rules) {
    rig.gobgp.reconcile(&ledger.approved(rules), &floating()).await.expect("gobgpd is up");
    let tag = ledger.audit().len();
    rig.operator(&format!("global rib add {SENTINEL} community 9:{tag}"));
    rig.expect(SENTINEL, &[&format!("BGP.community: (9,{tag})")]).await;
    rig.operator(&format!("global rib del {SENTINEL}"));
    rig.expect_none(SENTINEL).await;
}

#[tokio::test]
async fn what_breaks_a_rule_never_reaches_the_neighbour() {
    let rig = Rig::new().await;
    let off = Rules { pool_enabled: false, ..rules() };
    let dangerous = |community: &str| Refusal::Dangerous(community.parse().unwrap());
    let cases = [
        (rules(), "203.0.113.0/24", announcement(&[], &[]), Refusal::NotOurs),
        (rules(), "198.19.2.0/25", announcement(&[], &[]), Refusal::NotOurs),
        (rules(), "198.19.0.0/16", announcement(&[], &[]), Refusal::NotOurs),
        (off, POOL, announcement(&[], &[]), Refusal::Disabled),
        (rules(), ORDINARY, announcement(&[1], &[]), Refusal::NotInPool),
        (rules(), POOL, announcement(&[1, 2, 3], &[]), Refusal::TooMuchPoison(3, 2)),
        (rules(), POOL, announcement(&[], &["1:1", "1:2", "1:1:1"]), Refusal::TooManyCommunities(3, 2)),
        (rules(), POOL, announcement(&[64666], &[]), Refusal::Protected(64666)),
        (rules(), POOL, announcement(&[23456], &[]), Refusal::Protected(23456)),
        (rules(), POOL, announcement(&[], &["65535:65281"]), dangerous("65535:65281")),
        (rules(), POOL, announcement(&[], &["64601:666"]), dangerous("64601:666")),
    ];
    for (rules, prefix, announcement, refusal) in cases {
        let mut ledger = Ledger::default();
        let verdict = ledger.announce(&rules, net(prefix), announcement.clone(), Purpose::Standing);
        assert_eq!(verdict, Err(refusal.clone()));
        assert_eq!(ledger.audit()[0].event, Event::Refused(refusal.to_string()));
        apply(&rig, &ledger, &rules).await;
        assert_eq!(rig.route(prefix), None, "{refusal}");

        // Nor does it help to be in the replicated ledger already.
        let account = serde_json::json!({ "last": announcement, "announced": true });
        let stored = serde_json::from_value(serde_json::json!({ "accounts": { prefix: account } })).unwrap();
        apply(&rig, &stored, &rules).await;
        assert_eq!(rig.route(prefix), None, "stored: {refusal}");
    }

    let mut ledger = Ledger::default();
    ledger.announce(&rules(), net(POOL), announcement(&[1, 2], &["1:1", "1:2"]), Purpose::Standing).unwrap();
    apply(&rig, &ledger, &rules()).await;
    assert!(rig.route(POOL).unwrap().contains("64610 1 2 64610"), "what is at the caps gets through");
    apply(&rig, &ledger, &Rules { pool_enabled: false, ..rules() }).await;
    assert_eq!(rig.route(POOL), None, "turning discovery off withdraws it");
}

#[tokio::test]
async fn the_budget_stops_changes_until_a_day_has_passed() {
    let rig = Rig::new().await;
    let mut rules = rules();
    rules.limits.daily_changes = 3;
    let mut ledger = Ledger::default();
    for (asn, expected) in [(1, 1), (2, 2), (3, 2), (2, 2)] {
        let verdict = ledger.announce(&rules, net(POOL), announcement(&[asn], &[]), Purpose::Standing);
        assert_eq!(verdict.is_ok(), asn == expected);
        apply(&rig, &ledger, &rules).await;
        assert!(rig.route(POOL).unwrap().contains(&format!("64610 {expected} 64610")));
    }
    ledger.advance(BUDGET_WINDOW * 2);
    ledger.announce(&rules, net(POOL), announcement(&[3], &[]), Purpose::Standing).unwrap();
    apply(&rig, &ledger, &rules).await;
    assert!(rig.route(POOL).unwrap().contains("64610 3 64610"));
}

#[tokio::test]
async fn nothing_goes_out_under_another_origin() {
    let rig = Rig::new().await;
    let mut ledger = Ledger::default();
    ledger.follow(&rules());
    apply(&rig, &ledger, &rules()).await;
    assert!(rig.route(ORDINARY).is_some());

    let outcome = rig.gobgp.reconcile(&ledger.approved(&Rules { asn: 64611, ..rules() }), &floating()).await;
    assert_eq!(outcome, Err(Error::WrongAsn { expected: 64611, actual: 64610 }));
    rig.expect_none(ORDINARY).await;
}
