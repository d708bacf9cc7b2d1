//! Follows every route that GoBGP accepts from its neighbours.
//!
//! A watch can't resume, and would begin with a whole table in one message. So each connection starts a
//! watch, then lists the table, then reads what the watch has gathered meanwhile.

use std::convert::Infallible;
use std::time::Duration;

use tango_proto::gobgp::watch_event_request::{self as request, table};
use tango_proto::gobgp::watch_event_response::{Event, peer_event};
use tango_proto::gobgp::{self as api, peer_state::SessionState};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tonic::{Status, Streaming};

use super::{GoBgp, codec};
use crate::Family;
use crate::rib::{News, Session};

/// A reader that falls further behind leaves the rest waiting in gobgpd.
const QUEUE: usize = 1024;
const RETRY: Duration = Duration::from_millis(500);

/// Dropping it ends the watch.
pub struct Feed {
    news: mpsc::Receiver<News>,
    task: JoinHandle<()>,
}

impl Feed {
    /// Waits for news, and takes what else is ready. Cancelling the call loses nothing.
    pub async fn next(&mut self) -> Vec<News> {
        let mut news = Vec::new();
        if self.news.recv_many(&mut news, QUEUE).await == 0 {
            std::future::pending().await
        }
        news
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl GoBgp {
    /// It has a connection of its own, so that a full table delays no other call.
    pub fn feed(&self) -> Feed {
        let (gobgp, (sender, news)) = (Self::new(&self.socket), mpsc::channel(QUEUE));
        let task = tokio::spawn(async move {
            loop {
                let Err(status) = gobgp.follow(&sender).await;
                let _ = sender.send(News::Lost(gobgp.error("pass on its routes", &status))).await;
                tokio::time::sleep(RETRY).await;
            }
        });
        Feed { news, task }
    }

    async fn follow(&self, sender: &mpsc::Sender<News>) -> Result<Infallible, Status> {
        let send =
            async |news| sender.send(news).await.map_err(|_| Status::cancelled("nobody reads the feed"));
        let filters = vec![table::Filter { r#type: table::filter::Type::PostPolicy.into() }];
        let wanted =
            api::WatchEventRequest { peer: Some(request::Peer {}), table: Some(request::Table { filters }) };
        let mut watch = self.client.clone().watch_event(wanted).await?.into_inner();
        send(News::Listing).await?;
        // The sessions come first, and their end proves that the watch has begun.
        while let Event::Peer(event) = next_event(&mut watch).await?
            && event.r#type() != peer_event::Type::EndOfInit
        {
            if let Some(news) = event.peer.and_then(session) {
                send(news).await?;
            }
        }
        for family in [Family::Ipv4, Family::Ipv6] {
            let listed = async {
                let all = api::ListPathRequest { family: Some(codec::family(family)), ..Default::default() };
                let mut list = self.client.clone().list_path(all).await?.into_inner();
                while let Some(api::ListPathResponse { destination }) = list.message().await? {
                    for news in destination.unwrap_or_default().paths.iter().filter_map(route) {
                        send(news).await?;
                    }
                }
                Ok::<_, Status>(())
            };
            // A gobgpd may be set up with no table for the family.
            listed.await.or_else(|status| {
                if status.message().ends_with("not supported") { Ok(()) } else { Err(status) }
            })?;
        }
        send(News::Listed).await?;
        loop {
            let news: Vec<_> = match next_event(&mut watch).await? {
                Event::Peer(event) => event.peer.and_then(session).into_iter().collect(),
                Event::Table(event) => event.paths.iter().filter_map(route).collect(),
            };
            for news in news {
                send(news).await?;
            }
        }
    }
}

async fn next_event(watch: &mut Streaming<api::WatchEventResponse>) -> Result<Event, Status> {
    let message = watch.message().await.map_err(|status| Status::unavailable(status.message()))?;
    message.and_then(|message| message.event).ok_or_else(|| Status::unavailable("it ended the watch"))
}

fn session(peer: api::Peer) -> Option<News> {
    let state = peer.state?;
    let session = Session {
        asn: state.peer_asn,
        internal: state.peer_asn == state.local_asn,
        established: state.session_state() == SessionState::Established,
    };
    Some(News::Session { neighbour: state.neighbor_address.parse().ok()?, session })
}

fn route(path: &api::Path) -> Option<News> {
    let unicast = path.family?.safi() == api::family::Safi::Unicast;
    let key = (codec::prefix(path).filter(|_| unicast)?, path.identifier);
    let route = (!path.is_withdraw && !path.is_nexthop_invalid).then(|| codec::route(path));
    Some(News::Route { neighbour: codec::neighbour(path)?, key, route })
}
