//! Asks a store and the model the same questions.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;
use std::sync::Arc;

use tidemill_core::catalog::Database;
use tidemill_core::scan::{Latest, ScanColumn, ScanSpec, TableSelection, TagCondition, TagPath, Totals};
use tidemill_core::schema::Schema;
use tidemill_core::table::{TableKind, TableMeta};
use tidemill_core::testing::Rng;
use tidemill_core::{Batch, Column, ColumnId, Result, TableId, TimeRange, Value, bail};
use tidemill_storage::{Scan, Store};

use crate::model::{Model, Table};

pub type Rows = Vec<Vec<Value>>;
pub type Contents = BTreeMap<String, (TableMeta, Rows)>;

/// What can be seen at one moment.
pub struct View {
    pub database: Arc<Database>,
    pub now_ms: i64,
}

impl View {
    /// `None` for a table that upkeep drops when it pleases: an orphan, or one whose TTL has run out.
    pub fn schema<'a>(&'a self, meta: &'a TableMeta) -> Option<&'a Schema> {
        match &meta.kind {
            _ if meta.ttl_days > 0 && meta.created_ms + i64::from(meta.ttl_days) * 86_400_000 <= self.now_ms => None,
            TableKind::Child { supertable, .. } => {
                self.database.supertable_by_id(*supertable).map(|found| &found.schema)
            }
            TableKind::Normal(schema) => Some(schema),
        }
    }

    pub fn expected(&self, model: &Model) -> Contents {
        let contents = |table: &Rc<Table>| {
            let rows = self.expected_rows(table, &columns_of(self.schema(&table.meta)?), TimeRange::ALL);
            Some((table.meta.name.clone(), (table.meta.clone(), rows)))
        };
        model.tables.values().filter_map(contents).collect()
    }

    pub async fn observed(&self, store: &Store, descending: bool) -> Result<Contents> {
        let mut contents = Contents::new();
        for (id, meta) in store.describe(&store.tables(&TableSelection::All).await?).await? {
            if let Some(schema) = self.schema(&meta) {
                let rows = scan(store, id, ScanSpec { columns: columns_of(schema), range: TimeRange::ALL, descending })
                    .await?;
                contents.insert(meta.name.clone(), (TableMeta::clone(&meta), rows));
            }
        }
        Ok(contents)
    }

    /// Compares some narrower reads of one table: a range, its newest rows, and its siblings by tag.
    pub async fn probe(&self, store: &Store, model: &Model, rng: &mut Rng, range: TimeRange) -> Result<()> {
        let Some(table) = rng.choice(model.tables.values()) else { return Ok(()) };
        let (name, Some(schema)) = (&table.meta.name, self.schema(&table.meta)) else { return Ok(()) };
        let Some(id) = store.find_tables(&[name]).await?[0] else { bail!(INTERNAL, "{name} is not found by name") };
        let columns: Vec<ScanColumn> =
            columns_of(schema).into_iter().filter(|column| column.id.0 == 0 || rng.u8(..4) > 0).collect();

        let spec = ScanSpec { columns: columns.clone(), range, descending: rng.bool() };
        let mut whole = drain(store.scan_with_whole_edges(id, Rc::new(spec.clone())), &spec).await?;
        whole.retain(|row| matches!(row[0], Value::Int(time) if range.contains(time)));
        if scan(store, id, spec).await? != whole || whole != self.expected_rows(table, &columns, range) {
            bail!(INTERNAL, "{name} is wrong in {range:?}");
        }
        let (all, wanted) =
            (self.expected_rows(table, &columns, TimeRange::ALL), [Latest::Row, Latest::Values][rng.usize(..2)]);
        let mut newest = Batch::new(columns.iter().map(|column| Column::new(column.physical)).collect(), 0);
        store.latest(id, &columns, wanted, &mut newest).await?;
        let newest = rows_of(&newest);
        let last_values = |rows: &Rows| -> Vec<Option<(Value, Value)>> {
            let last =
                |at: usize| rows.iter().rfind(|row| !row[at].is_null()).map(|row| (row[0].clone(), row[at].clone()));
            (0..columns.len()).map(last).collect()
        };
        if newest.last() != all.last() || wanted == Latest::Values && last_values(&newest) != last_values(&all) {
            bail!(INTERNAL, "the {wanted:?} of {name} is wrong: {newest:?}");
        }
        let (Some(supertable), Some(tag)) = (table.meta.supertable(), schema.tags.first()) else { return Ok(()) };
        let (path, low) = (TagPath { tag: tag.id, json_key: None }, table.meta.tag(tag.id));
        let condition = TagCondition::Between(path, Bound::Included(low.clone()), Bound::Unbounded);
        let found =
            store.describe(&store.tables(&TableSelection::Children(supertable, Some(condition))).await?).await?;
        let is_sibling = |meta: &TableMeta| meta.supertable() == Some(supertable) && self.schema(meta).is_some();
        let mut found: Vec<String> =
            found.iter().map(|(_, meta)| meta).filter(|meta| is_sibling(meta)).map(|meta| meta.name.clone()).collect();
        found.sort();
        let metas = model.tables.values().map(|table| &table.meta);
        if !metas.filter(|meta| is_sibling(meta) && meta.tag(tag.id) >= low).map(|meta| &meta.name).eq(&found) {
            bail!(INTERNAL, "the tables with a tag from {low:?} on are wrong: {found:?}");
        }
        Ok(())
    }

