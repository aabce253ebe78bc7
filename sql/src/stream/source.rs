//! The queries over part of a stream's source: its own, and those that find where to run that.

use std::collections::BTreeMap;
use std::ops::Range;

use futures_util::stream::Fuse;
use futures_util::{StreamExt, TryStreamExt};
use tidemill_core::{Batch, Column, Result, TimeRange};

use super::plan::{Lanes, Plan, Windows};
use super::scope::{Lane, Scope};
use super::syntax::{call, integer, restrict, table_among, time};
use crate::ast::{Expr, InterpRange, Select, Streamed};
use crate::expr::hash_keys;
use crate::names::TABLE_NAME;
use crate::{BatchStream, Rows, query};

/// A piece of a result ends at either, and is one write.
const PIECE_ROWS: usize = 32_768;
const PIECE_BYTES: usize = 4 << 20;
/// A search that has to read every row that it passes starts this near, and widens by this factor.
const FIRST_REACH_SECONDS: i64 = 60;
const WIDENING: i64 = 16;

#[derive(Clone, Copy)]
pub enum Edge {
    First,
    Last,
}

/// A result of the stream's query, which is computed as it is read.
pub struct Results<'a> {
    plan: &'a Plan,
    batches: Fuse<BatchStream>,
    /// The row after the last piece.
    held: Batch,
}

pub struct Piece {
    /// A last row may be in no part.
    pub batch: Batch,
    pub parts: Vec<Part>,
}

/// Adjacent rows of one partition.
pub struct Part {
    pub lane: Lane,
    /// The hash of the partition's keys.
    pub group: u64,
    pub rows: Range<usize>,
    /// Whether the result goes on with another partition, or ends.
    pub is_finished: bool,
}

impl Plan {
    /// The stream's query over these times. FILL covers `filled`, and INTERP has its instants there.
    pub async fn run(&self, scope: &Scope, filled: TimeRange) -> Result<Results<'_>> {
        let mut select = Select { streamed: Some(Streamed { filled, ..Streamed::default() }), ..self.select.clone() };
        if let Windows::Instants { .. } = self.windows {
            let (start, end) = (integer(filled.first), Some(integer(filled.last)));
            select.range = Some(InterpRange { start, end, radius: None });
        }
        let Rows { fields, batches, .. } = self.select_within(select, scope).await?;
        let held = Batch::empty(fields.iter().map(|field| field.data_type));
        Ok(Results { plan: self, batches: batches.fuse(), held })
    }

    /// For each lane that has rows there which pass WHERE and the condition, the time of the first or last.
    pub async fn edges(&self, scope: &Scope, edge: Edge, condition: Option<&Expr>) -> Result<BTreeMap<Lane, i64>> {
        let mut found = BTreeMap::new();
        if scope.is_empty() {
            return Ok(found);
        }
        let mut select = Select { filter: condition.cloned(), ..self.edge_query(edge, self.lane_keys()) };
        self.select.filter.iter().for_each(|filter| restrict(&mut select.filter, filter.clone()));
        let mut batches = self.select_within(select, scope).await?.batches;
        while let Some(Batch { columns, rows }) = batches.try_next().await? {
            let (times, keys) = (&columns[0], Vec::from_iter(&columns[1..]));
            for (row, hash) in hash_keys(&keys, rows).into_iter().enumerate().filter(|&(row, _)| times.is_valid(row)) {
                found.insert(self.lane(hash, keys.first().copied(), row), times.ints()[row]);
            }
        }
        Ok(found)
    }

    /// As [`Plan::edges`], for ranges that are long and have a row near that edge.
    pub async fn nearest(&self, mut rest: Scope, edge: Edge, condition: Option<&Expr>) -> Result<BTreeMap<Lane, i64>> {
        if !self.splits_tables {
            return self.edges(&rest, edge, condition).await;
        }
        let mut reach = FIRST_REACH_SECONDS * self.database.options.precision.ticks_per_second();
        let mut found = BTreeMap::new();
        while !rest.is_empty() {
            found.append(&mut self.edges(&rest.map(|range| edge.split(range, reach).0), edge, condition).await?);
            rest = rest.map(|range| edge.split(range, reach).1);
            if let Scope::Lanes(lanes) = &mut rest {
                lanes.retain(|lane, _| !found.contains_key(lane));
            }
            reach = reach.saturating_mul(WIDENING);
        }
        Ok(found)
    }

    /// From the first row of the source to the last, whether or not they pass WHERE.
    pub async fn stored_span(&self) -> Result<TimeRange> {
        let time_of = async |edge| {
            let rows = query::select(&self.session, &self.sql, &self.edge_query(edge, Vec::new()).into()).await?;
            let batches: Vec<Batch> = rows.batches.try_collect().await?;
            let times = batches.iter().map(|batch| &batch.columns[0]).find(|it| !it.is_empty() && it.is_valid(0));
            Result::<_>::Ok(times.map(|times| times.ints()[0]))
        };
        let ends = time_of(Edge::First).await?.zip(time_of(Edge::Last).await?);
        Ok(ends.map_or(TimeRange::EMPTY, |(first, last)| TimeRange::new(first, last)))
    }

    fn edge_query(&self, edge: Edge, keys: Vec<Expr>) -> Select {
        let function = if let Edge::First = edge { "first" } else { "last" };
        let items = std::iter::once(call(function, [time()])).chain(keys.clone()).map(Into::into).collect();
        Select { items, from: self.select.from.clone(), partition_by: keys, ..Select::default() }
    }

    async fn select_within(&self, mut select: Select, scope: &Scope) -> Result<Rows> {
        scope.confine(&mut select, self.lane_keys(), |lane| lane.id);
        if let Some(names) = scope.tables().filter(|names| !names.is_empty()) {
            restrict(&mut select.filter, table_among(names));
        }
        query::select(&self.session, &self.sql, &select.into()).await
    }

    fn lane_keys(&self) -> Vec<Expr> {
        match self.lanes {
            Lanes::One => Vec::new(),
            Lanes::ByTable(_) => vec![Expr::column(TABLE_NAME)],
            Lanes::ByPartition => self.select.partition_by.clone(),
        }
    }

    /// That of a row, from the hash of its partition's keys or from the name of its table.
    fn lane(&self, group: u64, tables: Option<&Column>, row: usize) -> Lane {
        match (self.lanes, tables) {
            (Lanes::ByTable(_), Some(tables)) => {
                Lane::of_table(&String::from_utf8_lossy(tables.value(row).as_bytes().unwrap_or_default()))
            }
            (Lanes::ByPartition, _) => Lane::unnamed(group),
            _ => Lane::ONLY,
        }
    }
}

