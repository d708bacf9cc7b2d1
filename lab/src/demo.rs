//! The main job, told step by step with what this run measures, between a topology's first two edges.

use std::fmt::Display;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::page::Page;
use crate::scenario::millis;
use crate::status::Peer;
use crate::topology::Edge;
use crate::traffic::{Connection, Stream, StreamOptions, quantile, round_trip};
use crate::{Decoded, Family, Lab, Route, Topology, reaction, wait};

const SLOWDOWN: Duration = Duration::from_millis(40);
const SECOND: Duration = Duration::from_secs(1);

struct Story<'a> {
    lab: &'a Lab,
    from: &'a Edge,
    to: &'a Edge,
    connection: Connection,
    say: &'a dyn Fn(&str),
}

/// Fails as soon as a step does not go as told. Returns how many bytes the one TCP connection echoed.
///
/// With `stay`, the lab and its page remain afterwards until Enter is pressed.
pub fn tell(topology: Topology, stay: bool, say: &dyn Fn(&str)) -> Result<u64> {
    crate::process::tango()?;
    let (edges, transits) = (topology.edges.len(), topology.transits.len());
    say(&format!(
        "Building {edges} edges and {transits} transit ASes, with real BGP, in network namespaces."
    ));
    let lab = Lab::network(topology)?;
    let [from, to, ..] = &lab.topology().edges[..] else { anyhow::bail!("the demo needs two edges") };
    lab.start_plain_routing()?;
    let connection = Connection::open(&lab, &from.name, &to.name, Family::V4)?;
    let story = Story { lab: &lab, from, to, connection, say };
    let plain = story.plain_routing()?;
    let page = Page::serve(&lab, &from.name, 0)?;
    story.discovery(&page)?;
    let stream = Stream::start(&lab, &from.name, &to.name, StreamOptions::default())?;
    let route = story.steering(plain)?;
    story.degradation(&stream, &route)?;
    story.failover(&stream)?;
    let echoed = story.connection.confirm_alive()?;
    say(&format!(
        "\nOne TCP connection lived through every step, and all {} kB came back intact.",
        echoed / 1000
    ));
    if stay {
        say(&format!("\nThe live page stays at {}", page.url()));
        say(&format!(
            "With TANGO_LAB={}, `tango-lab link` and `tango-lab node` act on this lab.",
            lab.instance()
        ));
        say("Press Enter to remove it.");
        wait::for_enter()?;
    }
    Ok(echoed)
}

