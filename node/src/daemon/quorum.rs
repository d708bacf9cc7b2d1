//! Tells of a lost quorum, and of the lease that runs down without one.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Wiring;
use crate::forwarding::Forwarding;

/// Every election is a moment without a quorum, and no news.
const ELECTION: Duration = Duration::from_secs(2);
const LEASE_CHECK: Duration = Duration::from_millis(250);

pub(super) async fn narrate(wiring: Wiring, forwarding: Forwarding) {
    let (mut status, events) = (wiring.cluster.status(), &wiring.events);
    let mut lost = false;
    while status.wait_for(|status| status.quorum).await.is_ok() {
        if lost {
            events.emit("quorum_back", None, "the cluster has a quorum again");
        }
        if status.wait_for(|status| !status.quorum).await.is_err() {
            return;
        }
        lost = timeout(ELECTION, status.wait_for(|status| status.quorum)).await.is_err();
        if !lost {
            continue;
        }
        events.emit("quorum_lost", None, "there is no quorum, so nothing can fail over or change");
        while !status.borrow().quorum {
            if forwarding.local_view().await.lease_used >= 1.0 {
                events.emit(
                    "lease_ended",
                    None,
                    "the lease has run out, so traffic is dropped until a quorum renews it",
                );
                break;
            }
            sleep(LEASE_CHECK).await;
        }
    }
}
