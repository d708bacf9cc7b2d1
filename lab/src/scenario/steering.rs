//! Path choice, judged at the hosts and on the wire.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rand::RngExt;

use super::{Run, millis};
use crate::link::{Change, Schedule};
use crate::reaction::{provoke, settle_on};
use crate::traffic::{Connection, Stream, StreamOptions};
use crate::{Family, Lab, Topology, wait};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
/// Less than the routes' delays differ by, so that a median names one route.
const SLACK: Duration = Duration::from_millis(7);
/// The delays of the default topology's two best routes.
const BEST: Duration = Duration::from_millis(12);
const SECOND_BEST: Duration = Duration::from_millis(20);

const CLASSES: &str = r#"
class = [
    { name = "voice", objective = "jitter", match = [{ dscp = 46 }] },
    { name = "bulk", objective = "loss", match = [{ protocol = "udp", port = 5001 }] },
    { name = "audit", objective = "pinned", path = 0, match = [{ protocol = "udp", port = 5002 }] },
]"#;

fn takes(stream: &Stream, delay: Duration) -> Result<String> {
    settle_on(stream, delay, SLACK).map(|median| format!("{median:.1?} one way"))
}

/// The default lab, with a stream from x to y on the best route.
fn on_the_best_route() -> Result<(Lab, Stream)> {
    let lab = Lab::up(Topology::built_in("default")?)?;
    let stream = Stream::start(&lab, "x", "y", StreamOptions::default())?;
    settle_on(&stream, BEST, SLACK)?;
    Ok((lab, stream))
}

pub(super) fn classes(run: &mut Run) -> Result<()> {
    let lab = Lab::up(Topology::built_in("asymmetric")?.with_config(CLASSES)?)?;
    // Sparse, so that each packet's jitter is its own and not its predecessor's queue.
    let start = |port, dscp| {
        Stream::start(&lab, "x", "y", StreamOptions { rate: 40, port, dscp, ..Default::default() })
    };
    let (default, voice, bulk, audit) = (start(0, 0)?, start(0, 46)?, start(5001, 0)?, start(5002, 0)?);
    run.expect("on a clean network, jitter takes the fastest path", takes(&voice, 8 * MS));
    run.expect("a pinned class rides its slower path", takes(&audit, 40 * MS));

    lab.link_one_way("as64601", "as64603", Change { jitter: Some(10 * MS), ..Change::default() })?;
    run.expect("jitter leaves the fast, unsteady path", takes(&voice, 24 * MS));
    let stays = |stream| settle_on(stream, 8 * MS, 11 * MS).map(|median| format!("{median:.1?} one way"));
    run.expect("delay stays on it meanwhile", stays(&default));
    run.expect("and so does loss", stays(&bulk));

    lab.link_one_way(
        "as64601",
        "as64603",
        Change { restore: true, seed: Some(run.options.seed), ..Change::loss(0.05) },
    )?;
    run.expect("loss leaves the fast, lossy path", takes(&bulk, 24 * MS));
    run.expect("delay stays on it meanwhile too", takes(&default, 8 * MS));
    Ok(())
}

pub(super) fn directions(run: &mut Run) -> Result<()> {
    let lab = Lab::up(Topology::built_in("asymmetric")?)?;
    for (from, to, best) in [("x", "y", "as64603"), ("y", "x", "as64604")] {
        settle_on(&Stream::start(&lab, from, to, StreamOptions::default())?, 8 * MS, SLACK)?;
        let route = lab.route(from, to)?;
        run.check(format!("{from} sends through {best}"), route.passes(best), route);
    }
    Ok(())
}

