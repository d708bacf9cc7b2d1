//! `tango discover`.

use std::time::Duration;

use clap::Subcommand;
use tango_proto::admin::{
    DiscoveryProgress, GetAnnouncementsRequest, GetDiscoveryRequest, PathSearch, RerunDiscoveryRequest,
    SearchAttempt,
};

use super::daemon::Daemon;
use super::failure::{Failure, Outcome};
use super::output::{Output, list, table};

#[derive(clap::Args)]
pub(super) struct Discover {
    /// Show what a search would announce first, and announce nothing
    #[arg(long, global = true)]
    dry_run: bool,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Search again, and ask the peer to do so too. Paths in use stay
    Rerun {
        /// Without it, every peer
        peer: Option<String>,
    },
    /// Show what the announcement guard let through and what it refused
    Log,
}

impl Discover {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let mut client = daemon.connect().await?;
        match self.action {
            Some(Action::Log) => {
                for entry in client.get_announcements(GetAnnouncementsRequest {}).await?.into_inner().entries
                {
                    let (serial, at, event, prefix) =
                        (entry.serial, span(entry.at_s), &entry.event, &entry.prefix);
                    let what = announcement(&entry.as_path, &entry.communities, entry.refusal.as_deref());
                    output.show(
                        &entry,
                        format!("#{serial} at {at}: {event} {prefix} ({}): {what}", entry.purpose),
                    )?;
                }
                Ok(())
            }
            Some(Action::Rerun { peer }) if !self.dry_run => {
                let rerun = client.rerun_discovery(RerunDiscoveryRequest { peer }).await?.into_inner();
                output.show(
                    &rerun,
                    format!(
                        "Asked for new searches with {}. Each edge whose discovery is on makes one: see `tango discover`.",
                        list(&rerun.peers)
                    ),
                )
            }
            action => {
                let mut progress = client.get_discovery(GetDiscoveryRequest {}).await?.into_inner();
                if let Some(Action::Rerun { peer: Some(peer) }) = action {
                    progress.searches.retain(|search| search.peer == peer);
                    if progress.searches.is_empty() {
                        return Err(Failure::new(format!("there is no search for a peer named {peer:?}")));
                    }
                }
                output.show(&progress, if self.dry_run { dry_run(&progress) } else { overview(&progress) })
            }
        }
    }
}

fn overview(progress: &DiscoveryProgress) -> String {
    let mut parts = vec![match progress {
        DiscoveryProgress { enabled: false, .. } => {
            "Discovery is off. `tango discover --dry-run` shows what it would announce.".into()
        }
        DiscoveryProgress { done: true, .. } => "Discovery is done.".into(),
        _ if progress.searches.iter().all(|search| search.state != "searching")
            && (progress.time_left_s == 0.0
                || progress.searches.iter().any(|search| search.state == "out_of_budget")) =>
        {
            "Discovery is waiting.".into()
        }
        _ => format!(
            "Discovery is running: about {} left, and more if it finds new paths.",
            span(progress.time_left_s)
        ),
    }];
    parts.extend(progress.problems.iter().map(|problem| format!("Problem: {problem}")));
    parts.extend(progress.searches.iter().map(describe));
    if !progress.prefixes.is_empty() {
        let rows = progress.prefixes.iter().map(|prefix| {
            let changes = format!("{} of {}", prefix.changes, progress.daily_changes);
            [
                prefix.prefix.clone(),
                prefix.role.clone(),
                list(&prefix.suppressions),
                list(&prefix.peers),
                changes,
            ]
        });
        parts.push(table(["PREFIX", "ROLE", "SUPPRESSES", "FOR", "CHANGES IN 24H"], rows));
    }
    parts.join("\n\n")
}

fn heading(search: &PathSearch) -> String {
    let state = match search.state.as_str() {
        "waiting" => "the peer has not answered yet",
        "no_bgp" => "the peer runs no BGP",
        "out_of_budget" => "waiting for the prefixes' daily budget",
        "outdated" => "done, and due to run again",
        other => other,
    };
    format!("From {} ({}): {state}", search.peer, search.family)
}

