//! Control groups for containers: each systemd needs a subtree that no other manages.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// Where systemd tracks processes: the unified hierarchy, or its two stand-ins on a hybrid machine.
const HIERARCHIES: [&str; 3] = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified", "/sys/fs/cgroup/systemd"];
/// A killed process leaves its namespaces a moment before it leaves its group.
const EXIT_LIMIT: Duration = Duration::from_secs(20);

fn hierarchies() -> impl Iterator<Item = PathBuf> {
    HIERARCHIES.into_iter().map(PathBuf::from).filter(|root| root.join("cgroup.procs").exists())
}

/// Makes `command` start in a new group.
pub(crate) fn confine(command: &mut Command, name: &str) -> Result<()> {
    let open = |root: PathBuf| {
        let group = root.join(name);
        let opened = fs::create_dir(&group).and_then(|()| File::create(group.join("cgroup.procs")));
        opened.with_context(|| format!("making the control group {}", group.display()))
    };
    let groups = hierarchies().map(open).collect::<Result<Vec<_>>>()?;
    // SAFETY: the closure only writes to open files and allocates nothing, as the time after a fork demands.
    unsafe { command.pre_exec(move || groups.iter().try_for_each(|mut group| group.write_all(b"0"))) };
    Ok(())
}

/// Removes the groups whose names begin with `prefix`. Their processes must have been killed.
pub(crate) fn remove(prefix: &str) -> Result<()> {
    let deadline = Instant::now() + EXIT_LIMIT;
    let ours =
        |group: &PathBuf| group.file_name().is_some_and(|name| name.to_string_lossy().starts_with(prefix));
    for group in hierarchies().flat_map(|root| children(&root)).filter(ours) {
        remove_tree(&group, deadline).with_context(|| format!("removing {}", group.display()))?;
    }
    Ok(())
}

fn children(group: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(group).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .map(|entry| entry.path())
        .collect()
}

fn remove_tree(group: &Path, deadline: Instant) -> std::io::Result<()> {
    loop {
        children(group).iter().try_for_each(|child| remove_tree(child, deadline))?;
        match fs::remove_dir(group) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(20));
            }
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => return Ok(()),
        }
    }
}
