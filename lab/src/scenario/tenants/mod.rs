//! Tenants with stock BIRD, on the `tenants` topology. Alice is on the LAN and prefers an upstream. Bob has an
//! interface of his own, and prefers a Tango path.

mod announcements;
mod backbone;
pub(super) mod latency;
mod policing;
pub(crate) mod rig;

use std::net::UdpSocket;

use anyhow::{Result, ensure};
use tango_proto::admin::Exit;

use self::rig::{LIMIT, await_unheard, exit, fill_table, tango, tenancy};
use super::Run;
use crate::traffic::{echo, udp_socket};
use crate::{Family, Lab, Router, Topology, router, wait};

const ALICE: &str = "tenant add alice --asn 65001 --address 198.18.1.20,2001:db8:1::20 \
                     --prefix 198.19.200.0/21,2001:db8:a00::/48 --next-hops 198.18.1.128/26,2001:db8:1::100/120";
const BOB: &str = "tenant add bob --asn 65002 --address 198.18.60.20,2001:db8:60::20 --interface bob \
                   --prefix 198.19.210.0/24,2001:db8:b00::/48 --next-hops 198.18.60.128/26,2001:db8:60::100/120";
pub(crate) const ALICES: [&str; 2] = ["198.19.200.1", "2001:db8:a00::1"];
const BOBS: [&str; 2] = ["198.19.210.1", "2001:db8:b00::1"];
const GATEWAYS: [&str; 2] = ["x1", "x2"];
pub(crate) const UPSTREAMS: [&str; 2] = ["as64601", "as64602"];
const FILLER: u32 = 2000;
const ROUNDS: u64 = 10;

pub(crate) struct Site {
    pub lab: Lab,
    pub alice: Router,
    /// As `tango` printed it.
    config: String,
    upstreams: [Exit; 2],
}

impl Site {
    pub(crate) fn new() -> Result<Self> {
        let lab = Lab::up(Topology::built_in("tenants")?)?;
        let alice = Router::new(&lab, "alice", &ALICES)?;
        alice.plug(&lab, "x", "lan", &["198.18.1.20/24", "2001:db8:1::20/64"])?;
        tango(&lab, "x", ALICE)?;
        let upstreams =
            [exit(&lab, "x", "upstream 198.18.101.20")?, exit(&lab, "x", "upstream 198.18.101.21")?];
        // The second is neither the gateways' default route nor BGP's choice.
        let config = tango(&lab, "x", format!("tenant config alice --prefer {}", upstreams[1].id))?;
        alice.configure(&config)?;
        let site = Self { lab, alice, config, upstreams };
        let pairs = site.pairs(&site.alice, ALICES)?;
        wait::until("alice to reach y", LIMIT, || pairs.iter().try_for_each(|(near, far)| echo(near, far)))?;
        Ok(site)
    }

    /// In each family, a socket on a router and one on edge y's host.
    fn pairs(&self, router: &Router, sources: [&str; 2]) -> Result<Vec<(UdpSocket, UdpSocket)>> {
        let pair = |(source, family)| Ok((router.socket(source)?, udp_socket(&self.lab, "y", family, 0)?));
        sources.into_iter().zip(Family::BOTH).map(pair).collect()
    }

    /// Replaces Alice's settings with her first ones and these.
    fn grant(&self, options: &str) -> Result<()> {
        tango(&self.lab, "x", format!("{ALICE} {options}")).map(drop)
    }

    fn add_bob(&self) -> Result<Router> {
        let lab = &self.lab;
        lab.namespace("x-switch")?.ip("link add name bob up type bridge mcast_snooping 0")?;
        for (gateway, host) in GATEWAYS.into_iter().zip(2..) {
            let addresses = [&*format!("198.18.60.{host}/24"), &*format!("2001:db8:60::{host}/64")];
            router::plug(lab, "x", "bob", gateway, (&lab.namespace(gateway)?, "bob"), &addresses)?;
        }
        let bob = Router::new(lab, "bob", &BOBS)?;
        bob.plug(lab, "x", "bob", &["198.18.60.20/24", "2001:db8:60::20/64"])?;
        bob.configure(&tango(lab, "x", BOB)?)?;
        bob.configure(&tango(
            lab,
            "x",
            format!("tenant config bob --prefer {}", exit(lab, "x", "path y/1")?.id),
        )?)?;
        Ok(bob)
    }

