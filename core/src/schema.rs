//! The columns and tags of a supertable or normal table, and the rules for changing them.

use rkyv::{Archive, Deserialize, Serialize};

use crate::{Code, ColumnId, DataType, Error, Result, bail, limits};

/// A column's ENCODE, COMPRESS and LEVEL as declared, in lower case. `None` is the type's default.
#[derive(
    Debug, Clone, Default, PartialEq, Eq, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize,
)]
#[serde(default)]
pub struct ColumnCompression {
    pub encode: Option<String>,
    pub compress: Option<String>,
    pub level: Option<String>,
}

/// A column or tag as a statement declares it.
#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize)]
pub struct ColumnSpec {
    pub name: String,
    pub data_type: DataType,
    pub compression: ColumnCompression,
}

impl ColumnSpec {
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self { name: name.into(), data_type, compression: ColumnCompression::default() }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize)]
pub struct ColumnDef {
    pub id: ColumnId,
    pub name: String,
    pub data_type: DataType,
    #[serde(default)]
    pub compression: ColumnCompression,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize,
)]
pub enum Role {
    Column,
    Tag,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Column => "column",
            Self::Tag => "tag",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize)]
pub enum SchemaChange {
    Add(Role, ColumnSpec),
    Drop(Role, String),
    Widen(Role, String, DataType),
    Rename {
        role: Role,
        from: String,
        to: String,
    },
    /// Replaces the settings that are `Some`.
    SetCompression(String, ColumnCompression),
}

/// Invariant: the first column is the key timestamp, names are distinct, and ids ascend within each list.
#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize)]
pub struct Schema {
    pub columns: Vec<ColumnDef>,
    /// Empty for a normal table.
    pub tags: Vec<ColumnDef>,
    /// Whether the second column, [`ColumnId::SECOND_KEY`], is part of the key.
    pub composite_key: bool,
    next_id: ColumnId,
}

impl Schema {
    pub fn new(columns: Vec<ColumnSpec>, tags: Vec<ColumnSpec>, composite_key: bool) -> Result<Self> {
        let mut schema = Self { columns: Vec::new(), tags: Vec::new(), composite_key, next_id: ColumnId::TIMESTAMP };
        columns.into_iter().for_each(|column| schema.push(Role::Column, column));
        tags.into_iter().for_each(|tag| schema.push(Role::Tag, tag));
        schema.validate()?;
        Ok(schema)
    }

    pub fn column(&self, name: &str) -> Option<&ColumnDef> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn tag(&self, name: &str) -> Option<&ColumnDef> {
        self.tags.iter().find(|tag| tag.name == name)
    }

    pub fn column_by_id(&self, id: ColumnId) -> Option<&ColumnDef> {
        self.columns.binary_search_by_key(&id, |column| column.id).ok().map(|index| &self.columns[index])
    }

    /// Whether the column existed and was dropped, as opposed to being newer than this version of the schema.
    pub fn has_dropped(&self, id: ColumnId) -> bool {
        id < self.next_id && self.column_by_id(id).is_none()
    }

    pub fn key_len(&self) -> usize {
        1 + usize::from(self.composite_key)
    }

    /// The schema after all of the changes.
    pub fn altered(&self, changes: &[SchemaChange]) -> Result<Self> {
        let mut schema = self.clone();
        changes.iter().try_for_each(|change| schema.alter(change))?;
        schema.validate()?;
        Ok(schema)
    }

    /// The changes that give it the names and types of a later version of itself.
    pub fn changes_to(&self, later: &Self) -> Vec<SchemaChange> {
        let mut changes = Vec::new();
        for (role, before, after) in
            [(Role::Column, &self.columns, &later.columns), (Role::Tag, &self.tags, &later.tags)]
        {
            let dropped = before.iter().filter(|old| after.iter().all(|new| new.id != old.id));
            changes.extend(dropped.map(|old| SchemaChange::Drop(role, old.name.clone())));
            for ColumnDef { id, name, data_type, .. } in after {
                let Ok(old) = before.binary_search_by_key(id, |old| old.id).map(|at| &before[at]) else {
                    changes.push(SchemaChange::Add(role, ColumnSpec::new(name, *data_type)));
                    continue;
                };
                if old.name != *name {
                    changes.push(SchemaChange::Rename { role, from: old.name.clone(), to: name.clone() });
                }
                if old.data_type != *data_type {
                    changes.push(SchemaChange::Widen(role, name.clone(), *data_type));
                }
            }
        }
        changes
    }

    fn alter(&mut self, change: &SchemaChange) -> Result<()> {
        match change {
            SchemaChange::Add(Role::Tag, _) if self.tags.is_empty() => {
                bail!(BAD_ALTER, "only a supertable has tags; add a column instead")
            }
            SchemaChange::Add(role, spec) => self.push(*role, spec.clone()),
            SchemaChange::Drop(role, name) => match (role, self.position(*role, name)?) {
                (Role::Column, index) if index < self.key_len() => {
                    bail!(BAD_ALTER, "column `{name}` is part of the key and cannot be dropped")
                }
                (Role::Tag, _) if self.tags.len() == 1 => {
                    bail!(BAD_ALTER, "`{name}` is the only tag; add another before dropping it")
                }
                (_, index) => drop(self.list_mut(*role).remove(index)),
            },
            SchemaChange::Widen(role, name, wider) => {
                let current = &mut self.find_mut(*role, name)?.data_type;
                if !current.same_kind(*wider) || wider.length() <= current.length() {
                    bail!(
                        ONLY_WIDER,
                        "`{name}` is {current} and cannot become {wider}: only a length can change, upwards"
                    );
                }
                *current = *wider;
            }
            SchemaChange::Rename { role, from, to } => self.find_mut(*role, from)?.name.clone_from(to),
            SchemaChange::SetCompression(name, wanted) => {
                let current = &mut self.find_mut(Role::Column, name)?.compression;
                current.encode = wanted.encode.clone().or(current.encode.take());
                current.compress = wanted.compress.clone().or(current.compress.take());
                current.level = wanted.level.clone().or(current.level.take());
            }
        }
        Ok(())
    }

