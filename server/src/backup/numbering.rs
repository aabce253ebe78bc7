//! A restored schema numbers its columns and tags afresh, without the gaps that dropped ones have left.

use std::collections::BTreeMap;

use tidemill_core::schema::{ColumnDef, ColumnSpec, Schema};
use tidemill_core::table::Tags;
use tidemill_core::{Column, ColumnId, Physical, Result};

use super::malformed;

/// Each column's and tag's new id and its kind, by its id in the backup.
pub struct Numbering {
    columns: BTreeMap<ColumnId, (ColumnId, Physical)>,
    tags: BTreeMap<ColumnId, (ColumnId, Physical)>,
    key_len: usize,
}

pub fn specs(columns: &[ColumnDef]) -> Vec<ColumnSpec> {
    let spec = |ColumnDef { name, data_type, compression, .. }| ColumnSpec { name, data_type, compression };
    columns.iter().cloned().map(spec).collect()
}

impl Numbering {
    /// `new` was made from the [`specs`] of `old`.
    pub fn new(old: &Schema, new: &Schema) -> Self {
        let pair = |old: &[ColumnDef], new: &[ColumnDef]| {
            old.iter().zip(new).map(|(old, new)| (old.id, (new.id, new.data_type.physical()))).collect()
        };
        Self { columns: pair(&old.columns, &new.columns), tags: pair(&old.tags, &new.tags), key_len: new.key_len() }
    }

    /// `None` if it was dropped.
    pub fn column(&self, old: ColumnId) -> Option<ColumnId> {
        self.columns.get(&old).map(|&(id, _)| id)
    }

    pub fn tag(&self, old: ColumnId) -> Option<ColumnId> {
        self.tags.get(&old).map(|&(id, _)| id)
    }

    pub fn tags(&self, old: &Tags) -> Result<Tags> {
        let kept = old.iter().filter_map(|(id, value)| Some((*self.tags.get(&id)?, value)));
        kept.map(|((id, kind), value)| (value.physical() == Some(kind)).then_some((id, value)))
            .collect::<Option<_>>()
            .ok_or_else(|| malformed("tags"))
    }

    /// Leaves out the columns that were dropped, and makes sure that the others fit the schema.
    pub fn rows(&self, old: Vec<(ColumnId, Column)>) -> Result<Vec<(ColumnId, Column)>> {
        let kept = old.into_iter().filter_map(|(id, column)| Some((*self.columns.get(&id)?, column)));
        let columns: Option<Vec<_>> =
            kept.map(|((id, kind), column)| (column.physical() == kind).then_some((id, column))).collect();
        let is_sound = |columns: &Vec<(ColumnId, Column)>| {
            let is_key = |at: usize| columns.get(at).is_some_and(|(id, it)| id.0 as usize == at && it.valid.is_none());
            (0..self.key_len).all(is_key) && columns.is_sorted_by(|a, b| a.0 < b.0)
        };
        columns.filter(is_sound).ok_or_else(|| malformed("rows"))
    }

    /// An earlier version of the schema, as a topic keeps it. What has been dropped since gets an id that nothing has.
    pub fn earlier_schema(&self, mut schema: Schema) -> Schema {
        for column in schema.columns.iter_mut().chain(&mut schema.tags) {
            column.id = self.column(column.id).or(self.tag(column.id)).unwrap_or(ColumnId(u32::MAX - column.id.0));
        }
        schema
    }
}
