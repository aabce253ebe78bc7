//! What each position in a row of values means.

use tidemill_core::schema::{ColumnCompression, ColumnDef, Role, Schema};
use tidemill_core::table::Tags;
use tidemill_core::{ColumnId, DataType, Result, bail, error, limits};

use super::cell::Cell;
use super::values::pack_tags;
use crate::names::TABLE_NAME;

pub(super) struct Layout {
    /// One for each value of a row.
    pub fields: Vec<ColumnDef>,
    pub timestamp: usize,
    pub second_key: Option<usize>,
    /// The positions of the columns other than the key timestamp.
    pub stored: Vec<usize>,
    /// `Some` when the rows go through a supertable, and each names its child.
    table_name: Option<usize>,
    tags: Vec<usize>,
}

impl Layout {
    /// No names mean all columns in order. Only rows for a supertable may name `tbname` and tags.
    pub fn new<'a>(schema: &Schema, names: impl Iterator<Item = &'a str>, is_supertable: bool) -> Result<Self> {
        let (mut fields, mut seen) = (Vec::new(), ahash::AHashSet::new());
        let (mut table_name, mut tags) = (None, Vec::new());
        for (position, name) in names.enumerate() {
            if !seen.insert(name) {
                bail!(DUPLICATE_COLUMN, "`{name}` is named twice");
            }
            fields.push(match schema.tag(name) {
                _ if is_supertable && name == TABLE_NAME => {
                    table_name = Some(position);
                    table_name_field()
                }
                Some(tag) if is_supertable => {
                    tags.push(position);
                    tag.clone()
                }
                Some(_) => bail!(NO_SUCH_COLUMN, "`{name}` is a tag; give it after USING, or change it with SET TAG"),
                None => schema.find(Role::Column, name)?.clone(),
            });
        }
        if is_supertable && table_name.is_none() {
            bail!(INVALID_OPERATION, "a supertable holds no rows; write to a child, or name the column `tbname` too");
        }
        if fields.is_empty() {
            fields.clone_from(&schema.columns);
        }
        let key = |index: usize| {
            let key = &schema.columns[index];
            let position = fields.iter().position(|field| field.id == key.id);
            position
                .ok_or_else(|| error!(BAD_INSERT_VALUE, "the key column `{}` must be among those written", key.name))
        };
        let (timestamp, second_key) = (key(0)?, schema.composite_key.then(|| key(1)).transpose()?);
        let is_stored =
            |position: &usize| *position != timestamp && Some(*position) != table_name && !tags.contains(position);
        let stored = (0..fields.len()).filter(is_stored).collect();
        Ok(Self { fields, timestamp, second_key, stored, table_name, tags })
    }

    /// The child that a row for a supertable names.
    pub fn table_name<'a>(&self, cells: &'a [Cell]) -> Result<&'a str> {
        match self.table_name.map(|position| &cells[position]) {
            Some(Cell::Bytes(name)) => {
                str::from_utf8(name).map_err(|_| error!(BAD_IDENTIFIER, "`tbname` is not UTF-8"))
            }
            _ => bail!(BAD_INSERT_VALUE, "`tbname` cannot be NULL"),
        }
    }

    pub fn tags(&self, cells: &[Cell]) -> Tags {
        pack_tags(self.tags.iter().map(|&position| (&self.fields[position], &cells[position])))
    }
}

/// The length of a name is checked when its table is described, where the message can speak of names.
fn table_name_field() -> ColumnDef {
    let data_type = DataType::VarChar(limits::COLUMN_LENGTH_MAX);
    ColumnDef {
        id: ColumnId(u32::MAX),
        name: TABLE_NAME.to_owned(),
        data_type,
        compression: ColumnCompression::default(),
    }
}