    /// Alice has every route of each upstream from each gateway, and so do the gateways' kernels.
    fn has_table(&self, filler: u32) -> Result<String> {
        UPSTREAMS.iter().try_for_each(|upstream| fill_table(&self.lab, upstream, "x", 0..filler))?;
        // Edge y announces three prefixes.
        let each = filler as usize + 3;
        wait::until("every route", LIMIT, || {
            for Exit { id, .. } in &self.upstreams {
                let shown = self
                    .alice
                    .birdc(&format!("show route where (64610, 1000, {id}) ~ bgp_large_community"))?;
                let held = shown.matches("[tango_x_to_").count();
                ensure!(held == GATEWAYS.len() * each, "alice has {held} through exit {id}");
                for gateway in GATEWAYS {
                    let (namespace, table) = (self.lab.namespace(gateway)?, (7600 + id).to_string());
                    let count = |family| {
                        namespace
                            .run("ip", &[family, "route", "show", "table", &table])
                            .map(|text| text.lines().count())
                    };
                    let placed = count("-4")? + count("-6")?;
                    ensure!(placed == each, "{gateway} has {placed} in table {table}");
                }
            }
            Ok(format!("{each} through each"))
        })
    }

    /// Both send in turn, packet by packet, and the transit ASes count what they carry.
    fn take_different_exits(&self, bob: &Router) -> Result<String> {
        let lab = &self.lab;
        let pairs: Vec<_> =
            self.pairs(&self.alice, ALICES)?.into_iter().chain(self.pairs(bob, BOBS)?).collect();
        let all = || pairs.iter().try_for_each(|(near, far)| echo(near, far));
        wait::until("both tenants' traffic to take their exits", LIMIT, || {
            all()?;
            let plain = |transit, [v4, v6]: [&str; 2]| -> Result<_> {
                Ok([
                    lab.tally(transit, "forward", &format!("ip saddr {v4}"))?,
                    lab.tally(transit, "forward", &format!("ip6 saddr {v6}"))?,
                ])
            };
            let ([a, b], [c, d], [e, f]) =
                (plain("as64602", ALICES)?, plain("as64601", ALICES)?, plain("as64606", BOBS)?);
            let tallies = [
                a,
                b,
                lab.tally_data("as64602", "as64606")?,
                c,
                d,
                e,
                f,
                lab.tally_data("as64601", "as64606")?,
            ];
            (0..ROUNDS).try_for_each(|_| all())?;
            let counts = tallies.iter().map(|tally| tally.packets()).collect::<Result<Vec<_>>>()?;
            ensure!(
                counts[..2] == [ROUNDS; 2] && counts[2] >= 2 * ROUNDS && counts[3..7] == [0; 4],
                "the counts are {counts:?}"
            );
            // The backbone's keepalives take the pinned path.
            ensure!(counts[7] < ROUNDS, "path 0 carried {}", counts[7]);
            Ok(format!(
                "{ROUNDS} of alice's in each family plain through as64602, and {} on path 1",
                counts[2]
            ))
        })
    }

    fn shows_who_delivered(&self, router: &Router, sources: [&str; 2], exits: &[&Exit]) -> Result<String> {
        let (tally, pairs) = (router.tally_from("198.18.2.10", exits)?, self.pairs(router, sources)?);
        wait::until("a frame with the exit's address", LIMIT, || {
            echo(&pairs[0].0, &pairs[0].1)?;
            ensure!(tally.packets()? > 0, "none has come");
            Ok(exits[0].mac.clone())
        })
    }

