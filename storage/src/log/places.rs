//! Where each entry lies in a log's files, so that it can be read again for a replica that lags.

use std::collections::VecDeque;

use rkyv::util::AlignedVec;
use tidemill_core::{LogIndex, Result, error};

use super::record::{HEADER_BYTES, Record, Salt};
use super::{Entry, Log, file_name};
use crate::file::{Failed, damaged};

/// One file of the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    pub first: LogIndex,
    pub salt: Salt,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place {
    pub origin: Origin,
    pub offset: u64,
    pub payload_bytes: u32,
}

impl Place {
    fn end(&self) -> u64 {
        self.offset + HEADER_BYTES as u64 + u64::from(self.payload_bytes)
    }
}

/// The places of the entries that follow `base`.
pub(super) struct Places {
    base: LogIndex,
    places: VecDeque<Place>,
}

impl Places {
    pub fn after(base: LogIndex) -> Self {
        Self { base, places: VecDeque::new() }
    }

    /// Notes the next entry, or one that has been written anew.
    pub fn put(&mut self, index: LogIndex, place: Place) {
        match self.position(index) {
            Some(position) if position < self.places.len() => self.places[position] = place,
            Some(_) => self.places.push_back(place),
            None => {}
        }
    }

    pub fn put_group(&mut self, first: LogIndex, origin: Origin, mut offset: u64, entries: &[Entry]) {
        for (entry, index) in entries.iter().zip(first.0..) {
            let place = Place { origin, offset, payload_bytes: entry.bytes().len() as u32 };
            self.put(LogIndex(index), place);
            offset = place.end();
        }
    }

    /// Adds the entries that end at the base.
    pub fn prepend(&mut self, places: Vec<Place>) {
        self.base.0 -= places.len() as u64;
        places.into_iter().rev().for_each(|place| self.places.push_front(place));
    }

    pub fn truncate(&mut self, last: LogIndex) {
        self.places.truncate(last.0.saturating_sub(self.base.0) as usize);
    }

    pub fn forget(&mut self, up_to: LogIndex) {
        let count = self.places.len().min(up_to.0.saturating_sub(self.base.0) as usize);
        self.places.drain(..count);
        self.base.0 += count as u64;
    }

    fn position(&self, index: LogIndex) -> Option<usize> {
        index.0.checked_sub(self.base.0 + 1).map(|position| position as usize)
    }

    /// The entries from `first` on that one read can fetch.
    fn run(&self, first: LogIndex, last: LogIndex, bytes: u64) -> Vec<Place> {
        let rest = self.places.iter().skip(self.position(first).unwrap_or(usize::MAX));
        let Some(head) = rest.clone().next() else { return Vec::new() };
        let is_near = |place: &&Place| place.origin == head.origin && place.offset - head.offset <= bytes;
        rest.take((last.0 - first.0 + 1) as usize).take_while(is_near).copied().collect()
    }
}

impl Log {
    /// The entries after this one can be read.
    pub fn base(&self) -> LogIndex {
        self.places.borrow().base
    }

    /// The payloads from `first` on: at least one, at most to `last`, and about `bytes`. The error is retryable if the entries were
    /// released or replaced meanwhile.
    pub async fn read(&self, first: LogIndex, last: LogIndex, bytes: u64) -> Result<Vec<AlignedVec>> {
        let gone = || error!(UNAVAILABLE, "entry {first} has left {}", self.folder.display());
        if let Some(position) = first.0.checked_sub(self.durable.get().next().0) {
            return Ok(vec![aligned(self.unsynced.borrow().get(position as usize).ok_or_else(gone)?.bytes())]);
        }
        let run = self.places.borrow().run(first, last.min(self.durable.get()), bytes);
        let outcome = if run.is_empty() { Err(gone()) } else { self.read_run(first, &run).await };
        let has_moved = self.places.borrow().run(first, LogIndex(first.0 + run.len().max(1) as u64 - 1), bytes) != run;
        if has_moved { Err(gone()) } else { outcome }
    }

    async fn read_run(&self, first: LogIndex, run: &[Place]) -> Result<Vec<AlignedVec>> {
        let (Place { origin, offset: start, .. }, end) = (run[0], run[run.len() - 1].end());
        let path = self.folder.join(file_name(origin.first));
        let file = self.disk.open(&path).await.or_cannot("open", &path)?;
        let bytes = file.read_at(start, (end - start) as usize).await.or_cannot("read", &path)?;
        let payload = |(place, index): (&Place, u64)| {
            let record = bytes.get((place.offset - start) as usize..).and_then(|at| Record::parse(at, &origin.salt));
            let record = record.filter(|record| record.index.0 == index);
            record
                .map(|record| aligned(record.payload))
                .ok_or_else(|| damaged(&path, format_args!("entry {index} is not whole")))
        };
        run.iter().zip(first.0..).map(payload).collect()
    }

    /// The earliest index such that the entries after it take at most that much room.
    pub fn base_within(&self, bytes_max: u64) -> LogIndex {
        let (Places { base, places }, mut bytes, mut later) = (&*self.places.borrow(), 0, None::<&Place>);
        let kept = places.iter().rev().take_while(|&place| {
            let next = later.replace(place).filter(|later| later.origin == place.origin);
            bytes += next.map_or(place.end(), |next| next.offset) - place.offset;
            bytes <= bytes_max
        });
        LogIndex(base.0 + (places.len() - kept.count()) as u64)
    }
}

fn aligned(bytes: &[u8]) -> AlignedVec {
    let mut copy = AlignedVec::with_capacity(bytes.len());
    copy.extend_from_slice(bytes);
    copy
}
