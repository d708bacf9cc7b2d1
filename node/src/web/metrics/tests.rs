//! The metrics against `promtool`, the manual and the example alert rules.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::json;

use super::*;
use crate::daemon::Event;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// A gateway with one of everything.
fn metrics(is_active: bool) -> String {
    let path =
        json!({ "id": 1, "state": "up", "delay_ms": 12.5, "loss": 0.25, "mtu": 1500, "as_path": [1, 2] });
    let status = json!({
        "gateway": "x1", "edge": "x", "is_active": is_active, "live": true, "members": [{ "name": "x1" }],
        "counters": { "drop_bad_tag": 3, "sent_data": 4, "received_data": 5, "control_forged": 6 },
        "circuits": [{ "name": "c", "via": ["w"] }], "transit": { "usage": { "y": { "bytes": 7 } } },
        "passive": { "upstreams": [{ "capacity_bps": 8 }], "destinations": [{ "next_hops": [path] }] },
        "tenancy": { "exits": [{ "id": 1 }], "tenants": [{ "packets": { "sent": 1 }, "refused": { "prefix": 1 } }] },
        "peers": [{
            "name": "a\"b\\c", "session": { "signing": "book" }, "outbound": [path], "inbound": [path],
            "classes": [{ "name": "voice", "objective": "jitter", "path": 1 }, { "name": "idle" }],
        }],
    });
    let tally = Tally { events: [("reroute", 2)].into(), ..Tally::default() };
    render(&serde_json::from_value(status).unwrap(), &tally, Some(&Outcomes::default()))
}

fn promtool(arguments: &[&str], input: &str) {
    let mut command = Command::new("promtool");
    command.args(arguments).current_dir(format!("{ROOT}/monitoring")).stdin(Stdio::piped());
    let mut child = command.spawn().expect("promtool is needed: run `apt-get install prometheus`");
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    assert!(child.wait().unwrap().success(), "promtool {arguments:?}");
}

fn names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("tango_")).collect()
}

#[test]
fn figures_are_in_base_units_and_names_are_escaped() {
    let text = metrics(true);
    for line in [
        r#"tango_path_delay_seconds{edge="x",peer="a\"b\\c",direction="inbound",path="1"} 0.0125"#,
        r#"tango_class_loss_ratio{edge="x",peer="a\"b\\c",class="voice",objective="jitter"} 0.25"#,
        r#"tango_class_path{edge="x",peer="a\"b\\c",class="idle",objective=""} -1"#,
        r#"tango_dropped_packets_total{edge="x",reason="bad_tag"} 3"#,
        r#"tango_dropped_messages_total{edge="x",reason="control_forged"} 6"#,
    ] {
        assert!(text.lines().any(|held| held == line), "{line} is not in:\n{text}");
    }
    promtool(&["check", "metrics"], &text);
}

#[test]
fn a_standby_leaves_paths_to_the_active() {
    let text = metrics(false);
    assert!(text.contains("tango_active{edge=\"x\"} 0") && !text.contains("tango_path_"), "{text}");
}

#[test]
fn the_manual_lists_every_metric_and_event() {
    let manual = fs::read_to_string(format!("{ROOT}/docs/monitoring.md")).unwrap();
    assert_eq!(names(&manual), names(&metrics(true)));
    for kind in Event::CHANGES.iter().chain(Event::OTHERS) {
        assert!(manual.contains(&format!("`{kind}`")), "{kind}");
    }
}

#[test]
fn the_alert_rules_use_real_metrics_and_fire_as_their_tests_say() {
    let (rules, text) = (fs::read_to_string(format!("{ROOT}/monitoring/alerts.yml")).unwrap(), metrics(true));
    assert_eq!(names(&rules).difference(&names(&text)).next(), None);
    promtool(&["check", "rules", "alerts.yml"], "");
    promtool(&["test", "rules", "alerts.test.yml"], "");
}

/// The file lists each metric with its labels, and no line ever leaves it.
#[test]
fn released_metrics_keep_their_names_and_labels() {
    let shape = |line: &str| {
        // A value follows each `="`, and only the peer's has a quote in it.
        let line = line.replace("\\\"", "");
        line.split('"')
            .step_by(2)
            .collect::<String>()
            .split_once('}')
            .map(|(series, _)| format!("{series}}}"))
    };
    let text = metrics(true);
    let present: BTreeSet<_> = text.lines().filter(|line| !line.starts_with('#')).filter_map(shape).collect();
    let released = fs::read_to_string(format!("{ROOT}/node/tests/released/metrics.txt")).unwrap();
    let released: BTreeSet<_> = released.lines().map(String::from).collect();
    assert_eq!(released.difference(&present).next(), None, "programs rely on this series");
    let new: Vec<_> = present.difference(&released).map(String::as_str).collect();
    assert!(new.is_empty(), "add these to node/tests/released/metrics.txt:\n{}", new.join("\n"));
}
