//! `tango check` on offers, circuits and constraints.

use std::fs;

use tempfile::TempDir;

use crate::outcome::{Outcome, tango};

/// Checks an edge with the peers `y`, `w`, `v`, `u` and `t`, of which the last signs from books and falls back on
/// plain routing. `more` follows.
fn check(more: &str) -> Outcome {
    let directory = TempDir::new().unwrap();
    let mut text =
        "gateway = { name = 'x1', identity_file = 'key', lan = 'lan', wan = 'wan', gobgp = '/run/gobgp' }
        edge = { name = 'x', prefixes = '198.18.1.0/24', endpoints = '198.19.1.1' }
        bgp = { asn = 64610, announce = '198.19.1.0/24' }\n"
            .to_owned();
    tango(directory.path(), "keygen key").ok();
    for (number, name) in (2..).zip(["y", "w", "v", "u", "t"]) {
        let key = tango_wire::PublicKey([number; 32]);
        text += &format!(
            "[[peer]]\nname = '{name}'\npublic_key = '{key}'\nprefixes = '198.18.{number}.0/24'\n\
             endpoints = '198.19.{number}.1'\n"
        );
    }
    text += &format!("signing = 'book'\nno_path = 'plain'\n{}", more.replace("; ", "\n"));
    fs::write(directory.path().join("t.toml"), text).unwrap();
    tango(directory.path(), "check t.toml")
}

const OFFER: &str = "[[transit]]; peers = 'y'; between = ['y', 'w']; rate = '1Gbit/s'; ";
const CIRCUIT: &str = "[[circuit]]; name = 'c'; peer = 'y'; via = ['w', 'v', 'u']; ";
const CLASS: &str = "[[class]]; name = 'default'; peers = 'y'; ";

#[test]
fn everything_together_is_valid() {
    check(&format!(
        "{OFFER}ingress = '198.19.1.2'; {CIRCUIT}{CLASS}avoid_as = 'AS5'; only_as = [1, 2]; spread = 8"
    ))
    .ok();
}

#[test]
fn each_mistake_is_named() {
    let to_all = CLASS.replace("peers = 'y'; ", "");
    for (text, saying) in [
        (OFFER.replace("'w'", "'z'"), "there is no peer \"z\""),
        (OFFER.replace("'w'", "'y'"), "listed twice"),
        (OFFER.replace(", 'w'", ""), "two neighbours"),
        (OFFER.replace("peers = 'y'", "peers = []"), "offered to nobody"),
        (OFFER.replace("1Gbit/s", "1GB/s"), "is not a rate"),
        (OFFER.replace("1Gbit/s", "0Mbit/s"), "from 100kbit/s to 400Gbit/s"),
        (OFFER.repeat(2), "two offers of transit are to peer \"y\""),
        (format!("{OFFER}ingress = '198.18.2.7'"), "inside a tunnelled prefix"),
        (format!("{OFFER}ingress = '127.0.0.1'"), "no peer can reach the loopback address"),
        (format!("{OFFER}lifetime = '1s'"), "`lifetime` is 1s"),
        (CIRCUIT.replace("'u'", "'w'"), "makes a loop through \"w\""),
        (CIRCUIT.replace("'u'", "'y'"), "makes a loop through \"y\""),
        (CIRCUIT.replace("'u'", "'u', 't'"), "has 4 waypoints"),
        (CIRCUIT.replace("'w', 'v', 'u'", ""), "has 0 waypoints"),
        (CIRCUIT.replace("'y'", "'t'"), "signs from books"),
        (CIRCUIT.replace("'c'", "'auto:y:w'"), "are for automatic circuits"),
        (CIRCUIT.repeat(2), "two circuits are named \"c\""),
        ("auto_circuits = 1".into(), "signs from books"),
        (format!("{CLASS}only_as = []"), "may cross no AS at all"),
        (format!("{CLASS}only_as = 5; avoid_as = 5"), "AS 5 in both"),
        (format!("{CLASS}spread = 1"), "from 2 to 8"),
        (format!("{CLASS}spread = 2; duplicate = true"), "both spread and duplicated"),
        (format!("{to_all}duplicate = true"), "signs from books"),
        (format!("{to_all}avoid_as = 5"), "would leave the tunnel"),
    ] {
        check(&text).fails(1, saying);
    }
}
