//! Tango beside plain forwarding, VXLAN and user-space WireGuard, taking turns on copies of one topology.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;
use tango_wire::Signing;

use super::overlay::{self, Sockets};
use super::{Row, cores, median};
use crate::process::{daemon, output, tool};
use crate::traffic::{Stream, StreamOptions};
use crate::{Family, Lab, Topology, wait};

/// Short turns put the runs that are compared close together, on a machine whose speed drifts.
const SECONDS: &str = "1";
/// The UDP payload of a 64-byte Ethernet frame.
const SMALL_PAYLOAD: u8 = 18;
/// What a TCP segment with timestamps carries at the hosts' MTU.
const SEGMENT_BYTES: f64 = 1348.0;
/// The places of the two baselines among the contenders.
const PLAIN: usize = 0;
const VXLAN: usize = 1;

pub(super) struct Contender {
    name: &'static str,
    pub lab: Lab,
}

/// One figure of each kind for each contender.
struct Round {
    offloaded: Vec<Transfer>,
    segmented: Vec<Transfer>,
    small: Vec<Transfer>,
    delay_us: Vec<f64>,
}

struct Transfer {
    /// What the receiver got.
    bytes_a_second: f64,
    resent_segments: f64,
    bytes: f64,
}

pub(super) fn run(repeats: u32) -> Result<Vec<Row>> {
    ["iperf3", "ethtool", "wg"].into_iter().try_for_each(|name| tool(name).map(drop))?;
    let (wireguard_go, boringtun) = (tool("wireguard-go")?, overlay::boringtun());
    let mut sockets = Sockets::default();
    let mut contenders = vec![
        Contender::new("plain", Signing::Packet, Lab::start_plain_routing)?,
        Contender::new("vxlan", Signing::Packet, overlay::vxlan)?,
        Contender::new("tango book", Signing::Book, Lab::start_tango)?,
        Contender::new("tango packet", Signing::Packet, Lab::start_tango)?,
        Contender::new("wireguard-go", Signing::Packet, |lab| {
            overlay::wireguard(lab, &wireguard_go, &["-f"], &mut sockets)
        })?,
    ];
    if let Ok(boringtun) = &boringtun {
        contenders.push(Contender::new("boringtun", Signing::Packet, |lab| {
            overlay::wireguard(lab, boringtun, &["-f", "--disable-drop-privileges"], &mut sockets)
        })?);
    }
    let rounds = (0..repeats).map(|_| Round::measure(&contenders)).collect::<Result<Vec<_>>>()?;
    let rows =
        contenders.iter().enumerate().map(|(at, contender)| Row::new(contender.name, figures(&rounds, at)));
    let absent = boringtun
        .err()
        .map(|error| Row { missing: Some(error.to_string()), ..Row::new("boringtun", vec![]) });
    Ok(rows.chain(absent).collect())
}

/// The medians for the contender in place `at`. Each comparison is made within a round.
fn figures(rounds: &[Round], at: usize) -> Vec<(&'static str, f64)> {
    let over_rounds = |figure: &dyn Fn(&Round) -> f64| median(rounds.iter().map(figure));
    let gbps = |turns: &[Transfer]| turns[at].bytes_a_second * 8e-9;
    let of_vxlan = |turns: &[Transfer]| turns[at].bytes_a_second / turns[VXLAN].bytes_a_second;
    let tcp = || rounds.iter().flat_map(|round| [&round.offloaded[at], &round.segmented[at]]);
    let resent: f64 = tcp().map(|transfer| transfer.resent_segments).sum();
    let segments: f64 = tcp().map(|transfer| transfer.bytes / SEGMENT_BYTES).sum();
    vec![
        ("tcp_gbps", over_rounds(&|round| gbps(&round.offloaded))),
        ("tcp_of_vxlan", over_rounds(&|round| of_vxlan(&round.offloaded))),
        ("no_offload_gbps", over_rounds(&|round| gbps(&round.segmented))),
        ("no_offload_of_vxlan", over_rounds(&|round| of_vxlan(&round.segmented))),
        ("resent_percent", resent / segments * 100.0),
        (
            "64_byte_kpps",
            over_rounds(&|round| round.small[at].bytes_a_second) / f64::from(SMALL_PAYLOAD) / 1e3,
        ),
        ("added_us", over_rounds(&|round| round.delay_us[at] - round.delay_us[PLAIN])),
    ]
}

