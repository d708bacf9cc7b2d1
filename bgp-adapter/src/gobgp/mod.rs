//! The GoBGP driver. Every lookup names its prefixes, so only the [`Feed`] ever lists a full table.

mod codec;
mod delegate;
mod feed;
#[doc(hidden)]
pub mod fuzzing;
mod policy;
mod reconcile;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use feed::Feed;
use hyper_util::rt::TokioIo;
use ipnet::IpNet;
pub use reconcile::{Attachment, Reconciled};
use tango_proto::gobgp::gobgp_api_client::GobgpApiClient;
use tango_proto::gobgp::{self as api, peer_state::SessionState};
use tokio::net::UnixStream;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use self::codec::Attributes;
use crate::{Asn, Family, Sighting, Target};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("gobgpd doesn't answer at {socket} ({cause}): start it with --api-hosts unix://{socket}")]
    Unreachable { socket: PathBuf, cause: String },
    #[error(
        "the server at {0} doesn't offer GoBGP 3's API (apipb.GobgpApi); GoBGP 4 has another, which Tango \
         doesn't speak: run a gobgpd of version 3"
    )]
    UnsupportedApi(PathBuf),
    #[error("gobgpd runs as AS{actual} but bgp.asn is {expected}, so nothing is announced: make them agree")]
    WrongAsn { expected: Asn, actual: Asn },
    #[error(
        "gobgpd's first export policy is not \"tango\", so nothing is announced for tenants: define an empty \
         policy of that name, and put it first in export-policy-list"
    )]
    NoHook,
    #[error("gobgpd refused to {action}: {cause}")]
    Refused { action: String, cause: String },
}

/// A connection that is made on first use and again after gobgpd restarts. Cheap to clone.
#[derive(Clone, Debug)]
pub struct GoBgp {
    client: GobgpApiClient<Channel>,
    socket: PathBuf,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sessions {
    pub established: usize,
    /// The longest that a neighbour keeps our routes after we fall silent.
    pub hold_time: Duration,
}

/// A route learned from a neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Learned {
    pub prefix: IpNet,
    pub next_hop: Option<IpAddr>,
    pub sighting: Sighting,
}

impl GoBgp {
    /// Must be called within a Tokio runtime.
    pub fn new(socket: &Path) -> Self {
        let path = socket.to_owned();
        let connector = tower::service_fn(move |_| {
            let path = path.clone();
            async move { UnixStream::connect(path).await.map(TokioIo::new) }
        });
        let channel = Endpoint::from_static("http://gobgpd").connect_with_connector_lazy(connector);
        Self { client: GobgpApiClient::new(channel), socket: socket.to_owned() }
    }

    pub async fn asn(&self) -> Result<Asn, Error> {
        let reply =
            self.call("give its AS number", self.client.clone().get_bgp(api::GetBgpRequest {})).await?;
        Ok(reply.into_inner().global.map_or(0, |global| global.asn))
    }

    pub async fn sessions(&self) -> Result<Sessions, Error> {
        self.call("list its neighbours", async {
            let mut stream = self.client.clone().list_peer(api::ListPeerRequest {}).await?.into_inner();
            let mut sessions = Sessions::default();
            while let Some(api::ListPeerResponse { peer }) = stream.message().await? {
                let api::Peer { state, timers } = peer.unwrap_or_default();
                if state.is_some_and(|state| state.session_state() == SessionState::Established) {
                    let hold = timers.and_then(|timers| timers.state).map_or(0, |t| t.negotiated_hold_time);
                    sessions.established += 1;
                    sessions.hold_time = sessions.hold_time.max(Duration::from_secs(hold));
                }
            }
            Ok(sessions)
        })
        .await
    }

    /// The best learned route for each target, in the targets' order.
    ///
    /// GoBGP breaks ties by age, so two gateways can disagree. This takes the highest local preference, then
    /// the shortest AS path, then the lowest neighbour.
    pub async fn look_up(&self, targets: &[Target]) -> Result<Vec<Option<Learned>>, Error> {
        let found = self.list(targets).await?;
        let best = |target: &Target| {
            let matching = found.iter().filter(|(prefix, _)| match target {
                Target::Prefix(wanted) => wanted == prefix,
                Target::Address(address) => prefix.contains(address),
            });
            let learned = matching.filter(|(_, path)| !path.stale && !path.is_nexthop_invalid).filter_map(
                |(prefix, path)| {
                    Some((*prefix, codec::neighbour(path)?, path.source_asn, Attributes::of(path)))
                },
            );
            let (prefix, _, _, attributes) = learned.min_by_key(|(prefix, neighbour, asn, attributes)| {
                let preferred = std::cmp::Reverse((prefix.prefix_len(), attributes.local_preference()));
                (preferred, attributes.as_path.len(), *asn, *neighbour)
            })?;
            Some(Learned { prefix, next_hop: attributes.next_hop, sighting: attributes.sighting() })
        };
        Ok(targets.iter().map(best).collect())
    }

    /// Every path, local or learned, of the prefixes that the targets match.
    async fn list(&self, targets: &[Target]) -> Result<Vec<(IpNet, api::Path)>, Error> {
        let mut found = Vec::new();
        for family in [Family::Ipv4, Family::Ipv6] {
            let wanted = targets.iter().filter(|target| target.family() == family);
            let prefixes: Vec<_> =
                wanted.map(|target| api::TableLookupPrefix { prefix: target.to_string() }).collect();
            if prefixes.is_empty() {
                continue;
            }
            let request =
                api::ListPathRequest { family: Some(codec::family(family)), prefixes, ..Default::default() };
            self.call(&format!("look up {family} routes"), async {
                let mut stream = self.client.clone().list_path(request).await?.into_inner();
                while let Some(api::ListPathResponse { destination }) = stream.message().await? {
                    let api::Destination { prefix, paths } = destination.unwrap_or_default();
                    if let Ok(prefix) = prefix.parse::<IpNet>() {
                        found.extend(paths.into_iter().map(|path| (prefix, path)));
                    }
                }
                Ok(())
            })
            .await?;
        }
        Ok(found)
    }

    async fn call<T>(&self, action: &str, call: impl Future<Output = Result<T, Status>>) -> Result<T, Error> {
        let result = tokio::time::timeout(CALL_TIMEOUT, call).await;
        result.unwrap_or(Err(Status::unavailable("timed out"))).map_err(|status| self.error(action, &status))
    }

    fn error(&self, action: &str, status: &Status) -> Error {
        let cause = status.message().into();
        match status.code() {
            Code::Unimplemented => Error::UnsupportedApi(self.socket.clone()),
            Code::Unavailable | Code::Cancelled => Error::Unreachable { socket: self.socket.clone(), cause },
            _ => Error::Refused { action: action.into(), cause },
        }
    }
}
