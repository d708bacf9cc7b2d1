//! The Tofino dataplane as an operator meets it before there is a switch to talk to.

use std::fs;

use tango_dataplane::tofino::{MOST_NUMBERS, MOST_PEERS, MOST_PREFIXES, MOST_RULES};
use tango_wire::PublicKey;
use tempfile::TempDir;

use crate::machine::Switch;
use crate::outcome::{Outcome, tango};

const SECTION: &str = "[tofino]
cpu = 'cpu'
cpu_port = 64
ports.lan = { front = 0, host = 65 }
ports.wan = { front = 4, host = 66 }
";

fn peer(number: u8) -> String {
    let key = PublicKey([number; 32]);
    format!(
        "[[peer]]\nname = 'p{number}'\npublic_key = '{key}'\nendpoints = '198.19.{number}.1'\n\
         prefixes = ['198.18.{number}.0/24']\nsigning = 'book'\n"
    )
}

/// An edge with one peer, whose section `more` continues.
fn config(more: &str) -> String {
    format!(
        "[gateway]\nname = 'x1'\nidentity_file = 'key'\nlan = 'lan'\nwan = 'wan'\ngobgp = '/run/gobgp'\n\
         dataplane = 'tofino'\n{SECTION}\
         [edge]\nname = 'x'\nprefixes = '198.18.1.0/24'\nendpoints = '198.19.1.1'\n\
         [bgp]\nasn = 64610\nannounce = '198.19.1.0/24'\n{}{}\n",
        peer(2),
        more.replace("; ", "\n")
    )
}

fn check(text: &str) -> Outcome {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("t.toml"), text).unwrap();
    tango(directory.path(), "check t.toml --skip-keys")
}

/// Some problem must say this, on the line that holds `# here`, and have a remedy.
#[track_caller]
fn reports(text: &str, severity: &str, saying: &str) {
    let start =
        format!("t.toml:{}: {severity}: ", text.lines().position(|l| l.contains("# here")).unwrap() + 1);
    let Outcome { code, err, .. } = check(text);
    let lines: Vec<_> = err.lines().collect();
    let is_it = |pair: &[&str]| {
        pair[0].starts_with(&start) && pair[1].starts_with("  remedy: ") && pair.concat().contains(saying)
    };
    assert!(lines.windows(2).any(is_it), "wanted {start}{saying}: {err}");
    assert_eq!(code, Some((severity == "error").into()), "{err}");
}

#[test]
fn the_defaults_fit_the_switch_and_so_do_the_printed_settings() {
    let outcome = check(&config("book_slot = '256 ms'"));
    assert_eq!((outcome.code, &*outcome.err), (Some(0), ""));
    check(&config(&format!("[failover]; lease_numbers = {}", 1u64 << 40))).ok();
    check(&config(&format!("[failover]; lease_numbers = {MOST_NUMBERS}"))).ok();
    check(&config(&(3..=MOST_PEERS as u8 + 1).map(peer).collect::<String>())).ok();
}

#[test]
fn each_mistake_in_the_wiring_is_named() {
    for (from, to, saying) in [
        ("dataplane = 'tofino'", "dataplane = 'p4' # here", "write \"ebpf\" or \"tofino\""),
        ("dataplane = 'tofino'\n[tofino]", "[tofino] # here", "add dataplane = \"tofino\""),
        (&format!("'tofino'\n{SECTION}"), "'tofino' # here\n", "no [tofino] section"),
        ("[tofino]\ncpu = 'cpu'", "[tofino] # here", "`cpu` is missing"),
        ("cpu = 'cpu'", "cpu = 'wan' # here", "both the CPU interface and"),
        ("cpu = 'cpu'", "cpu = 'a b' # here", "can't be an interface's name"),
        ("cpu_port = 64", "cpu_port = 68 # here", "no cable can be on port 68"),
        ("front = 4, host = 66 }", "front = 512, host = 66 } # here", "no cable can be on port 512"),
        ("front = 4, host = 66 }", "front = 132, host = 66 } # here", "port 132 is on pipe 1"),
        ("front = 4, host = 66 }", "front = 4, host = 65 } # here", "port 65 is used twice"),
        ("front = 4, host = 66 }", "front = '1/0', host = 66 } # here", "is not a whole number"),
        ("{ front = 4, host = 66 }", "4 # here", "write { front = PORT, host = PORT }"),
        ("front = 4, host = 66 }", "front = 4 } # here", "`host` is missing"),
        ("wan = { front = 4, host = 66 }", "wan0 = { front = 4, host = 66 } # here", "did you mean `wan`?"),
        ("\nports.wan = { front = 4, host = 66 }", " # here", "\"wan\" has no ports"),
        ("[tofino]", "[tofino]\nruntime = 'localhost' # here", "not an IP address with a port"),
        ("[tofino]", "[tofino]\npaths = 0 # here", "out of range"),
        ("[tofino]", "[tofino]\npacket_rate = 0 # here", "out of range"),
        ("[tofino]", "[tofino]\npace = '1h' # here", "out of range"),
        ("[tofino]", "[tofino]\npacket_rate = 4000000 # here", "last for 3276800 packets a second"),
        ("[tofino]", "[tofino]\npacket_rate = 9\npace = '1s' # here", "at most \"536ms\""),
    ] {
        assert!(config("").contains(from), "{from}");
        reports(&config("").replace(from, to), "error", saying);
    }
    let remote = config("").replace("[tofino]", "[tofino]\nruntime = '192.0.2.9:50052' # here");
    reports(&remote, "warning", "no encryption");
}

