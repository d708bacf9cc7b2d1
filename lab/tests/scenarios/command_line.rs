//! `tango-lab` as a user types it.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tango_lab::process::output;
use tango_lab::wait;

use crate::take_turn;

/// A lab name, which is taken down even if the test fails.
struct Shell(String);

impl Shell {
    fn new(test: &str) -> Self {
        Self(format!("{test}{}", std::process::id()))
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tango-lab"));
        command.env("TANGO_LAB", &self.0).args(line.split(' '));
        command
    }

    fn run(&self, line: &str) -> Result<String> {
        output(&mut self.command(line))
    }

    fn refuses(&self, line: &str, cause: &str) {
        let complaint = self.run(line).map_or_else(|error| error.to_string(), |_| "it worked".to_owned());
        assert!(complaint.contains(cause), "{line}: {complaint}");
    }

    /// The namespaces, directories and processes that carry the lab's name.
    fn traces(&self) -> Vec<String> {
        let entries = |dir| std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
        let files =
            entries("/run/netns").chain(entries("/var/lib/tango-lab")).map(|path| path.display().to_string());
        let environments = entries("/proc").filter_map(|process| std::fs::read(process.join("environ")).ok());
        let processes = environments.map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        files.chain(processes).filter(|text| text.contains(&self.0)).collect()
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = self.run("down");
    }
}

#[test]
fn a_lab_is_built_explored_broken_and_removed() -> Result<()> {
    let (_turn, shell) = (take_turn(), Shell::new("explore"));
    shell.run("down")?;
    shell.refuses("exec x1 -- true", "is not up");
    shell.refuses("up nonesuch", "neither a file nor");
    shell.run("up witness")?;
    shell.refuses("up", "already up");
    shell.refuses("exec z9 -- true", "there are x-host");
    shell.refuses("link x y --cut", "x links to as64601");
    shell.refuses("link x as64601 --loss 5", "not a loss rate");
    shell.refuses("node as64601 crash", "not a gateway or witness");
    assert!(Path::new(shell.run("exec x1 -- printenv TANGO_CONFIG")?.trim()).is_file());
    assert_eq!(shell.command("exec x1 -- false").status()?.code(), Some(1));

    let status = |node: &str| -> Result<serde_json::Value> {
        Ok(serde_json::from_str(&shell.run(&format!("exec {node} -- tango status --json"))?)?)
    };
    let takes_over = |node: &str| {
        wait::until(&format!("{node} to take over"), Duration::from_secs(60), || {
            ensure!(status(node)?["active"] == node, "it has not");
            Ok(())
        })
    };
    let (first, second) = if status("x1")?["active"] == "x1" { ("x1", "x2") } else { ("x2", "x1") };
    let mut pair = [first, second];
    for (fault, remedy) in [("crash", "start"), ("isolate", "rejoin"), ("freeze", "thaw"), ("stop", "start")]
    {
        shell.run(&format!("node {} {fault}", pair[0]))?;
        takes_over(pair[1])?;
        shell.run(&format!("node {} {remedy}", pair[0]))?;
        wait::until("it to follow", Duration::from_secs(60), || {
            ensure!(status(pair[0])?["active"] == pair[1], "it does not");
            Ok(())
        })?;
        pair.reverse();
    }
    shell.run("down")?;
    assert_eq!(shell.traces(), [""; 0]);
    Ok(())
}

#[test]
fn an_interrupted_or_killed_run_leaves_nothing() -> Result<()> {
    let (_turn, shell) = (take_turn(), Shell::new("interrupt"));
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let mut child = shell.command("run links").stdout(Stdio::null()).spawn()?;
        wait::until("its daemons", Duration::from_secs(60), || {
            ensure!(shell.traces().iter().any(|trace| trace.contains("TANGO_SOCKET")));
            Ok(())
        })?;
        kill(Pid::from_raw(child.id().cast_signed()), signal)?;
        assert!(!child.wait()?.success());
        if signal == Signal::SIGKILL {
            shell.run("down")?;
        }
        assert_eq!(shell.traces(), [""; 0], "after {signal}");
    }
    Ok(())
}
