//! The state directory: a head file, and the generation of the journal that it names.
//!
//! A generation begins with an image of the whole contents, and each later record holds changes. Starting a
//! new one is the only form of compaction, and the only form of recovery from a failed write.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::contents::{Change, Contents};
use super::journal::{Journal, sync};
use crate::raft::OpenError;
use crate::raft::envelope::{self, Flaw};

const HEAD: &str = "head";
const GENERATION: &str = "journal-";
/// Changes are added to a generation until they outweigh both this and its image.
const GROWTH: usize = 512 << 10;
/// A daemon that was just killed may take a moment to let go.
const LOCK_WAIT: Duration = Duration::from_millis(500);

/// Always the same length and within one sector, so it is rewritten in place, whole or not at all.
#[derive(Serialize, Deserialize)]
pub(super) struct Head {
    /// 0 until the first is complete.
    #[serde(with = "padded")]
    generation: u64,
    /// How many records were synced before this was written. It needs no sync of its own: after a power cut
    /// it can only be too low. A journal with fewer is damaged; a broken record beyond them was torn.
    #[serde(with = "padded")]
    records: u64,
}

mod padded {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(number: &u64, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&format_args!("{number:020}"))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

struct Current {
    journal: Journal,
    head: File,
    /// How many more bytes of changes it takes.
    room: usize,
}

pub(in crate::raft) struct Directory {
    path: PathBuf,
    /// The directory itself, so that locking adds no file.
    lock: File,
    /// The highest that the head may name.
    generation: u64,
    current: Option<Current>,
}

impl Directory {
    /// Locks and reads the directory, changing nothing in it.
    pub(in crate::raft) fn open(path: &Path) -> Result<(Self, Option<Contents>), OpenError> {
        let unusable = |cause| OpenError::Io { path: path.into(), cause };
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        let lock = File::open(path).map_err(unusable)?;
        let started = Instant::now();
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(cause)) => return Err(unusable(cause)),
                Err(_) if started.elapsed() > LOCK_WAIT => return Err(OpenError::InUse(path.into())),
                Err(_) => std::thread::sleep(LOCK_WAIT / 20),
            }
        }
        let mut directory = Self { path: path.into(), lock, generation: 0, current: None };
        let contents = directory.read()?;
        Ok((directory, contents))
    }

    fn read(&mut self) -> Result<Option<Contents>, OpenError> {
        let path = self.path.clone();
        let unusable = |cause| OpenError::Io { path: path.clone(), cause };
        let damaged = |cause| OpenError::Damaged { path: path.clone(), cause };
        let flawed = |part: &str, flaw| match flaw {
            Flaw::Newer(found) => {
                OpenError::Newer { what: format!("the state in {}", path.display()), found }
            }
            Flaw::Broken(cause) => damaged(format!("{part} is unreadable, as {cause}")),
        };
        let head: Head = match fs::read(path.join(HEAD)) {
            Ok(bytes) => envelope::unwrap("store", &bytes).map_err(|flaw| flawed("the head file", flaw))?,
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(unusable(cause)),
            Err(_) if self.generations().map_err(unusable)?.is_empty() => return Ok(None),
            Err(_) => return Err(damaged("the head file is missing".into())),
        };
        self.generation = head.generation;
        if head.generation == 0 {
            return Ok(None);
        }
        let journal = self.journal_path(head.generation);
        if !journal.is_dir() {
            return Err(damaged(format!("{} is missing", journal.display())));
        }
        let records =
            Journal::read(&journal).map_err(unusable)?.map_err(|cause| damaged(cause.to_string()))?;
        let (Some(image), true) = (records.first(), records.len() as u64 >= head.records) else {
            return Err(damaged(format!("only {} of its {} records remain", records.len(), head.records)));
        };
        let mut contents: Contents =
            envelope::unwrap("image", image).map_err(|flaw| flawed("record 0", flaw))?;
        for (number, record) in records.iter().enumerate().skip(1) {
            match envelope::unwrap::<Vec<Change>>("changes", record) {
                Ok(changes) => changes.into_iter().for_each(|change| contents.apply(change)),
                Err(_) if number as u64 >= head.records && number + 1 == records.len() => break,
                Err(flaw) => return Err(flawed(&format!("record {number}"), flaw)),
            }
        }
        Ok(Some(contents))
    }

    /// Whether the next write has to be [`Self::rewrite`].
    pub(super) fn needs_rewrite(&self) -> bool {
        self.current.as_ref().is_none_or(|current| current.room == 0)
    }

    pub(super) fn append(&mut self, changes: &[Change]) -> io::Result<()> {
        let mut current = self.current.take().ok_or_else(|| io::Error::other("no journal is open"))?;
        let record = envelope::wrap("changes", &changes);
        current.journal.append(&record)?;
        current.room = current.room.saturating_sub(record.len());
        write_head(&current.head, self.generation, current.journal.records())?;
        self.current = Some(current);
        Ok(())
    }

    /// Stores `contents` as a new generation. A failure or crash at any point leaves the old one or the new.
    pub(in crate::raft) fn rewrite(&mut self, contents: &Contents) -> io::Result<()> {
        self.current = None;
        let head = self.open_head()?;
        let path = self.journal_path(self.generation + 1);
        if path.exists() {
            fs::remove_dir_all(&path)?;
        }
        let image = envelope::wrap("image", contents);
        let journal = Journal::create(&path, &image).inspect_err(|_| drop(fs::remove_dir_all(&path)))?;
        sync(&self.lock)?;
        self.generation += 1;
        write_head(&head, self.generation, journal.records())?;
        sync(&head)?;
        for old in self.generations()?.into_iter().filter(|old| *old != path) {
            fs::remove_dir_all(old)?;
        }
        self.current = Some(Current { journal, head, room: GROWTH.max(image.len()) });
        Ok(())
    }

    /// The head exists before any journal does, so a journal without one is damage and not a first start.
    fn open_head(&self) -> io::Result<File> {
        let path = self.path.join(HEAD);
        if !path.exists() {
            let draft = path.with_extension("new");
            let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            write_head(&file, 0, 0)?;
            sync(&file)?;
            fs::rename(draft, &path)?;
            // The state directory and its parents may be new too. One that can't be opened wasn't made here.
            for directory in self.path.canonicalize()?.ancestors().flat_map(File::open) {
                sync(&directory)
                    .or_else(|e| if e.kind() == io::ErrorKind::InvalidInput { Ok(()) } else { Err(e) })?;
            }
        }
        OpenOptions::new().write(true).open(path)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    fn journal_path(&self, generation: u64) -> PathBuf {
        self.path.join(format!("{GENERATION}{generation}"))
    }

    fn generations(&self) -> io::Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let name = entry.file_name();
            if name.to_str().and_then(|name| name.strip_prefix(GENERATION)?.parse::<u64>().ok()).is_some() {
                paths.push(entry.path());
            }
        }
        Ok(paths)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        if let Some(current) = self.current.take() {
            // A head that lags is still true.
            let _ = sync(&current.head);
        }
        // Closing isn't enough while a forked child has yet to exec.
        let _ = self.lock.unlock();
    }
}

fn write_head(file: &File, generation: u64, records: u64) -> io::Result<()> {
    file.write_all_at(&envelope::wrap("store", &Head { generation, records }), 0)
}
