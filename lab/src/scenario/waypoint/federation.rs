//! Circuits that an operator reserves among three waypoints: chains, limits, repair, spreading and duplication.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};
use tango_wire::DEFAULT_PORT;

use super::{MS, ask, circuit, is_up, items, outage, reserve, stream, takes, through, when};
use crate::link::Change;
use crate::scenario::Run;
use crate::traffic::{Connection, Record, Stream, StreamOptions};
use crate::{Family, Lab, Tally, Topology};

/// The delays of the routes from x to y, in milliseconds.
const THROUGH_W: u32 = 10;
const THROUGH_ALL: u32 = 16;
const THROUGH_V: u32 = 20;
const DIRECT: u32 = 30;
/// Each edge's endpoint, and then its backup ingress.
const W: [&str; 2] = ["2001:db8:121::1", "2001:db8:121::2"];
const Y: [&str; 2] = ["2001:db8:111::1", "2001:db8:111::2"];

pub(crate) fn lab() -> Result<Lab> {
    Lab::up(Topology::parse(include_str!("federation.toml"))?)
}

pub(crate) fn run(run: &mut Run) -> Result<()> {
    let lab = lab()?;
    let default = stream(&lab, 0, 500)?;
    run.expect("an offer alone moves nothing", takes(&default, DIRECT));
    atlas(run, &lab)?;
    refusals(run, &lab)?;
    chain(run, &lab, &default)?;

    reserve(&lab, "x", "fast", &format!("y --via w --ingress {}", W[0]))?;
    reserve(&lab, "x", "standby", "y --via v")?;
    spreading(run, &lab, &default)?;
    repair(run, &lab, &default)?;
    let [single, doubled] = over_lossy_paths(&lab, 4000 * MS)?;
    let [alone, together] = [&single, &doubled].map(delivered);
    run.figure("duplicated_delivery_percent", together);
    let detail = format!("{together:.2}% of {}, against {alone:.2}% on one path", doubled.sent());
    run.check("duplication delivers 98.5% where paths lose 10%", together >= 98.5 && alone < 95.0, detail);
    let twice = doubled.duplicates() + doubled.corrupt;
    run.check("no packet arrives twice, or changed", twice == 0, format!("{twice} did"));

    lab.crash("x1")?;
    let transit = when(&lab, "w", "transit", |transit| transit["reservations"] == json!([]))?;
    let billed = transit["usage"]["x"]["packets"].as_u64() > Some(doubled.sent() as u64 / 2);
    run.check("a dead holder's reservation expires, and its usage stays", billed, &transit["usage"]);
    Ok(())
}

fn atlas(run: &mut Run, lab: &Lab) -> Result<()> {
    let to_y = |atlas: &Value| {
        Value::from_iter(items(&atlas["proposals"]).filter(|one| one["peer"] == "y").cloned())
    };
    let atlas = when(lab, "x", "atlas", |atlas| {
        let proposals = to_y(atlas);
        let has = |via: Value| items(&proposals).any(|proposal| proposal["via"] == via);
        let best = &proposals[0];
        (best["via"] == json!(["w"]) && has(json!(["w", "u", "v"])) && has(json!(["v"])))
            && best["as_path"] == json!([64601, 64603, 64630, 64603, 64602, 64620])
            && best["delay_ms"].as_f64() < best["direct_delay_ms"].as_f64()
    });
    run.expect(
        "the atlas proposes the fastest circuit first, with its ASes",
        atlas.map(|atlas| to_y(&atlas)[0].take()),
    );
    run.say(lab.tango("x1", &["atlas"])?);
    Ok(())
}

fn refusals(run: &mut Run, lab: &Lab) -> Result<()> {
    let looped = ask(lab, "x", "circuit reserve round y --via w,u,w").err().map(|error| format!("{error:#}"));
    let looped = looped.unwrap_or_default();
    run.check("a loop is refused", looped.contains("makes a loop"), looped);
    for (route, cause) in
        [("u --via y", "offers this edge no transit"), ("v --via w", "between those neighbours")]
    {
        ask(lab, "x", &format!("circuit reserve unwanted {route}"))?;
        let refused = circuit(lab, "x", "unwanted", |circuit| circuit["state"] == "refused")?;
        let problem = refused["problem"].to_string();
        run.check(format!("a circuit to {route} is refused"), problem.contains(cause), problem);
        ask(lab, "x", "circuit release unwanted")?;
        when(lab, "x", "circuit list", |list| list["circuits"] == json!([]))?;
    }
    Ok(())
}

fn chain(run: &mut Run, lab: &Lab, default: &Stream) -> Result<()> {
    reserve(lab, "x", "long", "y --via w")?;
    run.expect("a reserved circuit wins traffic", takes(default, THROUGH_W));
    ask(lab, "x", "circuit chain long u")?;
    ask(lab, "x", "circuit chain long v")?;
    run.expect("chained through three waypoints, it wins it again", takes(default, THROUGH_ALL));
    let echoed =
        Connection::open(lab, "x", "y", Family::V4).and_then(|connection| connection.confirm_alive());
    run.expect("full-sized TCP segments get through", echoed);

    let (capture, host) =
        (lab.capture("as64603", "to-w", "udp")?, lab.topology().edge("x")?.host_address(Family::V4));
    takes(default, THROUGH_ALL)?;
    let packets = capture.finish()?.decode()?;
    let count = |passes: usize| {
        let data = packets.iter().filter(|packet| packet.is_data_from(host));
        data.filter(|packet| packet.more.get("passes").is_some_and(|stack| items(stack).count() == passes))
            .count()
    };
    let detail = format!("{} packets go in with three, and {} come out with two", count(3), count(2));
    run.check("the first waypoint takes one pass off", count(3) > 0 && count(2) > 0, detail);

    let flood = Stream::start(lab, "x", "y", StreamOptions { size: 1200, ..StreamOptions::default() })?;
    let over = when(lab, "u", "transit", |transit| transit["usage"]["x"]["over_rate"].as_u64() > Some(0))?;
    drop(flood);
    let held = &over["reservations"][0];
    let metered =
        held["from_edge"] == "w" && held["to_edge"] == "v" && held["usage"]["bytes"].as_u64() > Some(0);
    run.check("the middle one meters it, and holds it to its rate", metered, held);

    ask(lab, "x", "circuit release long")?;
    for waypoint in ["w", "u", "v"] {
        when(lab, waypoint, "transit", |transit| transit["reservations"] == json!([]))?;
    }
    run.expect("once it is released, traffic goes directly", takes(default, DIRECT));
    Ok(())
}