    fn push(&mut self, role: Role, ColumnSpec { name, data_type, compression }: ColumnSpec) {
        let id = self.next_id;
        self.next_id.0 += 1;
        self.list_mut(role).push(ColumnDef { id, name, data_type, compression });
    }

    fn list_mut(&mut self, role: Role) -> &mut Vec<ColumnDef> {
        match role {
            Role::Column => &mut self.columns,
            Role::Tag => &mut self.tags,
        }
    }

    /// The column or tag, or an error that suggests the nearest name.
    pub fn find(&self, role: Role, name: &str) -> Result<&ColumnDef> {
        Ok(&self.list(role)[self.position(role, name)?])
    }

    fn list(&self, role: Role) -> &[ColumnDef] {
        match role {
            Role::Column => &self.columns,
            Role::Tag => &self.tags,
        }
    }

    fn position(&self, role: Role, name: &str) -> Result<usize> {
        let mut names = self.list(role).iter().map(|column| column.name.as_str());
        let (code, known) = (if role == Role::Tag { Code::NO_SUCH_TAG } else { Code::NO_SUCH_COLUMN }, names.clone());
        names.position(|found| found == name).ok_or_else(|| Error::unknown(code, role.name(), name, known, "DESCRIBE"))
    }

    fn find_mut(&mut self, role: Role, name: &str) -> Result<&mut ColumnDef> {
        let index = self.position(role, name)?;
        Ok(&mut self.list_mut(role)[index])
    }

    fn validate(&self) -> Result<()> {
        if self.columns.first().is_none_or(|key| key.data_type != DataType::Timestamp) {
            bail!(KEY_NOT_TIMESTAMP, "the first column is the key and must be a TIMESTAMP");
        }
        if self.columns.len() < 2 {
            bail!(COLUMN_COUNT, "a table needs at least one column beside its timestamp");
        }
        if self.columns.len() + self.tags.len() > limits::COLUMNS_MAX {
            bail!(TOO_MANY_COLUMNS, "a table has at most {} columns and tags; split it", limits::COLUMNS_MAX);
        }
        if self.tags.len() > limits::TAGS_MAX {
            bail!(TOO_MANY_COLUMNS, "a supertable has at most {} tags; make some of them columns", limits::TAGS_MAX);
        }
        let second = self.columns[1].data_type;
        if self.composite_key && !(second.is_integer() || matches!(second, DataType::VarChar(_) | DataType::Timestamp))
        {
            bail!(INVALID_OPERATION, "a second key column is an integer, a VARCHAR or a TIMESTAMP, not {second}");
        }
        if self.tags.len() > 1 && self.tags.iter().any(|tag| tag.data_type == DataType::Json) {
            bail!(JSON_BESIDE_OTHER_TAGS, "a JSON tag must be the only tag; move the others into it");
        }
        let mut names = ahash::AHashSet::new();
        let columns = self.columns.iter().map(|column| (Role::Column, column));
        for (role, column) in columns.chain(self.tags.iter().map(|tag| (Role::Tag, tag))) {
            check_name(role.name(), &column.name, limits::COLUMN_NAME_BYTES_MAX)?;
            check_type(role, column)?;
            if !names.insert(&column.name) {
                bail!(DUPLICATE_COLUMN, "`{}` is named twice; columns and tags share one namespace", column.name);
            }
        }
        Ok(())
    }
}

fn check_type(role: Role, ColumnDef { name, data_type, .. }: &ColumnDef) -> Result<()> {
    let length_max = match (role, data_type) {
        (_, DataType::Null)
        | (Role::Column, DataType::Json)
        | (Role::Tag, DataType::Blob | DataType::Decimal { .. }) => {
            bail!(INVALID_OPERATION, "`{name}` cannot be {data_type}: a {} does not take that type", role.name())
        }
        (_, &DataType::Decimal { precision, scale }) if !(1..=38).contains(&precision) || scale > precision => {
            bail!(BAD_LENGTH, "`{name}` is {data_type}, but a DECIMAL has 1 to 38 digits and a scale of at most that")
        }
        (Role::Column, _) => limits::COLUMN_LENGTH_MAX,
        (Role::Tag, _) => limits::TAG_LENGTH_MAX,
    };
    if data_type.length().is_some_and(|length| !(1..=length_max).contains(&length)) {
        bail!(BAD_LENGTH, "`{name}` is {data_type}, but a {}'s length is 1 to {length_max}", role.name());
    }
    Ok(())
}

/// Checks the length of the name of a `what`.
pub fn check_name(what: &str, name: &str, bytes_max: usize) -> Result<()> {
    if name.is_empty() || name.len() > bytes_max {
        let start: String = name.chars().take(32).collect();
        bail!(BAD_IDENTIFIER, "the {what} name `{start}` has {} bytes; give it 1 to {bytes_max}", name.len());
    }
    Ok(())
}

/// Checks the name of a table of any kind.
pub fn check_table_name(name: &str) -> Result<()> {
    check_name("table", name, limits::TABLE_NAME_BYTES_MAX)?;
    if name.contains('.') {
        bail!(BAD_IDENTIFIER, "the table name `{name}` holds a dot; use an underscore");
    }
    Ok(())
}
