//! The changes that a vnode logs and applies. A mutation's frame is both the message and the log entry's payload, so
//! these types are a stored format: see `docs/formats/log.md` before changing one.

use rkyv::{Archive, Deserialize, Serialize};

use crate::frame::{Kind, Message};
use crate::table::{TableChange, TableMeta};
use crate::write::Section;
use crate::{Result, SupertableId, TableId, TimeRange};

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum Mutation {
    /// Built by [`crate::write::WriteBuilder`].
    Write(Vec<Section>),
    /// Each table is created or refused on its own. The flag is IF NOT EXISTS.
    CreateTables(Vec<(TableMeta, bool)>),
    AlterTable(TableId, Vec<TableChange>),
    /// A table that is already gone is passed over.
    DropTables(Vec<TableId>),
    /// Follows the supertable's removal from the catalogue.
    DropChildren(SupertableId),
    /// A table that is already gone is passed over.
    Delete(Vec<TableId>, TimeRange),
    /// As `DropTables`, with what a topic needs to tell of them afterwards.
    DropNamedTables(Vec<DroppedTable>),
}

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct DroppedTable {
    pub id: TableId,
    pub name: String,
    pub supertable: Option<SupertableId>,
}

impl DroppedTable {
    pub fn new(id: TableId, table: &TableMeta) -> Self {
        Self { id, name: table.name.clone(), supertable: table.supertable() }
    }
}

impl Message for Mutation {
    const KIND: Kind = Kind::Mutation;
}

/// The outcome of a mutation that was applied.
#[derive(Debug, Clone, Default, PartialEq, Archive, Serialize, Deserialize)]
pub struct Applied {
    /// For each table that the mutation described, in its order (section by section for a write): the id that it has
    /// or was given, or why it and its rows were refused.
    pub tables: Vec<Result<TableId>>,
}

impl Applied {
    /// Fails if any table was refused.
    pub fn all_tables(self) -> Result<Vec<TableId>> {
        self.tables.into_iter().collect()
    }
}