fn spreading(run: &mut Run, lab: &Lab, default: &Stream) -> Result<()> {
    reserve(lab, "x", "second", &format!("y --via w --ingress {}", W[1]))?;
    let spread = stream(lab, 5001, 1000)?;
    let at_w = |status: &Value| {
        let y = items(&status["peers"]).find(|peer| peer["name"] == "y").unwrap_or(&Value::Null);
        let paths = items(&y["outbound"]).filter(|path| path["via"] == json!(["w"])).map(|path| &path["id"]);
        paths.filter(|id| items(&y["classes"][1]["fanout"]).any(|taken| taken == *id)).count() == 2
    };
    when(lab, "x", "status", at_w)?;
    // A pass, and behind it the header of class 1's data.
    let data = format!("udp dport {DEFAULT_PORT} @th,64,8 0x18 @th,224,8 0x10 @th,248,8 1");
    let tally = |ingress| lab.tally("as64603", "forward", &format!("ip6 daddr {ingress} {data}"));
    let tallies = [tally(W[0])?, tally(W[1])?];
    spread.watch(2000 * MS)?;
    let [one, other] = [tallies[0].packets()?, tallies[1].packets()?];
    run.check(
        "one flow is spread over two ingresses",
        2 * one > other && 2 * other > one,
        format!("{one} and {other}"),
    );

    let start = Instant::now();
    block(lab, W[0])?;
    let moved = circuit(lab, "x", "fast", |fast| is_up(fast) && fast["legs"][0]["ingress"] == W[1]);
    let record = spread.since(start, Duration::ZERO)?;
    let runs = record.samples.split(|sample| sample.delay.is_some()).map(<[_]>::len).max().unwrap_or(0);
    let detail = format!("{} lost, at most {runs} in a row", record.lost());
    run.check("losing one costs only its share", record.lost() > 0 && runs < 30, detail);
    run.expect("the first leg moves to the backup ingress", moved.map(|fast| fast["legs"][0].to_string()));
    ask(lab, "x", "circuit release second")?;
    run.expect("and traffic stays with that waypoint", takes(default, THROUGH_W));
    Ok(())
}

/// Has w's provider drop what goes to one address.
fn block(lab: &Lab, address: &str) -> Result<Tally> {
    lab.filter("as64603", "forward", &format!("ip6 daddr {address} drop"))
}

/// Fails the ingress at which circuit `fast` reaches y, until the circuit is back on the other.
pub(crate) fn fail_last_ingress(lab: &Lab, stream: &Stream) -> Result<Record> {
    takes(stream, THROUGH_W)?;
    let fast = circuit(lab, "x", "fast", is_up)?;
    let [taken, spare] = if fast["legs"][1]["ingress"] == Y[0] { Y } else { [Y[1], Y[0]] };
    through(stream, THROUGH_W, || {
        let fault = block(lab, taken)?;
        circuit(lab, "x", "fast", |fast| is_up(fast) && fast["legs"][1]["ingress"] == spare)?;
        takes(stream, THROUGH_W)?;
        fault.remove()
    })
}

fn repair(run: &mut Run, lab: &Lab, default: &Stream) -> Result<()> {
    let record = fail_last_ingress(lab, default)?;
    run.expect("the last leg moves to a backup ingress too", takes(default, THROUGH_W));
    run.figure("repair_outage_ms", outage(&record));

    lab.link("as64603", "as64602", Change::cut())?;
    run.expect("with no ingress left, traffic takes the standby circuit", takes(default, THROUGH_V));
    let named = circuit(lab, "x", "fast", |fast| fast["problem"] == "its probes are lost between w and y");
    run.expect("the failing leg is named", named.map(|fast| fast["problem"].to_string()));
    run.say(lab.tango("x1", &["circuit", "list"])?);
    lab.link("as64603", "as64602", Change::restore())?;
    run.expect("traffic returns when the leg does", takes(default, THROUGH_W));
    Ok(())
}

/// What becomes of an ordinary stream and of a duplicated one while every route to y loses 10%.
pub(crate) fn over_lossy_paths(lab: &Lab, duration: Duration) -> Result<[Record; 2]> {
    for (seed, transit) in (1..).zip(["as64603", "as64604", "as64605"]) {
        lab.link_one_way(transit, "as64602", Change { seed: Some(seed), ..Change::loss(0.1) })?;
    }
    let (single, doubled) = (stream(lab, 0, 500)?, stream(lab, 5002, 2500)?);
    let doubled = doubled.watch(duration)?;
    Ok([single.finish()?, doubled])
}

/// As a percentage.
pub(crate) fn delivered(record: &Record) -> f64 {
    100.0 * record.received() as f64 / record.sent() as f64
}
