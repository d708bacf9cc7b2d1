//! `tango events` and `tango audit`.

use clap::builder::PossibleValuesParser;
use tango_proto::admin::{AuditEntry, Event, GetAuditRequest, WatchEventsRequest};

use super::daemon::Daemon;
use super::failure::Outcome;
use super::output::Output;
use super::settings::describe;

#[derive(clap::Args)]
pub(super) struct Events {
    /// Keep running, and show new events as they happen
    #[arg(long, short)]
    follow: bool,
    /// Show only events of this kind; repeat it for several
    #[arg(long, value_parser = kinds(), hide_possible_values = true)]
    kind: Vec<String>,
}

fn kinds() -> PossibleValuesParser {
    use crate::daemon::Event;
    PossibleValuesParser::new([Event::CHANGES, Event::OTHERS].concat())
}

impl Events {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let request = WatchEventsRequest { recent: true, follow: self.follow };
        let mut events = daemon.connect().await?.watch_events(request).await?.into_inner();
        while let Some(event) = events.message().await? {
            let Event { time, kind, peer, message, .. } = &event;
            if self.kind.is_empty() || self.kind.contains(kind) {
                let peer = peer.as_ref().map(|peer| format!(" [{peer}]")).unwrap_or_default();
                output.show(&event, format!("{time} {kind}{peer}: {message}"))?;
            }
        }
        Ok(())
    }
}

pub(super) async fn audit(daemon: &Daemon, output: Output) -> Outcome {
    for entry in daemon.connect().await?.get_audit(GetAuditRequest {}).await?.into_inner().entries {
        let AuditEntry { time, gateway, author, action, differences } = &entry;
        let lines: String =
            differences.iter().map(|difference| format!("\n    {}", describe(difference))).collect();
        output.show(&entry, format!("{time} {author} on {gateway}: {action}{lines}"))?;
    }
    Ok(())
}
