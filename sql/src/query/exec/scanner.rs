//! Walks a vnode's tables and their blocks for one scan, decoding as little as it can.
//!
//! Tables are filtered by their tags a thousand at a time. A block is passed over if its summaries rule out the
//! filter; otherwise the filter's columns are decoded first, and the rest only if some row passes.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use tidemill_core::runtime::yield_if_needed;
use tidemill_core::scan::{BlockInfo, BucketUse, Gist, Latest, ScanSpec, Summary, Totals};
use tidemill_core::table::TableMeta;
use tidemill_core::{Batch, Column, Physical, Result, TableId, TimeRange, Value, Values};

use super::counts::ScanCounts;
use super::cutoff::Leaders;
use crate::ast::CompareOp;
use crate::expr::{Expr, LaneRanges, Op};
use crate::query::rows::{column_of, keep, placeholder, positions, project};
use crate::query::scan::{Scan, ScanField, TIME_FIELD};
use crate::{BlockCursor, Edges, Vnode};

const TABLES_AT_ONCE: usize = 1024;

/// A comparison of a stored field with a constant, which every row that passes the filter meets.
struct BlockTest {
    field: usize,
    op: CompareOp,
    constant: Value,
}

impl BlockTest {
    fn of(condition: &Expr) -> Option<Self> {
        let (Op::Compare(op), [left, right]) = (&condition.op, condition.args.as_slice()) else { return None };
        Some(Self { field: left.as_column()?, op: *op, constant: right.as_constant()?.clone() })
    }

    fn rules_out(&self, summary: Summary) -> bool {
        let (min, max) = match summary.totals {
            None => return summary.non_null == 0,
            Some(Totals::Int { min, max, .. }) => (Value::Int(min), Value::Int(max)),
            Some(Totals::UInt { min, max, .. }) => (Value::UInt(min), Value::UInt(max)),
            Some(Totals::Float { min, max, .. }) => (Value::Float(min), Value::Float(max)),
        };
        let (least, greatest) = (min.cmp(&self.constant), max.cmp(&self.constant));
        let straddles = least.is_lt() && greatest.is_gt();
        min.physical() == self.constant.physical()
            && !(straddles || self.op.accepts(least) || self.op.accepts(greatest))
    }
}

pub struct Scanner {
    pub scan: Scan,
    vnode: Rc<dyn Vnode>,
    spec: Rc<ScanSpec>,
    /// For each field that is stored, its position in `spec`.
    stored: Vec<Option<usize>>,
    table_filter: Option<Expr>,
    /// A stream's ranges of time, where each lane is made of whole tables, and the keys of the lanes.
    lanes: Option<(LaneRanges, Vec<Expr>)>,
    filter: Option<Expr>,
    tests: Vec<BlockTest>,
    filter_fields: Vec<usize>,
    /// Those of the outputs that are not keys.
    output_fields: Vec<usize>,
    /// How many of the leading outputs are computed once for each table.
    key_count: usize,
    leaders: Option<Leaders>,
    tsma: Option<Rc<BucketUse>>,
    counts: Rc<Cell<ScanCounts>>,

    unvisited: Option<std::vec::IntoIter<TableId>>,
    /// The tables in hand: their ids, the fields that are not stored, and the keys.
    ids: Vec<TableId>,
    tables: Batch,
    pub keys: Vec<Column>,
    /// With `lanes`, the range of each.
    ranges: Vec<TimeRange>,
    /// The position of the next table in hand.
    next: usize,
    cursor: Option<Box<dyn BlockCursor>>,
}

fn fields_of(exprs: &[Expr]) -> Vec<usize> {
    let mut fields: Vec<usize> = exprs.iter().flat_map(Expr::columns).collect();
    fields.sort_unstable();
    fields.dedup();
    fields
}

