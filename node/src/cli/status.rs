//! `tango status`.

use std::io::{self, IsTerminal};
use std::time::Duration;

use tango_proto::admin::{self as api, GetStatusRequest, Member, OutboundPath, PeerStatus};

use super::daemon::Daemon;
use super::failure::{Exit, Failure, Outcome};
use super::output::{Output, list, note, table};

const REFRESH: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub(super) struct Status {
    /// Show it again every second, also across restarts of the daemon
    #[arg(long, short)]
    watch: bool,
    /// Show this gateway's counters too
    #[arg(long)]
    counters: bool,
    /// Exit with 6 if there is an alarm, or a peer has no session or no path that is up
    #[arg(long, conflicts_with = "watch")]
    check: bool,
}

impl Status {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let mut status = fetch(daemon).await?;
        let clear = if self.watch && io::stdout().is_terminal() { CLEAR_SCREEN } else { "" };
        loop {
            output.show(&status, format!("{clear}{}", render(&status, self.counters)))?;
            if !self.watch {
                return if self.check && !status.healthy {
                    Err(Failure::silent(Exit::Unhealthy))
                } else {
                    Ok(())
                };
            }
            status = loop {
                tokio::time::sleep(REFRESH).await;
                match fetch(daemon).await {
                    Ok(status) => break status,
                    Err(failure) => note(format!("tango: {}", failure.message.unwrap_or_default())),
                }
            };
        }
    }
}

pub(super) async fn fetch(daemon: &Daemon) -> Outcome<api::Status> {
    Ok(daemon.connect().await?.get_status(GetStatusRequest {}).await?.into_inner())
}

fn render(status: &api::Status, counters: bool) -> String {
    let api::Status { gateway, tenure, .. } = status;
    let edge = status.edge.as_ref().map(|edge| format!(" of edge {edge}")).unwrap_or_default();
    let active = match &status.active {
        Some(_) if status.is_active => format!("active, tenure {tenure}"),
        Some(active) if active == gateway => format!("not serving, last active in tenure {tenure}"),
        Some(active) => format!("{active} is active, tenure {tenure}"),
        None => "no gateway is active".into(),
    };
    let searching = status.discovery.is_some_and(|discovery| discovery.enabled && !discovery.done);
    let mut parts =
        vec![format!("{gateway}{edge}: {active}{}", if searching { "; searching for paths" } else { "" })];
    if !status.alarms.is_empty() {
        parts.push(status.alarms.iter().map(|alarm| format!("ALARM {alarm}")).collect::<Vec<_>>().join("\n"));
    }
    if status.members.len() > 1 {
        parts.push(members(&status.members));
    }
    parts.extend(status.peers.iter().map(peer));
    parts.extend(status.passive.as_ref().map(super::passive::summary));
    if status.peers.is_empty() && status.live {
        parts.push("No peers. `tango peer invite` and `tango peer accept` pair two edges.".into());
    }
    if counters {
        parts.push(table(
            ["COUNTER", "COUNT"],
            status.counters.iter().map(|(name, n)| [name.clone(), n.to_string()]),
        ));
    }
    parts.join("\n\n")
}

pub(super) fn members(members: &[Member]) -> String {
    let row = |member: &Member| {
        let flags = [(member.leader, "Raft leader"), (!member.voter, "no vote"), (member.drained, "drained")];
        let notes =
            flags.into_iter().filter_map(|(set, flag)| set.then_some(flag)).chain(member.unfit.as_deref());
        let Member { name, role, state, address, priority, .. } = member;
        [name.clone(), role.clone(), state.clone(), list(address), list(priority), list(notes)]
    };
    table(["MEMBER", "ROLE", "STATE", "ADDRESS", "PRIORITY", "NOTES"], members.iter().map(row))
}

fn peer(peer: &PeerStatus) -> String {
    let session = peer.session.as_ref().map_or("no session".into(), |session| {
        let age = humantime::format_duration(Duration::from_secs(session.age_s as u64));
        let slots = session.book_slot.as_ref().map(|slot| format!(" in slots of {slot}")).unwrap_or_default();
        format!("{} signing{slots}, keys {age} old", session.signing)
    });
    let heard = if peer.reachable { "reachable" } else { "not heard" };
    let riders = |path: &OutboundPath| {
        let rides =
            |class: &&api::ClassStatus| class.path == Some(path.id) || class.fanout.contains(&path.id);
        list(peer.classes.iter().filter(rides).map(|class| match class.pinned {
            Some(pin) if pin == path.id => format!("{} (pinned)", class.name),
            _ => class.name.clone(),
        }))
    };
    let mut text = format!("peer {}: {heard}, {session}\n{}", peer.name, paths(&peer.outbound, riders));
    if !peer.inbound.is_empty() {
        let rows = peer.inbound.iter().map(|path| {
            let [state, delay, jitter, loss] =
                measures(&path.state, path.held_down, path.delay_ms, path.jitter_ms, path.loss);
            [path.id.to_string(), state, delay, jitter, loss, path.packets.to_string(), path.lost.to_string()]
        });
        text = format!(
            "{text}\n{}",
            table(["IN ", "STATE", "DELAY", "JITTER", "LOSS", "PACKETS", "LOST"], rows)
        );
    }
    text
}

pub(super) fn paths(paths: &[OutboundPath], classes: impl Fn(&OutboundPath) -> String) -> String {
    let rows = paths.iter().map(|path| {
        let [state, delay, jitter, loss] =
            measures(&path.state, path.held_down, path.delay_ms, path.jitter_ms, path.loss);
        let route = match path.as_path.is_empty() {
            true => format!("from {}", path.source),
            false => path.as_path.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
        };
        let to = if path.via.is_empty() {
            path.destination.clone()
        } else {
            format!("via {}", path.via.join(","))
        };
        let mtu = list(path.mtu);
        [path.id.to_string(), state, delay, jitter, loss, mtu, to, route, classes(path)]
    });
    table(["OUT", "STATE", "DELAY", "JITTER", "LOSS", "MTU", "TO", "ROUTE", "CLASSES"], rows)
}

fn measures(state: &str, held_down: bool, delay_ms: Option<f64>, jitter_ms: f64, loss: f64) -> [String; 4] {
    let state = if held_down { format!("{state}, held down") } else { state.into() };
    match delay_ms {
        Some(delay) => {
            [state, format!("{delay:.1} ms"), format!("{jitter_ms:.1} ms"), format!("{:.1}%", loss * 100.0)]
        }
        None => [state, "-".into(), "-".into(), "-".into()],
    }
}
