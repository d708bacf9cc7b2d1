//! The feed of routes, from a real neighbour.

use std::net::IpAddr;
use std::time::Duration;

use tango_bgp_adapter::gobgp::Feed;
use tango_bgp_adapter::rib::Rib;

use crate::rig::Rig;

async fn follow(feed: &mut Feed, rib: &mut Rib, what: &str, holds: impl Fn(&Rib) -> bool) {
    let reached = async {
        while !holds(rib) {
            feed.next().await.into_iter().for_each(|news| rib.apply(news, |_, _| {}));
        }
    };
    assert!(
        tokio::time::timeout(Duration::from_secs(60), reached).await.is_ok(),
        "waited in vain for {what}"
    );
}

#[tokio::test]
async fn the_feed_follows_routes_withdrawals_and_a_restart() {
    let mut rig = Rig::new().await;
    let [v4, v6]: [IpAddr; 2] = ["192.0.2.1", "2001:db8::1"].map(|address| address.parse().unwrap());
    let whole = |rib: &Rib| rib.is_current() && (rib.count(v4), rib.count(v6)) == (2, 1);
    let (mut feed, mut rib) = (rig.gobgp.feed(), Rib::default());
    follow(&mut feed, &mut rib, "every route", whole).await;
    let (prefix, route) = rib.longest_match(v4, "198.18.7.1".parse().unwrap()).unwrap();
    assert_eq!((prefix.prefix_len(), route.next_hop), (24, Some(v4)));
    assert_eq!(route.as_path, [64601, 64601, 64620, 64699, 64620]);
    assert!(rib.neighbours()[&v6].established && rib.neighbours()[&v6].asn == 64601);

    rig.operator("neighbor 192.0.2.1 disable");
    follow(&mut feed, &mut rib, "the withdrawals", |rib| rib.count(v4) == 0).await;
    rig.restart_gobgpd().await;
    follow(&mut feed, &mut rib, "every route again", whole).await;
}