    fn survives_apply(&self) -> Result<String> {
        let outcome = tango(&self.lab, "x", format!("apply {}", self.lab.config_path("x1").display()));
        let said = outcome.unwrap_or_else(|error| format!("{error:#}"));
        ensure!(said.contains("would remove tenant alice"), said);
        Ok("it needs --yes".into())
    }

    /// The TCP connections of Alice's sessions and of an upstream's.
    fn connections(&self) -> Result<Vec<String>> {
        let mut all = Vec::new();
        for namespace in [&self.alice.namespace, &self.lab.namespace("as64601")?] {
            let listed = namespace.run("ss", &["-Htn", "state", "established"])?;
            all.extend(
                listed.lines().map(|line| line.split_whitespace().skip(2).collect::<Vec<_>>().join(" ")),
            );
        }
        all.sort();
        Ok(all)
    }

    fn leaves_nothing(&self) -> Result<String> {
        ["alice", "bob"]
            .iter()
            .try_for_each(|name| tango(&self.lab, "x", format!("tenant remove {name}")).map(drop))?;
        let gateway = self.lab.namespace(&self.lab.active("x")?)?;
        wait::until("the host to be as it was", LIMIT, || {
            let asked = [
                ("ip", "rule"),
                ("ip", "route show table all"),
                ("ip", "link"),
                ("tc", "filter show dev lan ingress"),
            ];
            for (program, words) in asked {
                let shown = gateway.run(program, &words.split(' ').collect::<Vec<_>>())?;
                let ours = ["lookup 76", "lookup 78", "table 76", "table 78", "tango2", "tenant_in"];
                ensure!(!ours.iter().any(|trace| shown.contains(trace)), "there is still {shown}");
            }
            Ok(())
        })?;
        await_unheard(&self.lab, ("as64601", "x"), "198.19.210.0/24")
    }
}

pub(super) fn run(run: &mut Run) -> Result<()> {
    let site = Site::new()?;
    let (lab, filler) = (&site.lab, run.options.count.unwrap_or(FILLER));
    run.expect("a tenant learns every route of both upstreams", site.has_table(filler));
    run.expect("and loses those that they withdraw", site.has_table(filler / 10));
    let connections = site.connections()?;
    run.expect("a file that lacks the tenant is not applied unasked", site.survives_apply());

    let bob = site.add_bob()?;
    run.expect("two tenants reach one host through different exits", site.take_different_exits(&bob));
    // Equal routes go to the lower AS, so replies come through the first upstream.
    run.expect(
        "a frame's source is the upstream that delivered it",
        site.shows_who_delivered(&site.alice, ALICES, &[&site.upstreams[0]]),
    );
    let paths = [exit(lab, "x", "path y/0")?, exit(lab, "x", "path y/1")?];
    run.expect("or a path to the peer that did", site.shows_who_delivered(&bob, BOBS, &paths.each_ref()));
    announcements::check(run, &site)?;
    policing::check(run, &site)?;
    let borrowed = backbone::check(run, &site)?;
    let after = site.connections()?;
    run.check("no change reset a BGP session", after == connections, after.join(", "));

    let (crashed, macs) = (lab.active("x")?, |gateway: &str| -> Result<Vec<_>> {
        Ok(tenancy(lab, gateway)?.exits.into_iter().map(|exit| (exit.id, exit.name, exit.mac)).collect())
    });
    let before = macs(&crashed)?;
    lab.crash(&crashed)?;
    run.expect("both keep their exits after a failover", site.take_different_exits(&bob));
    run.expect("and so does a borrowed one", borrowed.carries());
    let after = macs(&lab.active("x")?)?;
    run.check("every exit keeps its number and MAC address", after == before, format!("{after:?}"));
    run.expect("removing the tenants leaves nothing", site.leaves_nothing());
    Ok(())
}