fn describe(search: &PathSearch) -> String {
    let mut lines = vec![heading(search)];
    for path in &search.paths {
        let prefix =
            if path.is_default { "the default" } else { path.prefix.as_deref().unwrap_or("no prefix") };
        lines.push(format!("  path {}: {prefix}", spaced(&path.as_path)));
    }
    if search.state != "off" {
        draw(&search.attempts, None, "  ", &mut lines);
    }
    if search.poison_vanished && search.paths.len() <= 1 {
        lines.push("  No poisoned announcement arrived. Either there is no other path, or the provider filters them: try suppress = \"communities\".".into());
    }
    lines.join("\n")
}

fn draw(attempts: &[SearchAttempt], parent: Option<u32>, indent: &str, lines: &mut Vec<String>) {
    let is_child =
        |(attempt, index): &(&SearchAttempt, u32)| attempt.parent == parent && parent < Some(*index);
    let mut children = attempts.iter().zip(0..).filter(is_child).peekable();
    while let Some((attempt, index)) = children.next() {
        let (branch, below) = match (parent, children.peek()) {
            (None, _) => ("", ""),
            (_, Some(_)) => ("├─ ", "│  "),
            (_, None) => ("└─ ", "   "),
        };
        let outcome = match attempt.state.as_str() {
            "new_path" => spaced(&attempt.as_path),
            "known_path" => format!("{} (again)", spaced(&attempt.as_path)),
            "hopeless" => "skipped, since less already leaves no route".into(),
            "over_limit" => "skipped, since max_trials is reached".into(),
            "refused" => format!("skipped, since {}", attempt.refusal()),
            other => other.replace('_', " "),
        };
        lines.push(format!("{indent}{branch}{}: {outcome}", attempt.step));
        draw(attempts, Some(index), &format!("{indent}{below}"), lines);
    }
}

fn dry_run(progress: &DiscoveryProgress) -> String {
    if progress.prefixes.is_empty() {
        return "There is nothing to search with: list prefixes under [discovery].".into();
    }
    let prefixes = list(progress.prefixes.iter().map(|prefix| &prefix.prefix));
    let mut parts = vec![format!(
        "A search would open with these announcements, on {prefixes}.\nThe rest depend on the paths that these find."
    )];
    parts.extend(progress.searches.iter().map(|search| {
        let lines = search.opening.iter().map(|one| {
            format!(
                "\n  {}: {}",
                one.suppressions,
                announcement(&one.as_path, &one.communities, one.refusal.as_deref())
            )
        });
        heading(search) + &lines.collect::<String>()
    }));
    parts.join("\n\n")
}

fn announcement(as_path: &[u32], communities: &[String], refusal: Option<&str>) -> String {
    let communities = if communities.is_empty() {
        String::new()
    } else {
        format!(", communities {}", communities.join(" "))
    };
    let refusal = refusal.map(|reason| format!("; the guard refuses, since {reason}")).unwrap_or_default();
    format!("AS path {}{communities}{refusal}", spaced(as_path))
}

fn spaced(as_path: &[u32]) -> String {
    as_path.iter().map(u32::to_string).collect::<Vec<_>>().join(" ")
}

fn span(seconds: f64) -> String {
    humantime::format_duration(Duration::from_secs(seconds.ceil() as u64)).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attempts_are_drawn_under_their_parents() {
        let attempt = |parent, step: &str, state: &str, as_path: &[u32]| SearchAttempt {
            parent,
            step: step.into(),
            state: state.into(),
            as_path: as_path.to_vec(),
            ..Default::default()
        };
        let attempts = [
            attempt(None, "plain", "new_path", &[1, 2, 9]),
            attempt(Some(0), "poison 2", "new_path", &[1, 3, 9]),
            attempt(Some(0), "poison 1", "no_route", &[]),
            attempt(Some(1), "poison 3", "announced", &[]),
        ];
        let mut lines = Vec::new();
        draw(&attempts, None, "", &mut lines);
        assert_eq!(
            lines,
            ["plain: 1 2 9", "├─ poison 2: 1 3 9", "│  └─ poison 3: announced", "└─ poison 1: no route"]
        );
    }
}
