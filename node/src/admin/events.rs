//! The stream of one member's events.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tango_proto::admin::{self as api, WatchEventsRequest};
use tokio_stream::wrappers::BroadcastStream;
use tokio_stream::wrappers::errors::BroadcastStreamRecvError::Lagged;
use tonic::Status;

use crate::daemon::{Event, Wiring};

pub(super) fn watch(
    wiring: &Wiring,
    request: WatchEventsRequest,
) -> BoxStream<'static, Result<api::Event, Status>> {
    let (recent, live) = wiring.events.subscribe();
    let live = BroadcastStream::new(live).map(|event| {
        event.unwrap_or_else(|Lagged(count)| Event {
            time: SystemTime::now(),
            kind: "missed",
            peer: None,
            message: format!("{count} events were lost because the client fell behind"),
        })
    });
    let gateway = wiring.config.gateway.name.clone();
    let recent = stream::iter(if request.recent { recent } else { Vec::new() });
    let events = recent.chain(stream::iter(request.follow.then_some(live)).flatten());
    let describe = move |Event { time, kind, peer, message }| {
        Ok(api::Event { time: timestamp(time), gateway: gateway.clone(), kind: kind.into(), peer, message })
    };
    events.map(describe).boxed()
}

/// RFC 3339, for a clock set to any time at all.
pub(crate) fn timestamp(time: SystemTime) -> String {
    const END_OF_9999: Duration = Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(time.clamp(UNIX_EPOCH, UNIX_EPOCH + END_OF_9999)).to_string()
}