impl Round {
    fn measure(contenders: &[Contender]) -> Result<Self> {
        fn in_turn<T>(contenders: &[Contender], measure: impl Fn(&Contender) -> Result<T>) -> Result<Vec<T>> {
            contenders.iter().map(|contender| measure(contender).context(contender.name)).collect()
        }
        let tcp = |offloads| {
            in_turn(contenders, |contender| {
                contender.offloads(offloads).and_then(|()| contender.transfer(&[]))
            })
        };
        let small = ["-u", "-b", "0", "-l", &SMALL_PAYLOAD.to_string()];
        Ok(Self {
            delay_us: in_turn(contenders, Contender::delay_us)?,
            offloaded: tcp("on")?,
            segmented: tcp("off")?,
            small: in_turn(contenders, |contender| contender.transfer(&small))?,
        })
    }
}

impl Contender {
    fn new(name: &'static str, signing: Signing, connect: impl FnOnce(&Lab) -> Result<()>) -> Result<Self> {
        let lab = Lab::network(Topology { signing, pool: 0, ..Topology::built_in("direct")? })?;
        super::cable::connect(&lab)?;
        Self::on(lab, name, connect)
    }

    pub(super) fn on(lab: Lab, name: &'static str, connect: impl FnOnce(&Lab) -> Result<()>) -> Result<Self> {
        for host in ["x-host", "y-host"] {
            lab.namespace(host)?.ip("link set lan mtu 1400")?;
        }
        cores::steer(&lab)?;
        daemon(lab.command("y-host", tool("iperf3")?)?.arg("-s"), &lab.dir("y-host").join("iperf3.log"))?;
        connect(&lab).and_then(|()| lab.wait_reachable()).context(name)?;
        Ok(Self { name, lab })
    }

    fn delay_us(&self) -> Result<f64> {
        let stream = Stream::start(&self.lab, "x", "y", StreamOptions::default())?;
        let delay = stream.watch(Duration::from_millis(300))?.median_delay().context("nothing arrives")?;
        Ok(delay.as_secs_f64() * 1e6)
    }

    /// With these off at the hosts, every gateway is handed single packets, as from a wire.
    pub(super) fn offloads(&self, state: &str) -> Result<()> {
        ["x-host", "y-host"].into_iter().try_for_each(|host| {
            self.lab.namespace(host)?.run("ethtool", &["-K", "lan", "tso", state, "gso", state]).map(drop)
        })
    }

    /// What the receiver got.
    pub(super) fn bytes_a_second(&self, flags: &[&str]) -> Result<f64> {
        Ok(self.transfer(flags)?.bytes_a_second)
    }

    fn transfer(&self, flags: &[&str]) -> Result<Transfer> {
        let server = self.lab.topology().edge("y")?.host_address(Family::V4).to_string();
        let [x, y] = cores::of_edges()?;
        let mut client = self.lab.command("x-host", tool("iperf3")?)?;
        client.args(["-c", &server, "-t", SECONDS, "--connect-timeout", "3000", "--json"]);
        // The machine's own choice may be BBR, which paces by a timer and so measures the timer.
        client.args(["--congestion", "cubic", "--affinity", &format!("{x},{y}")]).args(flags);
        // Between tests the server briefly closes its port.
        wait::until("iperf3", Duration::from_secs(15), || {
            let report: Value = serde_json::from_str(&output(&mut client)?)?;
            let (sent, received) = (&report["end"]["sum_sent"], &report["end"]["sum_received"]);
            let figure =
                |value: &Value| value.as_f64().with_context(|| format!("iperf3 says {}", report["error"]));
            Ok(Transfer {
                bytes_a_second: figure(&received["bits_per_second"])? / 8.0,
                // UDP has no such figure.
                resent_segments: sent["retransmits"].as_f64().unwrap_or(0.0),
                bytes: figure(&received["bytes"])?,
            })
        })
    }
}
