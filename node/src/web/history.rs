//! The recent delay and loss of every path, and the moves of every class, in bounded memory.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use serde::Serialize;
use tango_proto::admin::{PeerStatus, Status};

const MOST_SAMPLES: usize = 900;
/// Over all paths, at eight bytes each.
const MOST_POINTS: usize = 500_000;
const MOST_MOVES: usize = 200;
/// Each this many paths add a second between samples, which keeps the cost of sampling level.
const PATHS_A_SECOND: usize = 250;
const LONGEST_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Direction {
    Outbound,
    Inbound,
}

/// NaN stands for no figure, and is `null` in JSON. A path that is down has no delay and a loss of 1.
#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    pub delay_ms: f32,
    pub loss: f32,
}

impl Point {
    pub(super) const UNKNOWN: Self = Self { delay_ms: f32::NAN, loss: f32::NAN };

    fn new(state: &str, delay_ms: Option<f64>, loss: f64) -> Self {
        match delay_ms {
            None => Self::UNKNOWN,
            Some(delay_ms) if state == "up" => Self { delay_ms: delay_ms as f32, loss: loss as f32 },
            Some(_) => Self { loss: 1.0, ..Self::UNKNOWN },
        }
    }
}

/// A class changed its path between two samples. `None` is no path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Move {
    #[serde(skip)]
    pub at: Instant,
    pub class: String,
    pub from: Option<u32>,
    pub to: Option<u32>,
    /// Whether this gateway was the active, and so has events of its own about it.
    pub here: bool,
}

#[derive(Default)]
pub(super) struct PeerHistory {
    /// Each ends at the last of [`History::times`].
    pub paths: BTreeMap<(Direction, u32), VecDeque<Point>>,
    pub moves: VecDeque<Move>,
    riding: BTreeMap<String, Option<u32>>,
}

#[derive(Default)]
pub(super) struct History {
    pub times: VecDeque<Instant>,
    pub peers: BTreeMap<String, PeerHistory>,
}

impl History {
    pub(super) fn interval(&self) -> Duration {
        Duration::from_secs(1 + (self.paths() / PATHS_A_SECOND) as u64).min(LONGEST_INTERVAL)
    }

    fn paths(&self) -> usize {
        self.peers.values().map(|peer| peer.paths.len()).sum()
    }

    pub(super) fn add(&mut self, now: Instant, status: &Status) {
        // A status that isn't live has no measurements, and a witness's has no peers either.
        let measured = if status.live { status.peers.as_slice() } else { &[] };
        for peer in measured {
            self.peers.entry(peer.name.clone()).or_default().follow(now, peer, status.is_active);
        }
        let depth = (MOST_POINTS / self.paths().max(1)).clamp(1, MOST_SAMPLES);
        push(&mut self.times, now, depth);
        self.peers.retain(|name, history| {
            let peer = measured.iter().find(|peer| peer.name == *name);
            let points: BTreeMap<_, _> = peer.into_iter().flat_map(points).collect();
            history.paths.retain(|path, series| {
                push(series, points.get(path).copied().unwrap_or(Point::UNKNOWN), depth);
                points.contains_key(path) || series.iter().any(|point| !point.loss.is_nan())
            });
            peer.is_some() || !history.paths.is_empty()
        });
    }
}

impl PeerHistory {
    fn follow(&mut self, at: Instant, peer: &PeerStatus, here: bool) {
        for (path, _) in points(peer) {
            self.paths.entry(path).or_default();
        }
        for class in &peer.classes {
            if let Some(&from) = self.riding.get(&class.name).filter(|&&from| from != class.path) {
                push(
                    &mut self.moves,
                    Move { at, class: class.name.clone(), from, to: class.path, here },
                    MOST_MOVES,
                );
            }
        }
        self.riding = peer.classes.iter().map(|class| (class.name.clone(), class.path)).collect();
    }
}

fn points(peer: &PeerStatus) -> impl Iterator<Item = ((Direction, u32), Point)> {
    let outbound = (peer.outbound.iter())
        .map(|path| ((Direction::Outbound, path.id), Point::new(&path.state, path.delay_ms, path.loss)));
    let inbound = (peer.inbound.iter())
        .map(|path| ((Direction::Inbound, path.id), Point::new(&path.state, path.delay_ms, path.loss)));
    outbound.chain(inbound)
}

/// Keeps the last `most`, and holds no room for more.
fn push<T>(queue: &mut VecDeque<T>, item: T, most: usize) {
    queue.drain(..(queue.len() + 1).saturating_sub(most));
    queue.push_back(item);
    queue.shrink_to(most);
}

#[cfg(test)]
mod tests {
    use tango_proto::admin::{ClassStatus, OutboundPath};

    use super::*;

    fn status(peers: usize, paths: u32, riding: u32) -> Status {
        let path = |id| OutboundPath { id, state: "up".into(), delay_ms: Some(12.0), ..Default::default() };
        let peer = |n| PeerStatus {
            name: format!("p{n}"),
            outbound: (0..paths).map(path).collect(),
            classes: vec![ClassStatus { name: "default".into(), path: Some(riding), ..Default::default() }],
            ..Default::default()
        };
        Status { live: true, peers: (0..peers).map(peer).collect(), ..Default::default() }
    }

    #[test]
    fn a_failover_leaves_a_gap_and_no_false_move() {
        let (mut history, now) = (History::default(), Instant::now());
        let mut cut = status(1, 2, 0);
        cut.peers[0].outbound[1].state = "down".into();
        for status in [status(1, 2, 1), Status { live: false, ..status(1, 2, 0) }, status(1, 2, 1), cut] {
            history.add(now, &status);
        }
        let peer = &history.peers["p0"];
        let series = peer.paths[&(Direction::Outbound, 1)].iter().map(|point| (point.delay_ms, point.loss));
        let series = serde_json::to_string(&series.collect::<Vec<_>>()).unwrap();
        assert_eq!(series, "[[12.0,0.0],[null,null],[12.0,0.0],[null,1.0]]");
        assert_eq!(
            peer.moves,
            [Move { at: now, class: "default".into(), from: Some(1), to: Some(0), here: false }]
        );
    }

    #[test]
    fn memory_is_bounded_with_a_hundred_flapping_peers() {
        let (mut history, now) = (History::default(), Instant::now());
        let statuses = [status(100, 16, 0), status(100, 16, 1)];
        statuses.iter().cycle().take(350).for_each(|status| history.add(now, status));
        let room: usize =
            history.peers.values().flat_map(|peer| peer.paths.values()).map(VecDeque::capacity).sum();
        assert!((MOST_POINTS * 9 / 10..=MOST_POINTS).contains(&room), "{room}");
        assert!(history.peers.values().all(|peer| peer.moves.len() == MOST_MOVES));
        assert!(history.interval() * history.times.len() as u32 >= Duration::from_secs(900));
    }

    #[test]
    fn a_removed_peer_is_forgotten_once_it_has_scrolled_away() {
        let (mut history, now) = (History::default(), Instant::now());
        history.add(now, &status(2, 1, 0));
        (1..MOST_SAMPLES).for_each(|_| history.add(now, &status(1, 1, 0)));
        assert_eq!(history.peers.len(), 2);
        history.add(now, &status(1, 1, 0));
        assert_eq!((history.peers.len(), history.times.len()), (1, MOST_SAMPLES));
    }
}
