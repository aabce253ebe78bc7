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

use crate::replica::downcast;
use crate::vnode::Vnode;

const READ_BYTES: usize = 1 << 20;
/// A stream that is further behind catches up over several rounds.
const READS_MAX: usize = 256;
/// With more, the answer names none, which stands for all.
const NAMED_TABLES_MAX: usize = 16_384;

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
            tally.add(vnode, &downcast(payload));
            yield_if_needed().await;
        }
        changes.last = feed.last.min(end);
    }
    let is_watched = |table: &TableMeta| match watched {
        Watched::Children(supertable) => table.supertable() == Some(*supertable),
        Watched::Table(name) => table.name == *name,
    };
    for (id, Ranges { written, deleted }) in tally.0 {
        match vnode.store().table(id) {
            Some(table) if is_watched(&table) => {
                changes.written = changes.written.hull(written);
                changes.tables.push((Some(table.name.clone()), written.hull(deleted)));
            }
            None if !deleted.is_empty() => changes.tables.push((None, deleted)),
            _ => {}
        }
        yield_if_needed().await;
    }
    if changes.tables.len() > NAMED_TABLES_MAX {
        changes.tables = vec![(None, changes.tables.iter().fold(TimeRange::EMPTY, |all, (_, range)| all.hull(*range)))];
    }
    Ok(changes)
}

impl Tally {
    fn add(&mut self, vnode: &Vnode, frame: &Frame<Mutation>) {
        match frame.get() {
            ArchivedMutation::Write(sections) => sections.iter().for_each(|section| self.add_rows(vnode, section)),
            ArchivedMutation::Delete(tables, range) => {
                let (tables, range): (Vec<TableId>, TimeRange) = (unarchive(tables), unarchive(range));
                for table in tables {
                    let ranges = self.of(table);
                    ranges.deleted = ranges.deleted.hull(range);
                }
            }
            _ => {}
        }
    }

    fn add_rows(&mut self, vnode: &Vnode, section: &ArchivedSection) {
        let (mut described, mut start, mut times) = (section.described.iter(), 0, Vec::new());
        section.timestamps.append_to(0..section.runs.last().map_or(0, |run| run.end.to_native() as usize), &mut times);
        for run in section.runs.iter() {
            let table = match run.table.as_ref() {
                Some(id) => Some(TableId(id.0.to_native())),
                None => described.next().and_then(|table| vnode.store().find_table(&table.name)),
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
