//! What a dishonest link does to Tango's packets. It has no keys, and overhears every impaired link.

use std::collections::{BTreeMap, VecDeque};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};
use tango_wire::book::Slot;
use tango_wire::{Cursor, Header, Kind, PathId, SessionId, TICK_NANOS, Timestamp};

use super::tunnelled::Tunnelled;

const SHIFT_TICKS: u64 = 100_000_000 / TICK_NANOS;
/// The longest slot of a time book. A smaller shift may stay in its slot, and so keep its signature.
const SLOT_TICKS: u64 = 1 << Slot::LONGEST.shift();
/// How far ahead an invented number is: not so far that `book` mode would ask for a run of them.
const AHEAD: u64 = 500;
const LATE: Duration = Duration::from_millis(1500);
const MOST_RECORDED: usize = 4096;
const JUNK_PER_PROBE: usize = 10;
const FALSE_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const FALSE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Misbehaviour {
    /// Make timestamps 100 ms later
    ShiftTimestamps,
    /// Make timestamps 268 ms later, which is another slot of any time book
    ShiftSlots,
    /// Give each packet the newest timestamp and signature of another path
    MoveSignatures,
    /// Give each packet the newest timestamp and signature of its own path
    PasteTimestamps,
    /// Drop every fourth packet, and renumber the rest to close the gaps
    Renumber,
    /// Repeat each packet at once, and again after 1.5 s
    Replay,
    /// Move packets to the next tenure
    FakeTakeover,
    /// Repeat each data packet under a number not yet used
    Inject,
    /// Deliver copies of another path's packets
    CopyOthers,
    /// The same, under numbers not yet used, so that the other path seems to lose packets
    FrameOthers,
    /// Change the end of each user's packet, and keep its checksum right
    ChangePayloads,
    /// Give users' packets a source outside both edges
    FalseSource,
    /// Give users' packets a destination outside both edges
    FalseDestination,
    /// Turn data into probes
    HideData,
    /// Spare probes the link's delay and loss
    FavourProbes,
    /// Flip one bit of each route update
    FlipUpdates,
    /// Invent a route update for each probe
    ForgeUpdates,
    /// Drop route updates
    DropUpdates,
    /// Invent ten handshakes for each probe
    JunkHandshakes,
}

/// The newest signed packet of each path, as it entered a link. It is kept only while some link misbehaves.
#[derive(Default)]
pub(super) struct Overheard(Option<BTreeMap<(SessionId, PathId), Heard>>);

type Heard = (Header, Vec<u8>);

impl Overheard {
    pub(super) fn listen(&mut self, wanted: bool) {
        self.0 = wanted.then(|| self.0.take().unwrap_or_default());
    }

    pub(super) fn note(&mut self, frame: &[u8]) {
        if let Some(newest) = &mut self.0
            && let Some(Tunnelled { header, body, .. }) = Tunnelled::find(frame).filter(Tunnelled::is_signed)
        {
            newest.insert((header.session, header.path), (header, body.to_vec()));
        }
    }

    fn beside(&self, header: &Header, same_path: bool) -> Option<&Heard> {
        let fits =
            |(heard, _): &&Heard| heard.session == header.session && (heard.path == header.path) == same_path;
        self.0.as_ref()?.values().find(fits)
    }
}

/// One misbehaving direction of one link.
pub(super) struct Meddler {
    mode: Misbehaviour,
    seen: BTreeMap<PathId, u64>,
    recorded: VecDeque<(Instant, Vec<u8>)>,
}

impl Meddler {
    pub(super) fn new(mode: Misbehaviour) -> Self {
        Self { mode, seen: BTreeMap::new(), recorded: VecDeque::new() }
    }

    pub(super) fn favours(&self, frame: &[u8]) -> bool {
        self.mode == Misbehaviour::FavourProbes
            && Tunnelled::find(frame).is_some_and(|packet| packet.header.kind == Kind::Probe)
    }

