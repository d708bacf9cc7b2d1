//! The `ansible` scenario: the package and every playbook, from bare machines on.

pub mod bare;
mod controller;
mod machines;
mod service;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use controller::{Controller, Outcome};
use machines::Machines;
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::{Run, millis};
use crate::plan::host;
use crate::traffic::{self, Connection, Stream, StreamOptions};
use crate::{Family, Lab, Topology, process, wait};

/// The hosts of the example inventory.
const MEMBERS: [&str; 6] = ["x1", "x2", "x3", "y1", "y2", "y3"];
/// It would end a TOML string, and start a shell substitution or a template, if anything let it.
const PASSWORD: &str = r#"hush-hush "\n' $(false) {{ 7 * 7 }} é"#;
const PAGE: &str = "198.18.2.4:7481";
const REACH_LIMIT: Duration = Duration::from_secs(60);

/// A file of the source tree that this program was built from.
fn source(path: &str) -> Result<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
    path.canonicalize()
        .with_context(|| format!("this scenario needs {} from the source tree", path.display()))
}

pub(super) fn run(run: &mut Run) -> Result<()> {
    ["ansible-playbook", "systemd-nspawn", "ssh"]
        .into_iter()
        .try_for_each(|name| process::tool(name).map(drop))?;
    let image = machines::image(|text| run.say(text))?;
    let lab = Lab::network(Topology::parse(include_str!("topology.toml"))?)?;
    let machines = Machines::new(&lab, image)?;
    let outcome = tell(run, &machines);
    machines.keep_journals();
    outcome
}

fn tell(run: &mut Run, machines: &Machines) -> Result<()> {
    let lab = machines.lab;
    machines.boot(&MEMBERS)?;
    let mut story = Story { run, machines, controller: Controller::new(machines)? };
    story.install()?;
    let connections =
        [Connection::open(lab, "x", "y", Family::V4)?, Connection::open(lab, "y", "x", Family::V6)?];
    let steps: [(&str, Step); 6] = [
        ("a second run", Story::repeat),
        ("a broken upgrade", Story::upgrade_badly),
        ("a rolling upgrade", Story::upgrade),
        ("replacing the active gateway", Story::replace),
        ("rotating certificates", Story::rotate),
        ("adding an edge", Story::grow),
    ];
    for (name, step) in steps {
        step(&mut story)?;
        let alive = connections.iter().map(Connection::confirm_alive).sum::<Result<u64>>();
        story.run.expect(
            format!("{name} breaks no TCP connection"),
            alive.map(|bytes| format!("{bytes} bytes echoed")),
        );
    }
    story.lose_keys()?;
    story.run.expect("verbose output shows no secret", story.controller.kept_secrets("hush-hush"));

    for (edge, thread, task) in [("x", "forwarding", "forwarding"), ("y", "hellos", "failover")] {
        let hung = service::survives_hang(machines, &story.active(edge)?, thread, task);
        story.run.expect(format!("the watchdog ends a daemon whose {task} task hangs"), hung);
    }
    story.run.expect("the service follows dpkg", service::follows_dpkg(machines, "z1"));
    Ok(())
}

type Step<'a> = fn(&mut Story<'a>) -> Result<()>;

struct Story<'a> {
    run: &'a mut Run,
    machines: &'a Machines<'a>,
    controller: Controller<'a>,
}

