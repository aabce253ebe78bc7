//! Reads a log back after a stop or a crash.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use tidemill_core::runtime::Disk;
use tidemill_core::{LogIndex, Result};

use super::{Log, Payload, file_name, intact_records, record};
use crate::file::{Failed, damaged, read_whole};

const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

/// The first index of each file, ascending.
pub(super) async fn first_indexes(disk: &dyn Disk, folder: &Path) -> Result<Vec<LogIndex>> {
    let names = disk.list(folder).await.or_cannot("list", folder)?;
    Ok(names.iter().filter_map(|name| record::first_index_of(name)).collect())
}

/// The position of the file that holds the entry after `applied`.
pub(super) fn first_needed(firsts: &[LogIndex], applied: LogIndex) -> usize {
    firsts.partition_point(|&first| first <= applied.next()).saturating_sub(1)
}

impl Log {
    /// The files that may hold entries after `applied`, with the first index of each.
    pub async fn files_after(disk: &dyn Disk, folder: &Path, applied: LogIndex) -> Result<Vec<(LogIndex, PathBuf)>> {
        let firsts = first_indexes(disk, folder).await?;
        Ok(firsts[first_needed(&firsts, applied)..]
            .iter()
            .map(|&first| (first, folder.join(file_name(first))))
            .collect())
    }

    /// Gives `replay` each entry after `applied`, in order, and takes back a payload to keep until the entry is known
    /// to be durable. Nothing is written, so a node can start on a full disk.
    pub async fn recover(
        disk: Rc<dyn Disk>,
        folder: PathBuf,
        file_bytes_max: u64,
        applied: LogIndex,
        mut replay: impl AsyncFnMut(LogIndex, &[u8], &Path) -> Result<Payload>,
    ) -> Result<Self> {
        let files = Self::files_after(&*disk, &folder, applied).await?;
        if files.first().is_some_and(|(first, _)| *first > applied.next()) {
            return Err(damaged(&folder, format_args!("the file that holds entry {} is missing", applied.next())));
        }
        if let Some((_, newest)) = files.last() {
            // A process that was killed may have left these unsynced.
            disk.open(newest).await.or_cannot("open", newest)?.sync().await.or_cannot("sync", newest)?;
            disk.sync_dir(&folder).await.or_cannot("sync", &folder)?;
        }
        let (mut last, mut durable, mut read_bytes, mut reported) = (applied, applied, 0, Instant::now());
        let mut unproven: VecDeque<Payload> = VecDeque::new();
        for (position, (first, path)) in files.iter().enumerate() {
            let superseded_from = files.get(position + 1).map(|(next_first, _)| *next_first);
            let bytes = read_whole(&*disk, path).await.or_cannot("read", path)?;
            for record in intact_records(&bytes, *first, path)? {
                durable = durable.max(record.durable);
                if record.index == last.next() && superseded_from.is_none_or(|from| record.index < from) {
                    unproven.push_back(replay(record.index, record.payload, path).await?);
                    last = record.index;
                    read_bytes += record.payload.len() as u64;
                }
                unproven.drain(..unproven.len().saturating_sub(last.0.saturating_sub(durable.0) as usize));
            }
            durable = durable.max(superseded_from.map_or(durable, |from| LogIndex(from.0 - 1)));
            if last < durable {
                return Err(damaged(path, format_args!("entry {} was synced but is not there whole", last.next())));
            }
            unproven.drain(..unproven.len() - (last.0 - durable.0) as usize);
            if reported.elapsed() >= PROGRESS_PERIOD {
                tracing::info!("replaying {}: {} of {} files done", folder.display(), position + 1, files.len());
                reported = Instant::now();
            }
        }
        if last > applied {
            tracing::info!(
                "replayed {} entries ({} KiB) of {}",
                last.0 - applied.0,
                read_bytes >> 10,
                folder.display()
            );
        }
        Ok(Self {
            disk,
            folder,
            file_bytes_max,
            active: Cell::new(None),
            writing: Cell::new(false),
            durable: Cell::new(durable),
            unsynced: RefCell::new(unproven.into()),
            written_bytes: Cell::new(read_bytes),
        })
    }
}
