//! Wrong clocks. The machine's own is never touched: each daemon gets its time of day from libfaketime, and
//! its monotonic clocks from a time namespace.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tango_lab::scenario::Run;
use tango_lab::wait;

use super::crashes;
use crate::history::Note;
use crate::rig::{PATIENCE, Rig, Setup, X, Y, in_both_modes};

const HOUR: i64 = 3600;
/// Longer than a packet may be late, and than a reroute takes.
const WATCH: Duration = Duration::from_millis(1500);

pub(super) fn run(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup { prepare: skew, ..Setup::LOSSLESS }, |rig| {
        rig.step("x steps back, and y forward", |rig| step(rig, [-30 * HOUR, 9 * HOUR], 1))?;
        rig.step("x steps forward, y steps back, and both run fast", |rig| {
            step(rig, [400 * HOUR, -50 * HOUR], 2)
        })?;
        rig.step("a gateway with other clocks takes over on x", |rig| crashes::active(rig, X))?;
        rig.step("a gateway with other clocks takes over on y", |rig| crashes::active(rig, Y))
    })
}

fn library() -> Result<PathBuf> {
    let dirs = fs::read_dir("/usr/lib")?.flatten().map(|entry| entry.path()).chain(["/usr/lib".into()]);
    let found = dirs.map(|dir| dir.join("faketime/libfaketimeMT.so.1")).find(|file| file.exists());
    found.context("libfaketime is not installed; run `apt-get install libfaketime`")
}

fn clock_file(rig: &Rig, member: &str) -> PathBuf {
    rig.lab.dir(member).join("time-of-day")
}

fn set(file: &Path, offset: i64, speed: u8) -> Result<()> {
    let draft = file.with_extension("new");
    fs::write(&draft, format!("{offset:+} x{speed}\n"))?;
    Ok(fs::rename(draft, file)?)
}

/// No two members agree on any clock to within hours.
fn skew(rig: &mut Rig) -> Result<()> {
    let library = library()?;
    for (place, member) in (1..).zip(rig.lab.topology().members()) {
        let (file, ahead) = (clock_file(rig, &member), place * 5 * HOUR);
        set(&file, 17 * HOUR - ahead, 1)?;
        let prefix = [
            "unshare",
            "--time",
            "--fork",
            &format!("--boottime={ahead}"),
            &format!("--monotonic={ahead}"),
            "--mount",
            // libfaketime leaves files there when it is killed.
            "sh",
            "-c",
            "mount -t tmpfs tmpfs /dev/shm && exec env \"$@\"",
            "sh",
            &format!("LD_PRELOAD={}", library.display()),
            &format!("FAKETIME_TIMESTAMP_FILE={}", file.display()),
            "FAKETIME_DONT_FAKE_MONOTONIC=1",
            "FAKETIME_CACHE_DURATION=1",
            "NO_FAKE_STAT=1",
        ]
        .map(String::from);
        rig.relaunch(&member, |launch| launch.prefix = prefix.into())?;
    }
    Ok(())
}

fn step(rig: &Rig, offsets: [i64; 2], speed: u8) -> Result<String> {
    rig.note(Note::ClockChanged)?;
    rig.traffic.losing_at_most(0, || {
        for edge in [X, Y] {
            rig.members(edge)
                .iter()
                .try_for_each(|member| set(&clock_file(rig, member), offsets[edge], speed))?;
        }
        wait::sleep(WATCH)?;
        for edge in [X, Y] {
            let active = rig.roles(edge)?.active;
            wait::until(&format!("{active} to see its clock change"), PATIENCE, || {
                let offset = offset_of(rig, &active)?;
                ensure!((offset - offsets[edge]).abs() < HOUR / 2, "its time of day is {offset} s ahead");
                Ok(())
            })?;
        }
        wait::sleep(WATCH)
    })
}

/// How far ahead a daemon's time of day is, by the event of a handshake made under it.
fn offset_of(rig: &Rig, member: &str) -> Result<i64> {
    rig.tango(member, &["rekey"])?;
    let events = rig.lab.tango(member, &["events", "--json"])?;
    let last: Value = serde_json::from_str(events.lines().last().context("there are no events")?)?;
    let time = humantime::parse_rfc3339_weak(last["time"].as_str().context("an event has no time")?)?;
    let seconds =
        |time: SystemTime| anyhow::Ok(time.duration_since(SystemTime::UNIX_EPOCH)?.as_secs().cast_signed());
    Ok(seconds(time)? - seconds(SystemTime::now())?)
}
