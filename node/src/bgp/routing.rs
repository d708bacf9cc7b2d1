//! Publishes what forwarding needs of BGP. It does no IO, so a hung gobgpd can't hold back an offer.

use std::sync::Arc;

use tokio::sync::watch;

use super::{Health, Snapshot, snapshot};
use crate::daemon::Routing;

pub(super) async fn publish(
    mut snapshot: snapshot::Receiver,
    mut health: watch::Receiver<Option<Health>>,
    routing: watch::Sender<Option<Arc<Routing>>>,
) {
    loop {
        let inputs = snapshot.borrow_and_update().clone().zip(health.borrow_and_update().clone());
        let next = inputs.map(|(snapshot, health)| Arc::new(combine(&snapshot, health)));
        routing.send_if_modified(|held| std::mem::replace(held, next.clone()) != next);
        tokio::select! {
            Ok(()) = snapshot.changed() => {}
            Ok(()) = health.changed() => {}
            else => return,
        }
    }
}

fn combine(Snapshot { setup, record, .. }: &Snapshot, health: Health) -> Routing {
    let offers = setup.peers.keys().map(|peer| (peer.clone(), record.offers(peer)));
    Routing {
        session_down: health.down,
        offers: offers.filter(|(_, addresses)| !addresses.is_empty()).collect(),
        routes: health.routes,
        addresses: record.addresses_in_use(),
    }
}
