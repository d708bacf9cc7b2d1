//! One BGP session, from its connection to its end. Its owner starts another if it wants one.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use tango_bgp_adapter::Asn;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Update;
use super::message::{self, ByFamily, Fault, HEADER, KEEPALIVE, NOTIFICATION, OPEN, ROUTE_REFRESH, UPDATE};

const CONNECT_LIMIT: Duration = Duration::from_secs(3);
const OPEN_LIMIT: Duration = Duration::from_secs(30);
const FAREWELL_LIMIT: Duration = Duration::from_secs(1);
/// A router that takes nothing for this long is dropped (RFC 9687).
const SEND_LIMIT: Duration = Duration::from_secs(480);
/// Batches of messages. Routes wait as entries in a set, not here, so a slow router costs little.
const QUEUE: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Local {
    pub asn: Asn,
    pub id: Ipv4Addr,
    pub hold_seconds: u16,
    /// `None` accepts any.
    pub expects: Option<Asn>,
}

/// What was agreed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    pub asn: Asn,
    families: ByFamily,
    add_path: ByFamily,
}

impl Terms {
    #[cfg(test)]
    pub(crate) fn everything(asn: Asn) -> Self {
        Self { asn, families: [true; 2], add_path: [true; 2] }
    }

    pub(crate) fn carries(self, is_ipv4: bool) -> bool {
        self.families[usize::from(!is_ipv4)]
    }

    /// Whether the other end takes several paths for one prefix.
    pub(crate) fn takes_paths(self, is_ipv4: bool) -> bool {
        self.add_path[usize::from(!is_ipv4)]
    }
}

#[derive(Debug)]
pub(crate) enum Event {
    /// Dropping the sender ends the session.
    Up(Terms, mpsc::Sender<Vec<u8>>),
    Update(Update),
    Refresh,
    /// The sender has room again.
    Room,
    Down(String),
}

/// Where one session reports, under the number that its owner gave it.
pub(crate) struct Events(pub u64, pub mpsc::Sender<(u64, Event)>);

impl Events {
    async fn send(&self, event: Event) -> Result<(), End> {
        Ok(self.1.send((self.0, event)).await.map_err(|_| Fault::Cease)?)
    }
}

#[derive(Debug, thiserror::Error)]
enum End {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error("it ended the session with error {0}, subcode {1}")]
    Notified(u8, u8),
    #[error("the connection failed: {0}")]
    Io(#[from] io::Error),
}

pub(crate) async fn dial(device: String, from: IpAddr, to: SocketAddr, local: Local, events: Events) {
    let connect = async {
        let socket = if from.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.bind_device(Some(device.as_bytes()))?;
        socket.bind((from, 0).into())?;
        timeout(CONNECT_LIMIT, socket.connect(to)).await?
    };
    match connect.await {
        Ok(stream) => converse(stream, local, events).await,
        Err(error) => drop(events.send(Event::Down(format!("can't connect to {to}: {error}"))).await),
    }
}

pub(crate) async fn converse(stream: TcpStream, local: Local, events: Events) {
    let _ = stream.set_nodelay(true);
    let (reader, mut writer) = stream.into_split();
    let mut unsent = io::Cursor::default();
    let Err(end) = run(&mut BufReader::new(reader), &mut writer, &mut unsent, local, &events).await;
    if let End::Fault(fault) = &end {
        // A NOTIFICATION can't go in the middle of another message.
        unsent.get_mut().extend(fault.notification());
        let _ = timeout(FAREWELL_LIMIT, writer.write_all_buf(&mut unsent)).await;
    }
    let _ = events.send(Event::Down(end.to_string())).await;
}

async fn run(
    reader: &mut BufReader<OwnedReadHalf>,
    writer: &mut OwnedWriteHalf,
    unsent: &mut io::Cursor<Vec<u8>>,
    local: Local,
    events: &Events,
) -> Result<Infallible, End> {
    let keepalive = message::frame(KEEPALIVE, &[]);
    writer.write_all(&message::open(local.asn, local.hold_seconds, local.id)).await?;
    let open = match receive(reader, OPEN_LIMIT).await? {
        (OPEN, body) => message::read_open(&body)?,
        (kind, _) => return Err(Fault::OutOfTurn(kind).into()),
    };
    if let Some(expected) = local.expects.filter(|&expected| expected != open.asn) {
        return Err(Fault::WrongAs(open.asn, expected).into());
    }
    writer.write_all(&keepalive).await?;
    match receive(reader, OPEN_LIMIT).await? {
        (KEEPALIVE, _) => {}
        (kind, _) => return Err(Fault::OutOfTurn(kind).into()),
    }
    let hold = match open.hold_seconds.min(local.hold_seconds) {
        0 => Duration::MAX,
        seconds => Duration::from_secs(seconds.into()),
    };
    let (sender, mut batches) = mpsc::channel(QUEUE);
    let terms = Terms { asn: open.asn, families: open.families, add_path: open.receives_paths };
    events.send(Event::Up(terms, sender)).await?;

    let reading = async {
        loop {
            let event = match receive(reader, hold).await? {
                (UPDATE, body) => {
                    Event::Update(Update::read(&body, open.sends_paths).ok_or(Fault::BadUpdate)?)
                }
                (ROUTE_REFRESH, _) => Event::Refresh,
                (KEEPALIVE, _) => continue,
                (kind, _) => return Err(Fault::OutOfTurn(kind).into()),
            };
            events.send(event).await?;
        }
    };
    let writing = async {
        loop {
            let batch = timeout(hold / 3, batches.recv()).await.unwrap_or_else(|_| Some(keepalive.clone()));
            *unsent = io::Cursor::new(batch.ok_or(Fault::Cease)?);
            timeout(SEND_LIMIT, writer.write_all_buf(unsent)).await.map_err(io::Error::from)??;
            // If there is no room for this, the owner is awake anyway.
            let _ = events.1.try_send((events.0, Event::Room));
        }
    };
    tokio::select! {
        end = reading => end,
        end = writing => end,
    }
}

async fn receive(reader: &mut BufReader<OwnedReadHalf>, limit: Duration) -> Result<(u8, Vec<u8>), End> {
    let read = async {
        let mut header = [0; HEADER];
        reader.read_exact(&mut header).await?;
        let (kind, length) = message::read_header(header)?;
        let mut body = vec![0; length];
        reader.read_exact(&mut body).await?;
        match (kind, &body[..]) {
            (NOTIFICATION, &[code, subcode, ..]) => Err(End::Notified(code, subcode)),
            _ => Ok((kind, body)),
        }
    };
    timeout(limit, read).await.map_err(|_| Fault::Silence)?
}
