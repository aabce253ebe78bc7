//! Rows as line protocol, as an INSERT statement or as columns.

use std::ops::Range;

use tidemill_core::{Batch, ByteStrings, Column, DataType, Value, Values};
use tidemill_net::native::{Insert, TableRows};
use tidemill_net::spelling;

use crate::arguments::Kind;
use crate::generator::Row;
use crate::workload::Workload;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Sql,
    /// Only what InfluxDB understands, without TDengine's suffixes.
    Lines,
}

/// Text short enough to be copied with one move of fixed size. Its length is in its last byte.
type Slot = [u8; 32];

/// A column's pool, with each value spelled together with what precedes it in a row.
enum Cells {
    Short(Vec<Slot>),
    Long(ByteStrings),
}

impl Cells {
    fn new(texts: ByteStrings) -> Self {
        let slot = |text: &[u8]| {
            let mut slot = Slot::default();
            let (length, room) = slot.split_last_mut()?;
            room.get_mut(..text.len())?.copy_from_slice(text);
            *length = text.len() as u8;
            Some(slot)
        };
        let slots: Option<_> = texts.iter().map(slot).collect();
        slots.map_or(Self::Long(texts), Self::Short)
    }
}

pub struct TextEncoder<'a> {
    workload: &'a Workload,
    syntax: Syntax,
    columns: Vec<Cells>,
}

impl<'a> TextEncoder<'a> {
    pub fn new(workload: &'a Workload, syntax: Syntax) -> Self {
        let spell_pool = |(position, pool): (usize, &Column)| {
            let field = &workload.columns[position];
            let lead = match syntax {
                Syntax::Sql => ",".to_owned(),
                Syntax::Lines => format!("{}{}=", if position == 0 { ' ' } else { ',' }, field.name),
            };
            let cell = |row| format!("{lead}{}", literal(&pool.value(row), field.data_type, syntax));
            Cells::new((0..pool.len()).map(cell).collect())
        };
        Self { workload, syntax, columns: workload.pools.iter().enumerate().map(spell_pool).collect() }
    }

    /// What introduces the rows of each table.
    pub fn keys(&self, tables: Range<u32>) -> Keys {
        let workload = self.workload;
        let key = |table| {
            let name = workload.table_name(table);
            if self.syntax == Syntax::Sql {
                return format!(" `{name}` VALUES");
            }
            let tags = workload.tags.iter().zip(workload.tag_values(table));
            let tags: String =
                tags.map(|(tag, value)| format!(",{}={}", tag.name, bare(&value, tag.data_type))).collect();
            // A series is known by its tags alone, and those of meters repeat.
            let id = if workload.kind == Kind::Meters { format!(",id={name}") } else { String::new() };
            format!("{}{tags}{id}", workload.supertable)
        };
        Keys { first_table: tables.start, texts: tables.map(key).collect() }
    }

    /// For SQL, the rows are first grouped by table.
    pub fn encode(&self, rows: &mut [Row], keys: &Keys, out: &mut Vec<u8>) {
        if self.syntax == Syntax::Lines {
            for row in rows {
                out.extend_from_slice(keys.of(row.table));
                self.cells(row, out);
                out.push(b' ');
                spelling::integer(row.timestamp_ms(self.workload) * 1_000_000, out);
                out.push(b'\n');
            }
            return;
        }
        out.extend_from_slice(b"INSERT INTO");
        for run in grouped(rows) {
            out.extend_from_slice(keys.of(run[0].table));
            for row in run {
                out.push(b'(');
                spelling::integer(row.timestamp_ms(self.workload), out);
                self.cells(row, out);
                out.push(b')');
            }
        }
    }

    #[inline]
    fn cells(&self, row: &Row, out: &mut Vec<u8>) {
        for (column, cells) in self.columns.iter().enumerate() {
            match cells {
                Cells::Short(slots) => {
                    let slot @ [.., length] = &slots[row.pick(self.workload.kind, column, slots.len())];
                    let end = out.len() + usize::from(*length);
                    out.extend_from_slice(slot);
                    out.truncate(end);
                }
                Cells::Long(texts) => {
                    out.extend_from_slice(texts.get(row.pick(self.workload.kind, column, texts.len())))
                }
            }
        }
    }
}

pub struct Keys {
    first_table: u32,
    texts: ByteStrings,
}

impl Keys {
    fn of(&self, table: u32) -> &[u8] {
        self.texts.get((table - self.first_table) as usize)
    }
}

/// The rows by column, grouped by table, for tables that exist.
pub fn columns(workload: &Workload, rows: &mut [Row]) -> Insert {
    let run =
        |run: &[Row]| TableRows { name: workload.table_name(run[0].table), tags: Vec::new(), rows: run.len() as u32 };
    let tables = grouped(rows).map(run).collect();
    let mut columns = vec![Values::Int(rows.iter().map(|row| row.timestamp_ms(workload)).collect()).into()];
    for (column, pool) in workload.pools.iter().enumerate() {
        let size = pool.len();
        let picks: Vec<_> = rows.iter().map(|row| row.pick(workload.kind, column, size) as u32).collect();
        columns.push(pool.take(&picks));
    }
    Insert { tables, rows: Batch::new(columns, rows.len()), ..Insert::default() }
}

/// The sort is stable, so late rows stay late.
fn grouped(rows: &mut [Row]) -> impl Iterator<Item = &[Row]> {
    rows.sort_by_key(|row| row.table);
    rows.chunk_by(|left, right| left.table == right.table)
}

pub fn literal(value: &Value, data_type: DataType, syntax: Syntax) -> String {
    let text = bare(value, data_type);
    match (value, syntax) {
        (Value::Bytes(_), _) => format!("\"{text}\""),
        (Value::Int(_), Syntax::Lines) => text + "i",
        (Value::UInt(_), Syntax::Lines) => text + "u",
        _ => text,
    }
}

fn bare(value: &Value, data_type: DataType) -> String {
    match value {
        Value::Bool(value) => value.to_string(),
        Value::Int(value) => value.to_string(),
        Value::UInt(value) => value.to_string(),
        Value::Float(value) if data_type == DataType::Float => (*value as f32).to_string(),
        Value::Float(value) => value.to_string(),
        Value::Bytes(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        Value::Null | Value::Decimal(_) => unreachable!("no workload has such values"),
    }
}