/// Takes a condition on lanes out of the filter, if it can be met by narrowing each table's range instead.
fn take_lanes(scan: &mut Scan) -> Option<(LaneRanges, Vec<Expr>)> {
    let is_of_tables =
        |term: &Expr| matches!(term.op, Op::InLane(_)) && term.args[1..].iter().all(|key| scan.is_per_table(key));
    let position = scan.filter.iter().position(is_of_tables)?;
    let Expr { op, mut args, .. } = scan.filter.remove(position);
    if let Op::InLane(ranges) = op { Some((ranges, args.split_off(1))) } else { None }
}

impl Scanner {
    pub fn new(mut scan: Scan, key_count: usize, vnode: Rc<dyn Vnode>) -> Self {
        let mut columns = Vec::new();
        let position = |field: &ScanField| {
            let ScanField::Stored(column) = *field else { return None };
            columns.push(column);
            Some(columns.len() - 1)
        };
        let stored: Vec<_> = scan.fields.iter().map(position).collect();
        Self {
            lanes: take_lanes(&mut scan),
            spec: Rc::new(ScanSpec { columns, range: scan.range, descending: scan.descending }),
            tests: scan.filter.iter().filter_map(BlockTest::of).filter(|test| stored[test.field].is_some()).collect(),
            filter_fields: fields_of(&scan.filter),
            output_fields: fields_of(&scan.outputs[key_count..]),
            table_filter: Expr::all(std::mem::take(&mut scan.table_filter)),
            filter: Expr::all(std::mem::take(&mut scan.filter)),
            leaders: scan.cutoff.as_ref().map(|cutoff| Leaders::new(cutoff, scan.descending)),
            tsma: scan.tsma.as_ref().map(|tsma| Rc::new(tsma.how())),
            counts: Rc::default(),
            unvisited: None,
            ids: Vec::new(),
            tables: Batch::default(),
            keys: Vec::new(),
            ranges: Vec::new(),
            next: 0,
            cursor: None,
            scan,
            vnode,
            stored,
            key_count,
        }
    }

    pub fn counts(&self) -> Rc<Cell<ScanCounts>> {
        self.counts.clone()
    }

    pub fn count(&self, change: impl FnOnce(&mut ScanCounts)) {
        let mut counts = self.counts.get();
        change(&mut counts);
        self.counts.set(counts);
    }

    pub fn has_filter(&self) -> bool {
        self.filter.is_some()
    }

    /// Takes the next tables in hand, and returns how many of them pass the tag conditions.
    pub async fn load_tables(&mut self) -> Result<Option<usize>> {
        if self.unvisited.is_none() {
            self.unvisited = Some(self.vnode.tables(&self.scan.tables).await?.into_iter());
        }
        let Some(unvisited) = self.unvisited.as_mut().filter(|unvisited| unvisited.len() > 0) else { return Ok(None) };
        let mut found = self.vnode.describe(&Vec::from_iter(unvisited.take(TABLES_AT_ONCE))).await?;
        if let Some(filter) = &self.table_filter {
            let passing = filter.select(&self.describe(&found, &filter.columns()))?;
            found = passing.into_iter().map(|row| found[row as usize].clone()).collect();
        }
        if let Some((lanes, keys)) = &self.lanes {
            let tables = self.describe(&found, &fields_of(keys));
            let keys = keys.iter().map(|key| key.evaluate(&tables)).collect::<Result<Vec<_>>>()?;
            let ranges = lanes.of_rows(&Vec::from_iter(keys.iter().map(AsRef::as_ref)), found.len());
            (found, self.ranges) = found.into_iter().zip(ranges).filter(|(_, range)| !range.is_empty()).unzip();
        }
        let keys = &self.scan.outputs[..self.key_count];
        self.tables =
            self.describe(&found, &[fields_of(keys).as_slice(), &self.filter_fields, &self.output_fields].concat());
        self.keys = keys.iter().map(|key| Ok(key.evaluate(&self.tables)?.into_owned())).collect::<Result<_>>()?;
        (self.ids, self.next) = (found.iter().map(|(id, _)| *id).collect(), 0);
        self.count(|counts| counts.tables += found.len() as i64);
        Ok(Some(found.len()))
    }