impl Story<'_> {
    fn install(&mut self) -> Result<()> {
        // The second neighbour doesn't exist. It is there to carry a password.
        self.controller.host("x1")["tango_bgp_neighbors"] = json!([
            { "address": "198.18.101.20", "asn": "AS64601" },
            { "address": "198.18.101.21", "asn": 64601, "password": { "__ansible_unsafe": PASSWORD } },
        ]);
        *self.controller.host("y3") = json!({
            "tango_web": { "listen": PAGE },
            "tango_webhook": { "url": "http://127.0.0.1:9/hush-hush", "events": ["takeover"] },
        });
        self.controller.package("1")?;
        self.play("install_s", "site.yml", &[])?;
        self.run.expect("the webhook and the page are set", self.is_monitored("y3"));
        self.run.expect("traffic flows", self.reaches("x", "y"));
        self.run.expect("the daemon is confined", service::is_confined(self.machines, "x1"));
        self.run.expect("GoBGP's API is on a Unix socket", service::gobgp_is_private(self.machines, "x1"));
        let config: toml::Table =
            fs::read_to_string(self.machines.root("x1").join("etc/gobgpd.conf"))?.parse()?;
        let written = &serde_json::to_value(config)?["neighbors"][1]["config"]["auth-password"];
        self.run.check("a password stays text", written == PASSWORD, "quotes, braces and a dollar sign");
        Ok(())
    }

    fn repeat(&mut self) -> Result<()> {
        let before = self.daemons()?;
        let changes = self.play("second_run_s", "site.yml", &[])?.changes();
        let still = changes == [0; MEMBERS.len()] && self.daemons()? == before;
        self.run.check("a second run changes nothing", still, format!("changed tasks by host: {changes:?}"));
        Ok(())
    }

    /// The first member comes back from its restart without BGP.
    fn upgrade_badly(&mut self) -> Result<()> {
        let before = self.daemons()?;
        self.controller.package("2")?;
        let obstacle = self.machines.root("x1").join("etc/systemd/system/tango.service.d");
        fs::create_dir(&obstacle)?;
        let ill = "[Service]\nExecStartPre=+systemctl stop gobgpd\n";
        fs::write(obstacle.join("ill.conf"), ill)?;
        self.controller.variables["tango_health_timeout"] = json!(6);
        let outcome = self.controller.attempt("upgrade.yml", &[])?;
        self.controller.variables["tango_health_timeout"] = json!(120);
        let stopped = !outcome.succeeded && outcome.text.contains("No further member was touched");
        let spared = self.daemons()?[1..] == before[1..];
        let drained = self.status("x2")?["members"][0]["drained"] == true;
        let detail = format!("stopped: {stopped}, the rest untouched: {spared}, x1 left drained: {drained}");
        self.run.check("an upgrade stops on ill health", stopped && spared && drained, detail);
        fs::remove_dir_all(obstacle)?;
        self.machines.run("x1", &["systemctl", "daemon-reload"])?;
        self.machines.run("x1", &["systemctl", "start", "gobgpd"])?;
        self.machines.run("x1", &["tango", "drain", "--undo"]).map(drop)
    }

    fn upgrade(&mut self) -> Result<()> {
        let before = self.daemons()?;
        let version = self.controller.package("3")?;
        let stream =
            Stream::start(self.machines.lab, "x", "y", StreamOptions { rate: 200, ..Default::default() })?;
        self.play("upgrade_s", "upgrade.yml", &[])?;
        let record = stream.finish()?;
        self.run.figure("upgrade_longest_gap_ms", millis(record.longest_gap()));
        self.run.figure("upgrade_lost_packets", record.lost() as f64);
        let upgraded = MEMBERS.iter().zip(before).try_for_each(|(member, old)| {
            let installed =
                self.machines.run(member, &["dpkg-query", "--show", "--showformat=${Version}", "tango"])?;
            ensure!(installed == version, "{member} has {installed}");
            ensure!(self.machines.daemon(member)? != old, "{member} still runs the old daemon");
            self.is_whole(member)
        });
        self.run.expect("every member runs the new version", upgraded.map(|()| version));
        Ok(())
    }

    fn replace(&mut self) -> Result<()> {
        let (member, cluster) = (self.active("y")?, self.status("y3")?["cluster_id"].clone());
        self.machines.swap(&member)?;
        self.play("replace_s", "replace-member.yml", &["-e", &format!("tango_replace={member}")])?;
        let serves = self.is_whole(&member).and_then(|()| {
            ensure!(self.status(&member)?["cluster_id"] == cluster, "it is in another cluster");
            self.machines.run("y3", &["tango", "handover", &member])?;
            self.reaches("x", "y")
        });
        self.run.expect(format!("a bare machine replaces {member} and forwards"), serves);
        Ok(())
    }

    fn rotate(&mut self) -> Result<()> {
        let authority = self.controller.keys("y").join("tls/ca.pem");
        let old = fs::read_to_string(&authority)?;
        self.play("rotate_s", "rotate-certificates.yml", &["--limit", "edge_y"])?;
        let new = fs::read_to_string(&authority)?;
        let rotated = ["y1", "y2", "y3"].into_iter().try_for_each(|member| {
            let file = self.machines.root(member).join("etc/tango/ca.pem");
            ensure!(
                new != old && fs::read_to_string(&file)? == new,
                "{member} doesn't trust the new CA alone"
            );
            let socket = format!("/proc/{}/root/run/tango/admin.sock", self.machines.daemon(member)?);
            ensure!(
                fs::metadata(socket)?.modified()? > fs::metadata(file)?.modified()?,
                "{member} hasn't read it"
            );
            self.is_whole(member)
        });
        self.run.expect("the certificates are rotated", rotated.map(|()| "y is whole under a new CA"));
        Ok(())
    }

    /// A lone gateway without BGP, which changes the other edges' shared settings. So do the optional features.
    fn grow(&mut self) -> Result<()> {
        let before = self.daemons()?;
        self.machines.boot(&["z1"])?;
        let edge = self.machines.lab.topology().edge("z")?;
        let on_lan = Family::BOTH.map(|family| edge.lan().interface(family, host::LAN_FLOATING));
        self.controller.host("z1")["tango_edge"] = json!({
            "name": "z",
            "prefixes": Family::BOTH.map(|family| edge.lan().prefix(family)),
            "endpoints": [edge.endpoint(Family::V4)],
            "floating": [on_lan[0], on_lan[1], edge.wan(0).interface(Family::V4, host::WAN_FLOATING)],
        });
        self.controller.host("z1")["tango_transit"] =
            json!([{ "peers": ["x"], "between": ["x", "y"], "rate": "10Mbit/s" }]);
        for member in ["x1", "x2", "x3"] {
            let variables = self.controller.host(member);
            variables["tango_passive"] = json!({ "destination": [{ "prefix": "198.19.17.0/25" }] });
            variables["tango_latency"] = json!({ "quantum": "10ms" });
            variables["tango_tenants"] = json!([{
                "name": "alice", "asn": 65001, "addresses": ["198.18.1.20"], "next_hops": ["198.18.1.128/26"],
            }]);
        }
        self.play("add_edge_s", "site.yml", &[])?;
        self.run.expect("the confined daemon runs the optional features", self.has_options());
        self.run.expect(
            "a lone gateway pairs with both edges",
            self.reaches("z", "x").and(self.reaches("z", "y")),
        );
        self.run.check(
            "shared settings change without a restart",
            self.daemons()? == before,
            "the same six daemons",
        );
        Ok(())
    }

    fn lose_keys(&mut self) -> Result<()> {
        let identity = self.machines.root("z1").join("etc/tango/identity.key");
        let before = fs::read(&identity)?;
        fs::remove_dir_all(self.controller.keys("z"))?;
        let outcome = self.controller.attempt("site.yml", &["--limit", "z1"])?;
        let refused = !outcome.succeeded && outcome.text.contains("Put the edge's original keys");
        let kept =
            fs::read(&identity)? == before && fs::metadata(identity)?.permissions().mode() & 0o077 == 0;
        let detail = format!("refused: {refused}, the identity is intact and private: {kept}");
        self.run.check("a controller that lost the keys replaces none", refused && kept, detail);
        Ok(())
    }

    fn play(&mut self, figure: &str, playbook: &str, arguments: &[&str]) -> Result<Outcome> {
        let start = Instant::now();
        let outcome = self.controller.play(playbook, arguments)?;
        self.run.figure(figure, start.elapsed().as_secs_f64());
        Ok(outcome)
    }

    fn reaches(&self, from: &str, to: &str) -> Result<String> {
        for family in Family::BOTH {
            wait::until("an answer", REACH_LIMIT, || {
                traffic::round_trip(self.machines.lab, from, to, family)
            })?;
        }
        Ok(format!("{from} and {to} reach each other over IPv4 and IPv6"))
    }

    fn has_options(&self) -> Result<String> {
        wait::until("routes for tenants and for passive steering", REACH_LIMIT, || {
            let active = self.active("x")?;
            let (status, atlas) = (self.status(&active)?, self.machines.run(&active, &["tango", "atlas"])?);
            let routed = status["tenancy"]["exits"][0]["routes"].as_u64() > Some(0)
                && status["passive"]["destinations"][0]["next_hops"][0]["slots"].as_u64() > Some(0);
            ensure!(
                routed && status["alarms"] == json!([]) && atlas.contains("z offers"),
                "{status} {atlas}"
            );
            Ok("an exit and a destination have routes, and z offers transit".into())
        })
    }

    fn is_monitored(&self, member: &str) -> Result<String> {
        wait::until("the webhook's metric", REACH_LIMIT, || {
            let mut reply = String::new();
            let mut page = self.machines.lab.namespace("y-host")?.enter(|| Ok(TcpStream::connect(PAGE)?))?;
            write!(page, "GET /metrics HTTP/1.1\r\nHost: {member}\r\nConnection: close\r\n\r\n")?;
            page.read_to_string(&mut reply)?;
            ensure!(reply.contains("tango_webhook_events_total"), "{member} has no webhook");
            Ok(format!("{member} serves the webhook's metric at {PAGE}"))
        })
    }

    fn daemons(&self) -> Result<Vec<Pid>> {
        MEMBERS.iter().map(|member| self.machines.daemon(member)).collect()
    }

    fn status(&self, member: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.machines.run(member, &["tango", "status", "--json"])?)?)
    }

    fn active(&self, edge: &str) -> Result<String> {
        let status = self.status(&format!("{edge}1"))?;
        Ok(status["active"].as_str().with_context(|| format!("{edge} has no active gateway"))?.to_owned())
    }

    /// Whether a member sees a healthy edge of three voters, none of them drained.
    fn is_whole(&self, member: &str) -> Result<()> {
        wait::until(&format!("{member}'s edge to be whole"), REACH_LIMIT, || {
            let status = self.status(member)?;
            let members = status["members"].as_array().into_iter().flatten();
            let ready =
                members.filter(|member| member["voter"] == true && member["drained"] == false).count();
            ensure!(status["healthy"] == true && ready == 3, "{} {}", status["alarms"], status["members"]);
            Ok(())
        })
    }
}
