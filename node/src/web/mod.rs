//! The live page and the Prometheus metrics, over HTTP. Both only read.
//!
//! One task samples the status, and requests are answered from its record. No number of clients can
//! therefore load the forwarding thread.

mod history;
mod metrics;
mod record;
mod routes;
mod server;
mod tally;
mod view;

use std::sync::Arc;

use tokio::sync::watch;

use crate::admin::Admin;
use crate::daemon::Wiring;
use crate::webhook::Outcomes;

/// What requests are answered from.
struct Site {
    wiring: Wiring,
    record: watch::Receiver<record::Record>,
    tally: watch::Receiver<tally::Tally>,
    webhook: Option<Arc<Outcomes>>,
}

pub(crate) fn start(wiring: &Wiring, admin: Admin, webhook: Option<Arc<Outcomes>>) {
    let web = &wiring.config.web;
    if web.enabled {
        let (record, tally) = (record::start(admin), tally::start(wiring));
        let site = Site { wiring: wiring.clone(), record, tally, webhook };
        tokio::spawn(server::serve(web.listen, move |request| routes::answer(&site, request)));
    }
}
