//! `tango peer`.

use std::io::{self, Read};
use std::path::PathBuf;

use tango_proto::admin::{
    self as api, AcceptPeerRequest, GetInvitationRequest, ListPeersRequest, RemovePeerRequest, StaticPath,
};

use super::daemon::Daemon;
use super::failure::{Failure, Outcome};
use super::output::{Output, list, table};
use super::settings::show_change;
use crate::config::{Config, Invitation, KeyFiles, text};

#[derive(clap::Subcommand)]
pub(super) enum Peer {
    /// Print the line that another edge accepts in order to peer with this one
    Invite {
        /// Make it from the config file, without asking the daemon
        #[arg(long)]
        offline: bool,
    },
    /// Add the edge that made an invitation. It must accept this edge's too
    Accept(Accept),
    /// Remove a peer, with its keys and the classes that are only for it
    Remove { name: String },
    /// List the peers as they are configured
    List,
}

#[derive(clap::Args)]
pub(super) struct Accept {
    /// From `tango peer invite`, or - for standard input
    invitation: String,
    /// Call the peer this, and not what it calls itself
    #[arg(long)]
    name: Option<String>,
    /// A secret that both edges hold, at this path on every gateway
    #[arg(long, value_name = "FILE")]
    preshared_key_file: Option<PathBuf>,
    #[arg(long, value_parser = ["packet", "book"])]
    signing: Option<String>,
    /// The longest that one time signature of book signing may last: 1ms, 4ms, 16ms, 64ms or 256ms
    #[arg(long, value_name = "TIME")]
    book_slot: Option<String>,
    /// A static path; repeat it for several
    #[arg(long, value_name = "LOCAL,REMOTE[,VIA]", value_parser = static_path)]
    path: Vec<StaticPath>,
    /// Show what the invitation holds and change nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
}

fn static_path(text: &str) -> Result<StaticPath, &'static str> {
    match *text.split(',').collect::<Vec<_>>() {
        [local, remote] => Ok(StaticPath { local: local.into(), remote: remote.into(), via: None }),
        [local, remote, via] => {
            Ok(StaticPath { local: local.into(), remote: remote.into(), via: Some(via.into()) })
        }
        _ => Err("write two or three addresses with commas between"),
    }
}

impl Peer {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        match self {
            Self::Invite { offline } => {
                let answer = match offline {
                    true => invitation_of(&Config::load(daemon.config(), KeyFiles::Skip)?.0)?,
                    false => {
                        daemon.connect().await?.get_invitation(GetInvitationRequest {}).await?.into_inner()
                    }
                };
                output.show(&answer, &answer.invitation)
            }
            Self::Accept(accept) => {
                let request = accept.request()?;
                show_change(&daemon.connect().await?.accept_peer(request).await?.into_inner(), output)
            }
            Self::Remove { name } => show_change(
                &daemon.connect().await?.remove_peer(RemovePeerRequest { name }).await?.into_inner(),
                output,
            ),
            Self::List => {
                let answer = daemon.connect().await?.list_peers(ListPeersRequest {}).await?.into_inner();
                let rows = answer.peers.iter().map(|peer| {
                    let api::Peer { name, prefixes, endpoints, port, public_key, .. } = peer;
                    [name.clone(), list(prefixes), list(endpoints), port.to_string(), public_key.clone()]
                });
                output.show(&answer, table(["PEER", "PREFIXES", "ENDPOINTS", "PORT", "PUBLIC KEY"], rows))
            }
        }
    }
}

fn invitation_of(config: &Config) -> Outcome<api::Invitation> {
    let no_edge =
        || Failure::new(format!("{} has no [edge] section: ask the daemon instead", config.file.display()));
    let edge = &config.settings.as_ref().ok_or_else(no_edge)?.edge;
    Ok(api::Invitation {
        invitation: Invitation::new(edge, config.gateway.load_identity()?.public()).to_string(),
    })
}

impl Accept {
    fn request(self) -> Outcome<AcceptPeerRequest> {
        let Self { mut invitation, name, preshared_key_file, signing, book_slot, path, dry_run } = self;
        if invitation == "-" {
            let read = io::read_to_string(io::stdin().take(text::MOST_BYTES));
            invitation = read.map_err(Failure::on("read", "standard input".as_ref()))?;
        }
        let absolute = |file: PathBuf| std::path::absolute(&file).unwrap_or(file).display().to_string();
        let preshared_key_file = preshared_key_file.map(absolute);
        Ok(AcceptPeerRequest {
            invitation,
            name,
            preshared_key_file,
            signing,
            book_slot,
            paths: path,
            dry_run,
        })
    }
}
