//! `tango backup` and `tango restore`.

use std::fs::{self, DirBuilder, File};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use tango_consensus::{ClusterKey, raft};
use tango_proto::admin::BackupRequest;
use zeroize::Zeroizing;

use super::daemon::Daemon;
use super::failure::{Failure, Outcome};
use super::output::Output;
use crate::config::{Config, KeyFiles, create_private, read_secret};

const MOST_BACKUP_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
pub(super) struct Backup {
    /// Where to write it. An existing file is never replaced
    file: PathBuf,
}

impl Backup {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let contents = daemon.connect().await?.backup(BackupRequest {}).await?.into_inner().contents;
        create_private(&self.file, &contents).map_err(Failure::on("write", &self.file))?;
        let (file, bytes) = (self.file.display().to_string(), contents.len());
        output.show(&json!({ "file": file, "bytes": bytes }), format!("wrote {file} ({bytes} bytes)"))?;
        output.say("Restoring it needs the edge's identity and its cluster key, which are not in it. A lone gateway's \
                    cluster key is cluster.key in its state_dir.")
    }
}

#[derive(clap::Args)]
pub(super) struct Restore {
    /// From `tango backup`
    file: PathBuf,

    /// For a lone gateway: cluster.key from the old machine's state_dir
    #[arg(long, value_name = "FILE")]
    cluster_key: Option<PathBuf>,
}

impl Restore {
    pub(super) fn run(self, config_file: &Path, output: Output) -> Outcome {
        let (config, _) = Config::load(config_file, KeyFiles::Skip)?;
        let mut contents = Vec::new();
        let read =
            File::open(&self.file).and_then(|file| file.take(MOST_BACKUP_BYTES).read_to_end(&mut contents));
        read.map_err(Failure::on("read", &self.file))?;

        let state_dir = &config.gateway.state_dir;
        let lone_key = state_dir.join(Config::LONE_KEY);
        let held =
            (config.cluster.is_some() || lone_key.exists()).then(|| config.load_cluster_key()).transpose()?;
        let given = self.cluster_key.as_deref().map(|file| read_secret("", file)).transpose()?;
        let secret = match (&held, &given) {
            (Some(held), Some(given)) if held != given => {
                let remedy = if config.cluster.is_some() {
                    "put it in [cluster]'s key_file"
                } else {
                    "empty state_dir first"
                };
                return Err(Failure::new(format!("this machine already has another cluster key: {remedy}")));
            }
            (Some(secret), _) | (None, Some(secret)) => secret.clone(),
            (None, None) => {
                return Err(Failure::new(
                    "the backup needs its key: name the old machine's cluster.key with --cluster-key",
                ));
            }
        };
        // The key goes first, so that a crash leaves no state that can't be opened.
        if held.is_none() {
            let line = Zeroizing::new(format!("{}\n", *secret.to_base64()));
            let made = DirBuilder::new().recursive(true).mode(0o700).create(state_dir);
            made.and_then(|()| create_private(&lone_key, line.as_bytes()))
                .map_err(Failure::on("write", &lone_key))?;
        }
        if let Err(error) = raft::restore(state_dir, &contents, &ClusterKey::new(secret)) {
            if held.is_none() {
                fs::remove_file(&lone_key).map_err(Failure::on("remove", &lone_key))?;
            }
            return Err(Failure::new(error));
        }
        let next = match config.cluster {
            Some(_) => "start this member, and the others with empty state directories",
            None => "start the gateway",
        };
        let state_dir = state_dir.display().to_string();
        output.show(&json!({ "state_dir": state_dir }), format!("restored into {state_dir}: now {next}"))
    }
}
