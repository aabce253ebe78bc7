//! What a vnode is told of a topic, and the tables in which it looks.

use std::rc::Rc;

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::catalog::topic::{Cargo, Subject};
use tidemill_core::catalog::{Catalog, Database};
use tidemill_core::notice::Notice;
use tidemill_core::schema::{ColumnDef, Schema};
use tidemill_core::table::{TableKind, TableMeta};
use tidemill_core::{ColumnId, Error, Field, Physical, Result, TableId, VgroupId, error};

use crate::expr::Expr;

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Plan {
    pub(super) subject: Subject,
    pub(super) cargo: Cargo,
    /// The columns that the expressions read.
    pub(super) inputs: Vec<Input>,
    pub(super) filter: Option<Expr>,
    /// `None` gives each table's own columns.
    pub(super) outputs: Option<Vec<(Field, Expr)>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Archive, Serialize, Deserialize)]
pub enum Input {
    Column(ColumnId, Physical),
    Tag(ColumnId, Physical),
    TableName,
}

/// A vnode's tables, as they are now.
pub struct Tables<'a> {
    pub catalog: &'a Catalog,
    pub database: &'a Database,
    pub vgroup: VgroupId,
    /// Those that are being read, in ascending order of id.
    pub in_hand: Vec<(TableId, Rc<TableMeta>)>,
}

impl Plan {
    /// `None` unless it is one of the topic's.
    pub(super) fn table(&self, id: TableId, tables: &Tables) -> Result<Option<Rc<TableMeta>>> {
        match tables.get(id).cloned().filter(|it| self.subject.includes(id, it.supertable()) && it.sources().is_none())
        {
            Some(table) if table.supertable() > Some(tables.catalog.last_supertable()) => Err(too_new(&table)),
            Some(table) if self.admits(&table)? => Ok(Some(table)),
            _ => Ok(None),
        }
    }
}

impl Tables<'_> {
    pub(super) fn get(&self, id: TableId) -> Option<&Rc<TableMeta>> {
        self.in_hand.binary_search_by_key(&id, |(id, _)| *id).ok().map(|position| &self.in_hand[position].1)
    }

    /// `None` if the supertable was dropped.
    pub(super) fn schema<'a>(&'a self, table: &'a TableMeta) -> Option<&'a Schema> {
        match &table.kind {
            TableKind::Normal(schema) => Some(schema),
            TableKind::Child { supertable, .. } => Some(&self.database.supertable_by_id(*supertable)?.schema),
        }
    }

    pub(super) fn creation(&self, table: &TableMeta) -> Option<Notice> {
        let name = table.name.clone();
        let supertable = match &table.kind {
            TableKind::Normal(schema) => return Some(Notice::CreateTable(name, Schema::clone(schema))),
            TableKind::Child { supertable, .. } => self.database.supertable_by_id(*supertable)?,
        };
        let tag = |tag: &ColumnDef| (Field::new(&tag.name, tag.data_type), table.tag(tag.id));
        let tags = supertable.schema.tags.iter().map(tag).collect();
        Some(Notice::CreateChild { name, supertable: supertable.name.clone(), tags })
    }
}

/// For a write that has overtaken the catalogue which it was made under.
pub(super) fn too_new(table: &TableMeta) -> Error {
    error!(UNAVAILABLE, "the schema of `{}` has not reached its vnode yet; retry", table.name)
}
