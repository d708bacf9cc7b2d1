//! Sending an edge's captured packets again, from a router in the middle of the lab.

use std::collections::VecDeque;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use tango_lab::wait;
use tango_wire::{Cursor, Header, Kind};

use super::{EDGES, Rig};
use crate::history::{EdgeId, History, tunnelled};

const ROUTER: &str = "as64603";
const OLD: Duration = Duration::from_secs(2);
/// How many of the latest data packets, probes and control messages are kept.
const LATEST: usize = 3000;
/// Updates and handshakes are few, and go out again after each of this many others.
const BURST: usize = 50;
const BURST_GAP: Duration = Duration::from_millis(10);

type Datagram = (SocketAddr, Vec<u8>);

#[derive(Default)]
pub(crate) struct Recording {
    bulk: VecDeque<Datagram>,
    rare: Vec<Datagram>,
}

impl Recording {
    pub(crate) fn count(&self, kind: Kind) -> usize {
        let is_kind =
            |(_, bytes): &&Datagram| Header::parse(bytes).is_ok_and(|(header, _)| header.kind == kind);
        self.bulk.iter().chain(&self.rare).filter(is_kind).count()
    }

    /// Adds a copy of each data packet and probe that claims to be from `tenure`, as a fake takeover would.
    pub(crate) fn forge_skip(&mut self, tenure: u64) {
        let forged = self.bulk.iter().filter_map(|(to, bytes)| {
            let (header, payload) =
                Header::parse(bytes).ok().filter(|(header, _)| header.kind != Kind::Control)?;
            let cursor = Cursor(tenure << Cursor::OFFSET_BITS | header.cursor.offset());
            Some((*to, [&Header { cursor, ..header }.encode()[..], payload].concat()))
        });
        self.bulk.extend(forged.collect::<Vec<_>>());
    }
}

impl Rig<'_> {
    /// What has been sent to an edge until now, whether or not it arrived. Returns when that is two seconds old.
    pub(crate) fn recording_to(&self, edge: EdgeId) -> Result<Recording> {
        let until = std::time::UNIX_EPOCH.elapsed()?;
        wait::sleep(OLD)?;
        let (mut recording, site) = (Recording::default(), &self.lab.topology().edges[1 - edge]);
        for frame in History::open(&self.dir)?.frames(EDGES[1 - edge])? {
            let (at, frame, whole) = frame?;
            if at > until {
                break;
            }
            let Some((to, bytes)) = tunnelled(&frame).filter(|_| whole) else { continue };
            let homeward =
                (0..site.segments()).any(|n| site.wan(n).prefix(tango_lab::Family::V4).contains(&to.ip()));
            match Header::parse(bytes)?.0.kind {
                _ if homeward => {}
                Kind::Data | Kind::Probe | Kind::Control => recording.bulk.push_back((to, bytes.into())),
                _ => recording.rare.push((to, bytes.into())),
            }
            if recording.bulk.len() > LATEST {
                recording.bulk.pop_front();
            }
        }
        ensure!(recording.count(Kind::Data) > 0, "no data was captured");
        Ok(recording)
    }

    /// Sends a recording over and over while `act` runs, and all of it at least once. Returns the count.
    pub(crate) fn replaying(&self, recording: &Recording, act: impl FnOnce() -> Result<()>) -> Result<usize> {
        self.did("start replaying")?;
        let socket = self.lab.namespace(ROUTER)?.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
        let done = AtomicBool::new(false);
        let replay = || {
            let (mut sent, mut rare) = (0, recording.rare.iter().cycle());
            while sent == 0 || !done.load(Ordering::Relaxed) {
                for (index, datagram) in recording.bulk.iter().enumerate() {
                    let extra = rare.by_ref().take(if index % BURST == 0 { BURST / 5 } else { 0 });
                    for (to, bytes) in extra.chain([datagram]) {
                        sent += socket.send_to(bytes, to).map(|_| 1)?;
                    }
                    if index % BURST == 0 {
                        std::thread::sleep(BURST_GAP);
                    }
                }
            }
            anyhow::Ok(sent)
        };
        std::thread::scope(|scope| {
            let thread = scope.spawn(replay);
            let outcome = act();
            done.store(true, Ordering::Relaxed);
            outcome.and(thread.join().map_err(|_| anyhow!("the replay panicked"))?)
        })
    }
}