    /// A row for each table, with those of the wanted fields that are not stored.
    fn describe(&self, tables: &[(TableId, Rc<TableMeta>)], wanted: &[usize]) -> Batch {
        let column = |(position, field): (usize, &ScanField)| match *field {
            ScanField::Stored(_) => placeholder(),
            _ if !wanted.contains(&position) => placeholder(),
            ScanField::TableName => Values::Bytes(tables.iter().map(|(_, table)| &table.name).collect()).into(),
            ScanField::TableNumber => column_of(tables.iter().map(|(id, _)| i64::from(id.0))),
            ScanField::Tag(id, physical) => tag_column(tables.iter().map(|(_, table)| table.tag(id)), physical),
        };
        Batch { columns: self.scan.fields.iter().enumerate().map(column).collect(), rows: tables.len() }
    }

    /// Moves to the next table, and returns its row in `keys`.
    pub async fn next_table(&mut self) -> Result<Option<usize>> {
        self.cursor = None;
        while self.next == self.ids.len() {
            yield_if_needed().await;
            if self.load_tables().await?.is_none() {
                return Ok(None);
            }
        }
        if let Some(leaders) = self.leaders.as_mut().filter(|leaders| leaders.per_table) {
            leaders.forget();
        }
        self.next += 1;
        Ok(Some(self.next - 1))
    }

    /// Where wanted rows can still lie. A block may reach beyond it.
    pub fn range(&self) -> TimeRange {
        let of_lane = self.ranges.get(self.next.wrapping_sub(1)).copied();
        let of_leaders = self.leaders.as_ref().map(|leaders| leaders.range);
        of_lane.into_iter().chain(of_leaders).fold(self.scan.range, TimeRange::intersection)
    }

    /// The table's next block that may hold a wanted row.
    pub async fn next_block(&mut self) -> Result<Option<BlockInfo>> {
        let range = self.range();
        if range.is_empty() {
            return Ok(None);
        }
        if self.cursor.is_none() {
            if self.spec.range != range {
                Rc::make_mut(&mut self.spec).range = range;
            }
            let (table, spec) = (self.ids[self.next - 1], self.spec.clone());
            self.cursor = Some(match self.tsma.clone() {
                Some(how) => self.vnode.scan_buckets(table, spec, how).await?,
                None if self.scan.level > 0 => self.vnode.scan_level(table, spec, self.scan.level).await?,
                None => self.vnode.scan(table, spec, Edges::Whole).await?,
            });
        }
        while let Some(block) = self.cursor().advance().await? {
            let is_past_cutoff = !block.range.overlaps(range);
            if !is_past_cutoff && !self.is_ruled_out().await? {
                return Ok(Some(block));
            }
            self.count(|counts| counts.blocks_pruned += 1);
            if is_past_cutoff {
                break;
            }
            yield_if_needed().await;
        }
        Ok(None)
    }

    fn cursor(&mut self) -> &mut dyn BlockCursor {
        self.cursor.as_deref_mut().expect("a table is open")
    }

