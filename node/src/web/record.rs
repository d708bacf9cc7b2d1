//! Samples the edge's status. A standby's comes from the active, so its history runs on through a failover.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tango_proto::admin::Status;
use tokio::sync::watch;

use super::history::History;
use crate::admin::Admin;

/// How overdue a sample may be before the last one no longer passes for the present.
const GRACE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Record {
    latest: Option<(Instant, Arc<Status>)>,
    pub history: History,
}

impl Record {
    pub(super) fn status(&self) -> Option<Arc<Status>> {
        let (at, status) = self.latest.as_ref()?;
        (at.elapsed() < self.history.interval() + GRACE).then(|| status.clone())
    }
}

pub(super) fn start(admin: Admin) -> watch::Receiver<Record> {
    let (record, receiver) = watch::channel(Record::default());
    tokio::spawn(async move {
        loop {
            let (status, now) = (admin.status().await, Instant::now());
            record.send_modify(|record| {
                record.history.add(now, &status);
                record.latest = Some((now, Arc::new(status)));
            });
            let interval = record.borrow().history.interval();
            tokio::time::sleep(interval).await;
        }
    });
    receiver
}
