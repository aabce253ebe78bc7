//! Writes rows that arrive as columns: from a driver, a prepared INSERT, a stream or a query.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::schema::ColumnDef;
use tidemill_core::table::Tags;
use tidemill_core::{Batch, Column, DataType, Result, Value, Values, bail, error};

use super::cell::{Cell, Given, plain_word};
use super::insert::{CELLS_PER_SLICE, Destination};
use super::layout::Layout;
use super::values::pack_tags;
use super::writer::{self, Writer};
use crate::Session;
use crate::define::describe_child;
use crate::time::{Calendar, LocalTime};

/// Rows for one or more tables. Every name is exact: no case is folded.
#[derive(Debug, Clone, Default)]
pub struct ColumnInsert {
    /// `None` is the session's.
    pub database: Option<String>,
    /// If given, missing tables are created as its children.
    pub supertable: Option<String>,
    /// The names of the batch's columns. Empty means all of the table's, in order.
    pub columns: Vec<String>,
    /// Consecutive runs of the batch's rows. A table may come twice.
    pub tables: Vec<TableRows>,
    /// In the columns' own physical types, with timestamps in the database's ticks.
    pub rows: Batch,
}

#[derive(Debug, Clone, Default)]
pub struct TableRows {
    pub name: String,
    /// All of them in order, or none for NULLs. They count only if the table is created.
    pub tags: Vec<Value>,
    pub rows: u32,
}

/// Turns the rows of a batch into cells.
pub(super) struct RowSource<'a> {
    batch: &'a Batch,
    local: LocalTime,
    cells: Vec<Cell<'a>>,
    next_row: usize,
    /// The first layout met, and if all cells are words that fit it, those.
    plain: Option<(Rc<Layout>, Option<Words<'a>>)>,
}

/// By column.
type Words<'a> = Vec<Cow<'a, [u64]>>;

fn plain_words<'a>(batch: &'a Batch, layout: &Layout) -> Option<Words<'a>> {
    let words = |(column, field): (&'a Column, &ColumnDef)| match (&column.values, field.data_type, &column.valid) {
        (Values::Int(values), DataType::BigInt | DataType::Timestamp, None) => {
            Some(bytemuck::cast_slice(values).into())
        }
        (Values::Float(values), DataType::Double, None) => Some(bytemuck::cast_slice(values).into()),
        _ => (0..batch.rows).map(|row| plain_word(column, row, field.data_type)).collect(),
    };
    batch.columns.iter().zip(&layout.fields).map(words).collect()
}

impl<'a> RowSource<'a> {
    pub(super) fn new(batch: &'a Batch, database: &Database, session: &Session) -> Self {
        let local = Calendar::new(database.options.precision, &session.zone).local_time();
        Self { batch, local, cells: Vec::new(), next_row: 0, plain: None }
    }

    /// Writes the next `count` rows, whose columns are of the given types.
    pub(super) async fn write(
        &mut self,
        count: usize,
        types: &[DataType],
        (database, destination): &(Arc<Database>, Destination),
        layout: &Rc<Layout>,
        writer: &mut Writer,
    ) -> Result<()> {
        let rows_per_slice = CELLS_PER_SLICE.div_ceil(types.len()).next_power_of_two();
        let end = self.next_row + count;
        while self.next_row < end {
            let rows = self.next_row..end.min((self.next_row + 1).next_multiple_of(rows_per_slice));
            self.next_row = rows.end;
            let (known, words) = self.plain.get_or_insert_with(|| (layout.clone(), plain_words(self.batch, layout)));
            let run = destination.table().zip(words.as_ref().filter(|_| Rc::ptr_eq(known, layout)));
            if !run.is_some_and(|(table, words)| writer.try_run(table, layout, words, rows.clone())) {
                for row in rows {
                    self.read_cells(row, types, layout)?;
                    destination.add_row(writer, database, layout, &self.cells)?;
                }
            }
            if self.next_row.is_multiple_of(rows_per_slice) {
                yield_if_needed().await;
            }
        }
        Ok(())
    }

    fn read_cells(&mut self, row: usize, types: &[DataType], layout: &Layout) -> Result<()> {
        self.cells.clear();
        for ((column, &own_type), field) in self.batch.columns.iter().zip(types).zip(&layout.fields) {
            self.cells.push(match plain_word(column, row, field.data_type) {
                Some(word) => Cell::Word(word),
                None => Given::from_column(column, row, own_type).into_cell(
                    &field.name,
                    field.data_type,
                    &mut self.local,
                )?,
            });
        }
        Ok(())
    }
}

