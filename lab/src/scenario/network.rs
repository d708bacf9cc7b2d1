//! Checks of the lab itself, without Tango. Every other scenario leans on what these show.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Run, millis};
use crate::link::Change;
use crate::traffic::{Connection, Stream, StreamOptions, quantile};
use crate::{Family, Lab, Topology, wait};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

pub(super) fn links(run: &mut Run) -> Result<()> {
    let lab = Lab::network(Topology::built_in("direct")?)?;
    lab.start_plain_routing()?;
    let sessions = lab.birdc("as64601", "show protocols")?;
    let connection = Connection::open(&lab, "x", "y", Family::V6)?;
    let there = Stream::start(&lab, "x", "y", StreamOptions::default())?;
    let back = Stream::start(&lab, "y", "x", StreamOptions { family: Family::V6, ..Default::default() })?;

    lab.link("as64601", "as64602", Change::delay(20 * MS))?;
    let record = there.watch(SECOND)?;
    let least = record.delays().min().context("nothing arrived")?;
    run.check(
        "a plain link can be delayed",
        least >= 20 * MS && record.lost() == 0,
        format!("{least:?} at least"),
    );
    for (name, fraction) in [("median", 0.5), ("p99", 0.99)] {
        let delay = quantile(record.delays(), fraction).unwrap_or_default();
        run.figure(format!("delay_error_{name}_ms"), millis(delay) - 20.0);
    }

    lab.link("as64601", "as64602", Change { jitter: Some(10 * MS), ..Change::delay(MS) })?;
    let overtaken = there.watch(SECOND)?.reordered();
    run.check("jitter keeps the order", overtaken == 0, format!("{overtaken} packets overtaken"));

    lab.link(
        "as64601",
        "as64602",
        Change { restore: true, seed: Some(run.options.seed), ..Change::loss(0.2) },
    )?;
    let record = there.watch(2 * SECOND)?;
    let rate = record.lost() as f64 / record.sent() as f64;
    run.check("loss is as asked", (0.14..0.26).contains(&rate), format!("{:.1}% for 20%", rate * 100.0));
    lab.link("as64601", "as64602", Change::restore())?;

    connection.pause()?;
    lab.link_one_way("x", "as64601", Change::cut())?;
    let (cut, open) = (there.watch(SECOND)?.received(), back.watch(SECOND)?.lost());
    run.check(
        "a one-way cut is one-way",
        cut + open == 0,
        format!("{cut} got through, {open} lost the other way"),
    );
    lab.link("x", "as64601", Change::cut())?;
    let through = back.watch(8 * SECOND)?.received();
    run.check("a cut drops everything", through == 0, format!("{through} got through"));
    lab.link("x", "as64601", Change::restore())?;
    let lost = there.watch(SECOND)?.lost();
    run.check("a restored link loses nothing", lost == 0, format!("{lost} lost"));

    let log = std::fs::read_to_string(lab.dir("x1").join("gobgpd.log"))?;
    let still = lab.birdc("as64601", "show protocols")?.matches("Established").count();
    let held = !log.contains("Peer Down") && still == sessions.matches("Established").count();
    run.check("BGP outlasts a cut longer than its hold time", held, format!("{still} sessions"));
    run.expect("TCP survives", connection.confirm_alive().map(|bytes| format!("{bytes} bytes echoed")));
    Ok(())
}

pub(super) fn transit(run: &mut Run) -> Result<()> {
    let mut topology = Topology::built_in("default")?;
    for transit in &mut topology.transits {
        transit.filter_poison = transit.asn == 64605;
        transit.prepend = if transit.asn == 64607 { 2 } else { 0 };
    }
    let lab = Lab::network(topology)?;
    let short = Some("64601 64602 64606 64620");
    let peered = "64601 64603 64604 64606 64620";
    let prepended = Some("64601 64605 64607 64607 64607 64606 64620");
    let poisoned = format!("{peered} 64602 64620");
    let cases: [(&str, &[&str], Option<&str>); 7] = [
        ("the shortest path wins", &[], short),
        ("poison turns an AS away", &["aspath", "64602,64620"], Some(&poisoned)),
        ("a filter drops poisoned routes", &["aspath", "64602,64604,64620"], None),
        ("a standard community stops one export", &["community", "0:64602"], Some(peered)),
        ("only the provider obeys a standard community", &["community", "0:64601"], short),
        (
            "large communities reach distant ASes",
            &["large-community", "64602:1:64601,64604:1:64603"],
            prepended,
        ),
        ("a lowered route is used if it is the only one", &["large-community", "64602:2:0"], short),
    ];
    let y = lab.topology().edge("y")?;
    for (index, (name, attributes, expected)) in (1..).zip(cases) {
        let prefix = y.block(index).prefix(Family::V4).to_string();
        let next_hop = y.wan(0).address(Family::V4, crate::plan::host::member(0)).to_string();
        lab.gobgp("y1", &[&["global", "rib", "add", &prefix, "nexthop", &next_hop], attributes].concat())?;
        wait::sleep(SECOND / 2)?;
        let seen = wait::until("the route", 20 * SECOND, || {
            let seen = as_path(&lab, "x1", &prefix)?;
            ensure!(seen.as_deref() == expected, "x1 sees {seen:?} and not {expected:?}");
            Ok(seen.unwrap_or("no route".to_owned()))
        });
        run.expect(name, seen);
    }
    let lowered = lab.birdc("as64602", &format!("show route all {}", y.block(7).prefix(Family::V4)))?;
    run.check("a community lowers the preference", lowered.contains("local_pref: 50"), "as BIRD shows it");
    let upward = lab.birdc("as64603", "show route protocol to_as64601")?;
    run.check("no route goes from a provider to a provider", !upward.contains("198.19."), "as BIRD shows it");
    Ok(())
}

fn as_path(lab: &Lab, gateway: &str, prefix: &str) -> Result<Option<String>> {
    let table: serde_json::Value = serde_json::from_str(&lab.gobgp(gateway, &["global", "rib", "-j"])?)?;
    let attributes = table[prefix][0]["attrs"].as_array();
    let numbers = attributes.and_then(|all| all.iter().find_map(|one| one["as_paths"][0]["asns"].as_array()));
    Ok(numbers.map(|numbers| numbers.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")))
}
