//! Tenants' announcements, in a real neighbour's table.

use std::collections::BTreeMap;
use std::net::IpAddr;

use tango_bgp_adapter::gobgp::{Attachment, Error, Reconciled};
use tango_bgp_adapter::guard::tenants::{Claim, Grant, Ledger, Offer, Rules};
use tango_bgp_adapter::guard::{self, Limits};
use tango_bgp_adapter::{Community, Opaque, Route};

use crate::rig::{OWN, Rig, eventually};

const PREFIX: &str = "198.19.200.0/24";
const TENANT: u32 = 65001;

/// Exit 1 is the rig's neighbour, and exit 2 one that gobgpd doesn't have.
async fn announce(rig: &Rig, offers: &[(u8, Route)]) -> Reconciled {
    let (ordinary, pool) = Default::default();
    let edge = guard::Rules { asn: OWN, ordinary, pool, pool_enabled: false, limits: Limits::default() };
    let (prefixes, attributes) = (vec![PREFIX.parse().unwrap()], vec![7, 240]);
    let grant =
        Grant { asn: TENANT, prefixes, attributes, max_poisoned: 2, max_communities: 2, transit: vec![] };
    let (rules, mut ledger) = (Rules { edge, tenants: [("t".into(), grant)].into() }, Ledger::default());
    let offers =
        offers.iter().map(|(exit, route)| Offer { route: route.clone(), exits: [*exit].into() }).collect();
    assert_eq!(
        ledger.settle(&rules, "t", [(PREFIX.parse().unwrap(), Claim { offers, extra: 0 })].into()),
        []
    );
    let neighbours: BTreeMap<u8, IpAddr> = [1, 2].map(|exit| (exit, [192, 0, 2, 2 * exit - 1].into())).into();
    rig.gobgp.delegate(&ledger.approved(&rules), &neighbours, &Attachment::default()).await.unwrap()
}

fn path(as_path: &[u32]) -> Route {
    Route { as_path: as_path.into(), ..Route::default() }
}

#[tokio::test]
async fn each_neighbour_gets_its_own_variant_or_a_withdrawal() {
    let rig = Rig::new().await;
    let plain = [(1, path(&[TENANT]))];
    assert_eq!(announce(&rig, &plain).await.refused, [Error::NoHook]);
    rig.operator("policy add tango");
    rig.operator("policy add other");
    rig.operator("global policy export set other tango default accept");
    assert_eq!(announce(&rig, &plain).await.refused, [Error::NoHook]);
    rig.operator("global policy export set tango other default accept");
    assert_eq!(announce(&rig, &plain).await.announced.len(), 1);
    rig.expect(PREFIX, &["BGP.as_path: 64610 65001"]).await;
    assert!(!rig.route(PREFIX).unwrap().contains("community"));
    assert_eq!(announce(&rig, &plain).await, Reconciled::default());

    let communities = vec![Community::Standard(1, 2), Community::Large(3, 4, 5)];
    let poisoned = Route { communities, ..path(&[TENANT, 64602, 64603, TENANT]) };
    announce(&rig, &[(1, poisoned), (2, path(&[TENANT]))]).await;
    let lines = [
        "BGP.as_path: 64610 64602 64603 64610 65001",
        "BGP.community: (1,2)",
        "BGP.large_community: (3, 4, 5)",
    ];
    rig.expect(PREFIX, &lines).await;

    announce(&rig, &[(2, path(&[TENANT]))]).await;
    rig.expect_none(PREFIX).await;
    // The first one's statements were removed, and can be added again.
    assert_eq!(announce(&rig, &plain).await.announced.len(), 1);
    rig.expect(PREFIX, &["BGP.as_path: 64610 65001"]).await;

    let laden = |code| [(1, Route { opaque: vec![Opaque { code, value: vec![0xab] }], ..path(&[TENANT]) })];
    announce(&rig, &laden(240)).await;
    eventually("an unknown attribute", async || {
        rig.route(PREFIX).is_some_and(|route| route.contains("BGP.f0"))
    })
    .await;
    // No AGGREGATOR has one byte.
    assert_eq!(announce(&rig, &laden(7)).await.refused.len(), 1);
    rig.expect_none(PREFIX).await;
}
