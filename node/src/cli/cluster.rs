//! `tango handover`, `tango drain`, `tango rekey` and `tango member`.

use tango_proto::admin::{
    Active, AddMemberRequest, DrainRequest, HandoverRequest, Members, RekeyRequest, RemoveMemberRequest,
};

use super::daemon::Daemon;
use super::failure::Outcome;
use super::output::{Output, list, note};
use super::status;

#[derive(clap::Args)]
pub(super) struct Handover {
    /// Without it, the fit standby of the highest priority
    gateway: Option<String>,
}

impl Handover {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let request = HandoverRequest { gateway: self.gateway };
        show_active(&daemon.connect().await?.handover(request).await?.into_inner(), output)
    }
}

#[derive(clap::Args)]
pub(super) struct Drain {
    /// Without it, the gateway that is asked
    gateway: Option<String>,
    /// Let it be active again
    #[arg(long)]
    undo: bool,
}

impl Drain {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let request = DrainRequest { gateway: self.gateway, undo: self.undo };
        show_active(&daemon.connect().await?.drain(request).await?.into_inner(), output)
    }
}

fn show_active(answer: &Active, output: Output) -> Outcome {
    let active = answer.active.as_deref().unwrap_or("no gateway");
    let drained = if answer.drained.is_empty() {
        String::new()
    } else {
        format!("; drained: {}", list(&answer.drained))
    };
    output.show(answer, format!("{active} is active, tenure {}{drained}", answer.tenure))
}

#[derive(clap::Args)]
pub(super) struct Rekey {
    /// Without it, every peer
    peer: Option<String>,
}

impl Rekey {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let answer = daemon.connect().await?.rekey(RekeyRequest { peer: self.peer }).await?.into_inner();
        let peers =
            answer.generations.iter().map(|(peer, generation)| format!("{peer} (generation {generation})"));
        let text = if answer.generations.is_empty() {
            "there are no peers".into()
        } else {
            format!("new keys with {}", list(peers))
        };
        output.show(&answer, text)
    }
}

#[derive(clap::Subcommand)]
pub(super) enum Member {
    /// Add a machine that is running with empty state, or replace the member of that name
    Add {
        name: String,
        /// Its address and port in its own [cluster] section
        address: String,
    },
    /// Remove a member that is not active
    Remove { name: String },
    /// List the members
    List,
}

impl Member {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let answer = match self {
            Self::Add { name, address } => {
                daemon.connect().await?.add_member(AddMemberRequest { name, address }).await?.into_inner()
            }
            Self::Remove { name } => {
                let left =
                    daemon.connect().await?.remove_member(RemoveMemberRequest { name }).await?.into_inner();
                if !can_fail_over(&left.members) {
                    note(format_args!("warning: {NO_FAILOVER}"));
                }
                left
            }
            Self::List => Members { members: status::fetch(daemon).await?.members },
        };
        output.show(&answer, status::members(&answer.members))
    }
}

pub(super) const NO_FAILOVER: &str =
    "the edge can't fail over, which takes three members, two of them gateways";

pub(super) fn can_fail_over(members: &[tango_proto::admin::Member]) -> bool {
    members.len() >= 3 && members.iter().filter(|member| member.role != "witness").count() >= 2
}