    fn expected_rows(&self, table: &Table, columns: &[ScanColumn], range: TimeRange) -> Rows {
        let range = range.intersection(self.database.options.live_range(self.now_ms * 1_000_000));
        let rows = table.rows.iter().filter(|((time, _), _)| range.contains(*time));
        rows.map(|((time, _), cells)| {
            let cell = |id| if id == ColumnId::TIMESTAMP { Value::Int(*time) } else { cells.get(&id).cloned().into() };
            columns.iter().map(|column| cell(column.id)).collect()
        })
        .collect()
    }
}

pub fn columns_of(schema: &Schema) -> Vec<ScanColumn> {
    schema.columns.iter().map(|column| ScanColumn { id: column.id, physical: column.data_type.physical() }).collect()
}

fn rows_of(batch: &Batch) -> Rows {
    (0..batch.rows).map(|row| batch.row(row)).collect()
}

pub async fn scan(store: &Store, table: TableId, spec: ScanSpec) -> Result<Rows> {
    drain(store.scan(table, Rc::new(spec.clone())), &spec).await
}

/// Also checks what the scan says of each block against the block's rows.
async fn drain(mut scan: Scan, spec: &ScanSpec) -> Result<Rows> {
    let (width, descending, mut blocks) = (spec.columns.len(), spec.descending, Vec::new());
    while let Some(info) = scan.advance().await? {
        let mut columns = Vec::new();
        for position in 0..width {
            let (summary, column) = (scan.summary(position)?, scan.read(position).await?);
            let values = || (0..column.len()).map(|row| column.value(row)).filter(|value| !value.is_null());
            let sum = || values().map(|value| if let Value::Int(value) = value { i128::from(value) } else { 0 }).sum();
            let is_right = summary.is_none_or(|summary| match summary.totals {
                _ if summary.non_null != values().count() => false,
                Some(Totals::Int { min, max, sum: total }) => {
                    (values().min(), values().max(), sum()) == (Some(Value::Int(min)), Some(Value::Int(max)), total)
                }
                _ => true,
            });
            if !is_right || position == 0 && TimeRange::spanning(column.ints()) != info.range {
                bail!(INTERNAL, "{info:?} or {summary:?} does not fit its rows");
            }
            columns.push(column);
        }
        blocks.push(rows_of(&Batch::new(columns, info.rows)));
    }
    if descending {
        blocks.reverse();
    }
    Ok(blocks.concat())
}

/// The first difference, briefly.
pub fn difference(expected: &Contents, observed: &Contents) -> String {
    let name = expected.keys().chain(observed.keys()).find(|name| expected.get(*name) != observed.get(*name));
    match name.map(|name| (name, expected.get(name), observed.get(name))) {
        Some((name, Some((meta, rows)), Some((found_meta, found)))) if meta == found_meta => {
            let at = rows.iter().zip(found).take_while(|(left, right)| left == right).count();
            format!("row {at} of {name} should be {:?}, but is {:?}", rows.get(at), found.get(at))
        }
        Some((name, wanted, found)) => {
            format!("{name} should be {:?}, but is {:?}", wanted.map(|it| &it.0), found.map(|it| &it.0))
        }
        None => "nothing differs".to_owned(),
    }
}
