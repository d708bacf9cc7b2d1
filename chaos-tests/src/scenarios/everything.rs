//! The random faults, on an edge that has circuits, passive steering and a tenant all at once.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::RngExt;
use tango_lab::link::Change;
use tango_lab::scenario::Run;
use tango_lab::traffic::{Crowd, echo, udp_socket};
use tango_lab::{Family, Router, wait};
use tango_proto::admin::{PassiveStatus, Tenancy};
use tango_wire::Signing;

use super::random::Drawn;
use super::storage::give_disks;
use crate::history::Note;
use crate::rig::{EDGES, Footprint, PATIENCE, Rig, Setup, X, Y, in_mode};

const DURATION: Duration = Duration::from_secs(1800);
const SETUP: Setup =
    Setup { topology: include_str!("../../topologies/everything.toml"), prepare, ..Setup::USUAL };
const TENANT: &str = "198.19.200.1";
/// Edge x's providers, and the AS through which both reach z.
const UPSTREAMS: [&str; 2] = ["as64601", "as64604"];
const BEYOND: &str = "as64608";
/// By how much the second half of the run may exceed the first: a log that is about to be compacted, a page's
/// history that is still filling, and connections that are open for a moment.
const LEEWAY: Footprint = Footprint { resident_mb: 12.0, disk_mb: 8.0, descriptors: 12.0 };

/// What uses the optional features.
struct Users {
    crowd: Crowd,
    /// On the tenant's router, and on z's host.
    sockets: (UdpSocket, UdpSocket),
    /// Which of [`UPSTREAMS`] is the faster.
    faster: usize,
}

/// Circuits need `packet` signing, so there is no run in the other mode.
pub(super) fn run(run: &mut Run) -> Result<()> {
    let (duration, count) = (run.options.duration.unwrap_or(DURATION), run.options.count.unwrap_or(u32::MAX));
    let mut footprints = Vec::new();
    in_mode(run, &SETUP, Signing::Packet, |rig| {
        rig.step("both edges reserve a circuit", |rig| reserve(rig))?;
        let mut users = None;
        rig.step("the tenant and the flows to z begin", |rig| {
            users.insert(Users::start(rig)?).are_served(rig)
        })?;
        let (mut users, start) = (users.context("nothing began")?, Instant::now());
        footprints.push(rig.footprint()?);
        for turn in (0..count).take_while(|_| start.elapsed() < duration) {
            let (fault, swap) = (Drawn::new(rig), rig.run.random.random_ratio(1, 4));
            let detoured = turn % 3 == 1 && fault.cut.is_none();
            let asides = [(detoured, ", on the circuits"), (swap, ", as z's best upstream changes")];
            let aside: String =
                asides.into_iter().filter_map(|(holds, words)| holds.then_some(words)).collect();
            rig.step(&format!("{fault}{aside}"), |rig| {
                if swap {
                    users.favour(rig, 1 - users.faster)?;
                }
                let evidence = if detoured { on_circuits(rig, &fault) } else { fault.strike(rig) }?;
                users.are_served(rig).map(|_| evidence)
            })?;
            footprints.push(rig.footprint()?);
        }
        rig.run.expect("no flow to z broke", users.crowd.finish().map(|()| "every lasting one is open"));
        Ok(())
    })?;
    stay_flat(run, &footprints);
    Ok(())
}

/// Edge x's LAN is routed on the Internet here. A machine of y's that has booted and not yet started Tango would
/// send it plain packets, but y's provider carries only the sources that y announces.
fn prepare(rig: &mut Rig) -> Result<()> {
    rig.lab.filter("as64606", "forward", "ip saddr 198.18.2.0/24 drop")?;
    give_disks(rig)
}

/// Only after discovery, so that the direct paths have the numbers that they have in other scenarios.
fn reserve(rig: &Rig) -> Result<String> {
    for edge in [X, Y] {
        rig.apply(
            edge,
            &format!("circuit = [{{ name = 'detour', peer = '{}', via = 'w' }}]", EDGES[1 - edge]),
        )?;
        wait::until("the circuit to be a path", PATIENCE, || {
            let paths = rig.lab.peer_status(EDGES[edge], EDGES[1 - edge])?.outbound;
            ensure!(paths.len() == 3, "there are {paths:?}");
            Ok(())
        })?;
    }
    Ok("each has three paths".into())
}

