//! `tango check`: every refusal has its line, cause and remedy, and every spelling reads as the clean one.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::outcome::{EXAMPLE, Outcome, TANGO, tango};

const PEER_KEY: &str = "fLBK3kvK7OJeZgsOXqXHjLQpvZ2Bs9wcRUkBcGq1XnQ=";
const OTHER_KEY: &str = "rPjZ8WobRriyx8BgVETNQfTauTm3TzU0SkD5YifQKWE=";

/// The example config, with every file that it names.
struct Site(TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(TempDir::new().unwrap());
        for line in ["keygen identity.key", "keygen --secret cluster.key", "certs . x1 x2"] {
            site.tango(line).ok();
        }
        site
    }

    fn tango(&self, line: &str) -> Outcome {
        tango(self.0.path(), line)
    }

    fn check(&self, contents: impl AsRef<[u8]>, flags: &str) -> Outcome {
        fs::write(self.0.path().join("t.toml"), contents).unwrap();
        self.tango(&format!("check t.toml {flags}"))
    }

    /// The first error must be on the line that holds `# here`.
    #[track_caller]
    fn refuses(&self, text: &str, saying: &str) -> Outcome {
        let line = text.lines().position(|line| line.contains("# here")).unwrap() + 1;
        let outcome = self.check(text, "").fails(1, saying);
        let mut report = outcome.err.lines().skip_while(|line| !line.contains(": error: "));
        assert!(
            report.next().unwrap().starts_with(&format!("t.toml:{line}: error: ")),
            "line {line}: {}",
            outcome.err
        );
        assert!(report.next().unwrap().len() > "  remedy: ".len(), "{}", outcome.err);
        outcome
    }
}

fn example() -> String {
    EXAMPLE.replace("/etc/tango/", "")
}

/// Replaces the first line that starts with `start`.
#[track_caller]
fn with_line(start: &str, line: &str) -> String {
    let mut lines: Vec<_> = example().lines().map(String::from).collect();
    *lines.iter_mut().find(|line| line.starts_with(start)).expect(start) = line.into();
    lines.join("\n") + "\n"
}

fn with_peer(lines: [&str; 4]) -> String {
    format!("{}[[peer]]\n{}\n", example(), lines.join("\n"))
}

#[test]
fn the_example_is_valid_and_its_comments_give_the_true_defaults() {
    let site = Site::new();
    let clean = site.check(example(), "--print");
    assert_eq!(clean.err, "");
    let clean = clean.ok();
    let shared =
        example().split_once("\n[edge]").unwrap().1.split_once("# [[peer.path]]").unwrap().0.to_owned();
    let defaults = shared.lines().filter_map(|line| line.strip_prefix("# "));
    let defaults: Vec<_> = defaults
        .filter(|line| line.split_once(" = ").is_some_and(|(key, _)| clean.contains(&format!("\n{key} = "))))
        .collect();
    assert!(defaults.len() > 20, "{defaults:?}");
    let explicit = defaults
        .iter()
        .fold(example(), |text, line| text.replace(&format!("# {line}\n"), &format!("{line}\n")));
    assert_eq!(site.check(explicit, "--print").ok(), clean);

    let machine = example().split_once("\n[edge]").unwrap().0.to_owned();
    assert_eq!(
        site.check(format!("{machine}\n{clean}"), "--print").ok(),
        clean,
        "what is printed reads back"
    );
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let site = Site::new();
    let clean = site.check(example(), "--print").ok();
    let windows = example().replace('\n', "\r\n");
    let wide =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let marked = format!("\u{feff}{windows}");
    let mut variants = vec![
        marked.clone().into_bytes(),
        example().replace('\n', "\r").into_bytes(),
        wide(&marked, u16::to_le_bytes),
        wide(&marked, u16::to_be_bytes),
        wide(&windows, u16::to_le_bytes),
    ];
    let spellings = [
        ("2001:db8:", "2001:0DB8:"),
        ("asn = 64610", "asn = \"AS64610\""),
        ("asn = 64610", "asn = \"as 0.64610\""),
        ("# window = \"10ms\"", "window = \"10 ms\""),
        ("# window = \"10ms\"", "window = \"0.01s\""),
        ("# convergence = \"5m\"", "convergence = \"5 Minutes\""),
        ("\"1%\"", "\"1.0 %\""),
        ("dscp = 46", "dscp = \"EF\""),
        ("\"udp\"", "17"),
        ("\"jitter\"\n", "\"Jitter\"\n"),
        ("port = 873", "port = \"873\""),
        ("5060-5061", "5060 - 5061"),
        ("wan = [\"wan\"]", "wan = \"wan\""),
        ("\"198.19.17.1\"", "\" 198.19.17.1 \""),
    ];
    for (from, to) in spellings {
        assert!(example().contains(from), "{from}");
        variants.push(example().replace(from, to).into_bytes());
    }
    for variant in variants {
        assert_eq!(site.check(&variant, "--print").ok(), clean);
    }
    let key = fs::read_to_string(site.0.path().join("identity.key")).unwrap();
    let public = site.tango("pubkey identity.key").ok();
    fs::write(
        site.0.path().join("identity.key"),
        wide(&format!("\u{feff}{}\r\n", key.trim()), u16::to_le_bytes),
    )
    .unwrap();
    assert_eq!(site.tango("pubkey identity.key").ok(), public);
}

