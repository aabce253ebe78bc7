//! The changes that a vnode logs and applies. A mutation's frame is both the message and the log entry's payload, so
//! these types are a stored format: see `docs/formats/log.md` before changing one.

use rkyv::{Archive, Deserialize, Serialize};

use crate::frame::{Kind, Message};
use crate::table::{TableChange, TableMeta};
use crate::write::Section;
use crate::{Error, Result, SupertableId, TableId, TimeRange, error};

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
    /// For the split that is this transaction: all else is refused from here on.
    Seal(u64),
    /// Calls off that split, and every earlier one, even if its seal comes later.
    Unseal(u64),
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

impl TableId {
    /// No table ever has it. A write's run that names it is passed over.
    pub const ELSEWHERE: Self = Self(u32::MAX);
}

pub fn stale_table() -> Error {
    error!(STALE_TABLE, "a table was dropped while the request was on its way; nothing was changed, so retry")
}

pub fn sealed() -> Error {
    error!(SEALED, "the vgroup is being split; retry")
}

impl Mutation {
    /// The tables that it names by id.
    pub fn table_ids(&self) -> Vec<TableId> {
        let mut ids = match self {
            Self::Write(sections) => sections.iter().flat_map(|it| &it.runs).filter_map(|run| run.table).collect(),
            Self::AlterTable(id, _) => vec![*id],
            Self::DropTables(ids) | Self::Delete(ids, _) => ids.clone(),
            Self::DropNamedTables(tables) => tables.iter().map(|table| table.id).collect(),
            Self::CreateTables(_) | Self::DropChildren(_) | Self::Seal(_) | Self::Unseal(_) => Vec::new(),
        };
        ids.retain(|&id| id != TableId::ELSEWHERE);
        ids
    }

    /// The tables that [`Applied`] answers for.
    pub fn described(&self) -> impl Iterator<Item = &TableMeta> {
        let sections = if let Self::Write(sections) = self { &sections[..] } else { &[] };
        let created = if let Self::CreateTables(tables) = self { &tables[..] } else { &[] };
        sections.iter().flat_map(|section| &section.described).chain(created.iter().map(|(table, _)| table))
    }

    /// What it does to some of the tables, if anything. A write keeps all its rows, since it is cut only in a split's moment.
    pub fn share(&self, has_id: impl Fn(TableId) -> bool, has_name: impl Fn(&str) -> bool) -> Option<Self> {
        let mut share = self.clone();
        match &mut share {
            Self::Write(sections) => {
                for Section { runs, described, .. } in sections {
                    let mut names = described.iter().map(|table| &table.name);
                    for run in runs.iter_mut().filter(|run| run.table != Some(TableId::ELSEWHERE)) {
                        if !run.table.map_or_else(|| names.next().is_some_and(|name| has_name(name)), &has_id) {
                            run.table = Some(TableId::ELSEWHERE);
                        }
                    }
                    described.retain(|table| has_name(&table.name));
                }
            }
            Self::CreateTables(tables) => tables.retain(|(table, _)| has_name(&table.name)),
            Self::AlterTable(id, _) => return has_id(*id).then_some(share),
            Self::DropTables(ids) | Self::Delete(ids, _) => ids.retain(|&id| has_id(id)),
            Self::DropNamedTables(tables) => tables.retain(|table| has_id(table.id)),
            Self::DropChildren(_) | Self::Seal(_) | Self::Unseal(_) => return Some(share),
        }
        let has_tables = !share.table_ids().is_empty() || share.described().next().is_some();
        has_tables.then_some(share)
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
