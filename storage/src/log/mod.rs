//! The write-ahead log of a vnode or of the catalogue, which is also its Raft log.
//!
//! Invariant: a synced sector is never written again, and a file that has seen a failure is never written again.
//! Instead the log starts a new file, named after its first index, which supersedes whatever older files hold from that
//! index on. Entries stay in memory until they are known to be durable, so the new file can begin with them. Dropping
//! the end of the log works the same way.
//!
//! Every record says how far the log was durable when it was written. Recovery may therefore drop an unsynced tail,
//! while damage to synced entries is reported, never skipped.

mod content;
mod history;
mod places;
mod record;
mod recovery;

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

pub use content::{Ballot, Content, Members, Milestone};
pub use history::HistoryPlace;
use places::{Origin, Places};
use record::{Record, Salt};
pub(crate) use record::{file_name, intact_records};
use tidemill_core::runtime::{Disk, File, SECTOR_BYTES};
use tidemill_core::{LogIndex, Result, Term};

use crate::file::{Failed, Staged, if_present};

#[derive(Clone)]
pub struct Entry {
    pub term: Term,
    pub payload: Arc<dyn AsRef<[u8]>>,
}

impl Entry {
    fn bytes(&self) -> &[u8] {
        (*self.payload).as_ref()
    }
}

/// One task at a time may append, truncate, sync or seal. Others may read and release meanwhile.
pub struct Log {
    disk: Rc<dyn Disk>,
    folder: PathBuf,
    file_bytes_max: u64,
    /// Taken out for each write, and put back only after a success.
    active: Cell<Option<ActiveFile>>,
    writing: Cell<bool>,
    durable: Cell<LogIndex>,
    /// The entries that follow `durable`.
    unsynced: RefCell<Vec<Entry>>,
    /// The files still hold entries that were truncated.
    is_cut: Cell<bool>,
    places: RefCell<Places>,
    written_bytes: Cell<u64>,
}

struct ActiveFile {
    file: Box<dyn File>,
    path: PathBuf,
    origin: Origin,
    end: u64,
    /// What the newest record says is durable.
    claimed: LogIndex,
}

impl Log {
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn last(&self) -> LogIndex {
        LogIndex(self.durable.get().0 + self.unsynced.borrow().len() as u64)
    }

    pub fn is_synced(&self) -> bool {
        self.unsynced.borrow().is_empty() && !self.is_cut.get()
    }

