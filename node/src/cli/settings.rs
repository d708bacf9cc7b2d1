//! `tango settings`, `tango apply`, `tango pin` and `tango unpin`.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use serde_json::{Value, json};
use tango_proto::admin::{ApplySettingsRequest, Change, Difference, GetSettingsRequest, PinRequest};

use super::daemon::Daemon;
use super::failure::{Failure, Outcome};
use super::output::{Output, note};
use crate::config::Settings;

pub(super) async fn show(daemon: &Daemon, output: Output) -> Outcome {
    let settings = daemon.connect().await?.get_settings(GetSettingsRequest {}).await?.into_inner();
    let tree: Value = serde_json::from_str(&settings.json).map_err(Failure::new)?;
    let text = format!(
        "# The edge's shared settings, version {}.\n\n{}",
        settings.version,
        settings.toml.trim_end()
    );
    output.show(&json!({ "version": settings.version, "settings": tree }), text)
}

#[derive(clap::Args)]
pub(super) struct Apply {
    /// A config file, or only its shared sections
    file: PathBuf,
    /// Show the difference and change nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Don't ask. It asks only at a terminal, and elsewhere needs this to remove a peer or a tenant
    #[arg(long, short)]
    yes: bool,
}

impl Apply {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let toml = Settings::load(&self.file)?.0.to_toml();
        let mut client = daemon.connect().await?;
        let request = ApplySettingsRequest { toml, replaces: None, dry_run: true };
        let mut change = client.apply_settings(request.clone()).await?.into_inner();
        show_differences(&change, output)?;
        if !self.dry_run && !change.differences.is_empty() {
            if !self.yes {
                consent(&change, output)?;
            }
            // With `replaces`, what is applied is exactly what was shown.
            let request = ApplySettingsRequest { replaces: Some(change.version), dry_run: false, ..request };
            change = client.apply_settings(request).await?.into_inner();
        }
        show_outcome(&change, output)?;
        output.say(
            "Only the edge's shared sections are applied. A machine's own are read when its daemon starts.",
        )
    }
}

/// Peers and tenants that a command added are in no config file, so applying one would remove them unawares.
fn consent(change: &Change, output: Output) -> Outcome {
    if !output.json && io::stdin().is_terminal() {
        return if confirmed()? { Ok(()) } else { Err(Failure::new("nothing was changed")) };
    }
    let mut removed = change.differences.iter().filter(|difference| difference.new.is_none());
    let whole = |gone: &Difference| {
        let mut kinds = [("peer", ".public_key"), ("tenant", ".asn")].into_iter();
        let (kind, rest) = gone.setting.split_once('.')?;
        Some(format!("{kind} {}", rest.strip_suffix(kinds.find(|(known, _)| *known == kind)?.1)?))
    };
    match removed.find_map(whole) {
        None => Ok(()),
        Some(what) => Err(Failure::new(format!(
            "nothing was changed, as this would remove {what}: give --yes, or start from `tango settings`"
        ))),
    }
}

fn confirmed() -> Outcome<bool> {
    write!(io::stdout(), "Apply this to the whole edge? [y/N] ")?;
    io::stdout().flush()?;
    let answer = io::stdin().lines().next().and_then(Result::ok).unwrap_or_default();
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

#[derive(clap::Args)]
pub(super) struct Unpin {
    peer: String,
    class: String,
}

#[derive(clap::Args)]
pub(super) struct Pin {
    #[command(flatten)]
    what: Unpin,
    /// An outbound path's number, from `tango status`
    path: u32,
}

impl Pin {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        self.what.set(Some(self.path), daemon, output).await
    }
}

impl Unpin {
    pub(super) async fn set(self, path: Option<u32>, daemon: &Daemon, output: Output) -> Outcome {
        let request = PinRequest { peer: self.peer, class_name: self.class, path };
        show_change(&daemon.connect().await?.pin(request).await?.into_inner(), output)
    }
}

pub(super) fn show_change(change: &Change, output: Output) -> Outcome {
    show_differences(change, output)?;
    show_outcome(change, output)
}

fn show_differences(change: &Change, output: Output) -> Outcome {
    if !output.json {
        change.warnings.iter().for_each(|warning| note(format!("tango: warning: {warning}")));
    }
    change.differences.iter().try_for_each(|difference| output.say(describe(difference)))
}

fn show_outcome(change: &Change, output: Output) -> Outcome {
    let outcome = match change {
        Change { applied: true, .. } => "Applied: the settings are now",
        Change { differences, .. } if differences.is_empty() => "No difference: the settings stay",
        _ => "A dry run: the settings stay",
    };
    output.show(change, format!("{outcome} at version {}.", change.version))
}

pub(super) fn describe(Difference { setting, old, new }: &Difference) -> String {
    match (old, new) {
        (Some(old), Some(new)) => format!("~ {setting} = {old} -> {new}"),
        (Some(old), None) => format!("- {setting} = {old}"),
        (None, new) => format!("+ {setting} = {}", new.as_deref().unwrap_or_default()),
    }
}