    async fn is_ruled_out(&mut self) -> Result<bool> {
        for test in 0..self.tests.len() {
            if self.summary(self.tests[test].field).await?.is_some_and(|summary| self.tests[test].rules_out(summary)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The current block's summary of a field.
    pub async fn summary(&mut self, field: usize) -> Result<Option<Summary>> {
        let Some(column) = self.stored[field] else { return Ok(None) };
        self.cursor().summary(column).await
    }

    /// If the current block comes from a TSMA, its gist of each of these stored fields.
    pub fn gists(&self, fields: &[usize]) -> Option<impl Iterator<Item = &Gist> + Clone> {
        let gists = self.cursor.as_ref()?.gists()?;
        Some(fields.iter().map(|&field| &gists[self.stored[field].expect("the field is stored")]))
    }

    /// Takes note of a block that was used without being decoded.
    pub fn summarised(&mut self, block: BlockInfo) {
        self.count(|counts| counts.blocks_summarised += 1);
        if let Some(leaders) = &mut self.leaders {
            leaders.observe(&[block.range.first]);
        }
    }

    /// The outputs, less the keys, for the current block's wanted rows, and where in the batch those are. Only if
    /// `may_pad` can there be others around them.
    pub async fn read(&mut self, block: BlockInfo, may_pad: bool) -> Result<(Batch, Range<usize>)> {
        let mut fields = Fields::new(self.scan.fields.len(), block.rows);
        let mut wanted = self.rows_in_range(&mut fields, block).await?;
        // Nothing is computed from an unwanted row, since that could fail.
        if !may_pad
            || self.filter.is_some()
            || self.scan.outputs[self.key_count..].iter().any(|it| it.as_column().is_none())
        {
            wanted = fields.narrow(wanted);
        }
        let selected = if wanted.is_empty() { None } else { self.select(&mut fields).await? };
        let wanted = selected.as_ref().map_or(wanted, |rows| 0..rows.len());
        self.count(|counts| {
            counts.blocks_decoded += 1;
            counts.rows += wanted.len() as i64;
        });
        if wanted.is_empty() {
            return Ok((Batch::default(), 0..0));
        }
        let in_block = selected.as_ref().map(|rows| Vec::from_iter(rows.iter().map(|row| row + fields.first as u32)));
        for position in 0..self.output_fields.len() {
            let field = self.output_fields[position];
            match (self.stored[field], selected.as_ref().zip(in_block.as_ref())) {
                (None, _) => {}
                (Some(_), None) => self.load(&mut fields, field).await?,
                (Some(_), Some((selected, _))) if fields.loaded[field] => {
                    fields.batch.columns[field] = fields.batch.columns[field].take(selected);
                }
                (Some(column), Some((_, in_block))) => {
                    fields.batch.columns[field] = self.cursor().pick(column, in_block).await?
                }
            }
        }
        let mut batch = fields.batch;
        batch.rows = selected.map_or(batch.rows, |rows| rows.len());
        for &field in self.output_fields.iter().filter(|&&field| self.stored[field].is_none()) {
            batch.columns[field] = self.repeated(field, batch.rows);
        }
        Ok((project(batch, &self.scan.outputs[self.key_count..])?, wanted))
    }

    /// Without a filter every row counts towards the cutoff, which can then narrow the range at once.
    async fn rows_in_range(&mut self, fields: &mut Fields, block: BlockInfo) -> Result<Range<usize>> {
        let (range, is_unfiltered) = (self.range(), self.filter.is_none());
        if range.covers(block.range) && !(is_unfiltered && self.leaders.is_some()) {
            return Ok(0..block.rows);
        }
        self.load(fields, TIME_FIELD).await?;
        let times = fields.batch.columns[TIME_FIELD].ints();
        if let Some(leaders) = self.leaders.as_mut().filter(|_| is_unfiltered) {
            leaders.observe(&times[range.positions_in(times)]);
        }
        Ok(self.range().positions_in(times))
    }

    /// The rows that pass the filter and can be among the leaders. `None` is all of them.
    async fn select(&mut self, fields: &mut Fields) -> Result<Option<Vec<u32>>> {
        for position in 0..self.filter_fields.len() {
            self.load(fields, self.filter_fields[position]).await?;
        }
        let Some(mut rows) = self.filter.as_ref().map(|filter| filter.select(&fields.batch)).transpose()? else {
            return Ok(None);
        };
        if self.leaders.is_some() && !rows.is_empty() {
            self.load(fields, TIME_FIELD).await?;
            let times = fields.batch.columns[TIME_FIELD].take(&rows);
            self.leaders.iter_mut().for_each(|leaders| leaders.observe(times.ints()));
            rows = rows[self.range().positions_in(times.ints())].to_vec();
        }
        Ok(Some(rows).filter(|rows| rows.len() < fields.batch.rows))
    }

    async fn load(&mut self, fields: &mut Fields, field: usize) -> Result<()> {
        if !std::mem::replace(&mut fields.loaded[field], true) {
            fields.batch.columns[field] = match self.stored[field] {
                Some(column) => {
                    narrowed(self.cursor().read(column).await?, fields.first..fields.first + fields.batch.rows)
                }
                None => self.repeated(field, fields.batch.rows),
            };
        }
        Ok(())
    }

    fn repeated(&self, field: usize, rows: usize) -> Column {
        let column = &self.tables.columns[field];
        Column::repeated(column.physical(), &column.value(self.next - 1), rows)
    }

    /// The outputs, less the keys, for the newest rows of all tables in hand, and each row's table. The scan has no
    /// filter, and its range no end.
    pub async fn read_latest(&mut self, wanted: Latest) -> Result<(Batch, Vec<u32>)> {
        let columns = self.spec.columns.iter().map(|column| Column::new(column.physical));
        let (mut latest, mut tables) = (Batch::new(columns.collect(), 0), Vec::new());
        for (table, &id) in (0..).zip(&self.ids) {
            self.vnode.latest(id, &self.spec.columns, wanted, &mut latest).await?;
            tables.resize(latest.rows, table);
            yield_if_needed().await;
        }
        let in_range: Vec<bool> =
            latest.columns[TIME_FIELD].ints().iter().map(|&time| self.scan.range.contains(time)).collect();
        let rows = positions(&in_range);
        let tables: Vec<u32> = rows.iter().map(|&row| tables[row as usize]).collect();
        self.count(|counts| counts.rows += rows.len() as i64);

        let mut stored = keep(latest, &rows).columns.into_iter();
        let column = |(field, position): (usize, &Option<usize>)| match position.and_then(|_| stored.next()) {
            None if self.output_fields.contains(&field) => self.tables.columns[field].take(&tables),
            column => column.unwrap_or_else(placeholder),
        };
        let fields = Batch { columns: self.stored.iter().enumerate().map(column).collect(), rows: rows.len() };
        Ok((project(fields, &self.scan.outputs[self.key_count..])?, tables))
    }
}

/// A block's fields, as far as they have been read, from its row `first` on.
struct Fields {
    batch: Batch,
    loaded: Vec<bool>,
    first: usize,
}

impl Fields {
    fn new(count: usize, rows: usize) -> Self {
        Self { batch: Batch { columns: vec![placeholder(); count], rows }, loaded: vec![false; count], first: 0 }
    }

    /// Keeps only these rows, and returns where they are then. No field but the time has been read.
    fn narrow(&mut self, rows: Range<usize>) -> Range<usize> {
        if self.loaded[TIME_FIELD] {
            let times = &mut self.batch.columns[TIME_FIELD];
            *times = narrowed(std::mem::replace(times, placeholder()), rows.clone());
        }
        (self.first, self.batch.rows) = (rows.start, rows.len());
        0..rows.len()
    }
}

/// Some rows of a column. The first few of a column of numbers stay where they are.
fn narrowed(mut column: Column, rows: Range<usize>) -> Column {
    match (&mut column.values, &column.valid) {
        (values, _) if values.len() == rows.len() => {}
        (Values::Int(values), None) if rows.start == 0 => values.truncate(rows.end),
        (Values::Float(values), None) if rows.start == 0 => values.truncate(rows.end),
        _ => return column.slice(rows),
    }
    column
}

/// A table that was created anew under another schema since the query was bound reads as NULL.
fn tag_column(values: impl Iterator<Item = Value>, physical: Physical) -> Column {
    let mut column = Column::new(physical);
    values.for_each(|value| column.push(if value.physical() == Some(physical) { &value } else { &Value::Null }));
    column
}
