//! What a vnode knows of each of its child, normal and virtual tables.

use rkyv::{Archive, Deserialize, Serialize};

use crate::schema::{Role, Schema, SchemaChange};
use crate::varint::{self, Reader};
use crate::{ColumnId, Result, SupertableId, Value, bail};

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct TableMeta {
    pub name: String,
    pub created_ms: i64,
    /// Days from creation until the table is dropped; 0 is never.
    pub ttl_days: u32,
    pub kind: TableKind,
    /// Boxed because few tables have any, and there may be millions.
    pub extras: Option<Box<TableExtras>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum TableKind {
    /// `composite_key` repeats the supertable's, so that a vnode can order rows without the catalogue.
    Child {
        supertable: SupertableId,
        composite_key: bool,
        tags: Tags,
    },
    Normal(Box<Schema>),
}

#[derive(
    Debug, Clone, Default, PartialEq, Eq, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize,
)]
#[serde(default)]
pub struct TableExtras {
    pub comment: Option<String>,
    /// `Some` makes the table virtual: it stores no rows and reads these columns instead.
    pub sources: Option<Vec<ColumnSource>>,
}

/// Where a virtual table's `column` comes from.
#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize)]
pub struct ColumnSource {
    pub column: ColumnId,
    pub source_database: String,
    pub source_table: String,
    pub source_column: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum TableChange {
    Schema(SchemaChange),
    SetTags(Vec<(ColumnId, Value)>),
    SetComment(Option<String>),
    SetTtl(u32),
    /// Points a virtual table's column at `[database, table, column]`, or at nothing.
    SetSource(ColumnId, Option<[String; 3]>),
    /// As `SetSource`, for a column of a virtual normal table that the same statement adds.
    SetSourceByName(String, [String; 3]),
}

impl TableMeta {
    pub fn supertable(&self) -> Option<SupertableId> {
        match self.kind {
            TableKind::Child { supertable, .. } => Some(supertable),
            TableKind::Normal(_) => None,
        }
    }

    pub fn has_composite_key(&self) -> bool {
        match &self.kind {
            TableKind::Child { composite_key, .. } => *composite_key,
            TableKind::Normal(schema) => schema.composite_key,
        }
    }

    pub fn tag(&self, id: ColumnId) -> Value {
        match &self.kind {
            TableKind::Child { tags, .. } => tags.get(id),
            TableKind::Normal(_) => Value::Null,
        }
    }

    /// Empty for a normal table.
    pub fn packed_tags(&self) -> &[u8] {
        match &self.kind {
            TableKind::Child { tags, .. } => tags.packed(),
            TableKind::Normal(_) => &[],
        }
    }

    pub fn comment(&self) -> Option<&str> {
        self.extras.as_ref()?.comment.as_deref()
    }

    /// `Some` for a virtual table.
    pub fn sources(&self) -> Option<&[ColumnSource]> {
        self.extras.as_ref()?.sources.as_deref()
    }

    /// The table after all of the changes.
    pub fn altered(&self, changes: &[TableChange]) -> Result<Self> {
        let mut table = self.clone();
        changes.iter().try_for_each(|change| table.alter(change))?;
        Ok(table)
    }

    fn alter(&mut self, change: &TableChange) -> Result<()> {
        let name = &self.name;
        match (change, &mut self.kind) {
            (TableChange::Schema(change), TableKind::Normal(schema)) => {
                **schema = schema.altered(std::slice::from_ref(change))?;
                if let Some(sources) = self.extras.as_mut().and_then(|extras| extras.sources.as_mut()) {
                    sources.retain(|source| schema.column_by_id(source.column).is_some());
                }
            }
            (TableChange::Schema(_) | TableChange::SetSourceByName(..), TableKind::Child { .. }) => {
                bail!(BAD_ALTER, "`{name}` is a child table; alter its supertable instead")
            }
            (TableChange::SetTags(values), TableKind::Child { tags, .. }) => {
                let kept = tags.iter().filter(|(id, _)| values.iter().all(|(changed, _)| changed != id));
                *tags = kept.chain(values.iter().cloned()).collect();
            }
            (TableChange::SetTags(_), TableKind::Normal(_)) => {
                bail!(BAD_ALTER, "`{name}` is a normal table and has no tags")
            }
            (TableChange::SetComment(comment), _) => self.extras.get_or_insert_default().comment.clone_from(comment),
            (TableChange::SetTtl(days), _) => self.ttl_days = *days,
            (TableChange::SetSource(column, source), _) => self.set_source(*column, source.clone())?,
            (TableChange::SetSourceByName(column, source), TableKind::Normal(schema)) => {
                let column = schema.find(Role::Column, column)?.id;
                self.set_source(column, Some(source.clone()))?;
            }
        }
        Ok(())
    }

