//! Judges a history against the seven invariants. It holds no keys and asks no daemon.
//!
//! It sees each event once. Packets are forgotten within seconds, and a tenure leaves a few ranges behind.

mod admission;
mod bgp;
mod clocks;
mod cursors;
mod ranges;
mod routes;
#[cfg(test)]
mod tests;
mod verdict;
mod wan;

use std::path::Path;

use anyhow::{Result, ensure};
use tango_wire::Kind;
pub use verdict::{Finding, Invariant, Verdict};

use self::Invariant::{NoWallClock, SkipIsNotLoss};
use crate::history::{Event, Gateway, History, Note, Packet, Site, What};

/// Judges the history in a directory.
pub fn judge(dir: &Path) -> Result<Verdict> {
    let history = History::open(dir)?;
    let mut checker = Checker::new(history.sites.clone());
    history.events()?.try_for_each(|event| checker.see(event?))?;
    Ok(checker.verdict)
}

/// Everything about what one edge sends.
#[derive(Default)]
struct Sender {
    cursors: cursors::Cursors,
    clock: clocks::Clock,
    wan: wan::Wan,
    routes: routes::Routes,
    admission: admission::Admission,
}

struct Checker {
    senders: [Sender; 2],
    routers: bgp::Routers,
    verdict: Verdict,
    ended: bool,
}

impl Checker {
    fn new(sites: [Site; 2]) -> Self {
        Self {
            senders: Default::default(),
            routers: Default::default(),
            verdict: Verdict::new(sites),
            ended: false,
        }
    }

    fn see(&mut self, Event { at, what }: Event) -> Result<()> {
        let verdict = &mut self.verdict;
        verdict.advance(at);
        match what {
            What::Noted(note) => self.noted(note)?,
            _ if self.ended => {}
            What::Sent(gateway, packet) => self.sent(gateway, &packet),
            What::Arrived(edge, packet) => {
                let sender = &mut self.senders[1 - edge];
                sender.wan.arrived(at, &packet);
                if let Some(inner) = packet.inner {
                    sender.admission.arrived(at, packet.digest, inner);
                }
                if packet.header.kind == Kind::RouteUpdate {
                    self.senders[edge].routes.update_arrived(at, packet.header.cursor);
                }
            }
            What::Delivered(gateway, inner) => {
                self.senders[1 - gateway.edge].admission.delivered(verdict, gateway, inner);
            }
        }
        Ok(())
    }

    fn sent(&mut self, gateway: Gateway, packet: &Packet) {
        let (verdict, header) = (&mut self.verdict, &packet.header);
        if matches!(header.kind, Kind::HandshakeInit | Kind::HandshakeResponse) {
            return;
        }
        let sender = &mut self.senders[gateway.edge];
        if sender.cursors.sent(verdict, gateway, packet) {
            verdict.takeovers += 1;
            if verdict.clock_changed {
                verdict.broken(NoWallClock, format!("{} took over", verdict.name(gateway)));
            }
        }
        if matches!(header.kind, Kind::Data | Kind::Probe) {
            sender.clock.sent(verdict, gateway, header);
            sender.wan.sent(verdict.now, packet);
        }
        if let Some(inner) = packet.inner {
            sender.routes.data_sent(verdict, &sender.wan, gateway, header);
            sender.admission.sent(verdict, packet.digest, inner);
        }
        if header.kind == Kind::RouteUpdate {
            let steered = &mut self.senders[1 - gateway.edge];
            steered.routes.update_sent(verdict, &steered.wan, gateway, header.cursor);
        }
    }

    fn noted(&mut self, note: Note) -> Result<()> {
        let verdict = &mut self.verdict;
        let edge = match note {
            Note::Started(Gateway { edge, .. })
            | Note::Lease { edge, .. }
            | Note::Forgot(edge)
            | Note::HeirRides { edge, .. }
            | Note::CountedLoss { edge, .. } => edge,
            _ => 0,
        };
        ensure!(edge < self.senders.len(), "the journal names edge {edge}, and a history has edges 0 and 1");
        match note {
            Note::Step(step) => {
                (verdict.step, verdict.clock_changed) = (step, false);
                self.routers.dark = false;
            }
            Note::Did(_) => {}
            Note::End => self.ended = true,
            Note::Started(gateway) => self.senders[edge].cursors.started(gateway),
            Note::Lease { from, numbers, duration, .. } => {
                self.senders[edge].cursors.limit(from, numbers, duration)
            }
            Note::Forgot(_) => self.senders[edge].routes.forget(),
            Note::HeirRides { path, .. } => self.senders[edge].routes.expect(path),
            Note::ClockChanged => verdict.clock_changed = true,
            Note::Dark => self.routers.dark = true,
            Note::Routes { router, changes } => self.routers.read(verdict, router, changes),
            Note::CountedLoss { packets, .. } => {
                if packets > 0 && !self.senders[1 - edge].wan.lost_lately(verdict.now) {
                    let name = &verdict.sites[edge].name;
                    verdict.broken(
                        SkipIsNotLoss,
                        format!("{name} counted {packets} packets lost, and all arrived"),
                    );
                }
            }
            Note::Stream { name, duplicates, corrupt, .. } => {
                if duplicates + corrupt > 0 {
                    let what =
                        format!("stream {name} got {duplicates} duplicates and {corrupt} altered packets");
                    verdict.broken(Invariant::OnlyPeersGetIn, what);
                }
            }
            Note::Missed(frames) => {
                ensure!(frames == 0, "the capture misses {frames} frames, so it proves nothing")
            }
        }
        Ok(())
    }
}
