//! `tango passive`.

use std::time::Duration;

use tango_proto::admin::{
    ChangePassiveRequest, Destination, DestinationSettings, GetSettingsRequest, NextHop, PassiveStatus,
};

use super::daemon::Daemon;
use super::failure::{Failure, Outcome};
use super::output::{Output, list, table};
use super::settings::show_change;
use super::status::fetch;

const STARTING: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Subcommand)]
pub(super) enum Passive {
    /// Show each destination's next hops, what the plan moves, and what that gains
    Show,
    /// Steer these prefixes, or replace their limits. The first turns passive steering on, in report mode
    Add {
        #[arg(required = true, value_name = "PREFIX")]
        prefixes: Vec<String>,
        /// The traffic to each, as in 200Mbit/s [default: measured]
        #[arg(long, value_name = "RATE")]
        demand: Option<String>,
        /// Use no next hop with a longer round trip, as in 80ms
        #[arg(long, value_name = "TIME")]
        max_delay: Option<String>,
        /// Use no next hop that loses more, as in 1%
        #[arg(long, value_name = "SHARE")]
        max_loss: Option<String>,
        /// Use at most this many next hops, beside the probing slots
        #[arg(long, value_name = "COUNT")]
        max_next_hops: Option<u32>,
    },
    /// Return these prefixes to the host's own routes
    Remove {
        #[arg(required = true, value_name = "PREFIX")]
        prefixes: Vec<String>,
    },
    /// Carry out the plan, or only report it. To turn it off, apply settings with no passive section
    Mode {
        #[arg(value_parser = ["steer", "report"])]
        mode: String,
    },
}

impl Passive {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let mut request = ChangePassiveRequest::default();
        match self {
            Self::Show => return show(daemon, output).await,
            Self::Add { prefixes, demand, max_delay, max_loss, max_next_hops } => {
                let terms =
                    DestinationSettings { prefix: String::new(), demand, max_delay, max_loss, max_next_hops };
                request.add = prefixes
                    .into_iter()
                    .map(|prefix| DestinationSettings { prefix, ..terms.clone() })
                    .collect();
            }
            Self::Remove { prefixes } => request.remove = prefixes,
            Self::Mode { mode } => request.mode = Some(mode),
        }
        show_change(&daemon.connect().await?.change_passive(request).await?.into_inner(), output)
    }
}

/// Waits a moment for one that has just been turned on.
async fn running(daemon: &Daemon) -> Outcome<PassiveStatus> {
    let settings = daemon.connect().await?.get_settings(GetSettingsRequest {}).await?.into_inner();
    if serde_json::from_str::<serde_json::Value>(&settings.json).map_err(Failure::new)?["passive"].is_null() {
        return Err(Failure::new("passive steering is off: `tango passive add PREFIX` turns it on"));
    }
    for _ in 0..STARTING.as_millis() / POLL.as_millis() {
        if let Some(passive) = fetch(daemon).await?.passive {
            return Ok(passive);
        }
        tokio::time::sleep(POLL).await;
    }
    Err(Failure::new("the active gateway isn't reporting on passive steering: see `tango status`"))
}

async fn show(daemon: &Daemon, output: Output) -> Outcome {
    let passive = running(daemon).await?;
    let upstreams = passive.upstreams.iter().map(|link| {
        let capacity = list(link.capacity_bps.map(|capacity| rate(capacity as f64)));
        [link.name.clone(), rate(link.load_bps), rate(link.planned_bps), capacity]
    });
    let mut parts = vec![summary(&passive)];
    parts.extend(passive.problems.iter().map(|problem| format!("ALARM {problem}")));
    parts.extend(
        (!passive.spared.is_empty())
            .then(|| format!("Left to the host's own routes: {}", list(&passive.spared))),
    );
    parts.extend(
        (!passive.upstreams.is_empty())
            .then(|| table(["UPSTREAM", "LOAD", "PLANNED", "CAPACITY"], upstreams)),
    );
    parts.extend(passive.destinations.iter().map(|each| destination(each, passive.mode == "report")));
    output.show(&passive, parts.join("\n\n"))
}

pub(super) fn summary(
    PassiveStatus { mode, destinations, slots, probe_slots, .. }: &PassiveStatus,
) -> String {
    let (count, moving) = (destinations.len(), destinations.iter().filter(|each| each.to_move > 0).count());
    match (mode.as_str(), probe_slots) {
        ("report", 0) => format!("passive steering only reports, and steers nothing. Destinations: {count}"),
        ("report", _) => format!(
            "passive steering only reports, but does send {probe_slots} of {slots} slots through each other next hop to \
             measure it. Destinations: {count}, of which {moving} would move"
        ),
        _ => format!("passive steering is on. Destinations: {count}, of which {moving} moving"),
    }
}

fn destination(listed: &Destination, reporting: bool) -> String {
    let Destination { prefix, to_move, .. } = listed;
    if listed.next_hops.is_empty() {
        return format!("{prefix}: BGP has no route, so the host's own routes carry it");
    }
    let delay = listed.delay_gain_ms.map(|gain| format!("delay {:+.1} ms", 0.0 - gain));
    let changes = delay
        .into_iter()
        .chain(listed.loss_gain.map(|gain| format!("loss {:+.2} points", 0.0 - gain * 100.0)));
    let plan = match to_move {
        0 => String::new(),
        _ => format!(
            "; {to_move} slots {} (expected: {})",
            if reporting { "would move" } else { "are moving" },
            list(changes)
        ),
    };
    let row = |each: &NextHop| {
        let held = each.ceiling.map(|most| format!("held to {most}"));
        [
            each.address.clone(),
            each.upstream.clone(),
            each.slots.to_string(),
            each.planned_slots.to_string(),
            list(each.delay_ms.map(|delay| format!("{delay:.1} ms"))),
            list(each.loss.map(|loss| format!("{:.2}%", loss * 100.0))),
            list(each.over.iter().map(|limit| format!("over {limit}")).chain(held)),
        ]
    };
    let header = ["NEXT HOP", "UPSTREAM", "SLOTS", "PLANNED", "ROUND TRIP", "LOSS", "NOTES"];
    format!(
        "{prefix}: planned for {}{plan}\n{}",
        rate(listed.demand_bps),
        table(header, listed.next_hops.iter().map(row))
    )
}

fn rate(bits: f64) -> String {
    let units = [("Gbit/s", 1e9), ("Mbit/s", 1e6)];
    let (unit, size) = units.into_iter().find(|&(_, size)| bits >= size).unwrap_or(("kbit/s", 1e3));
    format!("{:.1} {unit}", bits / size)
}
