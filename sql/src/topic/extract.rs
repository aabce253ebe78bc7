//! Finds a topic's rows in log entries, on the vnode.
//!
//! Invariant: rows keep the order of the log. Tables, tags and schemas are those of now, not of the time of the write,
//! so the rows of a table that has been dropped are passed over.

use std::ops::Range;
use std::rc::Rc;

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::catalog::topic::Subject;
use tidemill_core::catalog::{Catalog, Database};
use tidemill_core::frame::{Frame, unarchive};
use tidemill_core::mutation::{ArchivedMutation, Mutation};
use tidemill_core::schema::Schema;
use tidemill_core::table::{TableKind, TableMeta};
use tidemill_core::write::{ArchivedSection, ArchivedSectionColumn};
use tidemill_core::{Batch, Column, ColumnId, Field, Physical, Result, TableId, Values, bail};

use crate::expr::Expr;

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Plan {
    pub(super) subject: Subject,
    /// The columns that the expressions read.
    pub(super) inputs: Vec<Input>,
    pub(super) filter: Option<Expr>,
    /// `None` gives each table's own columns.
    pub(super) outputs: Option<Vec<(Field, Expr)>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Archive, Serialize, Deserialize)]
pub enum Input {
    Column(ColumnId, Physical),
    Tag(ColumnId, Physical),
    TableName,
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Block {
    pub fields: Vec<Field>,
    pub batch: Batch,
    /// Each table's name and where its rows end. A query's rows belong to no table.
    pub tables: Vec<(String, u32)>,
}

/// A vnode's tables, as they are now.
pub struct Tables<'a> {
    pub catalog: &'a Catalog,
    pub database: &'a Database,
    pub by_name: &'a dyn Fn(&str) -> Option<TableId>,
    pub by_id: &'a dyn Fn(TableId) -> Option<Rc<TableMeta>>,
}

/// One table's rows in a section.
struct Run {
    table: Rc<TableMeta>,
    rows: Range<usize>,
}

impl Plan {
    /// Appends the rows that the entry wrote.
    pub fn extract(&self, entry: &Frame<Mutation>, tables: &Tables, blocks: &mut Vec<Block>) -> Result<()> {
        let ArchivedMutation::Write(sections) = entry.get() else { return Ok(()) };
        for section in sections.iter() {
            let runs = self.runs(section, tables);
            let are_alike = |a: &Run, b: &Run| a.table.supertable().is_some_and(|id| b.table.supertable() == Some(id));
            for runs in runs.chunk_by(are_alike) {
                match &self.outputs {
                    Some(outputs) => self.project(outputs, section, runs, blocks)?,
                    None => blocks.extend(self.whole(section, runs, tables)?),
                }
            }
        }
        Ok(())
    }

    /// Those of the subject's tables.
    fn runs(&self, section: &ArchivedSection, tables: &Tables) -> Vec<Run> {
        let (mut described, mut start, mut runs) = (section.described.iter(), 0, Vec::new());
        for run in section.runs.iter() {
            let rows = start..run.end.to_native() as usize;
            start = rows.end;
            let found = match run.table.as_ref() {
                Some(id) => Some(TableId(id.0.to_native())).and_then(|id| Some((id, (tables.by_id)(id)?))),
                // The rows were refused if another kind of table had the name.
                None => described.next().and_then(|wanted| {
                    let id = (tables.by_name)(&wanted.name)?;
                    let (table, wanted): (_, TableMeta) = ((tables.by_id)(id)?, unarchive(wanted));
                    let is_it =
                        wanted.supertable().map_or(table.kind == wanted.kind, |it| table.supertable() == Some(it));
                    is_it.then_some((id, table))
                }),
            };
            let is_subject = |(id, table): &(TableId, Rc<TableMeta>)| match self.subject {
                Subject::Database => true,
                Subject::Children(supertable) => table.supertable() == Some(supertable),
                Subject::Table(_, wanted) => *id == wanted,
            };
            runs.extend(found.filter(|it| !rows.is_empty() && is_subject(it)).map(|(_, table)| Run { table, rows }));
        }
        runs
    }

