//! The operator's machine: the packages, the example inventory with the lab's additions, and `ansible-playbook`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::machines::Machines;
use super::source;
use crate::process::{self, output, tool};
use crate::wait;

const PLAYBOOK_LIMIT: Duration = Duration::from_secs(30 * 60);

pub(super) struct Controller<'a> {
    machines: &'a Machines<'a>,
    /// A second inventory, read after the example's.
    pub(super) inventory: Value,
    /// Extra variables, which outrank both.
    pub(super) variables: Value,
    runs: u32,
    /// All that Ansible has printed.
    transcript: String,
    /// A line of each private key that the controller has held.
    secrets: BTreeSet<String>,
}

pub(super) struct Outcome {
    pub(super) succeeded: bool,
    pub(super) text: String,
}

impl<'a> Controller<'a> {
    pub(super) fn new(machines: &'a Machines<'a>) -> Result<Self> {
        let dir = &machines.dir;
        let variables = json!({
            "tango_command": process::tango()?,
            "tango_keys_dir": dir.join("keys"),
            // Slower than the defaults, which leaves the cores to Ansible.
            "tango_steering": { "probe_interval": "50ms", "window": "50ms" },
            "tango_failover": { "hello_interval": "100ms" },
        });
        let inventory = json!({ "tango": { "hosts": {} } });
        Ok(Self {
            machines,
            inventory,
            variables,
            runs: 0,
            transcript: String::new(),
            secrets: BTreeSet::new(),
        })
    }

    /// A host's variables in the second inventory, which it joins if need be.
    pub(super) fn host(&mut self, member: &str) -> &mut Value {
        &mut self.inventory["tango"]["hosts"][member]
    }

    /// Has the playbooks use a new package. Returns its version.
    pub(super) fn package(&mut self, revision: &str) -> Result<String> {
        let package = self.machines.package(revision)?;
        self.variables["tango_package"] = json!(package);
        Ok(output(Command::new("dpkg-deb").arg("--field").arg(package).arg("Version"))?.trim().to_owned())
    }

    pub(super) fn keys(&self, edge: &str) -> PathBuf {
        self.machines.dir.join("keys").join(edge)
    }

    /// Runs a playbook that has to succeed.
    pub(super) fn play(&mut self, playbook: &str, arguments: &[&str]) -> Result<Outcome> {
        let outcome = self.attempt(playbook, arguments)?;
        ensure!(outcome.succeeded, "{playbook} failed: {}", outcome.failure());
        Ok(outcome)
    }

    pub(super) fn attempt(&mut self, playbook: &str, arguments: &[&str]) -> Result<Outcome> {
        let dir = &self.machines.dir;
        self.runs += 1;
        let log = dir.join(format!("{}-{playbook}.log", self.runs));
        let (inventory, variables) = (dir.join("hosts.json"), dir.join("variables.json"));
        fs::write(&inventory, self.inventory.to_string())?;
        fs::write(&variables, self.variables.to_string())?;
        let mut command = Command::new(tool("ansible-playbook")?);
        command
            .current_dir(source("ansible")?)
            .args(["-vvv", "--diff", "-i", "example", "-i"])
            .arg(inventory);
        command.arg("-e").arg(format!("@{}", variables.display())).arg(playbook).args(arguments);
        command.env("ANSIBLE_CONFIG", "ansible.cfg").env("ANSIBLE_HOME", dir.join("home"));
        command
            .envs(self.machines.ssh_environment())
            .env("PYTHONPYCACHEPREFIX", "/var/cache/tango-lab/python");
        let file = File::create(&log)?;
        command.env("LC_ALL", "C.UTF-8").stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        let mut child = self.machines.control.enter(|| Ok(command.spawn()?))?;
        let status =
            wait::until(playbook, PLAYBOOK_LIMIT, || child.try_wait()?.context("it is still running"))?;
        let text = String::from_utf8_lossy(&fs::read(log)?).into_owned();
        self.transcript += &text;
        self.note_secrets(&dir.join("keys"))?;
        Ok(Outcome { succeeded: status.success(), text })
    }

    fn note_secrets(&mut self, directory: &Path) -> Result<()> {
        for path in fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()) {
            if path.is_dir() {
                self.note_secrets(&path)?;
            } else if path.extension().is_some_and(|extension| extension == "key") {
                let text = fs::read_to_string(&path)?;
                let line = text.lines().find(|line| !line.starts_with("-----")).context("an empty key")?;
                // Ansible moves a file's contents as base64, and shows them so.
                let encoded = process::feed(Command::new("base64").arg("--wrap=0"), &text)?;
                self.secrets.extend([line.to_owned(), encoded]);
            }
        }
        Ok(())
    }

    /// Fails if Ansible has printed a private key or `password`.
    pub(super) fn kept_secrets(&self, password: &str) -> Result<String> {
        ensure!(!self.secrets.is_empty(), "no key was found to look for");
        let shown = self.secrets.iter().map(String::as_str).chain([password]);
        let shown = shown.filter(|secret| self.transcript.contains(secret)).count();
        ensure!(shown == 0, "{shown} secrets are in the output");
        Ok(format!(
            "{} keys and a password are not in {} kB",
            self.secrets.len() / 2,
            self.transcript.len() / 1000
        ))
    }
}

impl Outcome {
    /// Each host's count of changed tasks, from the recap.
    pub(super) fn changes(&self) -> Vec<u32> {
        let recap = self.text.rsplit_once("PLAY RECAP").unwrap_or_default().1;
        recap.split_whitespace().filter_map(|word| word.strip_prefix("changed=")?.parse().ok()).collect()
    }

    /// The last failed task, without the verbose run's chatter.
    pub(super) fn failure(&self) -> String {
        let start =
            ["\nfatal: ", "\nfailed: ", "ERROR!"].iter().filter_map(|mark| self.text.rfind(mark)).max();
        let lines = self.text[start.unwrap_or(0)..].lines().filter(|line| !line.starts_with('<'));
        lines.take(40).map(|line| line.chars().take(600).collect::<String>()).collect::<Vec<_>>().join("\n")
    }
}
