//! Two lone gateways paired by invitation, carrying traffic.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::machine::{Machine, Switch, lone_gateway};
use crate::outcome::eventually;

pub(crate) fn accept(by: &Machine, of: &Machine, flags: &str) {
    by.tango(&format!("peer accept {} {flags}", of.tango("peer invite").ok())).ok();
}

pub(crate) fn reaches(from: &Machine, to: &str) {
    eventually(|| {
        Some(from.run(&format!("ping -c 1 -W 1 {to}")))
            .filter(|ping| ping.code == Some(0))
            .map(drop)
            .ok_or("no reply".into())
    });
}

fn rides(machine: &Machine, class: usize, path: u32) {
    machine.until("status", |status| status["peers"][0]["classes"][class]["path"] == path);
}

/// The data packets of a ping with this type of service, as tcpdump sees them leave.
fn capture_ping(x: &Machine, tos: &str) -> Vec<Value> {
    let mut tcpdump = x.enter(Command::new("tcpdump"));
    // The first byte of a data packet's header is 0x10.
    tcpdump
        .args(["-i", "any", "-Q", "out", "-Z", "root", "-c", "2", "--immediate-mode", "-w"])
        .arg(x.file("c.pcap"))
        .arg("udp[8] = 0x10");
    let mut tcpdump = tcpdump.stderr(Stdio::null()).spawn().expect("this test needs the package tcpdump");
    eventually(|| {
        x.run(&format!("ping -c 1 -W 1 -Q {tos} 198.18.2.1"));
        tcpdump.try_wait().unwrap().ok_or("tcpdump saw nothing".into())
    });
    x.tango("decode c.pcap --json").lines()
}

#[test]
fn invited_peers_carry_traffic_as_explained_until_one_is_removed() {
    let switch = Switch::new();
    let (x, y) = (lone_gateway(&switch, 1, "x"), lone_gateway(&switch, 2, "y"));
    x.append("[[class]]\nname = \"voice\"\nobjective = \"jitter\"\nmatch = [{ dscp = \"EF\" }]\n");
    x.tango("apply tango.toml").ok();
    x.run("ip address add 192.0.2.111/24 dev wan").ok();
    accept(&x, &y, "--path 192.0.2.111,192.0.2.21");
    x.until("status", |status| status["peers"][0]["name"] == "y");
    x.tango("status --check").fails(6, "");
    x.tango("apply tango.toml").fails(1, "this would remove peer y");
    x.tango("events --kind reroot").fails(2, "reroute");
    assert_eq!(x.tango("explain 198.18.2.1 --json").json()["verdict"], "unreachable");
    accept(&y, &x, "");
    reaches(&x, "198.18.2.1");
    let measured = |path: &Value| path["state"] == "up" && path["delay_ms"].is_f64() && path["loss"].is_f64();
    x.until("status", |status| (0..2).all(|id| measured(&status["peers"][0]["outbound"][id])));

    x.tango("pin y voice 7").fails(1, "there is no path 7");
    x.tango("pin y vocie 1").fails(1, "did you mean `voice`?");
    x.tango("pin y voice 1").ok();
    x.tango("pin y default 0").ok();
    rides(&x, 1, 1);
    rides(&x, 0, 0);
    for (tos, flags, class) in [("0xb8", "--dscp EF", "voice"), ("0", "", "default")] {
        let explained = x.tango(&format!("explain 198.18.1.1 198.18.2.1 -p icmp {flags} --json")).json();
        let packets = capture_ping(&x, tos);
        assert_eq!((&explained["class"], packets.len()), (&Value::from(class), 2));
        assert!(
            packets
                .iter()
                .all(|packet| packet["path"] == explained["path"] && packet["inner"]["protocol"] == "icmp")
        );
    }
    assert!(x.tango("status").ok().contains("voice (pinned)"));
    assert!(x.tango("unpin y voice").ok().contains("~ peer.y.pins"));
    assert_eq!(x.tango("explain 203.0.113.9 --json").json()["verdict"], "plain");

    let before = x.healthy()["peers"][0]["session"]["generation"].as_u64();
    assert!(x.tango("rekey y --json").json()["generations"]["y"].as_u64() > before);
    reaches(&y, "198.18.1.1");

    y.tango("peer remove x").ok();
    y.until("status", |status| status["peers"].as_array().unwrap().is_empty());
    assert_ne!(x.run("ping -c 1 -W 1 198.18.2.1").code, Some(0));
    accept(&y, &x, "");
    reaches(&x, "198.18.2.1");
}
