//! Filters and projects a topic's rows, whether they come from the log or from stored blocks.

use std::ops::Range;
use std::rc::Rc;

use tidemill_core::frame::unarchive;
use tidemill_core::scan::ScanColumn;
use tidemill_core::schema::ColumnDef;
use tidemill_core::table::TableMeta;
use tidemill_core::write::{ArchivedSection, ArchivedSectionColumn};
use tidemill_core::{Batch, Column, ColumnId, Field, Physical, Result, Values};

use super::{Block, Input, Part, Plan};

/// Rows of one or more tables.
#[derive(Clone, Copy)]
pub(super) enum Cells<'a> {
    Logged(&'a ArchivedSection),
    Stored(&'a [ScanColumn], &'a Batch),
}

/// One table's rows among some [`Cells`].
#[derive(Clone)]
pub(super) struct Run {
    pub table: Rc<TableMeta>,
    pub rows: Range<usize>,
}

impl Plan {
    /// For a topic of whole tables, whose filter depends on nothing but the table.
    pub(super) fn admits(&self, table: &Rc<TableMeta>) -> Result<bool> {
        let Some(filter) = self.filter.as_ref().filter(|_| self.outputs.is_none()) else { return Ok(true) };
        let (nothing, once) = (Batch::default(), Run { table: table.clone(), rows: 0..1 });
        Ok(filter.mask(&gather(&self.inputs, Cells::Stored(&[], &nothing), &[once]))?[0])
    }

    /// Appends the rows of admitted tables that all have these columns.
    pub(super) fn add_rows(&self, cells: Cells, runs: &[Run], own: &[&ColumnDef], parts: &mut Vec<Part>) -> Result<()> {
        let block = match &self.outputs {
            Some(outputs) => {
                let mut input = gather(&self.inputs, cells, runs);
                if let Some(filter) = &self.filter {
                    input = input.take(&filter.select(&input)?);
                }
                let columns = outputs.iter().map(|(_, expr)| Ok(expr.evaluate(&input)?.into_owned()));
                let batch = Batch::new(columns.collect::<Result<_>>()?, input.rows);
                Block { fields: outputs.iter().map(|(field, _)| field.clone()).collect(), batch, tables: Vec::new() }
            }
            None => {
                let inputs: Vec<_> = own.iter().map(|it| Input::Column(it.id, it.data_type.physical())).collect();
                Block {
                    fields: own.iter().map(|column| Field::new(&column.name, column.data_type)).collect(),
                    batch: gather(&inputs, cells, runs),
                    tables: runs.iter().map(|run| (run.table.name.clone(), run.rows.len() as u32)).collect(),
                }
            }
        };
        match parts.last_mut() {
            _ if block.batch.rows == 0 => {}
            Some(Part::Rows(last)) if last.fields == block.fields => {
                last.batch.extend_from(&block.batch, 0..block.batch.rows);
                last.tables.extend(block.tables);
            }
            _ => parts.push(Part::Rows(block)),
        }
        Ok(())
    }
}

fn gather(inputs: &[Input], cells: Cells, runs: &[Run]) -> Batch {
    let rows: usize = runs.iter().map(|run| run.rows.len()).sum();
    let column = |input: &Input| match *input {
        Input::Column(id, physical) => {
            let all = cells.column(id, physical);
            if rows == all.len() {
                return all;
            }
            let mut some = Column::new(physical);
            runs.iter().for_each(|run| some.extend_from(&all, run.rows.clone()));
            some
        }
        Input::Tag(id, physical) => {
            let mut tags = Column::new(physical);
            runs.iter().for_each(|run| tags.push_repeated(&run.table.tag(id), run.rows.len()));
            tags
        }
        Input::TableName => {
            Values::Bytes(runs.iter().flat_map(|run| run.rows.clone().map(|_| &run.table.name)).collect()).into()
        }
    };
    Batch::new(inputs.iter().map(column).collect(), rows)
}

impl Cells<'_> {
    /// A cell that was never given is NULL.
    fn column(self, id: ColumnId, physical: Physical) -> Column {
        match self {
            Self::Logged(section) => decode(section, id, physical),
            Self::Stored(columns, batch) => match columns.iter().position(|it| *it == ScanColumn { id, physical }) {
                Some(position) => batch.columns[position].clone(),
                None => Column::nulls(physical, batch.rows),
            },
        }
    }
}

fn decode(section: &ArchivedSection, id: ColumnId, physical: Physical) -> Column {
    let rows = section.runs.last().map_or(0, |run| run.end.to_native() as usize);
    if id == ColumnId::TIMESTAMP {
        let mut words = Vec::with_capacity(rows);
        section.timestamps.append_to(0..rows, &mut words);
        return Values::Int(words.into_iter().map(|word| word as i64).collect()).into();
    }
    let is_it = |it: &&ArchivedSectionColumn| it.id.0 == id.0 && unarchive::<Physical>(&it.physical) == physical;
    let Some(stored) = section.columns.iter().find(is_it) else { return Column::nulls(physical, rows) };
    let count = stored.rows.as_ref().map_or(rows, |given| given.len());
    let mut cells = Column::from(cell_values(stored, physical, count));
    for null in stored.nulls.iter() {
        cells.valid.get_or_insert_with(|| vec![true; count])[null.to_native() as usize] = false;
    }
    let Some(given) = stored.rows.as_ref() else { return cells };
    cells.push_nulls(1);
    let mut sources = vec![count as u32; rows];
    given.iter().zip(0..).for_each(|(row, cell)| sources[row.to_native() as usize] = cell);
    cells.take(&sources)
}

fn cell_values(stored: &ArchivedSectionColumn, physical: Physical, count: usize) -> Values {
    let mut words = Vec::with_capacity(count);
    stored.words.append_to(0..count, &mut words);
    let strings =
        words.iter().scan(0, |start, &end| Some(&stored.bytes[std::mem::replace(start, end as usize)..end as usize]));
    match physical {
        Physical::Bool => Values::Bool(words.iter().map(|&word| word != 0).collect()),
        Physical::Int => Values::Int(words.iter().map(|&word| word as i64).collect()),
        Physical::UInt => Values::UInt(words),
        Physical::Float => Values::Float(words.iter().map(|&word| f64::from_bits(word)).collect()),
        Physical::Decimal => Values::Decimal(strings.map(|it| it.try_into().map_or(0, i128::from_le_bytes)).collect()),
        Physical::Bytes => Values::Bytes(strings.collect()),
    }
}
