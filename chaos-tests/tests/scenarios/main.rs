//! The chaos scenarios, on the real binaries. Needs root and `cargo build --workspace --all-targets`.
#![cfg(test)]

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use tango_chaos_tests::scenarios::SCENARIOS;
use tango_lab::process::output;
use tango_lab::scenario::Options;

/// A lab mostly waits, so this many share the machine.
const AT_ONCE: usize = 2;
static FREE: Mutex<usize> = Mutex::new(AT_ONCE);
static FREED: Condvar = Condvar::new();

struct Turn(usize);

impl Turn {
    fn take(places: usize) -> Self {
        *FREED.wait_while(FREE.lock().unwrap(), |free| *free < places).unwrap() -= places;
        Self(places)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        *FREE.lock().unwrap() += self.0;
        FREED.notify_all();
    }
}

fn play(name: &str) {
    let (count, duration, places) = match name {
        "soak" => (Some(12), None, 1),
        "random" => (Some(4), None, 1),
        "everything" => (Some(3), None, AT_ONCE),
        "busy" => (None, Some(Duration::from_secs(5)), AT_ONCE),
        _ => (None, None, 1),
    };
    let scenario = SCENARIOS.iter().find(|scenario| scenario.name == name).unwrap();
    let _turn = Turn::take(places);
    let report = scenario.execute(Options { seed: 1, count, duration, ..Options::default() });
    assert!(report.passed, "{}", report.failures());
}

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {
        $(#[test]
        fn $name() {
            play(&stringify!($name).replace('_', "-"));
        })*

        #[test]
        fn every_scenario_has_a_test() {
            // That one needs P4 Studio.
            for scenario in SCENARIOS.iter().filter(|scenario| scenario.name != "tofino") {
                let name = scenario.name.replace('-', "_");
                assert!([$(stringify!($name)),*].contains(&name.as_str()), "add {name} to the list");
            }
        }
    };
}

scenarios!(
    crash,
    freeze,
    partition,
    power_cut,
    restore,
    clocks,
    maintenance,
    members,
    witness,
    fitness,
    bgp_failover,
    quorum,
    full_disk,
    rekey,
    identity,
    replay,
    random,
    everything,
    soak,
    busy,
    crash_points,
    planted_bugs,
);

#[test]
fn without_p4_studio_what_needs_it_says_so() {
    let scripts = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts");
    for (program, args) in [
        (env!("CARGO_BIN_EXE_tango-chaos").into(), &["tofino"][..]),
        (scripts.join("tofino-compile"), &[]),
        (scripts.join("tofino-model"), &["unused", "0=unused"]),
    ] {
        let outcome = Command::new(&program).args(args).env_remove("SDE_INSTALL").output().unwrap();
        let said = String::from_utf8([outcome.stdout, outcome.stderr].concat()).unwrap();
        assert_eq!(outcome.status.code(), Some(1), "{}: {said}", program.display());
        assert!(said.contains("SDE_INSTALL is not set") && said.contains("P4 Studio"), "{said}");
    }
}

/// Builds the faults' module alone, since a release build of the whole workspace would take minutes.
#[test]
fn a_release_has_no_faults() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let manifest: toml::Table = fs::read_to_string(root.join("Cargo.toml")).unwrap().parse().unwrap();
    assert!(!manifest["profile"]["release"].to_string().contains("debug-assertions"));

    let dir = tempfile::tempdir().unwrap();
    let (source, program) = (dir.path().join("main.rs"), dir.path().join("main"));
    fs::copy(root.join("consensus/src/faults.rs"), dir.path().join("faults.rs")).unwrap();
    let main = r#"mod faults; fn main() { faults::crash_point("none"); print!("{}", faults::is("bug")); }"#;
    fs::write(&source, main).unwrap();
    for (level, built_in) in [("-Copt-level=0", true), ("-Copt-level=3", false)] {
        let mut rustc = Command::new(Path::new(env!("CARGO")).with_file_name("rustc"));
        output(rustc.args(["--edition=2024", level, "-o"]).args([&program, &source])).unwrap();
        assert_eq!(output(Command::new(&program).env("TANGO_FAULT", "bug")).unwrap(), built_in.to_string());
        let mentions =
            Command::new("grep").args(["-qE", "TANGO_(FAULT|CRASH_POINTS)"]).arg(&program).status();
        assert_eq!(mentions.unwrap().success(), built_in);
    }
}
