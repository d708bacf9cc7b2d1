//! The thread that turns the kernel's notices into events.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use aya::maps::{MapData, RingBuf};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tango_wire::update::Assignment;
use tango_wire::{ClassId, Cursor, PathId, PeerId};
use tokio::sync::mpsc;

use super::abi;
use super::failure::Doing;
use crate::{Error, Event};

const BACKLOG: usize = 4096;
/// Strangers' messages wait in the channel only while it holds fewer events than this.
const STRANGER_BACKLOG: usize = 1024;

pub(super) struct Notices {
    /// Closing it ends the thread.
    leash: Option<UnixStream>,
    thread: Option<JoinHandle<()>>,
    overflow: Arc<AtomicU64>,
}

impl Notices {
    pub(super) fn start(ring: RingBuf<MapData>) -> Result<(Self, mpsc::Receiver<Event>), Error> {
        let (sender, events) = mpsc::channel(BACKLOG);
        let (leash, collar) = UnixStream::pair().doing("create a socket pair")?;
        let overflow = Arc::<AtomicU64>::default();
        let counter = overflow.clone();
        let thread = std::thread::Builder::new()
            .name("tango-notices".into())
            .spawn(move || relay(ring, &collar, &sender, &counter))
            .doing("start a thread")?;
        Ok((Self { leash: Some(leash), thread: Some(thread), overflow }, events))
    }

    /// How many events the channel had no room for.
    pub(super) fn overflow(&self) -> u64 {
        self.overflow.load(Relaxed)
    }
}

impl Drop for Notices {
    fn drop(&mut self) {
        self.leash = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn relay(
    mut ring: RingBuf<MapData>,
    collar: &UnixStream,
    events: &mpsc::Sender<Event>,
    overflow: &AtomicU64,
) {
    loop {
        while let Some(record) = ring.next() {
            let Some((event, backlog)) = decode(&record) else { continue };
            if BACKLOG - events.capacity() >= backlog || events.try_send(event).is_err() {
                overflow.fetch_add(1, Relaxed);
            }
        }
        let mut waiting = [collar.as_fd(), ring.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(&mut waiting, PollTimeout::NONE) {
            Ok(_) if waiting[0].any() == Some(true) => return,
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return tracing::error!(%error, "cannot wait for messages from peers"),
        }
    }
}

/// The event, and how long a queue it may join.
fn decode(record: &[u8]) -> Option<(Event, usize)> {
    let (notice, message) = record.split_at_checked(size_of::<abi::Notice>())?;
    let notice: abi::Notice = bytemuck::pod_read_unaligned(notice);
    Some(match notice.kind {
        abi::NOTICE_STRANGER => (Event::Message(message.to_vec()), STRANGER_BACKLOG),
        abi::NOTICE_CONTROL => (Event::Message(message.to_vec()), BACKLOG),
        _ => {
            let assignment = Assignment { path: PathId::new(notice.path)?, index: Cursor(notice.index) };
            let class = ClassId::new(notice.class_id)?;
            (Event::RouteUpdate { peer: PeerId(notice.peer_id), class, assignment }, BACKLOG)
        }
    })
}
