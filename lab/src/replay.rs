//! Feeds a capture to passive steering's bytecode, and holds what it counts against tshark, packet by packet.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use tango_passive::Reading;
use tango_passive::kernel::{Memory, Selector, TICK, Trial};

use crate::process::{feed, output, tool};

/// Room for all of a capture's flows without a reset.
const MEMORY: Memory = Memory { delay: 4 << 20, loss: 16 << 20 };
const HEADERS: usize = 256;
const SHORTEST_IP_FRAME: usize = 54;
const FIELDS: [&str; 11] = [
    "frame.number",
    "tcp.stream",
    "tcp.srcport",
    "tcp.seq",
    "tcp.len",
    "tcp.flags.syn",
    "tcp.flags.fin",
    "tcp.flags.ack",
    "tcp.analysis.initial_rtt",
    "tcp.analysis.retransmission",
    "tcp.analysis.out_of_order",
];

#[derive(Debug, Default)]
pub struct Agreement {
    pub packets: u64,
    /// Retransmitted or out of order, by both.
    pub resent: u64,
    /// By tshark only, each starting where an earlier one ended. The monitor counts such a run once.
    pub continuing: u64,
    /// By the monitor only: the first after a gap, or one that has both old and new data.
    pub irregular: u64,
    /// Timed by both, to within the monitor's resolution.
    pub handshakes: u64,
    pub worst_error: Duration,
    /// Timed by tshark only, from the last of several SYNs. The monitor leaves those out.
    pub ambiguous: u64,
    /// The frames on which they differ for no such reason.
    pub unexplained: Vec<usize>,
}

/// One direction of a connection, by tshark's relative sequence numbers.
#[derive(Default)]
struct Sender {
    /// Where packets have ended, and none has yet begun.
    loose_ends: BTreeSet<u64>,
    highest: Option<u64>,
    syns: u32,
    is_timed: bool,
}

/// Needs root. The file may be of any format that tshark reads, with Ethernet frames. tshark times a handshake
/// only if it sees both directions, which the monitors take for two flows.
pub fn compare(capture: &Path) -> Result<Agreement> {
    let readings = replay(capture)?;
    let mut tshark = Command::new(tool("tshark")?);
    tshark.arg("-r").arg(capture).args([
        "-n",
        "-Y",
        "tcp && !icmp && !icmpv6",
        "-T",
        "fields",
        "-E",
        "occurrence=f",
    ]);
    tshark
        .args(["-o", "tcp.desegment_tcp_streams:FALSE"])
        .args(FIELDS.iter().flat_map(|field| ["-e", field]));
    let (mut agreement, mut senders) = (Agreement::default(), BTreeMap::<_, Sender>::new());
    let listing = output(&mut tshark)?;
    for line in listing.lines() {
        let fields: Vec<_> = line.split('\t').collect();
        let [frame, stream, port, start, length, syn, fin, ack, round_trip, resent, reordered] = fields[..]
        else {
            anyhow::bail!("tshark printed {line:?}");
        };
        let (frame, start) = (frame.parse::<usize>()?, start.parse::<u64>()?);
        let [syn, fin, ack] = [syn, fin, ack].map(|flag| flag == "1" || flag == "True");
        let reading = readings.get(frame - 1).context("tshark read more frames than there are")?;
        let sender = senders.entry((stream, port)).or_default();
        let end = start + length.parse::<u64>()? + u64::from(syn || fin);
        sender.syns += u32::from(syn && !ack);
        agreement.packets += 1;
        let flagged = !resent.is_empty() || !reordered.is_empty();
        let on_loss = agreement.weigh_loss(sender, start..end, flagged, reading.resent > 0);
        let round_trip =
            round_trip.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        if !(agreement.weigh_delay(sender, round_trip.filter(|_| !syn), reading) && on_loss) {
            agreement.unexplained.push(frame);
        }
    }
    Ok(agreement)
}

/// What each frame adds to the monitors' totals.
fn replay(capture: &Path) -> Result<Vec<Reading>> {
    let mut convert = Command::new(tool("editcap")?);
    let converted = std::env::temp_dir().join(format!("tango-replay-{}.pcap", std::process::id()));
    let outcome =
        feed(convert.args(["-F", "nsecpcap", "-s", &HEADERS.to_string()]).arg(capture).arg(&converted), "");
    let bytes = outcome.and_then(|_| Ok(std::fs::read(&converted)?));
    let _ = std::fs::remove_file(&converted);
    let bytes = bytes?;
    let mut reader = PcapReader::new(&bytes[..])?;
    let link = reader.header().datalink;
    ensure!(
        link == DataLink::ETHERNET,
        "{} has {link:?} frames: capture on an Ethernet interface",
        capture.display()
    );
    let (mut selector, mut readings) = (Selector::watching_everything(MEMORY)?, Vec::new());
    while let Some(packet) = reader.next_raw_packet().transpose()? {
        let time = Duration::new(packet.ts_sec.into(), packet.ts_frac);
        if packet.data.len() >= SHORTEST_IP_FRAME {
            selector.try_frame(Trial { frame: &packet.data, time, gso_size: 0 })?;
        }
        readings.push(selector.read_sum());
    }
    Ok(readings)
}

impl Agreement {
    /// Both return whether the two agree, or differ for a known reason.
    fn weigh_loss(
        &mut self,
        sender: &mut Sender,
        bytes: std::ops::Range<u64>,
        flagged: bool,
        counted: bool,
    ) -> bool {
        if bytes.is_empty() {
            return !counted;
        }
        let continues = sender.loose_ends.remove(&bytes.start);
        let irregular = sender.highest.is_some_and(|highest| bytes.start != highest && bytes.end > highest);
        sender.loose_ends.insert(bytes.end);
        sender.highest = sender.highest.max(Some(bytes.end));
        match (flagged, counted) {
            (false, false) => {}
            (true, true) => self.resent += 1,
            (true, false) if continues => self.continuing += 1,
            (false, true) if irregular => self.irregular += 1,
            _ => return false,
        }
        true
    }

    fn weigh_delay(&mut self, sender: &mut Sender, round_trip: Option<Duration>, reading: &Reading) -> bool {
        let Some(round_trip) = round_trip.filter(|_| sender.syns > 0 && !sender.is_timed) else {
            return reading.handshakes == 0;
        };
        sender.is_timed = true;
        let error = reading.delay_sum.abs_diff(round_trip);
        match reading.handshakes {
            1 if error <= TICK => {
                (self.handshakes, self.worst_error) = (self.handshakes + 1, self.worst_error.max(error))
            }
            0 if sender.syns > 1 => self.ambiguous += 1,
            _ => return false,
        }
        true
    }
}

impl fmt::Display for Agreement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} TCP packets", self.packets)?;
        writeln!(f, "{} resent or out of order, by both", self.resent)?;
        writeln!(f, "{} by tshark only, which continue a run that the monitor counts once", self.continuing)?;
        writeln!(f, "{} by the monitor only, which follow a gap or mix old data with new", self.irregular)?;
        writeln!(f, "{} handshakes timed by both, at most {:.0?} apart", self.handshakes, self.worst_error)?;
        writeln!(f, "{} by tshark only, whose SYN was repeated", self.ambiguous)?;
        write!(f, "{} unexplained differences", self.unexplained.len())?;
        self.unexplained.iter().take(10).try_for_each(|frame| write!(f, ", frame {frame}"))
    }
}