/// Strikes while both direct paths are cut, in both directions.
fn on_circuits(rig: &mut Rig, fault: &Drawn) -> Result<String> {
    let change = |rig: &Rig, change: Change| {
        rig.did(format!("both direct routes: {change:?}"))?;
        ["as64602", "as64603"].iter().try_for_each(|transit| rig.lab.link("as64601", transit, change.clone()))
    };
    change(rig, Change::cut())?;
    for edge in [X, Y] {
        wait::until(&format!("{} to ride its circuit", EDGES[edge]), PATIENCE, || {
            let peer = rig.lab.peer_status(EDGES[edge], EDGES[1 - edge])?;
            let riding = peer.path_of("default")?;
            ensure!(riding.as_path.contains(&rig.lab.topology().edge("w")?.asn), "it rides {riding:?}");
            Ok(())
        })?;
    }
    rig.traffic.wait_flowing()?;
    let evidence = fault.strike(rig)?;
    rig.traffic.wait_flowing()?;
    change(rig, Change::restore()).map(|()| evidence)
}

fn stay_flat(run: &mut Run, footprints: &[Footprint]) {
    let (early, late) = footprints.split_at(footprints.len().div_ceil(2));
    let [early, late] =
        [early, late].map(|half| half.iter().copied().fold(Footprint::default(), Footprint::max));
    for (name, early, late, leeway) in [
        ("resident MB", early.resident_mb, late.resident_mb, LEEWAY.resident_mb),
        ("MB on disk", early.disk_mb, late.disk_mb, LEEWAY.disk_mb),
        ("open files", early.descriptors, late.descriptors, LEEWAY.descriptors),
    ] {
        let detail = format!("at most {early:.1} in the first half, and {late:.1} in the second");
        run.check(format!("a daemon's {name} stay flat"), late <= early + leeway, detail);
    }
}

impl Users {
    fn start(rig: &Rig) -> Result<Self> {
        // The tenant's prefix is new to every router.
        rig.note(Note::Dark)?;
        let (lab, active) = (&rig.lab, rig.roles(X)?.active);
        let second = lab.topology().edges[X].provider_address(1, Family::V4).to_string();
        let exit = wait::until("the second upstream's exit", PATIENCE, || {
            let exits = tenancy(rig, &active)?.exits;
            Ok(exits.iter().find(|exit| exit.name == second).with_context(|| format!("{exits:?}"))?.id)
        })?;
        let router = Router::new(lab, "alice", &[TENANT])?;
        router.plug(lab, "x", "lan", &["198.18.1.20/24"])?;
        router
            .configure(&rig.tango(&active, &["tenant", "config", "alice", "--prefer", &exit.to_string()])?)?;
        let mut users = Self {
            crowd: Crowd::start(lab, ("x", "z"), Family::V4, 10, Duration::from_millis(50))?,
            sockets: (router.socket(TENANT)?, udp_socket(lab, "z", Family::V4, 0)?),
            faster: 0,
        };
        users.favour(rig, 1)?;
        Ok(users)
    }

    fn favour(&mut self, rig: &Rig, faster: usize) -> Result<()> {
        self.faster = faster;
        rig.lab.link_one_way(UPSTREAMS[faster], BEYOND, Change::restore())?;
        rig.lab.link_one_way(UPSTREAMS[1 - faster], BEYOND, Change::delay(Duration::from_millis(20)))
    }

    fn are_served(&self, rig: &Rig) -> Result<String> {
        let faster = rig.lab.topology().edges[X].provider_address(self.faster, Family::V4).to_string();
        wait::until("the faster upstream to have most slots", PATIENCE, || {
            let shown = rig.lab.tango(&rig.lab.active("x")?, &["passive", "show", "--json"])?;
            let PassiveStatus { destinations, .. } = serde_json::from_str(&shown)?;
            let most = destinations.iter().flat_map(|each| &each.next_hops).max_by_key(|each| each.slots);
            ensure!(most.is_some_and(|most| most.address == faster), "{destinations:?}");
            Ok(())
        })?;
        for gateway in rig.members(X) {
            wait::until(&format!("{gateway}'s session with the tenant"), PATIENCE, || {
                let tenants = tenancy(rig, &gateway)?.tenants;
                ensure!(tenants.first().is_some_and(|tenant| tenant.established), "{tenants:?}");
                Ok(())
            })?;
        }
        let carried = rig.lab.tally(UPSTREAMS[1], "forward", &format!("ip saddr {TENANT}"))?;
        wait::until("the tenant to reach z through its exit", PATIENCE, || {
            echo(&self.sockets.0, &self.sockets.1)?;
            ensure!(carried.packets()? > 0, "it took another");
            Ok(())
        })?;
        carried
            .remove()
            .map(|()| "the faster upstream has most slots, and the tenant takes its own exit".into())
    }
}

fn tenancy(rig: &Rig, gateway: &str) -> Result<Tenancy> {
    let status = rig.lab.status(gateway)?.more.remove("tenancy").unwrap_or_default();
    serde_json::from_value(status).with_context(|| format!("{gateway} has no tenants"))
}
