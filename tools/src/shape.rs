//! A table's columns as import and export see them. An exported file carries its shape, so that it comes back whole.

use serde::{Deserialize, Serialize};
use tidemill_core::{Code, DataType, Field, Precision, Value};
use tidemill_net::driver::Client;
use tidemill_sql::expr::text::{quoted, quoted_name};

use crate::Result;

pub const TABLE_NAME: &str = "tbname";
/// The key of the shape among a Parquet file's metadata, and its label in a comment of line protocol.
pub const LABEL: &str = "tidemill.shape";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Key,
    SecondKey,
    Column,
    Tag,
    TableName,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub data_type: DataType,
    pub role: Role,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    pub precision: Precision,
    pub members: Vec<Member>,
}

/// A table that exists or is to be made. Its names are exact.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Place {
    pub database: String,
    pub table: String,
}

impl Member {
    pub fn new(name: &str, data_type: DataType, role: Role) -> Self {
        Self { name: name.to_owned(), data_type, role }
    }

    pub fn table_name() -> Self {
        Self::new(TABLE_NAME, DataType::VarChar(tidemill_core::limits::TABLE_NAME_BYTES_MAX as u32), Role::TableName)
    }

    pub fn field(&self) -> Field {
        Field::new(&self.name, self.data_type)
    }

    pub fn declaration(&self) -> String {
        let key = if self.role == Role::SecondKey { " COMPOSITE KEY" } else { "" };
        format!("{} {}{key}", quoted_name(&self.name), self.data_type)
    }
}

impl Shape {
    pub fn position(&self, role: Role) -> Option<usize> {
        self.members.iter().position(|member| member.role == role)
    }

    /// `None` if there is no such table. A supertable's shape ends with `tbname`; a child's has no tags.
    pub fn of(client: &mut Client, place: &Place) -> Result<Option<Self>> {
        let Some(precision) = database_precision(client, &place.database)? else { return Ok(None) };
        let described = match client.query(&format!("DESCRIBE {}", place.sql())) {
            Err(error) if error.code == Code::NO_SUCH_TABLE => return Ok(None),
            rows => rows?.gather()?,
        };
        let text = |column: usize, row| text_of(&described.columns[column].value(row));
        let note = |name: &str| (0..described.rows).find(|&row| text(0, row) == name).map(|row| text(3, row));
        let nothing = client.query(&format!("SELECT * FROM {} LIMIT 0", place.sql()))?;
        let mut members = Vec::new();
        for Field { name, data_type } in &nothing.heading().fields {
            let role = match note(name).as_deref() {
                Some("TAG") => Role::Tag,
                Some("COMPOSITE KEY") => Role::SecondKey,
                _ if members.is_empty() && *data_type == DataType::Timestamp => Role::Key,
                _ => Role::Column,
            };
            members.push(Member::new(name, *data_type, role));
        }
        if members.iter().any(|member| member.role == Role::Tag) {
            members.push(Member::table_name());
        }
        Ok(Some(Self { precision, members }))
    }
}

impl Place {
    /// Each name is looked up as written, and else it is what SQL would read.
    pub fn find(client: &mut Client, database: &str, table: &str) -> Result<(Self, Option<Shape>)> {
        let mut place = Self { database: database_meant(client, database)?, table: table.to_owned() };
        let shape = if table == folded(table) || table.contains('`') { None } else { Shape::of(client, &place)? };
        if shape.is_some() {
            return Ok((place, shape));
        }
        place.table = folded(table);
        let shape = Shape::of(client, &place)?;
        Ok((place, shape))
    }

    pub fn sql(&self) -> String {
        format!("{}.{}", quoted_name(&self.database), quoted_name(&self.table))
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}.{}", self.database, self.table)
    }
}

pub fn database_meant(client: &mut Client, name: &str) -> Result<String> {
    Ok(if database_precision(client, name)?.is_some() { name.to_owned() } else { folded(name) })
}

/// `None` if there is no such database.
pub fn database_precision(client: &mut Client, name: &str) -> Result<Option<Precision>> {
    let sql = format!("SELECT `precision` FROM information_schema.ins_databases WHERE name = {}", quoted(name));
    let found = client.query(&sql)?.gather()?;
    Ok((found.rows > 0).then(|| Precision::from_name(&text_of(&found.columns[0].value(0))).unwrap_or_default()))
}

/// As SQL reads a name.
pub fn folded(name: &str) -> String {
    match name.strip_prefix('`').and_then(|name| name.strip_suffix('`')) {
        Some(exact) => exact.replace("``", "`"),
        None => name.to_ascii_lowercase(),
    }
}

pub fn text_of(value: &Value) -> String {
    String::from_utf8_lossy(value.as_bytes().unwrap_or_default()).into_owned()
}
