use tango_bgp_adapter::gobgp::{Attachment, Error, GoBgp, Reconciled};
use tango_bgp_adapter::guard::{Ledger, Purpose};
use tango_bgp_adapter::{Announcement, AsPath, Target};
use tokio_stream::wrappers::UnixListenerStream;

use crate::rig::{Rig, eventually};
use crate::{ORDINARY, POOL, POOL_V6, announcement, floating, net, rules};

fn ledger() -> Ledger {
    let mut ledger = Ledger::default();
    ledger.follow(&rules());
    let marked = Announcement {
        marker: Some(7),
        prepend: true,
        ..announcement(&[64602, 200_000], &["0:64603", "1:2:3"])
    };
    for prefix in [POOL, POOL_V6] {
        ledger.announce(&rules(), net(prefix), marked.clone(), Purpose::Standing).expect("within the rules");
    }
    ledger
}

#[tokio::test]
async fn announcements_arrive_whole_and_again_after_a_restart() {
    let mut rig = Rig::new().await;
    let approved = ledger().approved(&rules());
    for _ in 0..2 {
        assert_eq!(rig.gobgp.reconcile(&approved, &floating()).await.unwrap().announced.len(), 3);
        rig.expect(ORDINARY, &["BGP.as_path: 64610", "BGP.next_hop: 192.0.2.10"]).await;
        for (prefix, next_hop) in
            [(POOL, "BGP.next_hop: 192.0.2.10"), (POOL_V6, "BGP.next_hop: 2001:db8::10")]
        {
            let path = "BGP.as_path: 64610 64610 64602 200000 64610";
            let large = "BGP.large_community: (1, 2, 3) (64610, 1952542311, 7)";
            rig.expect(prefix, &[path, next_hop, "BGP.community: (0,64603)", large]).await;
        }
        assert_eq!(rig.gobgp.reconcile(&approved, &floating()).await, Ok(Reconciled::default()));
        rig.restart_gobgpd().await;
        rig.expect_none(POOL).await;
    }
}

#[tokio::test]
async fn without_a_floating_next_hop_the_med_decides() {
    let rig = Rig::new().await;
    let approved = ledger().approved(&rules());
    for med in [500, 499] {
        let attachment = Attachment { next_hops: Vec::new(), med };
        rig.gobgp.reconcile(&approved, &attachment).await.unwrap();
        let med = format!("BGP.med: {med}");
        rig.expect(POOL, &["BGP.next_hop: 192.0.2.2", &med]).await;
        rig.expect(POOL_V6, &["BGP.next_hop: 2001:db8::2", &med]).await;
        assert_eq!(rig.gobgp.reconcile(&approved, &attachment).await, Ok(Reconciled::default()));
    }
    for (v4, v6) in [("192.0.2.10", "2001:db8::10"), ("192.0.2.11", "2001:db8::11")] {
        let attachment = Attachment { next_hops: vec![v4.parse().unwrap(), v6.parse().unwrap()], med: 0 };
        rig.gobgp.reconcile(&approved, &attachment).await.unwrap();
        rig.expect(POOL, &[&format!("BGP.next_hop: {v4}")]).await;
        rig.expect(POOL_V6, &[&format!("BGP.next_hop: {v6}")]).await;
    }
}

#[tokio::test]
async fn the_operators_routes_are_left_alone() {
    let rig = Rig::new().await;
    let approved = ledger().approved(&rules());
    rig.operator("global rib add 203.0.113.0/24");
    rig.gobgp.reconcile(&approved, &floating()).await.unwrap();
    rig.operator(&format!("global rib add {POOL} community 1:1"));
    let done = rig.gobgp.reconcile(&approved, &floating()).await.unwrap();
    assert_eq!((done.foreign, done.withdrawn), (vec![net(POOL)], vec![net(POOL)]));

    rig.gobgp.withdraw(&[POOL, POOL_V6, "203.0.113.0/24"].map(net)).await.unwrap();
    rig.expect_none(POOL_V6).await;
    rig.gobgp.reconcile(&approved.withdrawn(), &floating()).await.unwrap();
    rig.expect_none(ORDINARY).await;
    rig.expect(POOL, &["BGP.community: (1,1)"]).await;
    rig.expect("203.0.113.0/24", &["BGP.as_path: 64610"]).await;
}

#[tokio::test]
async fn lookups_find_learned_routes_only() {
    let rig = Rig::new().await;
    rig.operator("global rib add 203.0.113.0/24");
    let targets =
        ["198.18.7.1", "2001:db8:7::/48", "198.18.8.1", "198.18.8.0/24", "203.0.113.1", "2001:db8:8::1"];
    let targets: Vec<Target> = targets.iter().map(|target| target.parse().unwrap()).collect();
    eventually("routes", async || rig.gobgp.look_up(&targets).await.unwrap().iter().flatten().count() == 3)
        .await;

    let routes = rig.gobgp.look_up(&targets).await.unwrap();
    for (route, next_hop) in routes.iter().zip(["192.0.2.1", "2001:db8::1"]) {
        let route = route.as_ref().unwrap();
        assert_eq!(route.sighting.as_path, [64601, 64601, 64620, 64699, 64620]);
        assert_eq!(AsPath::stripped(&route.sighting.as_path).hops(), [64601, 64620]);
        assert_eq!((route.sighting.marker, route.next_hop), (Some(42), next_hop.parse().ok()));
    }
    assert_eq!(routes[2].as_ref().unwrap().prefix, net("198.18.0.0/16"));
    assert_eq!(rig.gobgp.look_up(&[]).await, Ok(Vec::new()));
}

/// GoBGP 4 renamed the service, so to this client it is a gRPC server with no known method.
#[tokio::test]
async fn a_missing_server_and_another_api_are_named() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("api.sock");
    let gobgp = GoBgp::new(&socket);
    let error = gobgp.asn().await.unwrap_err();
    assert!(matches!(error, Error::Unreachable { .. }), "{error}");

    let incoming = UnixListenerStream::new(tokio::net::UnixListener::bind(&socket).unwrap());
    tokio::spawn(
        tonic::transport::Server::builder().add_routes(Default::default()).serve_with_incoming(incoming),
    );
    assert_eq!(gobgp.asn().await, Err(Error::UnsupportedApi(socket)));
}
