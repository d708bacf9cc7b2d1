//! The name that keeps one lab's namespaces and files apart from another's.

use std::collections::BTreeSet;
use std::fmt;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MntFlags, umount2};
use nix::sys::signal::Signal;

use crate::netns::{self, Namespace, signal_all};

/// On a real disk, unlike `/run`, so that a commit costs what it costs in production.
const ROOT: &str = "/var/lib/tango-lab";
/// Socket paths hold the name, and the kernel limits them to 107 bytes.
const MAX_NAME: usize = 40;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Instance(String);

impl Instance {
    pub fn named(name: &str) -> Result<Self> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_+".contains(c);
        ensure!(
            (1..=MAX_NAME).contains(&name.len()) && name.chars().all(allowed),
            "{name:?} can't name a lab: use 1 to {MAX_NAME} letters, digits, '-' or '_' in TANGO_LAB"
        );
        ensure!(
            nix::unistd::geteuid().is_root(),
            "the lab makes network namespaces, so it needs root; use sudo"
        );
        Ok(Self(name.to_owned()))
    }

    /// The instance that `$TANGO_LAB` names.
    pub fn from_env() -> Result<Self> {
        let name = std::env::var_os("TANGO_LAB").filter(|name| !name.is_empty());
        Self::named(&name.as_deref().map_or("lab".into(), |name| name.to_string_lossy()))
    }

    /// A fresh instance that belongs to this process. If the process dies, [`Self::down`] removes it.
    pub fn scratch(&self) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        Self(format!("{}+{}-{}", self.0, std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed)))
    }

    pub fn dir(&self) -> PathBuf {
        Path::new(ROOT).join(&self.0)
    }

    pub(crate) fn namespace(&self, node: &str) -> Namespace {
        Namespace::new(format!("tango.{}.{node}", self.0))
    }

    /// Takes the name. Only one caller can, until the lab is removed.
    pub(crate) fn claim(&self) -> Result<()> {
        // Another lab's removal may take the empty root away between the two steps.
        for _ in 0..3 {
            fs::create_dir_all(ROOT).with_context(|| format!("creating {ROOT}"))?;
            match DirBuilder::new().mode(0o700).create(self.dir()) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    bail!("lab {self} is already up; run `tango-lab down`, or name another lab in TANGO_LAB")
                }
                other => return other.with_context(|| format!("creating {}", self.dir().display())),
            }
        }
        bail!("{ROOT} keeps vanishing")
    }

    /// Removes this lab, whatever state it is in, and the scratch labs of dead processes.
    pub fn down(&self) -> Result<()> {
        let in_namespaces = names_in(netns::DIRECTORY)
            .filter_map(|name| Some(name.strip_prefix("tango.")?.split_once('.')?.0.to_owned()));
        let known: BTreeSet<_> = names_in(ROOT).chain(in_namespaces).collect();
        for name in known {
            let owner = name.strip_prefix(&format!("{}+", self.0)).and_then(|rest| rest.split_once('-'));
            if owner.is_some_and(|(pid, _)| !Path::new("/proc").join(pid).exists()) {
                Self(name).remove()?;
            }
        }
        self.remove()
    }

    pub(crate) fn remove(&self) -> Result<()> {
        let prefix = format!("tango.{}.", self.0);
        let ours = names_in(netns::DIRECTORY).filter(|name| name.starts_with(&prefix));
        let namespaces: Vec<_> = ours.map(Namespace::new).collect();
        // All at once, so that the logs do not end in the survivors' alarms.
        signal_all(&namespaces.iter().flat_map(Namespace::pids).collect::<Vec<_>>(), Signal::SIGKILL);
        namespaces.iter().try_for_each(Namespace::remove)?;
        crate::cgroup::remove(&prefix)?;
        let dir = self.dir();
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let points = mounts.lines().rev().filter_map(|line| line.split(' ').nth(1));
        for point in points.filter(|point| Path::new(point).starts_with(&dir)) {
            umount2(point, MntFlags::MNT_DETACH).with_context(|| format!("unmounting {point}"))?;
        }
        if let Err(error) = self.keep_logs() {
            eprintln!("tango-lab: the logs were not kept: {error:#}");
        }
        match fs::remove_dir_all(&dir) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                return Err(error).with_context(|| format!("removing {}", dir.display()));
            }
            _ => {}
        }
        // This fails, rightly, while another lab is up.
        let _ = fs::remove_dir(ROOT);
        Ok(())
    }

    fn keep_logs(&self) -> Result<()> {
        let Some(target) = std::env::var_os("TANGO_LAB_LOGS") else { return Ok(()) };
        let target = Path::new(&target).join(&self.0);
        for node in names_in(self.dir()) {
            for log in names_in(self.dir().join(&node)).filter(|name| name.ends_with(".log")) {
                fs::create_dir_all(&target)?;
                fs::copy(self.dir().join(&node).join(&log), target.join(format!("{node}-{log}")))?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn names_in(dir: impl AsRef<Path>) -> impl Iterator<Item = String> {
    fs::read_dir(dir).into_iter().flatten().flatten().filter_map(|entry| entry.file_name().into_string().ok())
}
