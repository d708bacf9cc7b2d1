//! `tango init` and `tango doctor`.

use serde_json::{Value, json};

use crate::machine::{Machine, Switch, invitation};

/// The checks that don't pass, each with its verdict.
fn faults(machine: &Machine) -> Vec<String> {
    let outcome = machine.tango("doctor --json");
    let report: Value = serde_json::from_str(&outcome.out).unwrap();
    assert_eq!(outcome.code, Some(if report["healthy"] == true { 0 } else { 6 }));
    let faults = report["findings"].as_array().unwrap().iter().filter(|finding| finding["verdict"] != "ok");
    let name = |finding: &Value| {
        assert!(finding["remedy"].as_str().is_some_and(|remedy| !remedy.is_empty()), "{finding}");
        format!("{} {}", finding["verdict"].as_str().unwrap(), finding["check"].as_str().unwrap())
    };
    faults.map(name).collect()
}

#[test]
fn init_reads_the_machine_and_asks_for_what_it_cannot_tell() {
    let switch = Switch::new();
    let machine = switch.machine(1, 1);
    machine.tango("init --name x").fails(1, "give --wan");
    machine.run("ip route add default via 192.0.2.254").ok();
    machine.tango("init --name x --endpoint 198.18.1.5").fails(1, "nothing was written");
    assert_eq!(machine.directory().read_dir().unwrap().count(), 0);

    let written = machine.tango("init --name x --json").json();
    let edge = &machine.tango("check tango.toml --print --json").json()["settings"]["edge"];
    assert_eq!((&edge["prefixes"], &edge["endpoints"]), (&json!(["198.18.1.0/24"]), &json!(["192.0.2.11"])));
    assert_eq!(machine.tango("pubkey tango.toml").ok().trim(), written["public_key"]);
    assert_eq!(machine.tango("peer invite --offline").ok().trim(), written["invitation"]);
    machine.tango("init --name other").fails(1, "exists and is left as it is");
}

#[test]
fn doctor_finds_each_fault_of_the_host() {
    let switch = Switch::new();
    let machine = switch.machine(1, 1);
    machine.init("x");
    assert_eq!(faults(&machine), ["warn daemon"]);
    for (damage, repair, fault) in [
        ("sysctl -w net.ipv4.ip_forward=0", "sysctl -w net.ipv4.ip_forward=1", "fail forwarding"),
        ("ip link set wan mtu 600", "ip link set wan mtu 1500", "fail mtu"),
        ("ip link set lan down", "ip link set lan up", "fail interface"),
    ] {
        machine.run(damage).ok();
        assert_eq!(faults(&machine), [fault, "warn daemon"]);
        machine.run(repair).ok();
    }
    machine.run("sysctl -w net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.wan.rp_filter=0").ok();
    machine.edit("[\"wan\"]", "[\"wan\", \"wan2\"]\ngobgp = \"gobgp.sock\"");
    machine.append("[bgp]\nasn = 64610\n");
    assert_eq!(faults(&machine), ["fail interface", "warn rp_filter", "fail gobgp", "warn daemon"]);

    let mut unprivileged = machine.enter(std::process::Command::new("setpriv"));
    unprivileged
        .args(["--bounding-set=-bpf", crate::outcome::TANGO, "doctor", "--config"])
        .arg(machine.file("tango.toml"));
    assert!(crate::outcome::Outcome::of(&mut unprivileged).out.contains("lacks CAP_BPF"));
}

#[test]
fn doctor_judges_the_settings_in_force() {
    let switch = Switch::new();
    let machine = crate::machine::lone_gateway(&switch, 1, "x");
    assert_eq!(faults(&machine), [""; 0]);
    machine.tango(&format!("peer accept {}", invitation("y", "198.18.2.0/24", "203.0.113.1"))).ok();
    machine.until("status", |status| status["peers"][0]["name"] == "y");
    let faults = faults(&machine);
    assert!(faults.contains(&"fail route".into()) && faults.contains(&"fail peer".into()), "{faults:?}");
}
