//! How a gateway is cabled to its switch, and what the chip is sized for.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use tango_wire::TICK_NANOS;
use tango_wire::book::Slot;

use super::MOST_PATHS;
use super::abi::PAGES;
use super::books::{NUMBERS_PER_PAGE, SLOTS_PER_PAGE};
use crate::Error;

const PORTS_PER_PIPE: u16 = 128;
const RECIRCULATION: u16 = 68;
/// A pipe's higher numbers are no ports.
const LAST_PORT: u16 = 71;
const PIPES: u16 = 4;
const MOST_LINKS: usize = 8;
const PACES: [Duration; 2] = [Duration::from_millis(1), Duration::from_secs(2)];
const SHORTEST_HORIZON: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// Where `bf_switchd` serves BF Runtime.
    pub runtime: SocketAddr,
    pub device: u32,
    /// The host's interface on the CPU port.
    pub cpu: String,
    pub cpu_port: u16,
    pub lan: Link,
    pub wan: Vec<Link>,
    /// How many paths there may be each way, over all peers. The fewer, the longer each one's books.
    pub paths: usize,
    /// The packets a second on one path for which sequence books are loaded ahead.
    pub packet_rate: u64,
    /// How often books are topped up and totals are read.
    pub pace: Duration,
}

/// One of the host's interfaces, with the switch between it and its segment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub interface: String,
    /// The chip's port on the segment.
    pub front_port: u16,
    /// The chip's port on the interface.
    pub host_port: u16,
}

impl Options {
    pub fn check(&self) -> Result<(), Error> {
        let refuse = |text| Err(Error(text));
        let mut seen = BTreeSet::new();
        for port in self.links().flat_map(|link| [link.front_port, link.host_port]).chain([self.cpu_port]) {
            if port / PORTS_PER_PIPE >= PIPES || port % PORTS_PER_PIPE > LAST_PORT {
                return refuse(format!(
                    "the chip has no port {port}: give the D_P number that `pm show` lists"
                ));
            } else if port % PORTS_PER_PIPE >= RECIRCULATION {
                return refuse(format!("port {port} is for recirculation: choose another"));
            } else if port / PORTS_PER_PIPE != self.cpu_port / PORTS_PER_PIPE {
                let cpu = self.cpu_port;
                return refuse(format!(
                    "ports {port} and {cpu} are on different pipes, which share no registers: use one pipe"
                ));
            } else if !seen.insert(port) {
                return refuse(format!("port {port} is used twice: give each cable a port of its own"));
            }
        }
        if self.links().any(|link| link.interface == self.cpu) {
            refuse(format!("{} is both the CPU interface and a LAN or WAN one: cable another", self.cpu))
        } else if self.links().count() > MOST_LINKS {
            refuse(format!("the program takes {MOST_LINKS} interfaces: list fewer"))
        } else if !(1..=MOST_PATHS).contains(&self.paths) {
            refuse(format!("the books can't be shared among {} paths: use 1 to {MOST_PATHS}", self.paths))
        } else if self.packet_rate == 0 {
            refuse("books for 0 packets a second would sign nothing: use 1 or more".into())
        } else if !(PACES[0]..=PACES[1]).contains(&self.pace) {
            refuse(format!("a pace of {:?} is out of range: use {:?} to {:?}", self.pace, PACES[0], PACES[1]))
        } else {
            Ok(())
        }
    }

    /// The highest `packet_rate` for which a ring holds two paces of sequence numbers.
    pub fn most_packet_rate(&self) -> u64 {
        ((self.ring() * NUMBERS_PER_PAGE) as f64 / (2.0 * self.pace.as_secs_f64())) as u64
    }

    /// The longest `pace` for which the half of a ring that is loaded ahead holds two paces of such slots.
    pub fn longest_pace(&self, slot: Slot) -> Duration {
        Duration::from_nanos(((self.ring() * SLOTS_PER_PAGE) << slot.shift()) * TICK_NANOS / 4)
    }

    fn ring(&self) -> u64 {
        u64::from(PAGES) / self.volumes() as u64
    }

    pub(super) fn links(&self) -> impl Iterator<Item = &Link> {
        std::iter::once(&self.lan).chain(&self.wan)
    }

    pub(super) fn recirculation_port(&self) -> u16 {
        self.cpu_port / PORTS_PER_PIPE * PORTS_PER_PIPE + RECIRCULATION
    }

    /// How far ahead books are loaded, and so how long the driver may stall without a packet lost.
    pub(super) fn horizon(&self) -> Duration {
        (self.pace * 3).max(SHORTEST_HORIZON)
    }

    /// A path needs four at rest: this tenure's and the next one's, each way. The rest are for changes of session.
    pub(super) fn volumes(&self) -> usize {
        self.paths.next_power_of_two() * 8
    }
}
