//! One TCP connection to `bf_switchd`, and the calls made over it.

use std::future::ready;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::time::Duration;

use futures::{StreamExt, stream};
use hyper_util::rt::TokioIo;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use prost::Message;
use socket2::{SockRef, Socket, TcpKeepalive};
use tango_proto::bfruntime::bf_runtime_client::BfRuntimeClient;
use tango_proto::bfruntime::{
    self, Entity, ForwardingPipelineConfig, GetForwardingPipelineConfigRequest, ReadRequest,
    SetForwardingPipelineConfigRequest, StreamMessageRequest, Subscribe, TargetDevice, Update, WriteRequest,
};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use super::Description;
use crate::Error;

/// The most updates in one write.
pub(super) const BATCH: usize = 256;

const CONNECT_WAIT: Duration = Duration::from_secs(3);
/// Long enough for the software model on a busy machine. A dead server is noticed sooner, by TCP.
const CALL_WAIT: Duration = Duration::from_secs(30);
/// How long the server may take to see that the program's last holder has gone.
const RELEASE_WAIT: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_secs(5);
/// The description comes only together with the compiled program, which is tens of megabytes.
const LARGEST_MESSAGE: usize = 512 << 20;
/// The causes of a batch's failures come in one HTTP/2 trailer, at up to a kilobyte each.
const LARGEST_TRAILERS: u32 = 2048 * BATCH as u32;

pub(super) struct Connection {
    client: BfRuntimeClient<Channel>,
    address: SocketAddr,
    device: u32,
    id: u32,
    /// A second handle, by which the connection is checked and ended even while no task is being run.
    socket: Socket,
    /// Ends with the subscription.
    watcher: Option<JoinHandle<()>>,
}

impl Connection {
    pub(super) async fn open(address: SocketAddr, device: u32) -> Result<Self, Error> {
        let (channel, socket) = timeout(CONNECT_WAIT, dial(address))
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
            .map_err(|error| {
                Error(format!("cannot reach the switch at {address}: {error}. Is bf_switchd running there?"))
            })?;
        let client = BfRuntimeClient::new(channel).max_decoding_message_size(LARGEST_MESSAGE);
        // Clients choose their ids, which must differ, and of which the server keeps 24 bits in places.
        let id = RandomState::new().hash_one(address) as u32 >> 8;
        Ok(Self { client, address, device, id, socket, watcher: None })
    }

    pub(super) fn is_open(&self) -> bool {
        let mut socket = [PollFd::new(self.socket.as_fd(), PollFlags::from_bits_retain(libc::POLLRDHUP))];
        poll(&mut socket, PollTimeout::ZERO) != Ok(1)
            && !self.watcher.as_ref().is_some_and(JoinHandle::is_finished)
    }

    pub(super) async fn subscribe(&mut self) -> Result<(), Error> {
        let subscribe = Some(Subscribe { device_id: self.device, status: None });
        let requests = stream::iter([StreamMessageRequest { client_id: self.id, subscribe }]);
        let subscribed = bounded(async {
            let mut replies =
                self.client.stream_channel(requests.chain(stream::pending())).await?.into_inner();
            replies.message().await?.ok_or_else(|| Status::aborted("it ended the stream"))?;
            Ok(replies)
        });
        let mut replies = subscribed.await.map_err(|status| self.failed("subscribe to", &status))?;
        // No notices were asked for, so all that can come is the news that the pipeline is being reloaded.
        self.watcher = Some(tokio::spawn(async move { drop(replies.message().await) }));
        Ok(())
    }

    pub(super) async fn describe(&mut self, program: &str) -> Result<Description, Error> {
        let request = GetForwardingPipelineConfigRequest { device_id: self.device, client_id: self.id };
        let reply = bounded(self.client.get_forwarding_pipeline_config(request)).await;
        let programs =
            reply.map_err(|status| self.failed("get the pipeline of", &status))?.into_inner().config;
        if let Some(ours) = programs.iter().find(|config| config.p4_name == program) {
            return Description::parse(&ours.bfruntime_info);
        }
        let names: Vec<_> = programs.iter().map(|config| format!("`{}`", config.p4_name)).collect();
        let running = if names.is_empty() { "no program".into() } else { names.join(" and ") };
        Err(Error(format!(
            "the switch at {} runs {running} on device {}, not `{program}`. Start bf_switchd with the program \
             that `make tofino` builds",
            self.address, self.device
        )))
    }