pub(super) fn degrade(run: &mut Run) -> Result<()> {
    let (lab, stream) = on_the_best_route()?;
    let connection = Connection::open(&lab, "x", "y", Family::V6)?;
    let route = lab.route("x", "y")?;
    let hop = route.own_hop(lab.topology(), &lab.peer_status("x", "y")?)?;
    for (fault, added) in [("slowdown", Some(40 * MS)), ("cut", None)] {
        let reaction = provoke(&lab, &stream, hop, added)?;
        run.figure(format!("{fault}_reaction_ms"), millis(reaction.suffered));
        run.expect(format!("a {fault} moves traffic to the next best path"), takes(&stream, SECOND_BEST));
        if added.is_some() {
            run.check("that move loses nothing", reaction.lost == 0, format!("{} lost", reaction.lost));
        }
        lab.change_hop(hop, Change::restore())?;
        run.expect(format!("traffic returns after the {fault}"), takes(&stream, BEST));
    }
    lab.change_hop(hop, Change { seed: Some(run.options.seed), ..Change::loss(0.3) })?;
    run.expect("heavy loss moves traffic too", takes(&stream, SECOND_BEST));
    run.expect("TCP survives", connection.confirm_alive().map(|bytes| format!("{bytes} bytes")));
    let duplicates = stream.finish()?.duplicates();
    run.check("nothing arrives twice", duplicates == 0, format!("{duplicates} duplicates"));
    Ok(())
}

pub(super) fn creep(run: &mut Run) -> Result<()> {
    let (lab, stream) = on_the_best_route()?;
    let ramp = run.options.duration.unwrap_or(10 * SECOND);
    lab.link("as64603", "as64601", Change { ramp: Some(ramp), ..Change::add_delay(40 * MS) })?;
    let record = stream.watch(ramp)?;
    run.check(
        "the traffic has no gap",
        record.lost() == 0,
        format!("{} of {} lost", record.lost(), record.sent()),
    );
    // Had it stayed, half of the packets would have taken 32 ms or more.
    let slow = record.delays().filter(|delay| *delay > 32 * MS).count();
    run.check(
        "it moves during the creep",
        slow < record.sent() / 5,
        format!("{slow} packets took over 32 ms"),
    );
    run.expect("it ends on the next best path", takes(&stream, SECOND_BEST));
    Ok(())
}

/// A made-up trace, shaped like the paper's events: ripples, a ragged surge of four seconds, ripples.
pub(super) fn trace(run: &mut Run) -> Result<()> {
    let (lab, stream) = on_the_best_route()?;
    let points = (0..=240).map(|step| {
        let micros = if (80..160).contains(&step) { 30_000..90_000 } else { 6_000..9_000 };
        (step * 50 * MS, Duration::from_micros(run.random.random_range(micros)))
    });
    let trace = Some(Schedule::new(points.collect())?);
    lab.link_one_way("as64601", "as64603", Change { trace, ..Change::default() })?;
    let start = Instant::now();
    let record = stream.watch(9 * SECOND)?;
    let median = |from: u32, to: u32| {
        record.between(start + from * SECOND, start + to * SECOND).median_delay().context("nothing arrived")
    };
    let (calm, surge) = (median(0, 3)?, median(5, 8)?);
    run.check("ripples leave traffic where it is", calm < SECOND_BEST, format!("{calm:.1?} one way"));
    let moved = (SECOND_BEST..SECOND_BEST + SLACK).contains(&surge);
    run.check("the surge moves it to the next best path", moved, format!("{surge:.1?} one way"));
    run.expect("it returns afterwards", takes(&stream, BEST));
    Ok(())
}

pub(super) fn steady(run: &mut Run) -> Result<()> {
    let lab = Lab::up(Topology::built_in("default")?)?;
    let options = StreamOptions { rate: 100, ..StreamOptions::default() };
    let streams = [Stream::start(&lab, "x", "y", options)?, Stream::start(&lab, "y", "x", options)?];
    streams.iter().try_for_each(|stream| settle_on(stream, BEST, SLACK).map(drop))?;
    // The route updates that brought the traffic here are repeated until they are acknowledged.
    wait::sleep(SECOND)?;
    let capture = lab.capture("as64601", "to-x", "udp")?;
    let lost = streams[0].watch(run.options.duration.unwrap_or(20 * SECOND))?.lost();
    let packets = capture.finish()?.decode()?;
    let updates = packets.iter().filter(|packet| packet.kind == "route_update").count();
    run.check("no route update is sent", updates == 0, format!("{updates} among {} packets", packets.len()));
    for edge in &lab.topology().edges {
        let data = packets.iter().filter(|packet| packet.is_data_from(edge.host_address(Family::V4)));
        let paths: BTreeSet<_> = data.map(|packet| packet.path).collect();
        run.check(format!("{} keeps to one path", edge.name), paths.len() == 1, format!("paths {paths:?}"));
    }
    run.figure("lost_packets", lost as f64);
    Ok(())
}
