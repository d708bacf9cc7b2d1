//! A small ext4 disk of its own for a member's state, which can fill up or lose power.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use nix::mount::{MntFlags, umount2};
use tango_lab::process::{output, tool};

use super::Rig;

const SIZE: u64 = 24 << 20;
/// `EXT4_GOING_FLAGS_NOLOGFLUSH`: neither data nor the journal is written out.
const NO_FLUSH: u32 = 2;

nix::ioctl_read!(shut_down, b'X', 125, u32);

impl Rig<'_> {
    /// Call it before the member first starts.
    pub(crate) fn give_disk(&self, member: &str) -> Result<()> {
        File::create(self.image(member))?.set_len(SIZE)?;
        output(Command::new(tool("mkfs.ext4")?).args(["-q", "-m0", "-b4096"]).arg(self.image(member)))?;
        self.mount(member)?;
        self.relaunch(member, |launch| launch.state_dir = Some(self.disk(member).join("state")))
    }

    /// Writes everything out, as the kernel would have done by itself in time.
    pub(crate) fn sync_disk(&self, member: &str) -> Result<()> {
        Ok(nix::unistd::syncfs(File::open(self.disk(member))?)?)
    }

    /// Crashes machines at once, and drops every write that they had not synced.
    pub(crate) fn cut_power(&self, members: &[String]) -> Result<()> {
        self.crash_all(members)?;
        members.iter().try_for_each(|member| {
            self.did(format!("drop {member}'s unsynced writes"))?;
            let (disk, image, mut flags) = (self.disk(member), self.image(member), NO_FLUSH);
            // SAFETY: EXT4_IOC_SHUTDOWN reads one `u32`, and the file is open for the length of the call.
            unsafe { shut_down(File::open(&disk)?.as_raw_fd(), &mut flags) }.context("shutting ext4 down")?;
            umount2(&disk, MntFlags::MNT_DETACH)?;
            // Another mount namespace may still hold the dead filesystem, so the disk comes back as a copy.
            fs::remove_dir(&disk)?;
            let copy = image.with_extension("copy");
            fs::copy(&image, &copy)?;
            fs::rename(copy, image)?;
            self.mount(member)
        })
    }

    /// Takes whatever room is left. Call it again to take what the daemon frees.
    pub(crate) fn fill_disk(&self, member: &str) -> Result<()> {
        let mut ballast =
            File::options().append(true).create(true).open(self.disk(member).join("ballast"))?;
        loop {
            match ballast.write_all(&[0; 4096]) {
                Err(error) if error.kind() == ErrorKind::StorageFull => return Ok(()),
                other => other?,
            }
        }
    }

    pub(crate) fn clear_disk(&self, member: &str) -> Result<()> {
        self.did(format!("make room on {member}"))?;
        Ok(fs::remove_file(self.disk(member).join("ballast"))?)
    }

    fn image(&self, member: &str) -> PathBuf {
        self.lab.dir(member).join("disk.img")
    }

    fn disk(&self, member: &str) -> PathBuf {
        self.lab.dir(member).join("disk")
    }

    /// The long commit interval keeps ext4 from saving by chance what the daemon failed to sync.
    fn mount(&self, member: &str) -> Result<()> {
        fs::create_dir(self.disk(member))?;
        let mut command = Command::new(tool("mount")?);
        output(command.args(["-o", "loop,commit=600"]).arg(self.image(member)).arg(self.disk(member)))
            .map(drop)
    }
}