    fn set_source(&mut self, column: ColumnId, source: Option<[String; 3]>) -> Result<()> {
        let Some(sources) = self.extras.as_mut().and_then(|extras| extras.sources.as_mut()) else {
            bail!(BAD_ALTER, "`{}` is not a virtual table, so its columns have no source", self.name)
        };
        sources.retain(|known| known.column != column);
        sources.extend(source.map(|[source_database, source_table, source_column]| ColumnSource {
            column,
            source_database,
            source_table,
            source_column,
        }));
        Ok(())
    }
}

/// A child table's tag values, packed: for each one that is not NULL, a varint of `id << 3 | kind`, then the value.
#[derive(Debug, Clone, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Tags(Vec<u8>);

const BOOL: u64 = 0;
const INT: u64 = 1;
const UINT: u64 = 2;
const FLOAT: u64 = 3;
const DECIMAL: u64 = 4;
const BYTES: u64 = 5;

impl Tags {
    pub fn from_packed(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    pub fn packed(&self) -> &[u8] {
        &self.0
    }

    /// Adds a tag that is not yet set.
    pub fn push(&mut self, id: ColumnId, value: &Value) {
        match value {
            Value::Null => {}
            Value::Bool(value) => varint::put(self.start(id, BOOL), u64::from(*value)),
            Value::Int(value) => varint::put_signed(self.start(id, INT), *value),
            Value::UInt(value) => varint::put(self.start(id, UINT), *value),
            Value::Float(value) => self.start(id, FLOAT).extend(value.to_le_bytes()),
            Value::Decimal(value) => self.start(id, DECIMAL).extend(value.to_le_bytes()),
            Value::Bytes(value) => self.push_bytes(id, value),
        }
    }

    #[inline]
    pub fn push_bytes(&mut self, id: ColumnId, value: &[u8]) {
        varint::put_bytes(self.start(id, BYTES), value);
    }

    #[inline]
    fn start(&mut self, id: ColumnId, kind: u64) -> &mut Vec<u8> {
        varint::put(&mut self.0, u64::from(id.0) << 3 | kind);
        &mut self.0
    }

    pub fn get(&self, id: ColumnId) -> Value {
        Self::entries_of(&self.0)
            .find(|(found, ..)| *found == id)
            .map_or(Value::Null, |(_, value, bytes)| owned(value, bytes))
    }

    /// The tags that are not NULL.
    pub fn iter(&self) -> impl Iterator<Item = (ColumnId, Value)> + '_ {
        Self::entries_of(&self.0).map(|(id, value, bytes)| (id, owned(value, bytes)))
    }

    /// A string comes as an empty value beside its bytes, so that passing over it allocates nothing.
    #[inline]
    pub fn entries_of(packed: &[u8]) -> impl Iterator<Item = (ColumnId, Value, &[u8])> {
        let mut reader = Reader(packed);
        std::iter::from_fn(move || {
            let head: u64 = reader.unsigned()?;
            let id = ColumnId((head >> 3) as u32);
            let value = match head & 7 {
                BOOL => Value::Bool(reader.byte()? != 0),
                INT => Value::Int(reader.signed()?),
                UINT => Value::UInt(reader.unsigned()?),
                FLOAT => Value::Float(f64::from_le_bytes(reader.array()?)),
                DECIMAL => Value::Decimal(i128::from_le_bytes(reader.array()?)),
                _ => return Some((id, Value::Bytes(Vec::new()), reader.bytes()?)),
            };
            Some((id, value, &[][..]))
        })
    }
}

fn owned(value: Value, bytes: &[u8]) -> Value {
    if let Value::Bytes(_) = value { Value::Bytes(bytes.to_vec()) } else { value }
}

impl FromIterator<(ColumnId, Value)> for Tags {
    fn from_iter<I: IntoIterator<Item = (ColumnId, Value)>>(values: I) -> Self {
        let mut tags = Self::default();
        values.into_iter().for_each(|(id, value)| tags.push(id, &value));
        tags
    }
}