    /// Takes hold of the program, which one client at a time may do.
    pub(super) async fn bind(&mut self, program: &str) -> Result<(), Error> {
        let config = vec![ForwardingPipelineConfig { p4_name: program.into(), ..Default::default() }];
        let request =
            SetForwardingPipelineConfigRequest { device_id: self.device, client_id: self.id, config };
        let deadline = Instant::now() + RELEASE_WAIT;
        loop {
            match bounded(self.client.set_forwarding_pipeline_config(request.clone())).await {
                Ok(_) => return Ok(()),
                Err(status) if status.code() != Code::AlreadyExists => {
                    return Err(self.failed("bind to", &status));
                }
                Err(_) if Instant::now() < deadline => sleep(RELEASE_WAIT / 20).await,
                Err(_) => {
                    return Err(Error(format!(
                        "another client holds the program `{program}` on the switch at {}. Stop that client, \
                         or restart bf_switchd",
                        self.address
                    )));
                }
            }
        }
    }

    /// The outcome of each of at most [`BATCH`] updates. After an error, any of them may have been made.
    pub(super) async fn write(&mut self, updates: Vec<Update>) -> Result<Vec<Result<(), Status>>, Error> {
        self.check("write to")?;
        let mut outcomes = vec![Ok(()); updates.len()];
        let request = WriteRequest { target: Some(self.target()), client_id: self.id, updates };
        let Err(status) = bounded(self.client.write(request)).await else { return Ok(outcomes) };
        if status.code() == Code::DeadlineExceeded {
            // The batch may yet be made, on top of later ones, so nothing more can be known about the tables.
            self.close();
        }
        let causes = causes(&status).filter(|causes| causes.len() <= outcomes.len());
        let causes = causes.ok_or_else(|| self.failed("write to", &status))?;
        outcomes.splice(..causes.len(), causes);
        Ok(outcomes)
    }

    pub(super) async fn read(&mut self, entities: Vec<Entity>) -> Result<Vec<Entity>, Error> {
        self.check("read from")?;
        let request = ReadRequest { target: Some(self.target()), client_id: self.id, entities };
        let read = bounded(async {
            let mut replies = self.client.read(request).await?.into_inner();
            let mut entities = Vec::new();
            while let Some(reply) = replies.message().await? {
                entities.extend(reply.entities);
            }
            Ok(entities)
        });
        read.await.map_err(|status| {
            let first = causes(&status).and_then(|causes| causes.into_iter().find_map(Result::err));
            self.failed("read from", &first.unwrap_or(status))
        })
    }

    fn check(&self, action: &str) -> Result<(), Error> {
        let ended = || self.failed(action, &Status::aborted("bf_switchd stopped or reloaded its pipeline"));
        self.is_open().then_some(()).ok_or_else(ended)
    }

    fn close(&self) {
        // This fails only if the connection has ended already.
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    fn target(&self) -> TargetDevice {
        TargetDevice { device_id: self.device, pipe_id: 0xffff, direction: 0xff, prsr_id: 0xff }
    }

    fn failed(&self, action: &str, status: &Status) -> Error {
        let Self { device, address, .. } = self;
        Error(format!("cannot {action} device {device} of the switch at {address}: {}", explain(status)))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

pub(super) fn explain(status: &Status) -> &str {
    if status.message().is_empty() { status.code().description() } else { status.message() }
}

/// A channel that never reconnects: a restarted server would accept writes, to tables that it has emptied.
async fn dial(address: SocketAddr) -> io::Result<(Channel, Socket)> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let socket = SockRef::from(&stream).try_clone()?;
    // The server hangs up on a client that sends HTTP/2 pings, so TCP has to do the asking.
    let second = Duration::from_secs(1);
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(second).with_interval(second))?;
    socket.set_tcp_user_timeout(Some(SILENCE))?;

    let mut stream = Some(TokioIo::new(stream));
    let once =
        tower::service_fn(move |_| ready(stream.take().ok_or(io::Error::other("the connection ended"))));
    // The authority is only a label here, and not every socket address makes a valid one.
    let endpoint = Endpoint::from_static("http://switch").http2_max_header_list_size(LARGEST_TRAILERS);
    Ok((endpoint.connect_with_connector(once).await.map_err(io::Error::other)?, socket))
}

async fn bounded<T>(call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    let late = |_| Err(Status::deadline_exceeded(format!("no answer in {CALL_WAIT:?}")));
    timeout(CALL_WAIT, call).await.unwrap_or_else(late)
}

/// The outcomes up to the last failure, or `None` if the call failed as a whole.
fn causes(status: &Status) -> Option<Vec<Result<(), Status>>> {
    let details = bfruntime::Status::decode(status.details()).ok()?.details;
    let outcomes = details.iter().map(|detail| {
        let error = bfruntime::Error::decode(detail.value.as_slice()).ok()?;
        Some(match Code::from(error.canonical_code) {
            Code::Ok => Ok(()),
            code => Err(Status::new(code, error.message)),
        })
    });
    outcomes.collect::<Option<Vec<_>>>().filter(|outcomes| outcomes.iter().any(Result::is_err))
}
