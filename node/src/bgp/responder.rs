//! The source's half of discovery: tells peers how this edge reaches them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tango_bgp_adapter::discovery::Speaker;
use tango_bgp_adapter::gobgp::GoBgp;
use tango_proto::peer::{Discovery, RouteQuery, RouteReport, discovery::Body};
use tokio::sync::{mpsc, watch};

use super::{Health, messages, snapshot};

const QUERY_QUEUE: usize = 256;
/// Several times what an honest peer with a large pool asks, so that no peer can keep gobgpd busy.
const QUERIES_A_SECOND: u32 = 200;

pub(super) struct Responder {
    pub gobgp: Option<GoBgp>,
    pub snapshot: snapshot::Receiver,
    pub health: watch::Receiver<Option<Health>>,
    pub to_peers: mpsc::Sender<(String, Discovery)>,
}

impl Responder {
    /// Answers queries and passes reports on. What finds a queue full is dropped, as the network might drop it.
    pub(super) async fn run(
        self,
        mut from_peers: mpsc::Receiver<(String, Discovery)>,
        reports: mpsc::Sender<(String, RouteReport)>,
    ) {
        let (queries, mut waiting) = mpsc::channel::<(String, RouteQuery)>(QUERY_QUEUE);
        tokio::spawn(async move {
            while let Some((peer, query)) = waiting.recv().await {
                if let Some(answer) = self.answer(&peer, &query).await {
                    let _ = self.to_peers.try_send((peer, answer));
                }
            }
        });
        let (mut second, mut asked) = (Instant::now(), BTreeMap::<String, u32>::new());
        while let Some((peer, message)) = from_peers.recv().await {
            if second.elapsed() >= Duration::from_secs(1) {
                (second, asked) = (Instant::now(), BTreeMap::new());
            }
            match message.body {
                Some(Body::Query(query)) => {
                    let count = asked.entry(peer.clone()).or_default();
                    *count = count.saturating_add(1);
                    if *count <= QUERIES_A_SECOND {
                        let _ = queries.try_send((peer, query));
                    }
                }
                Some(Body::Report(report)) => drop(reports.try_send((peer, report))),
                None => {}
            }
        }
    }

    async fn answer(&self, peer: &str, query: &RouteQuery) -> Option<Discovery> {
        let snapshot = self.snapshot.borrow().clone()?;
        let requested = *snapshot.setup.peers.get(peer)?;
        let Some(bgp) = &snapshot.settings.bgp else {
            return Some(messages::answer(query, Speaker::Absent, Vec::new(), requested));
        };
        let up = self.health.borrow().as_ref().is_some_and(|health| !health.down);
        let targets = messages::targets(query);
        if let Some(gobgp) = self.gobgp.as_ref().filter(|_| up)
            && let Ok(routes) = gobgp.look_up(&targets).await
        {
            let sightings =
                targets.into_iter().zip(routes).map(|(target, route)| (target, route.map(|r| r.sighting)));
            return Some(messages::answer(query, Speaker::Up(bgp.asn), sightings.collect(), requested));
        }
        Some(messages::answer(query, Speaker::Down, Vec::new(), requested))
    }
}
