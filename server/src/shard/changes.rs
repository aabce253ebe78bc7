//! Tells a stream which tables a vgroup's log has changed, and in which ranges of time. No value is decoded.
//!
//! Invariant: it may name more than has changed, as it does for an entry that was refused, but never less.

use ahash::AHashMap;
use tidemill_core::frame::{Frame, unarchive};
use tidemill_core::mutation::{ArchivedMutation, Mutation};
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::table::TableMeta;
use tidemill_core::write::ArchivedSection;
use tidemill_core::{Code, LogIndex, Result, TableId, TimeRange};
use tidemill_sql::stream::{Changes, Watched};
use tidemill_storage::described_names;

use crate::replica::downcast;
use crate::vnode::Vnode;

const READ_BYTES: usize = 1 << 20;
/// A stream that is further behind catches up over several rounds.
const READS_MAX: usize = 256;
/// With more, the answer names none, which stands for all.
const NAMED_TABLES_MAX: usize = 16_384;
const TABLES_AT_ONCE: usize = 1024;

#[derive(Clone, Copy)]
struct Ranges {
    written: TimeRange,
    deleted: TimeRange,
}

#[derive(Default)]
struct Tally(AHashMap<TableId, Ranges>);

/// Without `after`, it only says where the log ends.
pub async fn changes(vnode: &Vnode, after: Option<LogIndex>, watched: &Watched) -> Result<Changes> {
    let (group, mut tally) = (vnode.group(), Tally::default());
    let end = group.applied();
    let mut changes =
        Changes { last: after.unwrap_or(end), is_lost: false, written: TimeRange::EMPTY, tables: Vec::new() };
    for _ in 0..READS_MAX {
        if changes.last == end {
            break;
        }
        let feed = match group.entries_after(changes.last, READ_BYTES).await {
            // A log that was not synced can come back shorter than it was read.
            Ok(_) if changes.last > end => None,
            Err(error) if error.code == Code::OUT_OF_RANGE => None,
            feed => Some(feed?),
        };
        let Some(feed) = feed else {
            tracing::warn!(
                "the log of vgroup {} no longer reaches back to a stream, which has to read the stored rows; \
                 a larger WAL_RETENTION_SIZE avoids that",
                group.id()
            );
            return Ok(Changes { last: end, is_lost: true, ..changes });
        };
        for (_, payload) in feed.entries.iter().filter(|(index, _)| *index <= end) {
            tally.add(vnode, &downcast(payload)).await?;
            yield_if_needed().await;
        }
        changes.last = feed.last.min(end);
    }
    let is_watched = |table: &TableMeta| match watched {
        Watched::Children(supertable) => table.supertable() == Some(*supertable),
        Watched::Table(name) => table.name == *name,
    };
    let mut ids: Vec<TableId> = tally.0.keys().copied().collect();
    ids.sort_unstable();
    for some in ids.chunks(TABLES_AT_ONCE) {
        let mut tables = vnode.store().describe(some).await?.into_iter().peekable();
        for id in some {
            let Ranges { written, deleted } = tally.0[id];
            match tables.next_if(|(found, _)| found == id) {
                Some((_, table)) if is_watched(&table) => {
                    changes.written = changes.written.hull(written);
                    changes.tables.push((Some(table.name.clone()), written.hull(deleted)));
                }
                None if !deleted.is_empty() => changes.tables.push((None, deleted)),
                _ => {}
            }
        }
        yield_if_needed().await;
    }
    if changes.tables.len() > NAMED_TABLES_MAX {
        changes.tables = vec![(None, changes.tables.iter().fold(TimeRange::EMPTY, |all, (_, range)| all.hull(*range)))];
    }
    Ok(changes)
}

impl Tally {
    async fn add(&mut self, vnode: &Vnode, frame: &Frame<Mutation>) -> Result<()> {
        match frame.get() {
            ArchivedMutation::Write(sections) => {
                let names: Vec<&str> = described_names(frame).collect();
                let mut described = vnode.store().find_tables(&names).await?.into_iter();
                sections.iter().for_each(|section| self.add_rows(section, &mut described));
            }
            ArchivedMutation::Delete(tables, range) => {
                let (tables, range): (Vec<TableId>, TimeRange) = (unarchive(tables), unarchive(range));
                for table in tables {
                    let ranges = self.of(table);
                    ranges.deleted = ranges.deleted.hull(range);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn add_rows(&mut self, section: &ArchivedSection, described: &mut impl Iterator<Item = Option<TableId>>) {
        let (mut start, mut times) = (0, Vec::new());
        section.timestamps.append_to(0..section.runs.last().map_or(0, |run| run.end.to_native() as usize), &mut times);
        for run in section.runs.iter() {
            let table = match run.table.as_ref() {
                Some(id) => Some(TableId(id.0.to_native())),
                None => described.next().flatten(),
            };
            let end = run.end.to_native() as usize;
            if let Some(ranges) = table.map(|table| self.of(table)) {
                for time in times[start..end].iter().map(|&word| word as i64) {
                    ranges.written = TimeRange::new(ranges.written.first.min(time), ranges.written.last.max(time));
                }
            }
            start = end;
        }
    }

    fn of(&mut self, table: TableId) -> &mut Ranges {
        self.0.entry(table).or_insert(Ranges { written: TimeRange::EMPTY, deleted: TimeRange::EMPTY })
    }
}
