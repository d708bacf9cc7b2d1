//! Keys for each edge, and starting and finding each member's daemon.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use super::config;
use crate::Lab;
use crate::process::{self, daemon, output};
use crate::topology::Edge;

/// How one member's daemon is started, where that differs from the rest.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Launch {
    pub state_dir: Option<PathBuf>,
    pub env: BTreeMap<String, String>,
    /// A command that runs `tango`, such as `unshare --time --boottime 3600`.
    pub prefix: Vec<String>,
    /// Another build of `tango`.
    pub binary: Option<PathBuf>,
    /// Merged into this member's config, last.
    pub config: toml::Table,
}

impl Lab {
    pub fn config_path(&self, member: &str) -> PathBuf {
        self.dir(member).join("tango.toml")
    }

    pub fn socket(&self, member: &str) -> PathBuf {
        self.dir(member).join("admin.sock")
    }

    pub fn log_path(&self, member: &str) -> PathBuf {
        self.dir(member).join("tango.log")
    }

    pub fn state_dir(&self, member: &str) -> PathBuf {
        self.launch(member).state_dir.unwrap_or_else(|| self.dir(member).join("state"))
    }

    pub fn state_bytes(&self, member: &str) -> u64 {
        bytes_under(&self.state_dir(member))
    }

    /// Where an edge's identity, cluster key and certificates are.
    pub fn keys_dir(&self, edge: &str) -> PathBuf {
        self.dir(edge)
    }

    pub fn public_key(&self, edge: &str) -> Result<String> {
        fs::read_to_string(self.keys_dir(edge).join("identity.pub"))
            .with_context(|| format!("{edge}'s public key"))
    }

    pub fn launch(&self, member: &str) -> Launch {
        let stored = fs::read(self.dir(member).join("launch.json"));
        stored.ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
    }

    /// Applies from the member's next start, and rewrites its config if it has one.
    pub fn set_launch(&self, member: &str, launch: &Launch) -> Result<()> {
        self.topology().member(member)?;
        fs::write(self.dir(member).join("launch.json"), serde_json::to_vec(launch)?)?;
        if self.config_path(member).exists() { config::write(self, member) } else { Ok(()) }
    }

    /// Makes whichever keys and configs are missing.
    pub fn configure(&self) -> Result<()> {
        self.topology()
            .peers()
            .filter(|edge| !self.keys_dir(&edge.name).exists())
            .try_for_each(|edge| self.make_keys(edge))?;
        let members = self.topology().daemons().into_iter();
        members
            .filter(|name| !self.config_path(name).exists())
            .try_for_each(|name| config::write(self, &name))
    }

    fn make_keys(&self, edge: &Edge) -> Result<()> {
        let (tango, dir) = (process::tango()?, self.keys_dir(&edge.name));
        fs::create_dir(&dir)?;
        let public = output(Command::new(&tango).arg("keygen").arg(dir.join("identity.key")))?;
        fs::write(dir.join("identity.pub"), public.trim())?;
        if edge.members().len() > 1 {
            output(Command::new(&tango).args(["keygen", "--secret"]).arg(dir.join("cluster.key")))?;
            output(Command::new(&tango).arg("certs").arg(&dir).args(edge.members()))?;
        }
        Ok(())
    }

    /// Starts a member's daemon, without waiting for it.
    pub fn start_daemon(&self, member: &str) -> Result<()> {
        ensure!(self.daemon_pids(member)?.is_empty(), "{member} is already running");
        self.configure()?;
        let launch = self.launch(member);
        let tango = launch.binary.map_or_else(process::tango, Ok)?;
        let words: Vec<_> = launch.prefix.iter().map(PathBuf::from).chain([tango]).collect();
        let mut command = self.command(member, &words[0])?;
        command.args(&words[1..]).args(["run", "--config"]).arg(self.config_path(member)).envs(launch.env);
        daemon(&mut command, &self.log_path(member)).map(drop)
    }

    /// The processes in a member that are `... run --config ...`, whoever started them.
    pub fn daemon_pids(&self, member: &str) -> Result<Vec<Pid>> {
        self.topology().member(member)?;
        let is_daemon = |pid: &Pid| {
            let line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            let words: Vec<_> = line.split(|&byte| byte == 0).collect();
            words.windows(2).any(|pair| pair[0] == b"run" && pair[1].starts_with(b"--config"))
        };
        Ok(self.namespace(member)?.pids().into_iter().filter(is_daemon).collect())
    }
}

/// A file that goes meanwhile counts for nothing.
fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}
