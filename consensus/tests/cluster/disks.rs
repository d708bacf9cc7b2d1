//! Disks that fill up, fail and lose power.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{env, thread};

use serde_json::json;
use tango_consensus::raft::{Options, ProposeError, restore};

use crate::edge::{Edge, Gateway, eventually, files, in_memory, key, lone, put};
use crate::sandbox::{self, run};

/// Unmounted when dropped.
struct Disk(tempfile::TempDir);

impl Disk {
    fn small() -> Self {
        let disk = Self(tempfile::tempdir().unwrap());
        run("mount", &["-t", "tmpfs", "-o", "size=4m", "tmpfs", disk.name()]);
        disk
    }

    fn ext4(image: &Path) -> Self {
        let disk = Self(tempfile::tempdir().unwrap());
        run("mount", &["-o", "loop", image.to_str().unwrap(), disk.name()]);
        disk
    }

    fn name(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    fn state_dir(&self) -> std::path::PathBuf {
        self.0.path().join("var/tango")
    }

    fn fill(&self) {
        fs::write(self.0.path().join("filler"), vec![0; 4 << 20]).unwrap_err();
    }

    fn clear(&self) {
        fs::remove_file(self.0.path().join("filler")).unwrap();
    }

    /// Stops the file system dead, without writing its journal or its dirty pages.
    fn cut_power(&self) {
        nix::ioctl_write_ptr_bad!(shut_down, 0x8004_587du32, u32);
        const NO_LOG_FLUSH: u32 = 2;
        let root = File::open(self.0.path()).unwrap();
        // SAFETY: the descriptor is open, and EXT4_IOC_SHUTDOWN reads one u32 through the pointer.
        unsafe { shut_down(root.as_raw_fd(), &NO_LOG_FLUSH) }.unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // Lazily only as a last resort: a file system that lingered would be mounted again with its cache.
        let mut unmount = Command::new("umount");
        unmount.args(thread::panicking().then_some("--lazy")).arg(self.name());
        eventually("the disk's files to close", || unmount.output().unwrap().status.success().then_some(()));
    }
}

/// Runs one test of this file in a process of its own, and returns the harness's report.
fn run_alone(test: &str, variable: &str, value: &str) -> String {
    let mut alone = Command::new(env::current_exe().unwrap());
    let output = alone.args(["--exact", &format!("disks::{test}")]).env(variable, value).output().unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
}

/// Larger than the free space in a block that a file has already.
fn bulky(number: u64) -> tango_consensus::state::Command {
    put("a", format!("{number:10000}"))
}

#[test]
fn a_lone_gateway_rides_out_a_full_disk_even_across_a_restart() {
    sandbox::enter(|| {
        let disk = Disk::small();
        let gateway = Gateway::open(lone(&disk.state_dir())).unwrap();
        gateway.commit(put("kept", 1));
        gateway.commit(put("other", 1));
        let before = gateway.state();
        disk.fill();
        assert!(matches!(gateway.propose(bulky(1)), Err(ProposeError::Fault(_))));
        assert!(!gateway.until_fault("No space left on device").leading);
        assert_eq!(gateway.state(), before);
        disk.clear();
        gateway.until("recovery", |status| status.leading && status.fault.is_none());
        gateway.commit(bulky(2));

        disk.fill();
        gateway.propose(bulky(3)).unwrap_err();
        gateway.stop();
        let gateway = Gateway::open(lone(&disk.state_dir())).unwrap();
        gateway.until_fault("No space left on device");
        assert_eq!(gateway.get("kept"), Some(json!(1)));
        disk.clear();
        gateway.until("recovery", |status| status.leading);
        assert_eq!(gateway.get("a"), Some(json!(format!("{:10000}", 2))));
        gateway.commit(bulky(4));
    });
}

#[test]
fn a_leader_with_a_full_disk_gives_way_and_returns() {
    sandbox::enter(|| {
        let disk = Disk::small();
        let mut edge = Edge::new();
        edge.start_with(1, Options { state_dir: disk.state_dir(), ..edge.options(1, &[1, 2, 3]) });
        edge.start(2, &[1, 2, 3]);
        edge.start(3, &[1, 2, 3]);
        edge.settle();
        edge[1].change(|cluster| cluster.transfer_leadership("x1")).unwrap();
        disk.fill();
        edge[2].commit(bulky(1));
        edge[1].until_fault("No space left on device");
        edge[2].commit(put("b", 1));
        assert_eq!(edge[1].get("b"), None);

        disk.clear();
        edge[1].until_holds("b", 1);
        edge.crash(3);
        edge[2].commit(put("b", 2));
    });
}

#[test]
fn no_acknowledged_commit_is_lost_in_a_power_cut_and_a_torn_one_is_not_damage() {
    sandbox::enter(|| {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(128 << 20).unwrap();
        run("mkfs.ext4", &["-q", "-b", "4096", image.path().to_str().unwrap()]);
        let acknowledged = AtomicU64::new(0);
        for round in 0..12 {
            let disk = Disk::ext4(image.path());
            let gateway = Gateway::open(lone(&disk.state_dir())).unwrap();
            gateway.until("its state", |status| status.caught_up);
            let (found, owed) = (gateway.state().version("a"), acknowledged.load(Ordering::SeqCst));
            assert!(found == owed || found == owed + 1, "round {round}: {found} commits of {owed}");

            thread::scope(|scope| {
                scope.spawn(|| {
                    // Now and then one that sled would put in a file of its own, and that ends a generation.
                    let size =
                        || if rand::random_ratio(1, 40) { 600_000 } else { rand::random_range(1..9000) };
                    while gateway.propose(put("a", "x".repeat(size()))).is_ok() {
                        acknowledged.store(gateway.state().version("a"), Ordering::SeqCst);
                    }
                });
                eventually("a commit", || (acknowledged.load(Ordering::SeqCst) > found).then_some(()));
                thread::sleep(Duration::from_micros(rand::random_range(0..100_000)));
                disk.cut_power();
            });
            gateway.until_fault("can't write");
            gateway.stop();
        }
    });
}

#[test]
fn skipping_the_syncs_fails_that_test_and_is_possible_only_in_a_debug_build() {
    let test = "no_acknowledged_commit_is_lost_in_a_power_cut_and_a_torn_one_is_not_damage";
    let report = run_alone(test, "TANGO_FAULT", "skip-fsync");
    let lost = report.contains(" commits of ") || report.contains("Damaged");
    assert!(if cfg!(debug_assertions) { lost } else { report.contains("ok. 1 passed") }, "{report}");
}

#[cfg(debug_assertions)]
#[test]
fn disks_too_slow_for_the_usual_timeouts_still_elect_and_commit() {
    if !tango_consensus::faults::is("slow-fsync") {
        let test = "disks_too_slow_for_the_usual_timeouts_still_elect_and_commit";
        let report = run_alone(test, "TANGO_FAULT", "slow-fsync");
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let mut edge = Edge::founded(&[1, 2, 3]);
    let [leader, second, _] = edge.roles();
    edge.crash(leader);
    edge[second].commit(put("a", 1));
}

#[cfg(debug_assertions)]
#[test]
fn nobody_founds_a_twin_while_a_restored_founder_waits_for_its_disk() {
    if !tango_consensus::faults::is("slow-fsync") {
        let test = "nobody_founds_a_twin_while_a_restored_founder_waits_for_its_disk";
        let report = run_alone(test, "TANGO_FAULT", "slow-fsync");
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let directory = in_memory();
    let old = Gateway::open(lone(directory.path())).unwrap();
    old.commit(put("a", 1));
    let (mut edge, backup) = (Edge::new(), old.cluster.backup().unwrap());
    // Without the backup, x1 would be the founder.
    restore(&edge.state_dir(2), &backup, &key(1)).unwrap();
    edge.start(1, &[1, 2]);
    edge.start(2, &[1, 2]);
    let [first, second] = [1, 2].map(|n| eventually("a cluster", || edge[n].status().cluster_id));
    assert_eq!(first, second);
}

#[test]
fn disk_memory_and_descriptors_stay_flat_under_endless_commits() {
    // Memory is measured for a whole process, so this test runs itself again alone.
    if env::var_os("TANGO_TEST_ALONE").is_none() {
        let test = "disk_memory_and_descriptors_stay_flat_under_endless_commits";
        let report = run_alone(test, "TANGO_TEST_ALONE", "1");
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let directory = in_memory();
    let gateway = Gateway::open(lone(directory.path())).unwrap();
    let commit = |count| (0..count).for_each(|i| gateway.write_once("checkpoint", format!("{i:4000}")));
    let resident = || {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let line = status.lines().find(|line| line.starts_with("RssAnon:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
    };
    let descriptors = || fs::read_dir("/proc/self/fd").unwrap().count();

    commit(3000);
    let (memory, open) = (resident(), descriptors());
    // 32 MB more.
    commit(8000);
    assert!(resident() < memory + (16 << 20), "memory grew from {memory} to {} bytes", resident());
    assert!(descriptors() < open + 8, "descriptors grew from {open} to {}", descriptors());
    gateway.stop();
    let size: usize = files(directory.path()).values().map(Vec::len).sum();
    assert!(size < 16 << 20, "{size} bytes on disk");
    assert_eq!(Gateway::open(lone(directory.path())).unwrap().state().version("checkpoint"), 11_000);
}

#[test]
fn large_commits_leave_the_log_long_before_it_has_many_entries() {
    let directory = in_memory();
    let gateway = Gateway::open(lone(directory.path())).unwrap();
    // 15 MB, in too few entries for a snapshot.
    (0..150).for_each(|i| gateway.write_once("checkpoint", format!("{i:50000}").repeat(2)));
    gateway.stop();
    let size: usize = files(directory.path()).values().map(Vec::len).sum();
    assert!(size < 8 << 20, "{size} bytes on disk");
    assert_eq!(Gateway::open(lone(directory.path())).unwrap().state().version("checkpoint"), 150);
}