#[test]
fn each_mistake_is_named_on_its_line() {
    let site = Site::new();
    for case in include_str!("mistakes.txt").split("\n\n").skip(1) {
        let [start, line, saying] = case.lines().collect::<Vec<_>>()[..] else { panic!("{case}") };
        site.refuses(&with_line(start, &format!("{line} # here")), saying);
    }
}

#[test]
fn a_peer_can_claim_nothing_of_another() {
    let site = Site::new();
    let key = format!("public_key = \"{OTHER_KEY}\"");
    let good = ["name = \"z\"", &key, "prefixes = \"198.18.3.0/24\"", "endpoints = \"198.19.33.1\""];
    site.check(with_peer(good), "").ok();
    let own_key = format!("public_key = \"{}\"", site.tango("pubkey identity.key").ok().trim());
    let claims = [
        (0, "name = \"y\"", "two peers are named \"y\""),
        (0, "name = \"x\"", "this edge's own name"),
        (1, &format!("public_key = \"{PEER_KEY}\""), "same public key as peer \"y\""),
        (1, &own_key, "this edge's own public key"),
        (2, "prefixes = \"198.18.2.128/25\"", "overlaps 198.18.2.0/24 of peer \"y\""),
        (2, "prefixes = \"198.18.0.0/23\"", "overlaps 198.18.1.0/24 of this edge"),
        (3, "endpoints = \"198.19.17.1\"", "both peer \"z\" and peer \"y\""),
        (3, "endpoints = \"198.18.2.9\"", "a tunnelled prefix of peer \"y\""),
    ];
    for (at, line, saying) in claims {
        let (line, mut lines) = (format!("{line} # here"), good);
        lines[at] = &line;
        site.refuses(&with_peer(lines), saying);
    }
    let only_v6 = with_peer([good[0], good[1], good[2], "endpoints = \"2001:db8:133::1\" # here"]);
    site.refuses(&only_v6.replace(", \"2001:db8:101::1\"]", "]"), "no address family in common");
}

#[test]
fn limits_hold_exactly() {
    let site = Site::new();
    let classes = |count| {
        (0..count)
            .map(|n| format!("[[class]]\nname = \"c{n}\"\nmatch = [{{ dscp = {n} }}]\n"))
            .collect::<String>()
    };
    site.check(example() + &classes(29), "").ok();
    site.refuses(
        &(example() + &classes(29) + "[[class]] # here\nname = \"over\"\nmatch = [{ dscp = 63 }]"),
        "32 classes",
    );
    let paths = |count| {
        (1..=count)
            .map(|n| format!("[[peer.path]]\nlocal = \"203.0.113.{n}\"\nremote = \"198.19.17.1\"\n"))
            .collect::<String>()
    };
    site.check(example() + &paths(31), "").ok();
    site.check(example() + &paths(32), "").fails(1, "32 static paths are over the limit of 31");
    site.check(example() + &"#".repeat(1 << 20), "").fails(1, "over the limit of 1 MiB");
    site.tango("check /dev/zero").fails(1, "over the limit of 1 MiB");
    site.check(format!("a = {}", "[".repeat(100_000)), "").fails(1, "t.toml:1: error");
}