    /// All that recovery read and appends have written since.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.get()
    }

    /// Writes the entries that follow [`Log::last`] with one call. After a failure the log goes on without them,
    /// though a crash before the next success may bring them back.
    pub async fn append(&self, entries: &[Entry], sync: bool) -> Result<()> {
        self.writing.set(true);
        let outcome = self.write(entries, sync).await;
        self.writing.set(false);
        outcome
    }

    pub async fn sync(&self) -> Result<()> {
        if self.is_synced() { Ok(()) } else { self.append(&[], true).await }
    }

    /// Drops the entries after `last`. They leave the disk with the next append or sync, before it adds any.
    pub fn truncate(&self, last: LogIndex) {
        if last < self.last() {
            self.unsynced.borrow_mut().truncate(last.0.saturating_sub(self.durable.get().0) as usize);
            self.durable.update(|durable| durable.min(last));
            self.places.borrow_mut().truncate(last);
            self.active.set(None);
            self.is_cut.set(true);
        }
    }

    /// Goes on after an entry that the log does not reach, and whose effect the caller has made durable elsewhere.
    pub fn skip_to(&self, last: LogIndex) {
        assert!(self.last() <= last && !self.is_cut.get(), "the log would hold entries of another history");
        self.active.set(None);
        self.unsynced.take();
        self.durable.set(last);
        self.places.replace(Places::after(last));
    }

    /// Records that the last group is durable, so that later damage to it cannot pass for a torn write. The seal itself
    /// is not synced, and the next group overwrites it.
    pub async fn seal(&self) {
        let Some(mut active) = self.active.take() else { return };
        let durable = self.durable.get();
        if active.claimed < durable {
            self.writing.set(true);
            let outcome = active.file.write_at(active.end, &[&Record::seal(durable).header(&active.origin.salt)]).await;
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
        let holds_nothing = !self.writing.get() && !self.is_cut.get() && self.last() <= applied;
        match holds_nothing {
            true => self.skip_to(applied),
            false => self.places.borrow_mut().forget(applied),
        }
        let firsts = recovery::first_indexes(&*self.disk, &self.folder).await?;
        let obsolete = match holds_nothing {
            true => firsts.partition_point(|&first| first <= applied),
            false => recovery::first_needed(&firsts, applied),
        };
        self.remove_files(&firsts[..obsolete]).await
    }

    /// In the order given. A file goes only once the changes before are sure to stay, so the log never has a hole.
    async fn remove_files(&self, firsts: &[LogIndex]) -> Result<()> {
        for &first in firsts {
            self.sync_folder().await?;
            let path = self.folder.join(file_name(first));
            if_present(self.disk.remove(&path).await).or_cannot("remove", &path)?;
        }
        Ok(())
    }

    async fn sync_folder(&self) -> Result<()> {
        self.disk.sync_dir(&self.folder).await.or_cannot("sync", &self.folder)
    }

    async fn write(&self, entries: &[Entry], sync: bool) -> Result<()> {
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
        let (last, start) = (self.last(), active.end);
        if !entries.is_empty() {
            let headers = self.headers(last, entries, &active.origin.salt);
            let parts = interleave(&headers, entries);
            active.file.write_at(start, &parts).await.or_cannot("write", &active.path)?;
            active.end += padded_len(&parts);
            active.claimed = self.durable.get();
            self.written_bytes.update(|bytes| bytes + padded_len(&parts));
        }
        if sync {
            self.sync_file(&active).await?;
            self.durable.update(|durable| LogIndex(durable.0 + entries.len() as u64));
        } else {
            self.unsynced.borrow_mut().extend_from_slice(entries);
        }
        self.places.borrow_mut().put_group(last.next(), active.origin, start, entries);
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
        let claimed = self.durable.get();
        let origin = Origin { first: claimed.next(), salt: fastrand::u64(..).to_le_bytes() };
        if self.is_cut.get() {
            let firsts = recovery::first_indexes(&*self.disk, &self.folder).await?;
            self.remove_files(&Vec::from_iter(firsts.into_iter().rev().filter(|&first| first > origin.first))).await?;
            self.sync_folder().await?;
        }
        let (path, entries) = (self.folder.join(file_name(origin.first)), self.unsynced.borrow().clone());
        let header = record::file_header(origin.first, &origin.salt);
        let headers = self.headers(claimed, &entries, &origin.salt);
        let parts = [vec![&header[..]], interleave(&headers, &entries)].concat();
        Staged::write(&*self.disk, &path, &parts).await?.publish(&*self.disk).await?;
        self.places.borrow_mut().put_group(origin.first, origin, SECTOR_BYTES as u64, &entries);
        self.is_cut.set(false);
        self.mark_synced();
        let file = self.disk.open(&path).await.or_cannot("open", &path)?;
        Ok(ActiveFile { file, path, origin, end: padded_len(&parts), claimed })
    }

    fn headers(&self, after: LogIndex, entries: &[Entry], salt: &Salt) -> Vec<[u8; record::HEADER_BYTES]> {
        let header = |(entry, index): (&Entry, u64)| {
            let (term, durable) = (entry.term, self.durable.get());
            Record { index: LogIndex(index), term, durable, payload: entry.bytes() }.header(salt)
        };
        entries.iter().zip(after.next().0..).map(header).collect()
    }
}

fn interleave<'a>(headers: &'a [[u8; record::HEADER_BYTES]], entries: &'a [Entry]) -> Vec<&'a [u8]> {
    headers.iter().zip(entries).flat_map(|(header, entry)| [header, entry.bytes()]).collect()
}

fn padded_len(parts: &[&[u8]]) -> u64 {
    parts.iter().map(|part| part.len()).sum::<usize>().next_multiple_of(SECTOR_BYTES) as u64
}
