//! Gives another log the entries that this one keeps for its readers, so that they can go on there after a move or a split.
//!
//! Invariant: inherited files come only after a file that starts right behind the last inherited entry. That one
//! supersedes whatever else they hold, and nothing is ever written to them.

use std::path::Path;

use tidemill_core::runtime::Disk;
use tidemill_core::{LogIndex, Result};

use super::{Log, file_name, record, recovery};
use crate::file::{Failed, Staged, if_present};

/// Ends the name of a file that has come with a snapshot which is yet to be installed. That snapshot's index precedes it.
const STAGED: &str = ".history";

/// Where some bytes lie in the history that goes with a snapshot.
#[derive(Debug, Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct HistoryPlace {
    pub snapshot: LogIndex,
    /// The first index of the file.
    pub file: LogIndex,
    pub offset: u64,
}

impl Log {
    /// The first index of each file that holds entries up to `last`.
    pub async fn history(&self, last: LogIndex) -> Result<Vec<LogIndex>> {
        let mut firsts = recovery::first_indexes(&*self.disk, &self.folder).await?;
        firsts.retain(|&first| first <= last);
        Ok(firsts)
    }

    /// Links that history into the folder of a log which is to begin after `last`.
    pub async fn bequeath(&self, last: LogIndex, folder: &Path) -> Result<()> {
        fence(&*self.disk, folder, last).await?;
        for name in self.history(last).await?.into_iter().map(file_name) {
            let (from, to) = (self.folder.join(&name), folder.join(&name));
            if_present(self.disk.link(&from, &to).await).or_cannot("link", &to)?;
        }
        self.disk.sync_dir(folder).await.or_cannot("sync", folder)
    }

    /// Empty at the file's end, and if it has been released meanwhile.
    pub async fn read_history(&self, HistoryPlace { file, offset, .. }: HistoryPlace, bytes: usize) -> Result<Vec<u8>> {
        let path = self.folder.join(file_name(file));
        let Some(file) = if_present(self.disk.open(&path).await).or_cannot("open", &path)? else {
            return Ok(Vec::new());
        };
        file.read_at(offset, bytes).await.or_cannot("read", &path)
    }

    /// Stores what another log's [`Log::read_history`] gave. A file's pieces come in order.
    pub async fn stage_history(
        &self,
        HistoryPlace { snapshot, file, offset }: HistoryPlace,
        bytes: &[u8],
    ) -> Result<()> {
        let path = self.folder.join(format!("{}.{snapshot}{STAGED}", file_name(file)));
        let file = if offset == 0 { self.disk.create(&path).await } else { self.disk.open(&path).await };
        let file = file.or_cannot("create", &path)?;
        file.write_at(offset, &[bytes]).await.or_cannot("write", &path)?;
        file.sync().await.or_cannot("sync", &path)?;
        self.sync_folder().await
    }

    pub async fn discard_staged_history(&self) -> Result<()> {
        for path in self.staged_history().await?.iter().map(|name| self.folder.join(name)) {
            self.disk.remove(&path).await.or_cannot("remove", &path)?;
        }
        Ok(())
    }

    /// Puts the files that came with the snapshot at the log's end in the place of its own, and discards any others.
    /// After a crash it goes on where it was. Whether there were any.
    pub async fn adopt_history(&self) -> Result<bool> {
        let (staged, last) = (self.staged_history().await?, self.last());
        let suffix = format!(".{last}{STAGED}");
        let due: Vec<(&String, &str)> =
            staged.iter().filter_map(|name| Some((name, name.strip_suffix(&suffix)?))).collect();
        if due.is_empty() {
            return if staged.is_empty() { Ok(false) } else { self.discard_staged_history().await.map(|()| false) };
        }
        let own = recovery::first_indexes(&*self.disk, &self.folder).await?;
        if !own.contains(&last.next()) {
            self.remove_files(&own).await?;
            self.sync_folder().await?;
            fence(&*self.disk, &self.folder, last).await?;
        }
        for (from, to) in due.into_iter().map(|(from, to)| (self.folder.join(from), self.folder.join(to))) {
            self.disk.rename(&from, &to).await.or_cannot("replace", &to)?;
        }
        self.sync_folder().await.map(|()| true)
    }

    async fn staged_history(&self) -> Result<Vec<String>> {
        let names = self.disk.list(&self.folder).await.or_cannot("list", &self.folder)?;
        Ok(names.into_iter().filter(|name| name.ends_with(STAGED)).collect())
    }
}

/// Starts an empty file after `last`.
async fn fence(disk: &dyn Disk, folder: &Path, last: LogIndex) -> Result<()> {
    let header = record::file_header(last.next(), &fastrand::u64(..).to_le_bytes());
    Staged::write(disk, &folder.join(file_name(last.next())), &[&header]).await?.publish(disk).await
}
