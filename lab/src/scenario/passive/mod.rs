//! Passive steering between two upstreams, with real TCP over both families, beside a tunnel.

pub(crate) mod site;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use tango_proto::admin::PassiveStatus;

use self::site::Provider::{self, First, Second};
use self::site::{CORE, LIMIT, MOST_SLOTS, Site};
use super::Run;
use crate::link::Change;
use crate::traffic::{Connection, Crowd, udp_socket};
use crate::{Family, replay, wait};

const MS: Duration = Duration::from_millis(1);
/// In each family. A flow is in the probing slots one time in 20, and half of them are once in 10^15 runs.
const FLOWS: usize = 40;
const STEADY: Duration = Duration::from_secs(5);

struct Scene<'a> {
    run: &'a mut Run,
    site: &'a Site,
    crowds: Vec<Crowd>,
}

pub(super) fn run(run: &mut Run) -> Result<()> {
    let site = Site::up()?;
    let tunnelled = Connection::open(&site.lab, "x", "y", Family::V4)?;
    let crowds = Family::BOTH.map(|family| Crowd::start(&site.lab, ("x", "z"), family, FLOWS, 40 * MS));
    let mut scene = Scene { run, site: &site, crowds: crowds.into_iter().collect::<Result<_>>()? };
    scene.report()?;
    scene.delay()?;
    scene.spared()?;
    scene.loss()?;
    scene.steady()?;
    scene.failover()?;
    scene.capacity()?;
    scene.withdrawal()?;
    scene.off()?;
    let Scene { run, crowds, .. } = scene;
    run.expect("no flow broke", crowds.into_iter().try_for_each(Crowd::finish).map(|()| 2 * FLOWS));
    run.expect(
        "the tunnel carried on throughout",
        tunnelled.confirm_alive().map(|bytes| format!("{bytes} bytes")),
    );
    Ok(())
}

fn slots(status: &PassiveStatus) -> Vec<u32> {
    status.destinations.iter().flat_map(|each| &each.next_hops).map(|next_hop| next_hop.slots).collect()
}