    fn project(
        &self,
        outputs: &[(Field, Expr)],
        section: &ArchivedSection,
        runs: &[Run],
        blocks: &mut Vec<Block>,
    ) -> Result<()> {
        let mut input = gather(&self.inputs, section, runs);
        if let Some(filter) = &self.filter {
            input = input.take(&filter.select(&input)?);
        }
        if input.rows == 0 {
            return Ok(());
        }
        let columns = outputs.iter().map(|(_, expr)| Ok(expr.evaluate(&input)?.into_owned()));
        let batch = Batch::new(columns.collect::<Result<_>>()?, input.rows);
        match blocks.last_mut() {
            Some(block) => block.batch.extend_from(&batch, 0..batch.rows),
            None => {
                let fields = outputs.iter().map(|(field, _)| field.clone()).collect();
                blocks.push(Block { fields, batch, tables: Vec::new() });
            }
        }
        Ok(())
    }

    /// The runs share a schema, and the filter depends only on their tables.
    fn whole(&self, section: &ArchivedSection, runs: &[Run], tables: &Tables) -> Result<Option<Block>> {
        let Some(schema) = tables.schema(&runs[0].table, section)? else { return Ok(None) };
        let mut runs: Vec<Run> =
            runs.iter().map(|run| Run { table: run.table.clone(), rows: run.rows.clone() }).collect();
        if let Some(filter) = &self.filter {
            let once: Vec<Run> = runs.iter().map(|run| Run { table: run.table.clone(), rows: 0..1 }).collect();
            let mut admitted = filter.mask(&gather(&self.inputs, section, &once))?.into_iter();
            runs.retain(|_| admitted.next() == Some(true));
        }
        let inputs: Vec<_> = schema.columns.iter().map(|it| Input::Column(it.id, it.data_type.physical())).collect();
        let ends = runs.iter().scan(0, |end, run| {
            *end += run.rows.len() as u32;
            Some((run.table.name.clone(), *end))
        });
        Ok((!runs.is_empty()).then(|| Block {
            fields: schema.columns.iter().map(|column| Field::new(&column.name, column.data_type)).collect(),
            batch: gather(&inputs, section, &runs),
            tables: ends.collect(),
        }))
    }
}

impl Tables<'_> {
    /// `None` if the supertable was dropped. It fails if the rows are newer than this node's catalogue.
    fn schema<'a>(&'a self, table: &'a TableMeta, section: &ArchivedSection) -> Result<Option<&'a Schema>> {
        let id = match &table.kind {
            TableKind::Normal(schema) => return Ok(Some(schema)),
            TableKind::Child { supertable, .. } => *supertable,
        };
        let schema = self.database.supertable_by_id(id).map(|supertable| &supertable.schema);
        let knows_columns = |schema: &Schema| {
            let mut ids = section.columns.iter().map(|column| ColumnId(column.id.0.to_native()));
            ids.all(|id| schema.column_by_id(id).is_some() || schema.has_dropped(id))
        };
        if !schema.map_or(id <= self.catalog.last_supertable(), knows_columns) {
            bail!(UNAVAILABLE, "the schema of `{}` has not reached its vnode yet; retry", table.name);
        }
        Ok(schema)
    }
}

fn gather(inputs: &[Input], section: &ArchivedSection, runs: &[Run]) -> Batch {
    let rows: usize = runs.iter().map(|run| run.rows.len()).sum();
    let section_rows = section.runs.last().map_or(0, |run| run.end.to_native() as usize);
    let column = |input: &Input| match *input {
        Input::Column(id, physical) => {
            let all = decode(section, id, physical, section_rows);
            if rows == section_rows {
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

/// One column of all of a section's rows. A cell that the write did not give is NULL.
fn decode(section: &ArchivedSection, id: ColumnId, physical: Physical, rows: usize) -> Column {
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