impl Edge {
    /// The part of a range within reach of this edge, and the rest.
    fn split(self, range: TimeRange, reach: i64) -> (TimeRange, TimeRange) {
        let TimeRange { first, last } = range;
        match self {
            _ if first.abs_diff(last) <= reach as u64 => (range, TimeRange::EMPTY),
            Self::First => (TimeRange::new(first, first + reach), TimeRange::new(first + reach + 1, last)),
            Self::Last => (TimeRange::new(last - reach, last), TimeRange::new(first, last - reach - 1)),
        }
    }
}

impl Results<'_> {
    pub async fn next(&mut self) -> Result<Option<Piece>> {
        let mut batch = std::mem::take(&mut self.held);
        while batch.rows < 2 || (batch.rows < PIECE_ROWS && batch.size_bytes() < PIECE_BYTES) {
            let Some(more) = self.batches.try_next().await? else { break };
            batch.extend_from(&more, 0..more.rows);
        }
        if batch.rows == 0 {
            return Ok(None);
        }
        // One row is held back, to tell whether the last partition goes on.
        let given = batch.rows - usize::from(!self.batches.is_done());
        self.held = batch.slice(given..batch.rows);
        let keys = Vec::from_iter(&batch.columns[self.plan.columns.len()..][..self.plan.keys.len()]);
        let tables = if let Lanes::ByTable(key) = self.plan.lanes { Some(keys[key]) } else { None };
        let (mut parts, mut start) = (Vec::new(), 0);
        for same in hash_keys(&keys, batch.rows).chunk_by(u64::eq) {
            let (group, end) = (same[0], start + same.len());
            if start < given {
                let lane = self.plan.lane(group, tables, start);
                parts.push(Part { lane, group, rows: start..end.min(given), is_finished: end <= given });
            }
            start = end;
        }
        Ok(Some(Piece { batch, parts }))
    }
}