impl Scene<'_> {
    /// Waits until a provider carries at least `least` of each family's lasting flows.
    fn carries(&self, provider: Provider, least: usize) -> Result<String> {
        wait::until(&format!("{} to carry {least} flows", provider.name()), LIMIT, || {
            let counts = self.crowds.iter().map(|crowd| Ok(self.site.flows(provider, crowd)?.len()));
            let counts = counts.collect::<Result<Vec<_>>>()?;
            ensure!(counts.iter().all(|&count| count >= least), "it carries {counts:?}");
            Ok(format!("{} carries {counts:?} of {FLOWS} flows in each family", provider.name()))
        })
    }

    fn wins(&mut self, check: &str, provider: Provider) -> Result<()> {
        self.site.until(provider, "to have most slots", |next_hop| next_hop.slots == MOST_SLOTS)?;
        self.run.expect(check, self.carries(provider, FLOWS / 2 + 1));
        Ok(())
    }

    fn report(&mut self) -> Result<()> {
        let site = self.site;
        site.change(First, Change::add_delay(30 * MS))?;
        site.tango(&["passive", "add", &site.prefix(Family::V4)?, &site.prefix(Family::V6)?])?;
        let status = wait::until("a gain of about nine tenths of 30 ms", LIMIT, || {
            let status =
                site.until(Second, "to be planned for", |next_hop| next_hop.planned_slots == MOST_SLOTS)?;
            let gains = || status.destinations.iter().map(|each| each.delay_gain_ms.unwrap_or(0.0));
            ensure!(gains().all(|gain| (22.0..32.0).contains(&gain)), "{status:?}");
            Ok(status)
        })?;
        let text = site.tango(&["passive", "show"])?;
        let told = status.mode == "report" && text.contains("does send 10 of 200 slots");
        self.run.check(
            "report mode shows the move and its gain, and owns up to its probes",
            told,
            format!("\n{text}"),
        );
        self.run.expect("and leaves the traffic where it was", self.carries(First, FLOWS / 2 + 1));
        Ok(())
    }

    fn delay(&mut self) -> Result<()> {
        self.site.apply(Some("hold_down = '1s'"))?;
        self.site.tango(&["passive", "mode", "steer"])?;
        self.wins("a slower upstream loses its share", Second)?;
        let explained = wait::until("`tango explain` to agree with the wire", LIMIT, || self.explained());
        self.run.expect("`tango explain` names the next hop that a flow takes", explained);

        Ok(())
    }

    /// Asks about three flows of each provider in each family, where it has so many.
    fn explained(&self) -> Result<String> {
        let (site, mut asked) = (self.site, 0);
        for (crowd, family) in self.crowds.iter().zip(Family::BOTH) {
            let host = site.lab.topology().edge("x")?.host_address(family);
            for provider in [First, Second] {
                for port in site.flows(provider, crowd)?.into_iter().take(3) {
                    let (from, to) = (SocketAddr::new(host, port).to_string(), crowd.server.to_string());
                    let answer = site.tango(&["explain", &from, &to, "--protocol", "tcp"])?;
                    ensure!(
                        answer.contains(&format!("next hop is {}.", site.next_hop(provider, family)?)),
                        answer
                    );
                    asked += 1;
                }
            }
        }
        Ok(format!("{asked} flows"))
    }

    /// The gateway gains a network within a destination. Steered, its packets would go to a provider.
    fn spared(&mut self) -> Result<()> {
        let (lab, network) = (&self.site.lab, "198.18.3.128/25");
        for gateway in lab.topology().edge("x")?.gateway_names() {
            lab.namespace(&gateway)?.ip(&format!("route add {network} via 198.18.1.10"))?;
        }
        let stayed = wait::until("the network to be left alone", LIMIT, || {
            ensure!(self.site.status()?.spared == [network], "it is not");
            let came = lab.tally("x-host", "prerouting", "ip daddr 198.18.3.200")?;
            udp_socket(lab, "x", Family::V4, 0)?.send_to(b"local", "198.18.3.200:9")?;
            ensure!(came.packets()? == 1, "the packet went elsewhere");
            Ok(network)
        });
        self.run.expect("a more specific route of the gateway's own is not steered", stayed);
        Ok(())
    }

    fn loss(&mut self) -> Result<()> {
        let filter = format!(
            "tcp and (net {} or net {})",
            self.site.prefix(Family::V4)?,
            self.site.prefix(Family::V6)?
        );
        let capture = self.site.lab.capture("x-host", "lan", &filter)?;
        self.site.change(Second, Change::loss(0.008))?;
        self.site.until(First, "to gain slots", |next_hop| next_hop.slots > MOST_SLOTS / 2)?;
        let capture = capture.finish()?;
        self.wins("0.8% loss moves the flows, even to a slower upstream", First)?;
        let agreement = replay::compare(&capture.path)?;
        // A packet that tcpdump missed can spoil a handshake for one of the two.
        let agrees = agreement.unexplained.len() as u64 <= 2 * capture.missed
            && agreement.resent > 0
            && agreement.handshakes > 0;
        self.run.check(
            "the bytecode agrees with tshark on a capture of that",
            agrees,
            format!("\n{agreement}"),
        );
        Ok(())
    }

    /// The upstream that was left is the faster, and with only the probes it loses little. That is what tempts.
    fn steady(&mut self) -> Result<()> {
        let moved =
            |status: &PassiveStatus| status.destinations.iter().map(|each| each.moved_slots).sum::<u64>();
        let (before, duration) = (self.site.status()?, self.run.options.duration.unwrap_or(STEADY));
        wait::sleep(duration)?;
        let after = self.site.status()?;
        // A stall of the machine can bring a new active, which counts from zero.
        let still = slots(&after) == slots(&before) && [moved(&before), 0].contains(&moved(&after));
        let detail = format!("{} had moved, and {} after {duration:?}", moved(&before), moved(&after));
        self.run.check("a steady network moves no slot", still, detail);
        Ok(())
    }

    fn failover(&mut self) -> Result<()> {
        let site = self.site;
        let flows = || self.crowds.iter().map(|crowd| site.flows(Second, crowd)).collect::<Result<Vec<_>>>();
        let (before, active) = (flows()?, site.lab.active("x")?);
        site.forget_flows(Second)?;
        site.lab.crash(&active)?;
        wait::until("a takeover", LIMIT, || site.lab.active("x"))?;
        site.until(Second, "to be measured by the new active", |next_hop| next_hop.delay_ms.is_some())?;
        let meanwhile =
            self.crowds.iter().map(|crowd| site.flows_seen(Second, crowd)).collect::<Result<Vec<_>>>()?;
        let (after, slots) = (flows()?, slots(&site.status()?));
        let kept =
            before == after && meanwhile.iter().zip(&before).all(|(seen, before)| seen.is_subset(before));
        self.run.check(
            "every flow keeps its next hop across a failover",
            kept,
            format!("{after:?} probe, of {slots:?} slots"),
        );
        Ok(())
    }

    fn limit(&self, capacities: [f64; 2]) -> Result<()> {
        let upstream = |provider: Provider| {
            let (v4, v6) =
                (self.site.next_hop(provider, Family::V4)?, self.site.next_hop(provider, Family::V6)?);
            let (name, capacity) = (provider.name(), capacities[provider as usize].round());
            anyhow::Ok(format!(
                "{{ name = '{name}', next_hops = ['{v4}', '{v6}'], capacity = '{capacity}bit/s' }}"
            ))
        };
        self.site.apply(Some(&format!(
            "objectives = 'delay'\nupstream = [{}, {}]",
            upstream(First)?,
            upstream(Second)?
        )))
    }

    fn capacity(&mut self) -> Result<()> {
        let site = self.site;
        let demand: f64 = site.rates()?.iter().sum();
        site.change(Second, Change::restore())?;
        self.limit([1e9, demand / 2.0])?;
        let respected = wait::until("the faster upstream to be filled and no more", LIMIT, || {
            let (status, [first, second]) = (site.status()?, site.rates()?);
            let planned =
                status.upstreams.iter().find(|link| link.name == Second.name()).map(|link| link.planned_bps);
            ensure!(planned.is_some_and(|planned| planned <= demand / 2.0 + 1.0), "{status:?}");
            ensure!(status.destinations.iter().all(|each| each.to_move == 0), "{status:?}");
            ensure!(
                (demand / 10.0..=demand / 2.0).contains(&second),
                "it carries {second:.0} of {demand:.0} bit/s"
            );
            Ok(format!("{second:.0} bit/s of {:.0} on the wire, and {first:.0} on the other", demand / 2.0))
        });
        self.run.expect("the faster upstream gets traffic up to its capacity", respected);

        self.limit([1000.0; 2])?;
        let alarm = wait::until("an alarm", LIMIT, || {
            let status = site.tango(&["status"])?;
            let alarm = status.lines().find(|line| line.contains("capacity of as64601 and as64602"));
            alarm.map(str::to_owned).ok_or_else(|| anyhow::anyhow!("{status}"))
        });
        self.run.expect("capacities that nothing fits are named", alarm);
        self.site.apply(Some("upstream = []"))?;
        self.wins("without a limit it gets all", Second)
    }

    fn withdrawal(&mut self) -> Result<()> {
        // With a step a minute, only the withdrawal itself can move every slot in time.
        self.site.apply(Some("step_interval = '60s'\nstep_share = '0.5%'"))?;
        self.site.lab.birdc(Second.name(), &format!("disable to_{CORE}"))?;
        self.site.until(First, "to have every slot", |next_hop| next_hop.slots == 200)?;
        self.run.expect("a withdrawal moves every flow, in one step", self.carries(First, FLOWS));
        self.site.lab.birdc(Second.name(), &format!("enable to_{CORE}"))?;
        let back = self.site.until(Second, "to be probed again", |next_hop| next_hop.slots >= 10)?;
        self.run.check(
            "a route that returns is probed again",
            back.problems.is_empty(),
            format!("{:?}", slots(&back)),
        );
        Ok(())
    }

    fn off(&mut self) -> Result<()> {
        self.site.apply(None)?;
        let gateway = self.site.lab.namespace(&self.site.lab.active("x")?)?;
        let clean = wait::until("the rules and routes to go", LIMIT, || {
            let left =
                gateway.run("ip", &["rule"])? + &gateway.run("ip", &["route", "show", "table", "all"])?;
            ensure!(!left.contains("lookup 741") && !left.contains("table 741"), left);
            self.carries(First, FLOWS)
        });
        self.run.expect("turned off, it leaves nothing behind", clean);
        Ok(())
    }
}
