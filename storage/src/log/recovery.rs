//! Reads a log back after a stop or a crash.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemill_core::runtime::Disk;
use tidemill_core::{LogIndex, Result, Term};

use super::places::Places;
use super::{Content, Entry, Log, file_name, intact_records, record};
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

    /// Shows `visit` each entry after `applied`, in order. Nothing is written, so a node can start on a full disk.
    pub async fn recover(
        disk: Rc<dyn Disk>,
        folder: PathBuf,
        file_bytes_max: u64,
        applied: LogIndex,
        mut visit: impl AsyncFnMut(LogIndex, Term, Content<'_>, &Path) -> Result<()>,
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
        let (mut places, mut unproven) = (Places::after(applied), Vec::new());
        for (position, (first, path)) in files.iter().enumerate() {
            let superseded_from = files.get(position + 1).map(|(next_first, _)| *next_first);
            let (bytes, mut taken) = (read_whole(&*disk, path).await.or_cannot("read", path)?, Vec::new());
            for (record, place) in intact_records(&bytes, *first, path)? {
                durable = durable.max(record.durable);
                if record.index == last.next() && superseded_from.is_none_or(|from| record.index < from) {
                    visit(record.index, record.term, Content::parse(record.payload, path)?, path).await?;
                    places.put(record.index, place);
                    taken.push(record);
                    last = record.index;
                    read_bytes += record.payload.len() as u64;
                }
            }
            // What a file claims of entries that were later truncated no longer holds.
            durable = superseded_from.map_or(durable, |from| LogIndex(from.0 - 1));
            if last < durable {
                return Err(damaged(path, format_args!("entry {} was synced but is not there whole", last.next())));
            }
            let doubtful = taken.iter().filter(|record| record.index > durable);
            unproven
                .extend(doubtful.map(|record| Entry { term: record.term, payload: Arc::new(record.payload.to_vec()) }));
            if reported.elapsed() >= PROGRESS_PERIOD {
                tracing::info!("reading {}: {} of {} files done", folder.display(), position + 1, files.len());
                reported = Instant::now();
            }
        }
        if last > applied {
            tracing::info!(
                "recovered {} entries ({} KiB) of {}",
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
            unsynced: RefCell::new(unproven),
            is_cut: Cell::new(false),
            places: RefCell::new(places),
            written_bytes: Cell::new(read_bytes),
        })
    }

    /// Takes back the unbroken run of entries that ends at `applied`, which was kept for those who lag, and returns
    /// what `describe` makes of each. They are not needed here, so damage only shortens the run.
    pub async fn recover_retained<T>(&self, applied: LogIndex, describe: impl Fn(Term, Content<'_>) -> T) -> Vec<T> {
        let firsts = first_indexes(&*self.disk, &self.folder).await.unwrap_or_default();
        let (mut run, mut last) = (Vec::new(), LogIndex(0));
        for (position, &first) in firsts.iter().enumerate().take_while(|(_, first)| **first <= applied) {
            let end = firsts.get(position + 1).map_or(applied.next(), |&next| next.min(applied.next()));
            let path = self.folder.join(file_name(first));
            let bytes = read_whole(&*self.disk, &path).await.unwrap_or_default();
            for (record, place) in intact_records(&bytes, first, &path).into_iter().flatten() {
                let content = Content::parse(record.payload, &path);
                let Some(content) = content.ok().filter(|_| last < record.index && record.index < end) else {
                    continue;
                };
                if std::mem::replace(&mut last, record.index).next() != record.index {
                    run.clear();
                }
                run.push((place, describe(record.term, content)));
            }
        }
        // A snapshot may have replaced the log meanwhile.
        let (places, described) = run.into_iter().filter(|_| last == applied && self.base() == applied).unzip();
        self.places.borrow_mut().prepend(places);
        described
    }
}