    /// What leaves the link in place of `frame`. `None` leaves it alone.
    pub(super) fn meddle(
        &mut self,
        frame: &[u8],
        overheard: &Overheard,
        random: &mut ChaCha8Rng,
    ) -> Option<Vec<Vec<u8>>> {
        use Misbehaviour::*;
        let packet = Tunnelled::find(frame)?;
        let Tunnelled { header, body, .. } = packet;
        let instead = |header| vec![packet.carrying(header, body)];
        let besides = |header, body: &[u8]| vec![frame.to_vec(), packet.carrying(header, body)];
        let ahead = |header: Header| Header { cursor: Cursor(header.cursor.0.wrapping_add(AHEAD)), ..header };
        let later =
            |ticks| Header { timestamp: Timestamp::from_ticks(header.timestamp.ticks() + ticks), ..header };
        Some(match (self.mode, header.kind) {
            (ShiftTimestamps, Kind::Data | Kind::Probe) => instead(later(SHIFT_TICKS)),
            (ShiftSlots, Kind::Data | Kind::Probe) => instead(later(SLOT_TICKS)),
            (MoveSignatures | PasteTimestamps, Kind::Data | Kind::Probe) => {
                let (newer, _) = overheard.beside(&header, self.mode == PasteTimestamps)?;
                // The last byte signs the number in `book` mode, and the number stays.
                let mut tag = newer.tag;
                tag[7] = header.tag[7];
                instead(Header { timestamp: newer.timestamp, tag, ..header })
            }
            (Renumber, Kind::Data | Kind::Probe) => {
                let seen = *self.seen.entry(header.path).and_modify(|seen| *seen += 1).or_insert(1);
                let cursor = Cursor(header.cursor.0.wrapping_sub(seen / 4));
                if seen.is_multiple_of(4) { Vec::new() } else { instead(Header { cursor, ..header }) }
            }
            (Replay, _) => self.replay(frame),
            (FakeTakeover, Kind::Data | Kind::Probe) => instead(Header {
                cursor: header.cursor.tenure().checked_add(1)?.at(header.cursor.offset())?,
                ..header
            }),
            (Inject, Kind::Data) => besides(ahead(header), body),
            (CopyOthers | FrameOthers, Kind::Probe) => {
                let (other, body) = overheard.beside(&header, false)?;
                besides(if self.mode == FrameOthers { ahead(*other) } else { *other }, body)
            }
            (ChangePayloads, Kind::Data) => {
                let mut body = body.to_vec();
                // An Internet checksum doesn't notice two 16-bit words changing places.
                body.last_chunk_mut::<4>()?.rotate_left(2);
                vec![packet.carrying(header, &body)]
            }
            (FalseSource | FalseDestination, Kind::Data) => {
                vec![packet.carrying(header, &readdressed(body, self.mode == FalseDestination)?)]
            }
            (HideData, Kind::Data) => vec![packet.carrying(Header { kind: Kind::Probe, ..header }, &[])],
            (FlipUpdates, Kind::RouteUpdate) => {
                let tag = u64::from_be_bytes(header.tag) ^ 1 << random.random_range(0..64u32);
                instead(Header { tag: tag.to_be_bytes(), ..header })
            }
            (ForgeUpdates, Kind::Probe) => {
                let update = Header::new(Kind::RouteUpdate, header.session, ahead(header).cursor);
                besides(Header { tag: random.random(), ..update }, &[])
            }
            (DropUpdates, Kind::RouteUpdate) => Vec::new(),
            (JunkHandshakes, Kind::Probe) => {
                let junk = |_| {
                    let header =
                        Header::new(Kind::HandshakeInit, SessionId::default(), Cursor(random.random()));
                    packet.carrying(Header { tag: random.random(), ..header }, &random.random::<[u8; 64]>())
                };
                (0..JUNK_PER_PROBE).map(junk).chain([frame.to_vec()]).collect()
            }
            _ => return None,
        })
    }

    fn replay(&mut self, frame: &[u8]) -> Vec<Vec<u8>> {
        let mut frames = vec![frame.to_vec(); 2];
        while let Some((_, old)) = self.recorded.pop_front_if(|(at, _)| at.elapsed() > LATE) {
            frames.push(old);
        }
        if self.recorded.len() < MOST_RECORDED {
            self.recorded.push_back((Instant::now(), frame.to_vec()));
        }
        frames
    }
}

/// The checksums are left wrong: only what the gateway makes of the address matters.
fn readdressed(inner: &[u8], destination: bool) -> Option<Vec<u8>> {
    let (source_at, address) = match inner.first()? >> 4 {
        4 => (12, FALSE_V4.octets().to_vec()),
        _ => (8, FALSE_V6.octets().to_vec()),
    };
    let (mut inner, at) = (inner.to_vec(), source_at + usize::from(destination) * address.len());
    inner.get_mut(at..at + address.len())?.copy_from_slice(&address);
    Some(inner)
}
