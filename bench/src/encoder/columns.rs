//! Rows by column, grouped by table: for a native frame, or as stmt2's bind data.

use tidemill_core::{Batch, Column, DataType, Values};
use tidemill_net::native::{Insert, TableRows};
use tidemill_net::ws::{TypedColumn, bind};

use super::literal::{bare, quoted};
use super::{column_list, column_names, grouped};
use crate::generator::Row;
use crate::workload::{Gaps, Source, Workload};

/// With `creates`, it brings the tags of its tables along.
pub fn insert(workload: &Workload, rows: &mut [Row], creates: bool) -> Insert {
    let run = |run: &[Row]| TableRows {
        name: workload.table_name(run[0].table),
        tags: if creates { workload.tag_values(run[0].table) } else { Vec::new() },
        rows: run.len() as u32,
    };
    let tables = grouped(rows).map(run).collect();
    let mut columns = vec![Values::Int(rows.iter().map(|row| workload.timestamp(row.step)).collect()).into()];
    columns.extend((0..workload.columns.len()).map(|position| column(workload, rows, position)));
    Insert {
        database: None,
        supertable: creates.then(|| workload.supertable.clone()),
        columns: column_names(workload),
        tables,
        rows: Batch::new(columns, rows.len()),
    }
}

fn column(workload: &Workload, rows: &[Row], position: usize) -> Column {
    let variable = &workload.columns[position];
    let mut column = if let Source::Pool(pool, pick) = &variable.source {
        let size = pool.len();
        pool.take(&Vec::from_iter(rows.iter().map(|row| workload.pick(row, position, *pick, size) as u32)))
    } else {
        let mut column = Column::new(variable.field.data_type.physical());
        rows.iter().for_each(|row| column.push(&workload.value(row, position)));
        column
    };
    if workload.gaps != Gaps::None {
        column.valid = Some(rows.iter().map(|row| !workload.lacks(row, position)).collect());
    }
    column
}

/// The statement that [`bind_data`] is for.
pub fn statement(workload: &Workload, creates: bool) -> String {
    let marks = |count| vec!["?"; count].join(",");
    let using = format!(" USING {} TAGS ({})", quoted(&workload.supertable), marks(workload.tags.len()));
    let using = if creates { using.as_str() } else { "" };
    format!("INSERT INTO ?{using}{} VALUES ({})", column_list(workload), marks(1 + workload.columns.len()))
}

pub fn bind_data(workload: &Workload, rows: &mut [Row], creates: bool) -> Vec<u8> {
    let (insert, mut end) = (insert(workload, rows, creates), 0);
    let table = |TableRows { name, tags, rows }| {
        let run = end..end + rows as usize;
        end = run.end;
        let tags = workload.tags.iter().zip(tags);
        let tags = tags.map(|(tag, value)| bound(tag.data_type, Column::repeated(tag.data_type.physical(), &value, 1)));
        let types = [DataType::Timestamp].into_iter().chain(workload.columns.iter().map(|it| it.field.data_type));
        let columns = types.zip(&insert.rows.columns).map(|(data_type, all)| bound(data_type, all.slice(run.clone())));
        bind::Table { name: Some(quoted(&name)), tags: tags.collect(), columns: columns.collect() }
    };
    bind::encode(&Vec::from_iter(insert.tables.into_iter().map(table)))
}

/// A DECIMAL is bound as text.
fn bound(data_type: DataType, column: Column) -> TypedColumn {
    let DataType::Decimal { .. } = data_type else { return (data_type, column) };
    let texts = (0..column.len()).map(|row| bare(&column.value(row), data_type)).collect();
    (data_type, Column { values: Values::Bytes(texts), valid: column.valid })
}