#[test]
fn what_the_chip_lacks_is_refused() {
    let unsigned = config("").replace("signing = 'book'", "").replace("[[peer]]", "[[peer]] # here");
    reports(&unsigned, "error", "signs only from books");
    let class = "[[class]]; name = 'default'; ";
    for (more, saying) in [
        ("auto_circuits = 1 # here".into(), "can't send on circuits"),
        ("[[circuit]] # here; name = 'c'; peer = 'p2'; via = 'p3'".into(), "can't send on circuits"),
        ("[[transit]] # here; peers = 'p2'; between = 'p2'; rate = '1Gbit/s'".into(), "can't be a waypoint"),
        ("[passive] # here".into(), "can't steer passively"),
        (
            "[[tenant]] # here; name = 'a'; asn = 65001; addresses = '198.18.1.20'".into(),
            "can't serve tenants",
        ),
        (format!("{class}duplicate = true # here"), "can't duplicate"),
        (format!("{class}spread = 2 # here"), "can't spread"),
        (format!("{class}avoid_as = 5 # here"), "away from ASes"),
        (format!("{class}only_as = 5 # here"), "away from ASes"),
        (format!("[failover]; lease_numbers = {} # here", MOST_NUMBERS + 1), "remove it to get the most"),
    ] {
        reports(&config(&more), "error", saying);
    }
    reports(&config("[steering]; flowlet_gap = '5ms' # here"), "warning", "moves flows at once");
}

#[test]
fn what_the_chip_cant_hold_is_refused_where_it_crosses_the_limit() {
    let last = |number: u8| peer(number).replace("[[peer]]", "[[peer]] # here");
    let others: String = (3..=MOST_PEERS as u8 + 1).map(peer).collect();
    reports(&config(&(others + &last(100))), "error", "remove 1 of them");

    let ports = config(&format!("extra_ports = 3; {}extra_ports = 4", last(3)));
    reports(&ports, "error", "set paths = 9 in [tofino]");
    check(&ports.replace("[tofino]", "[tofino]\npaths = 9")).ok();
    let pool: Vec<_> = (100..108).map(|third| format!("198.19.{third}.0/24")).collect();
    reports(
        &config(&format!("[discovery]; enabled = true; prefixes = {pool:?} # here")),
        "warning",
        "9 paths",
    );

    let crowded = |number: u8, mark: &str| {
        let prefixes: Vec<_> =
            (0..MOST_PREFIXES / 2).map(|third| format!("10.{number}.{third}.0/24")).collect();
        peer(number).replace(&format!("['198.18.{number}.0/24']"), &format!("{prefixes:?}{mark}"))
    };
    reports(&config(&(crowded(3, "") + &crowded(4, " # here"))), "error", "remove or merge 2 of them");

    let entries: String =
        (1..=MOST_RULES / 2 + 1).map(|port| format!("{{ protocol = 6, port = {port} }},")).collect();
    let class = format!("{}[[class]]; name = 'c'; match = [{entries}] # here", peer(3));
    reports(&config(&class), "error", "once for every peer");
    check(&config(&format!("{class}; peers = 'p2'"))).ok();
    let ranges: String = (1..=19)
        .map(|port| format!("{{ protocol = 6, port = '{port}-99', source_port = '1-9' }},"))
        .collect();
    reports(
        &config(&format!("[[class]]; name = 'c'; match = [{ranges}] # here")),
        "error",
        "133 match entries",
    );
}

#[test]
fn an_ebpf_gateway_hears_nothing_of_it() {
    let text = config("[passive]").replace(&format!("dataplane = 'tofino'\n{SECTION}"), "");
    let outcome = check(&text.replace("'book'", "'packet'"));
    assert!(!outcome.err.to_lowercase().contains("tofino"), "{}", outcome.err);
    outcome.ok();
}

#[test]
fn with_no_switch_the_doctor_and_the_daemon_say_so() {
    let switch = Switch::new();
    let machine = switch.machine(1, 1);
    machine.init("x");
    assert!(!(machine.config() + &machine.tango("doctor").out).to_lowercase().contains("tofino"));
    machine.edit("[gateway]", "[gateway]\ndataplane = 'tofino'");
    machine.append(SECTION);
    assert!(machine.tango("doctor").out.contains("FAIL  interface   there is no cpu"));

    machine.run("ip link add cpu type veth peer name chip").ok();
    let report = machine.tango("doctor").out;
    let failures: Vec<_> = report.lines().filter(|line| line.starts_with("FAIL")).collect();
    assert!(
        matches!(failures[..], [only] if only.contains("switch") && only.contains("127.0.0.1:50052")),
        "{report}"
    );
    machine.tango("run").fails(1, "can't open the Tofino dataplane");
}
