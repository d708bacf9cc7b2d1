//! One gateway: its socket, and how its settings change and last.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::machine::{Machine, Switch, invitation, lone_gateway};

fn settings(machine: &Machine) -> Value {
    machine.tango("settings --json").json()
}

fn peer_names(machine: &Machine) -> Vec<Value> {
    machine.tango("peer list --json").json()["peers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|peer| peer["name"].clone())
        .collect()
}

#[test]
fn a_config_file_alone_makes_a_gateway() {
    let switch = Switch::new();
    let mut machine = switch.machine(1, 1);
    let config = "[gateway]\nname = \"x1\"\nidentity = \"dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=\"\nlan = \"lan\"\n\
                  wan = \"wan\"\nstate_dir = \"state\"\nsocket = \"run/admin.sock\"\n\
                  [edge]\nname = \"x\"\nprefixes = \"198.18.1.0/24\"\nendpoints = \"192.0.2.11\"\n";
    fs::write(machine.file("tango.toml"), config).unwrap();
    machine.tango("status").fails(3, "start it with `tango run`");
    machine.start();
    let status = machine.healthy();
    let fields =
        ["gateway", "active", "is_active", "tenure", "leader", "quorum", "peers"].map(|key| &status[key]);
    assert_eq!(json!(fields), json!(["x1", "x1", true, 1, "x1", true, []]));
    assert_eq!(status["discovery"]["done"], true);
    assert!(machine.tango("status --check").ok().starts_with("x1 of edge x: active, tenure 1"));
    assert_eq!(machine.file("run/admin.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    machine.tango("run").fails(1, "another tango");
    machine.tango("handover").fails(1, "only one");
    machine.edit("[edge]", "[egde]");
    machine.tango("status").ok();
    machine.edit("[egde]", "[edge]");

    machine.signal(Signal::SIGSTOP);
    machine.tango("status").fails(3, "didn't answer");
    machine.crash();
    machine.start();
    assert!(machine.healthy()["tenure"].as_u64() > Some(1));
    machine.stop();
    assert!(!machine.file("run/admin.sock").exists());
}

#[test]
fn a_restart_applies_the_files_edits_and_undoes_nothing_else() {
    let switch = Switch::new();
    let mut machine = lone_gateway(&switch, 1, "x");
    machine.tango(&format!("peer accept {}", invitation("y", "198.18.2.0/24", "192.0.2.21"))).ok();
    machine.crash();
    machine.edit("missed_probes = 20", "missed_probes = 21");
    machine.start();
    machine.until("settings", |answer| answer["settings"]["steering"]["missed_probes"] == 21);
    assert_eq!(peer_names(&machine), ["y"]);

    fs::write(machine.file("next.toml"), machine.tango("settings").ok().replace("= 21", "= 22")).unwrap();
    machine.tango("apply next.toml").ok();
    let applied = settings(&machine);
    machine.stop();
    machine.start();
    crate::outcome::eventually(|| {
        machine.tango("events --kind settings_differ").out.lines().next().map(drop).ok_or("".into())
    });
    assert_eq!(settings(&machine), applied);

    // Valid alone, but it claims what the accepted peer has.
    machine.stop();
    machine.edit("[\"198.18.1.0/24\"]", "[\"198.18.0.0/22\"]");
    machine.start();
    machine.until("status", |status| status["alarms"].to_string().contains("overlaps 198.18.0.0/22"));
    assert_eq!(settings(&machine), applied);
}

#[test]
fn apply_shows_the_difference_and_a_bad_change_alters_nothing() {
    let switch = Switch::new();
    let machine = lone_gateway(&switch, 1, "x");
    let before = settings(&machine);
    assert!(machine.tango("apply tango.toml").ok().contains("No difference"));
    machine.edit("missed_probes = 20", "missed_probes = 30");
    assert!(machine.tango("apply tango.toml --dry-run").ok().contains("~ steering.missed_probes = 20 -> 30"));

    let own = machine.tango("pubkey identity.key").ok();
    let peer = format!(
        "[[peer]]\nname = \"y\"\npublic_key = \"{}\"\nprefixes = \"198.18.2.0/24\"\nendpoints = \"192.0.2.21\"",
        own.trim()
    );
    fs::write(machine.file("bad.toml"), machine.config() + &peer).unwrap();
    machine.tango("apply bad.toml").fails(1, "this edge's own public key");
    machine
        .tango(&format!("peer accept {}", invitation("y", "198.18.1.128/25", "192.0.2.21")))
        .fails(1, "overlaps");
    let good = invitation("y", "198.18.2.0/24", "192.0.2.21");
    machine.tango(&format!("peer accept {}", &good[..good.len() - 4])).fails(1, "cut short");
    machine.tango(&format!("peer accept {good} --preshared-key-file gone")).fails(1, "No such file");
    machine.tango(&format!("peer accept {good} --dry-run")).ok();
    machine.tango("peer remove y").fails(1, "there is no peer \"y\"");
    assert_eq!(settings(&machine), before);

    let change = machine.tango("apply tango.toml --json").json();
    let difference = json!([{ "setting": "steering.missed_probes", "old": "20", "new": "30" }]);
    assert_eq!(
        (&change["applied"], &change["version"], &change["differences"]),
        (&json!(true), &json!(2), &difference)
    );
    let [_seeded, entry] = &machine.tango("audit --json").lines()[..] else {
        panic!("refusals are not changes")
    };
    assert_eq!(
        (&entry["author"], &entry["action"], &entry["differences"]),
        (&json!("uid 0"), &json!("apply"), &difference)
    );
}

#[test]
fn a_peer_is_accepted_with_a_book_slot() {
    let switch = Switch::new();
    let machine = lone_gateway(&switch, 1, "x");
    let accept = format!("peer accept {} --signing book", invitation("y", "198.18.2.0/24", "192.0.2.21"));
    machine.tango(&format!("{accept} --book-slot 5ms")).fails(1, "no slot is \"5ms\" long");
    machine.tango(&format!("{accept} --book-slot 0.016s")).ok();
    machine.tango(&accept).ok();
    assert_eq!(machine.tango("peer list --json").json()["peers"][0]["book_slot"], "16ms");
}

#[test]
fn changes_made_at_once_all_take_effect() {
    let switch = Switch::new();
    let machine = lone_gateway(&switch, 1, "x");
    let accept = |n| {
        format!(
            "peer accept {}",
            invitation(&format!("p{n}"), &format!("198.18.{n}.0/24"), &format!("192.0.2.{n}"))
        )
    };
    let lines: Vec<_> = (100..108).map(accept).collect();
    let children: Vec<_> =
        lines.iter().map(|line| machine.command(line).stdout(Stdio::null()).spawn().unwrap()).collect();
    assert!(children.into_iter().all(|mut child| child.wait().unwrap().success()));
    assert_eq!((peer_names(&machine).len(), machine.tango("audit --json").lines().len()), (8, 9));
}

#[test]
fn events_and_status_can_be_followed() {
    let switch = Switch::new();
    let mut machine = lone_gateway(&switch, 1, "x");
    let follow = |line| machine.command(line).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let (mut events, mut watch) = (follow("events --follow --kind audit"), follow("status --watch --json"));
    let mut event_lines = BufReader::new(events.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut statuses = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(event_lines.next().unwrap().contains("start"));
    assert!(statuses.next().unwrap().contains("\"peers\":[]"));

    machine.tango(&format!("peer accept {}", invitation("y", "198.18.2.0/24", "192.0.2.21"))).ok();
    assert!(event_lines.next().unwrap().contains("uid 0: peer accept"));
    machine.stop();
    assert_eq!(events.wait().unwrap().code(), Some(3));
    machine.start();
    assert!(
        statuses
            .by_ref()
            .take(60)
            .any(|status| status.contains("\"name\":\"y\"") && !status.contains("\"tenure\":1,"))
    );
    drop(statuses);
    assert!(watch.wait().unwrap().success());
}

#[test]
fn a_backup_restores_onto_a_new_machine() {
    let (switch, other_switch) = (Switch::new(), Switch::new());
    let old = lone_gateway(&switch, 1, "x");
    old.tango(&format!("peer accept {}", invitation("y", "198.18.2.0/24", "192.0.2.21"))).ok();
    old.tango("backup saved").ok();
    old.tango("backup saved").fails(1, "exists");
    old.tango("restore saved").fails(1, "another tango");

    let mut new = other_switch.machine(1, 1);
    new.copy_from(&old, &["identity.key", "saved"]);
    new.init("x");
    let key = format!("--cluster-key {}", old.file("state/cluster.key").display());
    new.tango("restore saved").fails(1, "--cluster-key");
    new.tango("restore saved --cluster-key identity.key").fails(1, "another cluster key");
    new.tango(&format!("restore tango.toml {key}")).fails(1, "not an intact Tango backup");
    new.tango(&format!("restore saved {key}")).ok();
    new.start();
    let status = new.until("status", |status| status["is_active"] == true);
    assert!(status["tenure"].as_u64() > old.tango("status --json").json()["tenure"].as_u64());
    assert_eq!(peer_names(&new), ["y"]);
}
