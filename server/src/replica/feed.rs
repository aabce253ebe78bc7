//! The applied entries of a group, for readers that follow its log.
//!
//! Invariant: only committed entries are given out, in order and without a gap. An index means the same entry on every
//! replica, so a reader can go on at another. One that has fallen behind the retained log is told so.

use tidemill_core::{LogIndex, Result, bail};
use tidemill_storage::damaged;
use tidemill_storage::log::Content;

use super::{Group, Payload};

/// Some of the entries after a given one.
pub struct Feed {
    /// Those that have a payload. The machine may have refused one, in whole or in part.
    pub entries: Vec<(LogIndex, Payload)>,
    /// Where to go on from. It passes over the entries of consensus.
    pub last: LogIndex,
}

impl Group {
    pub fn applied(&self) -> LogIndex {
        LogIndex(self.state.borrow().applied.0)
    }

    /// Waits until [`Group::retained_after`] counts the entries from before the replica was opened or rebuilt.
    pub async fn recalled(&self) {
        self.until(|state| state.unrecalled.is_none() || state.closing.is_some()).await;
    }

    pub(super) async fn run_recalls(&self) {
        loop {
            self.transfer_due.until(|| self.state.borrow().unrecalled.is_some()).await;
            let last = self.state.borrow().unrecalled.expect("one is due");
            self.log.recover_retained(last, |_, _| ()).await;
            self.state.borrow_mut().unrecalled.take_if(|due| *due == last);
            self.changed.raise();
        }
    }

    /// Gives the entries up to `last` to the log in that folder, if any are kept for readers.
    pub async fn bequeath(&self, last: LogIndex, folder: &std::path::Path) -> Result<()> {
        if self.machine.retained_bytes() > 0 { self.log.bequeath(last, folder).await } else { Ok(()) }
    }

    /// The entries after this one can be read here.
    pub fn retained_after(&self) -> LogIndex {
        self.log.base()
    }

    /// Whether an entry after this one was applied, as opposed to the replica having closed.
    pub async fn applied_beyond(&self, index: LogIndex) -> bool {
        self.until(|state| state.applied.0 > index.0 || state.closing.is_some()).await;
        self.applied() > index
    }

    /// About `bytes` of the entries after `index`, and at least one if any is applied. `OUT_OF_RANGE` if they are gone.
    pub async fn entries_after(&self, index: LogIndex, bytes: usize) -> Result<Feed> {
        let (mut feed, applied, mut taken_bytes) = (Feed { entries: Vec::new(), last: index }, self.applied(), 0);
        while feed.last < applied && taken_bytes < bytes.max(1) {
            let read = self.log.read(feed.last.next(), applied, (bytes - taken_bytes) as u64).await;
            let base = self.retained_after();
            if feed.last < base {
                bail!(OUT_OF_RANGE, "the log of {} now starts after entry {base}, not {}", self.name(), feed.last);
            }
            for payload in read? {
                (feed.last, taken_bytes) = (feed.last.next(), taken_bytes + payload.len());
                if let Content::Data(_) = Content::parse(&payload, self.log.folder())? {
                    let decoded = self.machine.decode(payload).map_err(|cause| damaged(self.log.folder(), cause))?;
                    feed.entries.push((feed.last, decoded));
                }
            }
        }
        Ok(feed)
    }
}