impl Session {
    /// Writes a columnar batch under the rules of INSERT, and gives the number of distinct keys in it.
    pub async fn insert_columns(&mut self, insert: ColumnInsert) -> Result<u64> {
        let (session, now_nanos) = (&*self, self.cluster.now_nanos());
        let ColumnInsert { columns, tables, rows: batch, .. } = &insert;
        if !batch.is_well_formed() || tables.iter().map(|table| table.rows as usize).sum::<usize>() != batch.rows {
            bail!(BAD_PARAMETER, "the batch's columns and its tables' runs must all have {} rows", batch.rows);
        }
        let build = async |writer: &mut Writer| {
            let database = session.user_database(insert.database.as_deref())?;
            let mut source = RowSource::new(batch, &database, session);
            let destinations = match &insert.supertable {
                Some(supertable) => {
                    children(&database, database.supertable(supertable)?, tables, &mut source.local, writer)?
                }
                None => {
                    let names: Vec<_> = tables.iter().map(|table| table.name.as_str()).collect();
                    session.existing_destinations(&database, &names, writer).await?
                }
            };
            let mut last: Option<(&Destination, Rc<Layout>, Vec<DataType>)> = None;
            for (table, destination) in tables.iter().zip(&destinations) {
                let (_, layout, types) =
                    match last.take().filter(|(earlier, ..)| earlier.is_shaped_like(&destination.1)) {
                        Some(same) => same,
                        None => {
                            let layout = destination.1.layout(columns.iter().map(String::as_str))?;
                            let types = native_types(batch, &layout)?;
                            (&destination.1, layout, types)
                        }
                    };
                source.write(table.rows as usize, &types, destination, &layout, writer).await?;
                last = Some((&destination.1, layout, types));
            }
            Ok(())
        };
        writer::write(&session.user, now_nanos, build).await
    }
}

fn children(
    database: &Arc<Database>,
    supertable: &Arc<Supertable>,
    tables: &[TableRows],
    local: &mut LocalTime,
    writer: &mut Writer,
) -> Result<Vec<(Arc<Database>, Destination)>> {
    let now_nanos = writer.now_nanos;
    let child = |table: &TableRows| {
        let describe = || {
            describe_child(database, supertable, &table.name, native_tags(supertable, &table.tags, local)?, now_nanos)
        };
        let handle = writer.child(database, supertable, &table.name, describe)?;
        Ok((database.clone(), Destination::Child(handle, supertable.clone())))
    };
    tables.iter().map(child).collect()
}

fn native_tags(supertable: &Supertable, values: &[Value], local: &mut LocalTime) -> Result<Tags> {
    let tags = &supertable.schema.tags;
    if !values.is_empty() && values.len() != tags.len() {
        bail!(TAG_COUNT, "`{}` has {} tags, and {} were given", supertable.name, tags.len(), values.len());
    }
    let cells = tags
        .iter()
        .zip(values)
        .map(|(tag, value)| Given::from_value(value.clone(), tag.data_type).into_cell(&tag.name, tag.data_type, local));
    Ok(pack_tags(tags.iter().zip(&cells.collect::<Result<Vec<_>>>()?)))
}

pub(super) fn check_width(given: usize, layout: &Layout) -> Result<()> {
    if given != layout.fields.len() {
        bail!(
            COLUMN_COUNT,
            "{given} columns were given for {}; name the columns that they are for",
            layout.fields.len()
        );
    }
    Ok(())
}

/// A driver's batch carries no types: each column is taken to be of its field's.
fn native_types(batch: &Batch, layout: &Layout) -> Result<Vec<DataType>> {
    check_width(batch.columns.len(), layout)?;
    let types = batch.columns.iter().zip(&layout.fields).map(|(column, field)| {
        let fits = column.physical() == field.data_type.physical() || (0..batch.rows).all(|row| !column.is_valid(row));
        fits.then_some(field.data_type).ok_or_else(|| {
            error!(
                BAD_INSERT_VALUE,
                "`{}` is {}, and was given {:?} values",
                field.name,
                field.data_type,
                column.physical()
            )
        })
    });
    types.collect()
}
