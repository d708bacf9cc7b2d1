//! The API from outside: over mutual TLS, and from a client that another language's tools generate.

use std::process::Command;

use crate::machine::{Machine, Switch, invitation};
use crate::outcome::Outcome;

const ADMIN: &str = r#"
[admin]
listen = "127.0.0.1:7402"
ca_file = "ca.pem"
cert_file = "x.pem"
cert_key_file = "x.key"
admins = ["alice"]
readers = ["monitor"]
"#;

fn gateway(switch: &Switch) -> Machine {
    let mut machine = switch.machine(1, 1);
    machine.init("x");
    machine.tango("certs . x alice monitor unlisted").ok();
    machine.tango("certs foreign alice").ok();
    machine.append(ADMIN);
    machine.start();
    machine.healthy();
    machine
}

#[test]
fn the_command_line_reaches_a_remote_daemon_in_its_certificates_role() {
    let switch = Switch::new();
    let machine = gateway(&switch);
    let remote = |client: &str, line: &str| {
        machine.tango(&format!("{line} --remote 127.0.0.1:7402 --server-name x --ca ca.pem --cert {client}.pem --key {client}.key"))
    };
    let accept = format!("peer accept {}", invitation("y", "198.18.2.0/24", "192.0.2.21"));
    assert_eq!(remote("monitor", "status --json").json()["gateway"], "x");
    remote("monitor", &accept).fails(5, "may only read");
    remote("unlisted", "status").fails(5, "has no role");
    assert_ne!(remote("foreign/alice", "status").code, Some(0));
    remote("alice", &accept).ok();
    assert_eq!(machine.tango("audit --json").lines().last().unwrap()["author"], "certificate alice");
}

/// Needs the packages protobuf-compiler, protobuf-compiler-grpc, python3-grpcio and python3-protobuf.
#[test]
fn a_generated_python_client_drives_it() {
    let switch = Switch::new();
    let machine = gateway(&switch);
    let mut protoc = Command::new("protoc");
    protoc.arg(concat!("-I", env!("CARGO_MANIFEST_DIR"), "/../proto")).current_dir(machine.directory());
    protoc.args(["--plugin=protoc-gen-grpc=/usr/bin/grpc_python_plugin", "--python_out=.", "--grpc_out=."]);
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../proto/tango/admin/v1")).unwrap();
    protoc.args(files.map(|file| format!("tango/admin/v1/{}", file.unwrap().file_name().display())));
    Outcome::of(&mut protoc).ok();

    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/client.py");
    let mut python = machine.enter(Command::new("/usr/bin/python3"));
    python.args([script, &invitation("y", "198.18.2.0/24", "192.0.2.21")]).current_dir(machine.directory());
    assert_eq!(Outcome::of(python.env_clear().env("PYTHONPATH", ".")).ok(), "done\n");
}
