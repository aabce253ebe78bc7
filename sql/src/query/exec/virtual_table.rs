//! Virtual tables, which the coordinator shows to a scan as if it were their vnode.
//!
//! A virtual table's rows are the timestamps of the source tables whose columns are read, merged as they stream in.

use std::cell::RefCell;
use std::rc::Rc;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use tidemill_core::catalog::Database;
use tidemill_core::catalog::account::Privilege;
use tidemill_core::frame::Frame;
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::scan::{BlockInfo, Latest, ScanColumn, ScanSpec, Summary, TableSelection};
use tidemill_core::table::{ColumnSource, TableKind, TableMeta};
use tidemill_core::{
    Batch, Column, ColumnId, DataType, Physical, Precision, Result, TableId, TimeRange, VgroupId, bail, error,
};

use crate::access::User;
use crate::query::Fragment;
use crate::query::plan::Remote;
use crate::query::rows::{NO_ROW, append, column_of, take_or_null};
use crate::query::scan::{Scan, ScanField, TIME_FIELD};
use crate::{BatchStream, BlockCursor, Cluster, Edges, Vnode, listing};

pub struct VirtualTables {
    cluster: Rc<dyn Cluster>,
    reader: User,
    vgroups: Vec<VgroupId>,
    precision: Precision,
    /// Those that were listed. A table's id is its position.
    tables: RefCell<Vec<Rc<TableMeta>>>,
    memory: RefCell<Reservation>,
}

impl VirtualTables {
    pub fn new(reader: User, vgroups: Vec<VgroupId>, database: &Database) -> Self {
        let cluster = reader.cluster().clone();
        let memory = RefCell::new(cluster.query_memory().reservation());
        Self { cluster, reader, vgroups, precision: database.options.precision, tables: RefCell::default(), memory }
    }

    /// Starts reading one source table. `columns` are positions in the spec, each with its source there.
    async fn open(&self, name: &str, columns: &[(Option<usize>, &ColumnSource)], spec: &ScanSpec) -> Result<Feed> {
        let ColumnSource { source_database, source_table, .. } = columns[0].1;
        let broken = |fault: &str| {
            let remedy = "ALTER VTABLE points a column elsewhere";
            error!(
                INVALID_OPERATION,
                "virtual table `{name}` reads `{source_database}`.`{source_table}`, {fault}; {remedy}"
            )
        };
        let catalog = self.cluster.catalog();
        let database = catalog.databases.get(source_database).ok_or_else(|| broken("which no longer exists"))?;
        let vgroup = database.vgroup_of(source_table);
        let found = self.cluster.find_tables(vgroup, vec![source_table.clone()]).await?.pop().flatten();
        if let Some((_, table)) = &found {
            self.reader.rights()?.require_table(Privilege::Read, database, table)?;
        }
        let schema = found.as_ref().and_then(|(_, table)| match &table.kind {
            TableKind::Normal(schema) => Some(&**schema),
            TableKind::Child { supertable, .. } => Some(&database.supertable_by_id(*supertable)?.schema),
        });
        let schema = schema.ok_or_else(|| broken("which no longer exists"))?;
        if schema.composite_key || database.options.precision != self.precision {
            return Err(broken("whose timestamps no longer match its own"));
        }
        let time = ScanColumn { id: ColumnId::TIMESTAMP, physical: Physical::Int };
        let (mut fields, mut targets) = (vec![(ScanField::Stored(time), DataType::Timestamp)], Vec::new());
        for (target, source) in columns.iter().filter_map(|&(target, source)| Some((target?, source))) {
            let physical = spec.columns[target].physical;
            let column = schema.column(&source.source_column).filter(|column| column.data_type.physical() == physical);
            let column =
                column.ok_or_else(|| broken(&format!("which has no column `{}` of its type", source.source_column)))?;
            let field = ScanField::Stored(ScanColumn { id: column.id, physical });
            let position = fields.iter().position(|(known, _)| *known == field).unwrap_or(fields.len());
            if position == fields.len() {
                fields.push((field, column.data_type));
            }
            targets.push((target, position));
        }
        let mut scan = Scan::new(TableSelection::Named(vec![source_table.clone()]), fields);
        (scan.range, scan.descending) = (spec.range, spec.descending);
        let fragment = Fragment::Query(Box::new(Remote { scan, stages: Vec::new(), analyze: false }));
        let batches = self.cluster.run_fragment(vgroup, Frame::new(&fragment)).fuse();
        Ok(Feed { batches, targets, rows: Batch::default(), unread: 0..0 })
    }
}

#[async_trait(?Send)]
impl Vnode for VirtualTables {
    fn query_memory(&self) -> MemoryPool {
        self.cluster.query_memory()
    }

    async fn tables(&self, selection: &TableSelection) -> Result<Vec<TableId>> {
        for &vgroup in &self.vgroups {
            let mut listed = listing::tables(&*self.cluster, vgroup, selection.clone());
            while let Some(tables) = listed.try_next().await? {
                let sources: usize = tables.iter().map(|(_, table)| table.sources().map_or(0, <[_]>::len)).sum();
                // Their names take about as much again as the structures.
                self.memory.borrow_mut().try_grow(2 * (size_of_val(&*tables) + sources * size_of::<ColumnSource>()))?;
                self.tables.borrow_mut().extend(tables.into_iter().map(|(_, table)| Rc::new(table)));
            }
        }
        Ok((0..self.tables.borrow().len() as u32).map(TableId).collect())
    }

