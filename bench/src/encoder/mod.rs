//! Rows as text or as columns.

pub mod columns;
pub mod literal;
pub mod text;

use self::literal::{Syntax, quoted};
use crate::generator::Row;
use crate::workload::Workload;

/// The name of the key timestamp in the tables that the generator creates.
pub const KEY: &str = "ts";

/// The sort is stable, so late rows stay late.
fn grouped(rows: &mut [Row]) -> impl Iterator<Item = &[Row]> {
    rows.sort_by_key(|row| row.table);
    rows.chunk_by(|left, right| left.table == right.table)
}

/// The columns that are written, or none if that is all of them.
fn column_names(workload: &Workload) -> Vec<String> {
    let names = [KEY].into_iter().chain(workload.columns.iter().map(|column| column.field.name.as_str()));
    names.filter(|_| !workload.unwritten.is_empty()).map(str::to_owned).collect()
}

fn column_list(workload: &Workload) -> String {
    let names: Vec<_> = column_names(workload).iter().map(|name| quoted(name)).collect();
    if names.is_empty() { String::new() } else { format!(" ({})", names.join(",")) }
}

/// The clause that makes a table a child of the supertable.
pub fn tag_list(workload: &Workload, table: u32) -> String {
    let mut values = Vec::new();
    for (tag, value) in workload.tags.iter().zip(workload.tag_values(table)) {
        literal::write(&value, tag.data_type, Syntax::Sql, &mut values);
        values.push(b',');
    }
    values.pop();
    format!(" USING {} TAGS ({})", quoted(&workload.supertable), String::from_utf8_lossy(&values))
}