#[test]
fn key_files_must_be_private_and_fit_together() {
    let site = Site::new();
    site.refuses(
        &with_line("cert_file", "cert_file = \"x2.pem\" # here"),
        "doesn't bear this gateway's name",
    );
    site.refuses(&with_line("cert_key_file", "cert_key_file = \"x2.key\" # here"), "not the certificate's");
    site.refuses(&with_line("key_file", "key_file = \"ca.pem\" # here"), "holds no key");
    let missing = with_line("identity_file", "identity_file = \"gone.key\" # here");
    site.refuses(&missing, "No such file");
    site.check(&missing, "--skip-keys").ok();
    fs::set_permissions(site.0.path().join("cluster.key"), Permissions::from_mode(0o644)).unwrap();
    site.refuses(&with_line("key_file", "key_file = \"cluster.key\" # here"), "chmod 600");
}

#[test]
fn a_key_that_may_not_be_read_is_not_called_the_wrong_file() {
    let site = Site::new();
    site.check(example(), "").ok();
    fs::set_permissions(site.0.path().join("identity.key"), Permissions::from_mode(0o000)).unwrap();
    let mut powerless = Command::new("setpriv");
    powerless.args(["--bounding-set=-all", "--inh-caps=-all", TANGO, "check", "t.toml"]);
    Outcome::of(powerless.current_dir(site.0.path())).fails(1, "as root or as the file's owner");
}

#[test]
fn a_secret_is_never_shown_wherever_it_is_pasted() {
    let site = Site::new();
    let secret = OTHER_KEY.to_owned();
    let short = &secret[..40];
    for line in [
        format!("identity_file = \"{secret}\""),
        format!("identity_file = \"{short}\""),
        format!("identity = \"{short}\""),
        format!("identity = \"{secret}"),
        format!("identity = {secret}"),
        format!("identity = [\"{secret}\"]"),
        format!("identiy = \"{secret}\""),
        format!("witness = \"{secret}\""),
        format!("priority = \"{secret}\""),
        format!("\"{secret}\" = 1"),
        secret.clone(),
    ] {
        for flags in ["", "--json"] {
            let Outcome { code, out, err } = site.check(with_line("identity_file", &line), flags);
            assert!(code == Some(1) && !(out + &err).contains(&secret[20..36]), "{line}: {err}");
        }
    }
}

#[test]
fn json_gives_every_problem_at_once() {
    let text = with_line("# window", "window = \"0ms\"").replace("198.18.2.0/24", "198.18.2.1/24");
    let outcome = Site::new().check(text, "--json");
    let verdict: Value = serde_json::from_str(&outcome.out).unwrap();
    assert_eq!((outcome.code, &verdict["valid"]), (Some(1), &Value::Bool(false)));
    let settings: Vec<_> =
        verdict["problems"].as_array().unwrap().iter().map(|problem| &problem["setting"]).collect();
    assert_eq!(settings, ["steering.window", "peer.0.prefixes.0"]);
}

#[test]
fn a_file_that_is_no_config_is_refused_with_the_cause() {
    let site = Site::new();
    site.check("", "").fails(1, "no [gateway] section");
    site.check(b"[gateway]\n# Z\xfcrich\n", "").fails(1, "t.toml:2: error: line 2 of t.toml is not UTF-8");
    site.tango("check .").fails(1, "Is a directory");
    site.refuses(
        &example().replace("asn = 64610", "").replace("\n[bgp]", "\n[bgp] # here"),
        "`asn` is missing",
    );
}
