//! Finds what a log entry holds for a topic, on the vnode.
//!
//! Invariant: the order is the log's. Tables, tags and schemas are those of now, not of the time of the write, so what
//! happened to a table that has been dropped, or that a split has given to another vgroup, is passed over.

use std::rc::Rc;

use ahash::AHashMap;
use tidemill_core::frame::{Frame, unarchive};
use tidemill_core::mutation::{ArchivedMutation, DroppedTable, Mutation};
use tidemill_core::notice::Notice;
use tidemill_core::schema::{ColumnDef, SchemaChange};
use tidemill_core::table::{ArchivedTableMeta, TableChange, TableKind, TableMeta};
use tidemill_core::write::ArchivedSection;
use tidemill_core::{ColumnId, Field, Result, TableId};

use super::plan::too_new;
use super::rows::{Cells, Run};
use super::{Part, Plan, Tables};

/// The tables that have the names which an entry describes.
pub type Named<'a> = AHashMap<&'a str, TableId>;

impl Plan {
    /// All of the entry's tables must be in hand.
    pub fn add_entry(
        &self,
        entry: &Frame<Mutation>,
        named: &Named,
        tables: &Tables,
        parts: &mut Vec<Part>,
    ) -> Result<()> {
        if self.cargo.has_notices() {
            parts.extend(self.notices(entry.get(), named, tables)?.into_iter().map(Part::Notice));
        }
        let ArchivedMutation::Write(sections) = entry.get() else { return Ok(()) };
        for section in sections.iter().filter(|_| self.cargo.has_rows()) {
            let are_alike = |a: &Run, b: &Run| a.table.supertable().is_some_and(|id| b.table.supertable() == Some(id));
            for runs in self.runs(section, named, tables)?.chunk_by(are_alike) {
                let Some(schema) = tables.schema(&runs[0].table) else { continue };
                let is_known = |id: ColumnId| schema.column_by_id(id).is_some() || schema.has_dropped(id);
                if !section.columns.iter().all(|written| is_known(unarchive(&written.id))) {
                    return Err(too_new(&runs[0].table));
                }
                // A normal table's later columns have yet to be announced.
                let keeps_all = !self.cargo.has_notices() || runs[0].table.supertable().is_some();
                let was_written = |id: ColumnId| section.columns.iter().any(|written| written.id.0 == id.0);
                let is_kept = |it: &&ColumnDef| keeps_all || it.id == ColumnId::TIMESTAMP || was_written(it.id);
                let own: Vec<&ColumnDef> = schema.columns.iter().filter(is_kept).collect();
                self.add_rows(Cells::Logged(section), runs, &own, parts)?;
            }
        }
        Ok(())
    }

    /// Those of the topic's tables.
    fn runs(&self, section: &ArchivedSection, named: &Named, tables: &Tables) -> Result<Vec<Run>> {
        let (mut described, mut start, mut runs) = (section.described.iter(), 0, Vec::new());
        for run in section.runs.iter() {
            let rows = start..run.end.to_native() as usize;
            start = rows.end;
            let id = match run.table.as_ref() {
                Some(id) => Some(unarchive(id)),
                None => described.next().and_then(|wanted| taker_of(&unarchive(wanted), named, tables)),
            };
            let table = id.filter(|_| !rows.is_empty()).map(|id| self.table(id, tables)).transpose()?;
            runs.extend(table.flatten().map(|table| Run { table, rows }));
        }
        Ok(runs)
    }

    fn notices(&self, entry: &ArchivedMutation, named: &Named, tables: &Tables) -> Result<Vec<Notice>> {
        let mut notices = Vec::new();
        let mut note_creation = |described: &ArchivedTableMeta| {
            let described: TableMeta = unarchive(described);
            let table = named.get(&*described.name).map(|&id| self.table(id, tables)).transpose()?.flatten();
            // Otherwise the table existed already, or has been dropped since.
            let is_it = |table: &Rc<TableMeta>| table.created_ms == described.created_ms;
            notices.extend(table.filter(is_it).and_then(|_| tables.creation(&described)));
            Result::<()>::Ok(())
        };
        match entry {
            ArchivedMutation::Write(sections) => {
                sections.iter().flat_map(|section| section.described.iter()).try_for_each(note_creation)?
            }
            ArchivedMutation::CreateTables(all) => all.iter().try_for_each(|table| note_creation(&table.0))?,
            ArchivedMutation::AlterTable(id, changes) => {
                if let Some(table) = self.table(unarchive(id), tables)? {
                    let changes: Vec<TableChange> = unarchive(changes);
                    notices.extend(changes.into_iter().flat_map(|change| alterations(&table, change, tables)));
                }
            }
            ArchivedMutation::DropNamedTables(dropped) => {
                let is_ours = |it: &DroppedTable| {
                    self.subject.includes(it.id, it.supertable) && tables.database.vgroup_of(&it.name) == tables.vgroup
                };
                let dropped: Vec<DroppedTable> = unarchive(dropped);
                notices.extend(dropped.into_iter().filter(is_ours).map(|table| Notice::DropTable(table.name)));
            }
            ArchivedMutation::Delete(ids, range) => {
                for id in ids.iter() {
                    let table = self.table(unarchive(id), tables)?;
                    notices.extend(table.map(|table| Notice::Delete(table.name.clone(), unarchive(range))));
                }
            }
            _ => {}
        }
        Ok(notices)
    }
}

/// The table that took the rows of a write which described one. They were refused if another kind had the name.
fn taker_of(wanted: &TableMeta, named: &Named, tables: &Tables) -> Option<TableId> {
    let id = *named.get(&*wanted.name)?;
    let table = tables.get(id)?;
    wanted.supertable().map_or(table.created_ms == wanted.created_ms, |it| table.supertable() == Some(it)).then_some(id)
}

fn alterations(table: &TableMeta, change: TableChange, tables: &Tables) -> Vec<Notice> {
    match (change, &table.kind) {
        (TableChange::Schema(SchemaChange::SetCompression(..)), _) => Vec::new(),
        (TableChange::Schema(change), TableKind::Normal(_)) => vec![Notice::AlterTable(table.name.clone(), change)],
        (TableChange::SetTags(values), TableKind::Child { .. }) => {
            let notice = |(id, value)| {
                let tag = tables.schema(table)?.tags.iter().find(|tag| tag.id == id)?;
                Some(Notice::SetTag(table.name.clone(), Field::new(&tag.name, tag.data_type), value))
            };
            values.into_iter().filter_map(notice).collect()
        }
        _ => Vec::new(),
    }
}