impl Story<'_> {
    fn step(&self, title: impl Display) {
        (self.say)(&format!("\n{title}"));
    }

    fn line(&self, text: impl Display) {
        (self.say)(&format!("   {text}"));
    }

    fn still_connected(&self) -> Result<()> {
        self.line(format!(
            "The TCP connection is alive: {} kB echoed.",
            self.connection.confirm_alive()? / 1000
        ));
        Ok(())
    }

    fn route(&self) -> Result<Route> {
        self.lab.route(&self.from.name, &self.to.name)
    }

    fn peer(&self) -> Result<Peer> {
        self.lab.peer_status(&self.from.name, &self.to.name)
    }

    fn round_trip(&self) -> Result<Duration> {
        let trips =
            (0..9).filter_map(|_| round_trip(self.lab, &self.from.name, &self.to.name, Family::V4).ok());
        quantile(trips, 0.5).context("no round trip succeeded")
    }

    fn plain_routing(&self) -> Result<Duration> {
        self.step("1. Plain BGP");
        let (route, trip) = (self.route()?, self.round_trip()?);
        self.line(format!("BGP chooses {route}."));
        self.line(format!(
            "The round trip from {} to {} is {:.1} ms.",
            self.from.host(),
            self.to.host(),
            millis(trip)
        ));
        self.still_connected()?;
        Ok(trip)
    }

    fn discovery(&self, page: &Page) -> Result<()> {
        self.step(format!(
            "2. Tango starts, with {} signing, and looks for paths",
            self.lab.topology().signing
        ));
        self.line(format!("Watch it live in a browser on this machine: {}", page.url()));
        // The gateways change hands here, and data sent meanwhile would only back TCP's timers off.
        self.connection.pause()?;
        self.lab.stop_plain_routing()?;
        let start = Instant::now();
        self.lab.start_tango()?;
        let took = start.elapsed().as_secs_f64();
        self.connection.confirm_alive()?;
        // The delays in status are smoothed, and a new path's need time to fill.
        wait::sleep(SECOND)?;
        let paths = self.peer()?.outbound;
        let plural = if paths.len() == 1 { "path" } else { "paths" };
        self.line(format!(
            "After {took:.0} s, {} has {} {plural} to {}:",
            self.from.name,
            paths.len(),
            self.to.name
        ));
        for path in paths {
            let names: Vec<_> = path.as_path.iter().map(|&asn| self.lab.topology().name_of(asn)).collect();
            let through = if names.is_empty() { "static".to_owned() } else { names.join(" > ") };
            let delay = path.delay_ms.filter(|_| path.is_up());
            let delay = delay.map_or(path.state.clone(), |delay| format!("{delay:.1} ms"));
            self.line(format!("  path {}  {delay:>9}  {through}", path.id));
        }
        self.still_connected()
    }

    fn steering(&self, plain: Duration) -> Result<Route> {
        self.step("3. Traffic takes the fastest");
        let path = wait::until("traffic to take the fastest path", 30 * SECOND, || {
            let peer = self.peer()?;
            let path = peer.path_of("default")?;
            let behind = path.delay_ms.context("it is unmeasured")? - delays(&peer).fold(f64::MAX, f64::min);
            ensure!(behind < 3.0, "path {} is {behind:.1} ms slower than the best", path.id);
            Ok(path.id)
        })?;
        let (route, trip) = (self.route()?, self.round_trip()?);
        self.line(format!("It is on path {path}, the {:.0} ms path: {route}.", millis(route.delay())));
        self.line(format!(
            "The round trip is {:.1} ms, against plain BGP's {:.1} ms.",
            millis(trip),
            millis(plain)
        ));
        self.still_connected()?;
        Ok(route)
    }

    fn degradation(&self, stream: &Stream, route: &Route) -> Result<()> {
        self.step("4. That path degrades");
        let peer = self.peer()?;
        let (best, worst) = (quantile(delays(&peer), 0.0), quantile(delays(&peer), 1.0));
        let (Some(best), Some(worst), 2..) = (best, worst, delays(&peer).count()) else {
            self.line("This topology offers no second path to move to, so the step is left out.");
            return Ok(());
        };
        let hop = route.own_hop(self.lab.topology(), &peer)?;
        // Enough to make it the slowest, wherever the other paths lie.
        let added = SLOWDOWN.max(Duration::from_millis((worst - best) as u64) + SLOWDOWN / 4);
        self.line(format!("The link from {} to {} gains {:.0} ms.", hop.from, hop.to, millis(added)));
        let reaction = reaction::provoke(self.lab, stream, hop, Some(added))?;
        let (path, route) = (self.peer()?.path_of("default")?.id, self.route()?);
        self.line(format!(
            "After {:.0} ms, traffic has moved to path {path}: {route}.",
            millis(reaction.suffered)
        ));
        self.line(format!(
            "One way it took {:.1} ms before and takes {:.1} ms now. Packets lost, at 1,000 a second: {}.",
            millis(reaction.delay_before),
            millis(reaction.delay_after),
            reaction.lost,
        ));
        self.still_connected()
    }

    fn failover(&self, stream: &Stream) -> Result<()> {
        self.step("5. The active gateway dies");
        let (lab, edge) = (self.lab, self.from);
        let victim = lab.active(&edge.name)?;
        let capture = lab.capture(&edge.switch(), "any", "udp and inbound")?;
        let start = Instant::now();
        wait::sleep(SECOND / 2)?;
        lab.crash(&victim)?;
        self.line(format!("{victim} loses power."));
        if edge.gateways < 2 || edge.members().len() < 3 {
            self.line(format!(
                "Edge {} has too few members to do without it, so it is booted again.",
                edge.name
            ));
            lab.start(&victim)?;
        }
        stream.wait_flowing(90 * SECOND)?;
        let outage = stream.since(start, SECOND)?.longest_gap();
        let packets = capture.finish()?.decode()?;
        let successor = lab.active(&edge.name)?;
        self.line(format!("{successor} is active. The host saw a gap of {:.0} ms.", millis(outage)));
        let (last, first) = across_the_gap(&packets, edge)?;
        self.line(format!(
            "From a capture on {}'s WAN, the sequence numbers of path {}:",
            edge.name, last.path
        ));
        for (label, packet) in [("last before", last), ("first after", first)] {
            let Decoded { seq, tenure, offset, .. } = packet;
            self.line(format!("  {label}  {seq:>16}  (tenure {tenure}, number {offset})"));
        }
        ensure!(first.seq > last.seq, "the sequence number went back");
        self.line(format!("The numbers only go forward. Traffic takes {}.", self.route()?));
        self.still_connected()
    }
}

fn delays(peer: &Peer) -> impl Iterator<Item = f64> {
    peer.outbound.iter().filter(|path| path.is_up()).filter_map(|path| path.delay_ms)
}

/// The last data packet before the edge's longest silence, and the next numbered packet on its path.
fn across_the_gap<'a>(packets: &'a [Decoded], edge: &Edge) -> Result<(&'a Decoded, &'a Decoded)> {
    let host = edge.host_address(Family::V4);
    let data: Vec<_> = packets.iter().filter(|packet| packet.is_data_from(host)).collect();
    let silence = |pair: &&[&Decoded]| pair[1].time - pair[0].time;
    let gap =
        data.windows(2).max_by(|a, b| silence(a).total_cmp(&silence(b))).context("no data was captured")?;
    let last = gap[0];
    let on_its_path = |packet: &&Decoded| packet.path == last.path && packet.destination == last.destination;
    let mut after = packets
        .iter()
        .filter(|packet| packet.time >= gap[1].time && matches!(&*packet.kind, "data" | "probe"));
    Ok((last, after.find(on_its_path).context("nothing was captured on that path afterwards")?))
}
