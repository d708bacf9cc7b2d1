//! Two gateways and a witness, with a lone gateway as their peer.

use std::fs;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};

use crate::machine::{Machine, Switch, lone_gateway};
use crate::pairing::{accept, reaches};

const SHARED: &str = r#"
[edge]
name = "x"
prefixes = ["198.18.1.0/24"]
endpoints = ["192.0.2.10"]
floating = ["198.18.1.254/24", "192.0.2.10/24"]
[failover]
hello_interval = "100ms"
missed_hellos = 30
[steering]
probe_interval = "50ms"
missed_probes = 20
"#;

/// Each test here runs up to six daemons, so they take turns.
fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Member `n` of `members`, not yet started. The third is the witness. `first` holds the keys.
fn member(switch: &Switch, n: u8, members: &[u8], first: Option<&Machine>) -> Machine {
    let machine = switch.machine(1, n);
    match first {
        Some(first) => machine.copy_from(first, &["identity.key", "cluster.key", "ca.pem", "ca.key"]),
        None => ["keygen identity.key", "keygen --secret cluster.key"]
            .into_iter()
            .for_each(|line| drop(machine.tango(line).ok())),
    }
    machine.tango(&format!("certs . x{n}")).ok();
    let members: String =
        members.iter().map(|n| format!("{{ name = \"x{n}\", address = \"198.18.1.{n}:7401\" }},")).collect();
    let (role, shared) = match n {
        3 => ("witness = true".into(), ""),
        _ => (
            format!("identity_file = \"identity.key\"\nlan = \"lan\"\nwan = \"wan\"\npriority = {}", 100 - n),
            SHARED,
        ),
    };
    let config = format!(
        "[gateway]\nname = \"x{n}\"\nstate_dir = \"state\"\nsocket = \"admin.sock\"\n{role}\n[cluster]\nmembers = [{members}]\n\
         key_file = \"cluster.key\"\nca_file = \"ca.pem\"\ncert_file = \"x{n}.pem\"\ncert_key_file = \"x{n}.key\"\n{shared}"
    );
    fs::write(machine.file("tango.toml"), config).unwrap();
    machine
}

fn members(switch: &Switch) -> [Machine; 3] {
    let x1 = member(switch, 1, &[1, 2, 3], None);
    let [x2, x3] = [2, 3].map(|n| member(switch, n, &[1, 2, 3], Some(&x1)));
    [x1, x2, x3]
}

/// Started and healthy, with x1 active.
fn cluster(switch: &Switch) -> [Machine; 3] {
    let mut members = members(switch);
    members.iter_mut().for_each(Machine::start);
    if members[0].healthy()["active"] != "x1" {
        members[0].until("handover x1", |moved| moved["active"] == "x1");
    }
    members.iter().for_each(|member| drop(member.healthy()));
    members
}

fn column(answer: &Value, field: &str) -> Value {
    answer["members"].as_array().unwrap().iter().map(|member| member[field].clone()).collect()
}

#[test]
fn any_member_shows_the_edge_and_takes_any_command() {
    let _turn = take_turn();
    let switch = Switch::new();
    let [x1, x2, witness] = cluster(&switch);
    let y = lone_gateway(&switch, 2, "y");
    accept(&witness, &y, "");
    accept(&y, &x2, "");
    reaches(&y, "198.18.1.254");
    for (member, name) in [(&x1, "x1"), (&x2, "x2"), (&witness, "x3")] {
        let status = member.until("status", |status| status["peers"][0]["outbound"][0]["delay_ms"].is_f64());
        assert_eq!(
            json!([status["gateway"], status["active"], status["is_active"]]),
            json!([name, "x1", name == "x1"])
        );
        assert_eq!(column(&status, "role"), json!(["active", "standby", "witness"]));
        assert_eq!(status["peers"][0]["classes"][0]["name"], "default");
    }
    witness.tango("rekey").ok();

    x2.tango("handover x3").fails(1, "witness");
    x2.tango("handover x9").fails(1, "not a member");
    assert_eq!(witness.tango("handover --json").json()["active"], "x2");
    reaches(&y, "198.18.1.254");
    let drained = x2.tango("drain --json").json();
    assert_eq!((&drained["active"], &drained["drained"]), (&json!("x1"), &json!(["x2"])));
    x1.tango("handover x2").fails(1, "drained");
    x1.tango("drain").fails(1, "no other gateway");
    assert_eq!(x1.tango("drain x2 --undo --json").json()["drained"], json!([]));

    let audit = x1.tango("audit --json").lines();
    let done: Vec<_> =
        audit.iter().rev().take(5).map(|entry| json!([entry["gateway"], entry["action"]])).collect();
    let expected = [
        ["x1", "drain --undo x2"],
        ["x2", "drain x2"],
        ["x3", "handover to x2"],
        ["x3", "rekey y"],
        ["x3", "peer accept"],
    ];
    assert_eq!(json!(done), json!(expected));
}

#[test]
fn a_member_is_replaced_and_without_a_quorum_nothing_changes() {
    let _turn = take_turn();
    let switch = Switch::new();
    let [x1, mut x2, mut witness] = cluster(&switch);
    let mut x4 = member(&switch, 4, &[1, 3, 4], Some(&x1));
    // A newcomer's file is no edit, so it overrides nothing.
    x4.edit("missed_probes = 20", "missed_probes = 99");
    x4.start();
    x4.until("status", |status| status["quorum"] == false);
    x2.tango("member add x4 198.18.1.4").fails(1, "with a port");
    x2.tango("member add x4 198.18.1.4:7401").ok();
    x2.tango("member remove x1").fails(1, "x1 is active");
    assert_eq!(column(&x4.tango("member remove x2 --json").json(), "name"), json!(["x1", "x3", "x4"]));
    x2.until("status", |status| {
        status["alarms"].to_string().contains("was removed")
            && !status["alarms"].to_string().contains("quorum")
    });
    x2.stop();
    x4.healthy();
    assert_eq!(x4.tango("settings --json").json()["settings"]["steering"]["missed_probes"], 20);

    x4.crash();
    witness.crash();
    let status = x1.until("status", |status| status["quorum"] == false);
    assert!(status["is_active"] == true && status["alarms"].to_string().contains("no quorum"), "{status}");
    x1.edit("missed_probes = 20", "missed_probes = 21");
    x1.tango("apply tango.toml").fails(4, "no quorum");
    x1.tango("handover").fails(4, "no quorum");
    x1.tango("backup saved").ok();
    assert!(x1.tango("doctor").out.contains("x4 doesn't answer"));
}

#[test]
fn a_backup_founds_a_cluster_on_new_machines() {
    let _turn = take_turn();
    let (switch, other_switch) = (Switch::new(), Switch::new());
    let old = cluster(&switch);
    old[1]
        .tango(&format!("peer accept {}", crate::machine::invitation("y", "198.18.2.0/24", "192.0.2.21")))
        .ok();
    old[1].tango("backup saved").ok();

    let mut new = members(&other_switch);
    new[0].copy_from(&old[1], &["saved"]);
    new[0].tango("restore saved").fails(1, "another cluster key");
    new.iter().for_each(|member| member.copy_from(&old[0], &["identity.key", "cluster.key"]));
    new[0].tango("restore saved").ok();
    new.iter_mut().for_each(Machine::start);
    let before = old[1].tango("status --json").json()["tenure"].as_u64();
    new[2].until("status", |status| status["peers"][0]["name"] == "y" && status["tenure"].as_u64() > before);
}
