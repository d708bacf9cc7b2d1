//! A member's stored state: all of it in memory, and one thread that writes its changes in order.

mod contents;
mod directory;
pub(super) mod fuzzing;
mod journal;
mod log;

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::{io, mem, thread};

pub(super) use contents::{Change, Contents};
pub(super) use directory::Directory;
use tokio::sync::oneshot;

use super::{OpenError, Options};

type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

struct Queue {
    contents: Contents,
    /// In `contents` already, and not yet on disk.
    unwritten: Vec<Change>,
    waiting: Vec<Done>,
    closed: bool,
}

#[derive(Clone)]
pub(super) struct Store(Arc<(Mutex<Queue>, Condvar)>);

impl Store {
    /// Blocks. Writes nothing until it is asked to, so a start that is refused later changes nothing either.
    pub(super) fn load(options: &Options) -> Result<(Directory, Contents), OpenError> {
        let Options { name, state_dir: path, key, network } = options;
        let (directory, contents) = Directory::open(path)?;
        let mut contents = contents.unwrap_or_else(|| Contents::empty(key));
        if let Some(owner) = contents.owner.take().filter(|owner| owner != name) {
            return Err(OpenError::OtherMember { path: path.clone(), owner, name: name.clone() });
        }
        if key.open(&contents.key_check).is_err() {
            return Err(OpenError::WrongKey(format!("the state in {}", path.display())));
        }
        if network.is_none() && contents.joined.is_some() {
            let voters: Vec<_> = contents.replay().membership.voter_ids().collect();
            if voters != [contents.id] {
                return Err(OpenError::Config(format!(
                    "the state in {} belongs to a cluster with other members: put the [cluster] section back",
                    path.display()
                )));
            }
        }
        contents.owner = Some(name.clone());
        contents.key_check = key.seal(&[]);
        Ok((directory, contents))
    }

    /// The directory stays locked until [`Self::close`].
    pub(super) fn start(directory: Directory, contents: Contents) -> Result<Self, OpenError> {
        let path = directory.path().to_owned();
        let queue = Queue { contents, unwritten: Vec::new(), waiting: Vec::new(), closed: false };
        let store = Self(Arc::new((Mutex::new(queue), Condvar::new())));
        let writer = store.clone();
        match thread::Builder::new().name("tango-store".into()).spawn(move || writer.run(directory)) {
            Ok(_) => Ok(store),
            Err(cause) => Err(OpenError::Io { path, cause }),
        }
    }

    pub(super) fn read<T>(&self, look: impl FnOnce(&Contents) -> T) -> T {
        look(&self.queue().contents)
    }

    /// Makes a change that reaches the disk with the next one that is waited for.
    pub(super) fn defer(&self, change: Change) {
        let mut queue = self.queue();
        queue.contents.apply(change.clone());
        queue.unwritten.push(change);
    }

    /// Calls `done` once every change so far would survive a power cut.
    pub(super) fn when_durable(&self, done: Done) {
        let mut queue = self.queue();
        if queue.closed {
            return done(Err(io::Error::other("the store is closed")));
        }
        queue.waiting.push(done);
        self.0.1.notify_one();
    }

    pub(super) async fn sync(&self) -> io::Result<()> {
        let (done, result) = oneshot::channel();
        self.when_durable(Box::new(|outcome| drop(done.send(outcome))));
        result.await.map_err(io::Error::other)?
    }

    pub(super) async fn write(&self, change: Change) -> io::Result<()> {
        self.defer(change);
        self.sync().await
    }

    /// Writes what it can and unlocks the directory. The receiver tells when that is done.
    pub(super) fn close(&self) -> oneshot::Receiver<()> {
        let (done, closed) = oneshot::channel();
        let mut queue = self.queue();
        if !mem::replace(&mut queue.closed, true) {
            queue.waiting.push(Box::new(|_| done.send(()).unwrap_or(())));
            self.0.1.notify_one();
        }
        closed
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(self, mut directory: Directory) {
        let mut compact = false;
        loop {
            let idle = |queue: &mut Queue| queue.waiting.is_empty() && !compact;
            let mut queue = self.0.1.wait_while(self.queue(), idle).unwrap_or_else(PoisonError::into_inner);
            let (changes, waiting) = (mem::take(&mut queue.unwritten), mem::take(&mut queue.waiting));
            let image = directory.needs_rewrite().then(|| queue.contents.clone());
            let closed = queue.closed;
            drop(queue);

            let result = match image {
                Some(image) => directory.rewrite(&image),
                None if changes.is_empty() => Ok(()),
                None => directory.append(&changes),
            };
            let answer = || {
                for done in waiting {
                    done(result.as_ref().copied().map_err(|e| io::Error::new(e.kind(), e.to_string())));
                }
            };
            if closed {
                drop(directory);
                return answer();
            }
            answer();
            // Straight after a commit is when the next one is least likely to be kept waiting.
            compact = result.is_ok() && directory.needs_rewrite();
        }
    }
}