    async fn describe(&self, ids: &[TableId]) -> Result<Vec<(TableId, Rc<TableMeta>)>> {
        Ok(ids.iter().filter_map(|&id| Some((id, self.tables.borrow().get(id.0 as usize)?.clone()))).collect())
    }

    async fn scan(&self, table: TableId, spec: Rc<ScanSpec>, _: Edges) -> Result<Box<dyn BlockCursor>> {
        let Some((_, table)) = self.describe(&[table]).await?.pop() else {
            bail!(INTERNAL, "a virtual table was read without being listed")
        };
        let target = |source: &ColumnSource| spec.columns.iter().position(|column| column.id == source.column);
        let mut columns: Vec<_> =
            table.sources().unwrap_or_default().iter().map(|source| (target(source), source)).collect();
        // A query that uses nothing but the time, such as COUNT(*), sees the rows of every source.
        columns.retain(|(target, _)| target.is_some() || spec.columns.len() == 1);
        fn origin<'a>((_, source): &(Option<usize>, &'a ColumnSource)) -> (&'a str, &'a str) {
            (&source.source_database, &source.source_table)
        }
        columns.sort_by_key(origin);
        let by_table = columns.chunk_by(|left, right| origin(left) == origin(right));
        let feeds = try_join_all(by_table.map(|columns| self.open(&table.name, columns, &spec))).await?;
        Ok(Box::new(Merge { feeds, spec, block: Vec::new() }))
    }

    async fn latest(&self, table: TableId, columns: &[ScanColumn], wanted: Latest, out: &mut Batch) -> Result<()> {
        let spec = ScanSpec { columns: columns.to_vec(), range: TimeRange::ALL, descending: true };
        let (mut cursor, mut latest) = (self.scan(table, Rc::new(spec), Edges::Trimmed).await?, out.slice(0..0));
        let mut missing: Vec<usize> =
            if wanted == Latest::Row { vec![TIME_FIELD] } else { (0..columns.len()).collect() };
        while !missing.is_empty()
            && let Some(block) = cursor.advance().await?
        {
            let mut read = Vec::new();
            for column in 0..columns.len() {
                read.push(cursor.read(column).await?);
            }
            let mut rows = Vec::new();
            missing.retain(|&column| {
                (0..block.rows as u32)
                    .rfind(|&row| read[column].is_valid(row as usize))
                    .map(|row| rows.push(row))
                    .is_none()
            });
            rows.sort_unstable();
            rows.dedup();
            let mut older = Batch::new(read, block.rows).take(&rows);
            append(&mut older, latest);
            latest = older;
        }
        out.extend_from(&latest, 0..latest.rows);
        Ok(())
    }
}

/// One source table's rows, in the scan's direction.
struct Feed {
    batches: stream::Fuse<BatchStream>,
    /// For each position in the spec that it provides, the column in its batches.
    targets: Vec<(usize, usize)>,
    rows: Batch,
    unread: std::ops::Range<usize>,
}

impl Feed {
    async fn refill(&mut self) -> Result<()> {
        while self.unread.is_empty()
            && let Some(rows) = self.batches.try_next().await?
        {
            (self.unread, self.rows) = (0..rows.rows, rows);
        }
        Ok(())
    }

    fn times(&self) -> &[i64] {
        self.rows.columns.get(TIME_FIELD).map_or(&[], |times| &times.ints()[self.unread.clone()])
    }
}

struct Merge {
    feeds: Vec<Feed>,
    spec: Rc<ScanSpec>,
    block: Vec<Column>,
}

#[async_trait(?Send)]
impl BlockCursor for Merge {
    async fn advance(&mut self) -> Result<Option<BlockInfo>> {
        try_join_all(self.feeds.iter_mut().map(Feed::refill)).await?;
        let descending = self.spec.descending;
        let rank = |time: i64| if descending { !time } else { time };
        // Every source has told all its rows up to here.
        let Some(known) = self.feeds.iter().filter_map(|feed| Some(rank(*feed.times().last()?))).min() else {
            return Ok(None);
        };
        let ready = |feed: &Feed| feed.times().partition_point(|&time| rank(time) <= known);
        let mut times: Vec<i64> = self.feeds.iter().flat_map(|feed| &feed.times()[..ready(feed)]).copied().collect();
        times.sort();
        times.dedup();

        self.block = self.spec.columns.iter().map(|column| Column::nulls(column.physical, times.len())).collect();
        for feed in &mut self.feeds {
            let (count, mut rows, mut position) = (ready(feed), vec![NO_ROW; times.len()], 0);
            for row in (0..count).map(|step| if descending { count - 1 - step } else { step }) {
                position += times[position..].iter().take_while(|&&time| time < feed.times()[row]).count();
                rows[position] = (feed.unread.start + row) as u32;
            }
            for &(target, column) in feed.targets.iter().filter(|_| count > 0) {
                self.block[target] = take_or_null(&feed.rows.columns[column], &rows);
            }
            feed.unread.start += count;
        }
        let block = BlockInfo { rows: times.len(), range: TimeRange::new(times[0], times[times.len() - 1]) };
        self.block[TIME_FIELD] = column_of(times);
        Ok(Some(block))
    }

    async fn summary(&mut self, _column: usize) -> Result<Option<Summary>> {
        Ok(None)
    }

    async fn read(&mut self, column: usize) -> Result<Column> {
        Ok(std::mem::replace(&mut self.block[column], crate::query::rows::placeholder()))
    }
}
