//! Made-up histories: edge x sends over a slow path 0 and a fast path 1, and each test spoils something.

use std::time::Duration;

use tango_wire::{Cursor, EdgeTime, Header, Kind, PathId, Tenure};

use crate::checker::{Checker, Invariant};
use crate::history::{Event, Gateway, Inner, Note, Packet, Site, What};

pub(super) const X1: Gateway = Gateway { edge: 0, number: 1 };
pub(super) const X2: Gateway = Gateway { edge: 0, number: 2 };
pub(super) const Y1: Gateway = Gateway { edge: 1, number: 1 };
pub(super) const SECOND: Duration = Duration::from_secs(1);
const ROUND: Duration = Duration::from_millis(10);

pub(super) struct Story {
    pub checker: Checker,
    pub now: Duration,
    pub active: Gateway,
    pub session: u32,
    pub tenure: u32,
    pub offsets: [u64; 2],
    pub rides: u8,
    pub fast_path_cut: bool,
    pub locked_out: bool,
    /// How many nanoseconds the edge's clock is out.
    pub clock_error: i64,
    pub last_inner: Inner,
    slow: Option<Packet>,
    made: u64,
}

impl Story {
    /// Two seconds into a healthy run.
    pub(super) fn new() -> Self {
        let site = |name: &str, prefix: &str| Site {
            name: name.into(),
            prefixes: vec![prefix.parse().unwrap()],
            outer: vec![],
            bystanders: vec![],
        };
        let (source, destination) = ("198.18.1.10".parse().unwrap(), "198.18.2.10".parse().unwrap());
        let mut story = Self {
            checker: Checker::new([site("x", "198.18.1.0/24"), site("y", "198.18.2.0/24")]),
            now: Duration::ZERO,
            active: X1,
            session: 7,
            tenure: 5,
            offsets: [0; 2],
            rides: 1,
            fast_path_cut: false,
            locked_out: false,
            clock_error: 0,
            last_inner: Inner { source, destination, digest: 0, mergeable: false },
            slow: None,
            made: 0,
        };
        story.tenure -= 1;
        story.update(0);
        story.tenure += 1;
        story.flow(2 * SECOND);
        story
    }

    pub(super) fn tell(&mut self, what: What) {
        self.checker.see(Event { at: self.now, what }).unwrap();
    }

    pub(super) fn note(&mut self, note: Note) {
        self.tell(What::Noted(note));
    }

    pub(super) fn take_over(&mut self, active: Gateway, tenure: u32) {
        (self.active, self.tenure, self.offsets) = (active, tenure, [0; 2]);
    }

    pub(super) fn message(&self, kind: Kind, offset: u64, digest: u64) -> Packet {
        Packet { header: Header::new(kind, self.session.into(), self.cursor(offset)), digest, inner: None }
    }

    /// Edge y sends a route update, and it arrives.
    pub(super) fn update(&mut self, offset: u64) -> Packet {
        let update = self.message(Kind::RouteUpdate, offset, offset);
        self.tell(What::Sent(Y1, update));
        self.tell(What::Arrived(0, update));
        update
    }

    pub(super) fn flow(&mut self, span: Duration) {
        for _ in 0..span.as_millis() / ROUND.as_millis() {
            self.now += ROUND;
            let (slow, fast) = (self.send(0), self.send(1));
            let arriving = [Some(fast).filter(|_| !self.fast_path_cut), self.slow.replace(slow)];
            for packet in arriving.into_iter().flatten() {
                self.tell(What::Arrived(1, packet));
                if let Some(inner) = packet.inner.filter(|_| !self.locked_out) {
                    self.tell(What::Delivered(Y1, inner));
                }
            }
        }
    }

    fn cursor(&self, offset: u64) -> Cursor {
        Tenure::new(self.tenure).unwrap().at(offset).unwrap()
    }

    fn send(&mut self, path: u8) -> Packet {
        self.made += 1;
        let kind = if path == self.rides { Kind::Data } else { Kind::Probe };
        let mut packet = self.message(kind, self.offsets[usize::from(path)], self.made);
        self.offsets[usize::from(path)] += 1;
        packet.header.path = PathId::new(path).unwrap();
        packet.header.timestamp = (EdgeTime::COLD_START + self.now).shifted(self.clock_error).timestamp();
        if kind == Kind::Data {
            self.last_inner.digest = self.made;
            packet.inner = Some(self.last_inner);
        }
        self.tell(What::Sent(self.active, packet));
        packet
    }

    /// The invariants that are broken after five more seconds.
    pub(super) fn broken(mut self) -> Vec<Invariant> {
        self.flow(5 * SECOND);
        self.checker.verdict.violated()
    }
}
