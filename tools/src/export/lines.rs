//! Line protocol in InfluxDB's own types, with nanosecond timestamps. A comment on top holds the shape, from which
//! `tidemill import` restores the rest.

use std::io::Write;

use tidemill_core::{Batch, Column, DataType, Physical, limits};
use tidemill_server::ingest::child_name;

use super::{Encoder, is_finite, nanos, utf8};
use crate::Result;
use crate::shape::{LABEL, Member, Role, Shape, TABLE_NAME};
use crate::text::spell;

/// A line needs a field, so a row that has only NULLs gets this one.
pub const NO_FIELDS: &str = "_no_fields";

pub struct Lines<'a> {
    shape: Shape,
    key: usize,
    measurement: String,
    out: &'a mut (dyn Write + Send),
}

impl<'a> Lines<'a> {
    pub fn new(shape: Shape, measurement: &str, out: &'a mut (dyn Write + Send)) -> Result<Self> {
        let key = shape.position(Role::Key).ok_or("line protocol needs a time; select a TIMESTAMP column too")?;
        let names = || shape.members.iter().map(|member| member.name.as_str()).chain([measurement]);
        if let Some(name) = names().find(|name| !is_spellable(name) || name.starts_with('#')) {
            return Err(format!("line protocol cannot spell the name {name:?}; export CSV or Parquet").into());
        }
        writeln!(out, "# {LABEL} {}", serde_json::to_string(&shape)?)?;
        Ok(Self { shape, key, measurement: measurement.to_owned(), out })
    }

    fn line(&self, batch: &Batch, row: usize, line: &mut Vec<u8>) -> Result<()> {
        let (mut tags, mut fields, mut table) = (Vec::new(), Vec::new(), None);
        let cells = self.shape.members.iter().zip(&batch.columns);
        for (member, column) in cells.filter(|(member, column)| member.role != Role::Key && column.is_valid(row)) {
            let mut spelled = Vec::new();
            spell(column, row, member.data_type, &mut spelled);
            let spelled = utf8(&spelled, member)?.to_owned();
            match member.role {
                Role::Tag if is_spellable(&spelled) => tags.push((member.name.as_str(), spelled)),
                Role::TableName if is_spellable(&spelled) => table = Some(spelled),
                _ => fields.push(field(member, column, row, &spelled)?),
            }
        }
        let mut tags: Vec<_> = tags.iter().map(|(key, value)| (*key, value.as_str())).collect();
        let implied = child_name(&self.measurement, &mut tags);
        tags.extend(table.as_deref().filter(|&table| table != implied).map(|table| (TABLE_NAME, table)));
        line.extend_from_slice(escaped(&self.measurement, ", ").as_bytes());
        for (key, value) in tags {
            write!(line, ",{}={}", escaped(key, ", ="), escaped(value, ", ="))?;
        }
        let fields = if fields.is_empty() { format!("{NO_FIELDS}=true") } else { fields.join(",") };
        let time = Some(&batch.columns[self.key]).filter(|column| column.is_valid(row));
        let time = time.and_then(|column| i64::try_from(nanos(column.ints()[row], self.shape.precision)).ok());
        let time = time.ok_or("a line's time must lie between 1678 and 2262; export CSV or Parquet")?;
        Ok(writeln!(line, " {fields} {time}")?)
    }
}

fn field(member: &Member, column: &Column, row: usize, spelled: &str) -> Result<String> {
    let key = escaped(&member.name, ", =");
    Ok(match column.physical() {
        _ if !is_finite(column, row) || spelled.len() > limits::COLUMN_LENGTH_MAX as usize => {
            return Err(format!("line protocol cannot hold {spelled:.32} of `{}`; export Parquet", member.name).into());
        }
        Physical::Bool | Physical::Float => format!("{key}={spelled}"),
        Physical::UInt if member.data_type == DataType::UBigInt => format!("{key}={spelled}u"),
        Physical::Int | Physical::UInt => format!("{key}={spelled}i"),
        Physical::Decimal | Physical::Bytes => format!("{key}=\"{}\"", escaped(spelled, "\"\\")),
    })
}

/// As a name or a tag's value, where a backslash cannot itself be escaped.
fn is_spellable(text: &str) -> bool {
    !text.is_empty() && !text.contains(['\\', '\n', '\r', '\t', '\0'])
}

fn escaped(text: &str, specials: &str) -> String {
    text.chars().flat_map(|it| specials.contains(it).then_some('\\').into_iter().chain([it])).collect()
}

impl Encoder for Lines<'_> {
    fn add(&mut self, batch: &Batch) -> Result<()> {
        let mut text = Vec::new();
        (0..batch.rows).try_for_each(|row| self.line(batch, row, &mut text))?;
        Ok(self.out.write_all(&text)?)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}
