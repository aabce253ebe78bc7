//! The write-ahead log of a vnode or of the catalogue.
//!
//! Invariant: a synced sector is never written again, and a file that has seen a failure is never written again.
//! Instead the log starts a new file, named after its first index, which supersedes whatever older files hold from that
//! index on. Entries stay in memory until they are known to be durable, so the new file can begin with them.
//!
//! Every record says how far the log was durable when it was written. Recovery may therefore drop an unsynced tail,
//! while damage to synced entries is reported, never skipped.

mod record;
mod recovery;

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;

use record::{Record, Salt};
pub use record::{file_name, intact_records};
use tidemill_core::runtime::{Disk, File, SECTOR_BYTES};
use tidemill_core::{LogIndex, Result, Term};

use crate::file::{Failed, Staged, if_present};

/// The term of a group of one replica, which never holds an election.
const TERM: Term = Term(1);

pub type Payload = Rc<dyn AsRef<[u8]>>;

/// One task at a time may append, sync or seal. Another may release meanwhile.
pub struct Log {
    disk: Rc<dyn Disk>,
    folder: PathBuf,
    file_bytes_max: u64,
    /// Taken out for each write, and put back only after a success.
    active: Cell<Option<ActiveFile>>,
    writing: Cell<bool>,
    durable: Cell<LogIndex>,
    /// The entries that follow `durable`.
    unsynced: RefCell<Vec<Payload>>,
    written_bytes: Cell<u64>,
}

struct ActiveFile {
    file: Box<dyn File>,
    path: PathBuf,
    salt: Salt,
    end: u64,
    /// What the newest record says is durable.
    claimed: LogIndex,
}

impl Log {
    pub fn last(&self) -> LogIndex {
        LogIndex(self.durable.get().0 + self.unsynced.borrow().len() as u64)
    }

    pub fn is_synced(&self) -> bool {
        self.unsynced.borrow().is_empty()
    }

    /// All that recovery read and appends have written since.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.get()
    }

    /// Writes the entries that follow [`Log::last`] with one call. After a failure the log goes on without them,
    /// though a crash before the next success may bring them back.
    pub async fn append(&self, payloads: &[Payload], sync: bool) -> Result<()> {
        self.writing.set(true);
        let outcome = self.write(payloads, sync).await;
        self.writing.set(false);
        outcome
    }

    pub async fn sync(&self) -> Result<()> {
        if self.is_synced() { Ok(()) } else { self.append(&[], true).await }
    }

    /// Records that the last group is durable, so that later damage to it cannot pass for a torn write. The seal itself
    /// is not synced, and the next group overwrites it.
    pub async fn seal(&self) {
        let Some(mut active) = self.active.take() else { return };
        let durable = self.durable.get();
        if active.claimed < durable {
            self.writing.set(true);
            let outcome = active.file.write_at(active.end, &[&Record::seal(durable).header(&active.salt)]).await;
            self.writing.set(false);
            if outcome.is_err() {
                return;
            }
            active.claimed = durable;
        }
        self.active.set(Some(active));
    }

    /// Removes the files that hold nothing after `applied`, which the caller has made durable elsewhere.
    pub async fn release(&self, applied: LogIndex) -> Result<()> {
        let holds_nothing = !self.writing.get() && self.last() <= applied;
        if holds_nothing {
            self.active.set(None);
            self.unsynced.take();
            self.durable.set(applied);
        }
        let firsts = recovery::first_indexes(&*self.disk, &self.folder).await?;
        let obsolete = match holds_nothing {
            true => firsts.partition_point(|&first| first <= applied),
            false => recovery::first_needed(&firsts, applied),
        };
        for &first in &firsts[..obsolete] {
            // A file may go only once those that supersede it are sure to stay, and those that it supersedes to be gone.
            self.disk.sync_dir(&self.folder).await.or_cannot("sync", &self.folder)?;
            let path = self.folder.join(file_name(first));
            if_present(self.disk.remove(&path).await).or_cannot("remove", &path)?;
        }
        Ok(())
    }

    async fn write(&self, payloads: &[Payload], sync: bool) -> Result<()> {
        let mut active = match self.active.take() {
            Some(active) if active.end < self.file_bytes_max => active,
            Some(full) => {
                if !self.is_synced() {
                    self.sync_file(&full).await?;
                }
                self.start_file().await?
            }
            None => self.start_file().await?,
        };
        if !payloads.is_empty() {
            let headers = self.headers(self.last(), payloads, &active.salt);
            let parts = interleave(&headers, payloads);
            active.file.write_at(active.end, &parts).await.or_cannot("write", &active.path)?;
            active.end += padded_len(&parts);
            active.claimed = self.durable.get();
            self.written_bytes.update(|bytes| bytes + padded_len(&parts));
        }
        if sync {
            self.sync_file(&active).await?;
            self.durable.update(|durable| LogIndex(durable.0 + payloads.len() as u64));
        } else {
            self.unsynced.borrow_mut().extend_from_slice(payloads);
        }
        self.active.set(Some(active));
        Ok(())
    }

    async fn sync_file(&self, active: &ActiveFile) -> Result<()> {
        active.file.sync().await.or_cannot("sync", &active.path)?;
        self.mark_synced();
        Ok(())
    }

    fn mark_synced(&self) {
        self.durable.set(self.last());
        self.unsynced.take();
    }

    /// Starts a file with the entries that are not known to be durable. It appears whole or not at all.
    async fn start_file(&self) -> Result<ActiveFile> {
        let (claimed, salt) = (self.durable.get(), fastrand::u64(..).to_le_bytes());
        let (path, payloads) = (self.folder.join(file_name(claimed.next())), self.unsynced.borrow().clone());
        let (header, headers) = (record::file_header(claimed.next(), &salt), self.headers(claimed, &payloads, &salt));
        let parts = [vec![&header[..]], interleave(&headers, &payloads)].concat();
        Staged::write(&*self.disk, &path, &parts).await?.publish(&*self.disk).await?;
        self.mark_synced();
        let file = self.disk.open(&path).await.or_cannot("open", &path)?;
        Ok(ActiveFile { file, path, salt, end: padded_len(&parts), claimed })
    }

    fn headers(&self, after: LogIndex, payloads: &[Payload], salt: &Salt) -> Vec<[u8; record::HEADER_BYTES]> {
        let header = |(payload, index): (&Payload, u64)| {
            let payload = (**payload).as_ref();
            Record { index: LogIndex(index), term: TERM, durable: self.durable.get(), payload }.header(salt)
        };
        payloads.iter().zip(after.next().0..).map(header).collect()
    }
}

fn interleave<'a>(headers: &'a [[u8; record::HEADER_BYTES]], payloads: &'a [Payload]) -> Vec<&'a [u8]> {
    headers.iter().zip(payloads).flat_map(|(header, payload)| [header, (**payload).as_ref()]).collect()
}

fn padded_len(parts: &[&[u8]]) -> u64 {
    parts.iter().map(|part| part.len()).sum::<usize>().next_multiple_of(SECTOR_BYTES) as u64
}
