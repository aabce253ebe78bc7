//! Makes part of a stream's target agree with a result.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ahash::AHashMap;
use futures_util::TryStreamExt;
use tidemill_core::catalog::account::Privilege;
use tidemill_core::catalog::stream::Stream;
use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::frame::Frame;
use tidemill_core::memory::Reservation;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::schema::Role;
use tidemill_core::{Batch, Result, TableId, TimeRange, Values, VgroupId, bail, error};

use super::naming::{Naming, conform};
use super::plan::Plan;
use super::scope::{Lane, Scope};
use super::source::{Part, Piece, Results};
use super::syntax::{call, time};
use crate::ast::{Expr, Select, Source, Span, TableName};
use crate::names::TABLE_NAME;
use crate::{ColumnInsert, TableRows, query};

/// A stored row's key, in a list and in a set.
const BYTES_PER_KEY: usize = 32;

/// What becomes of a row of a result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Written,
    /// The target's row stays as it is, if there is one.
    Spared,
    /// The target is to have no such row.
    Withheld,
}

/// The keys of some of the stream's rows in the target.
struct Stored {
    children: BTreeMap<String, StoredChild>,
    memory: Reservation,
}

struct StoredChild {
    lane: Lane,
    keys: Vec<i64>,
    /// The keys that it is to have.
    wanted: BTreeSet<i64>,
}

pub struct Output<'a> {
    pub plan: &'a Plan,
    stream: &'a Stream,
    database: Arc<Database>,
    target: Arc<Supertable>,
    naming: Naming<'a>,
}

impl<'a> Output<'a> {
    pub fn new(plan: &'a Plan, stream: &'a Stream) -> Result<Self> {
        let definition = &stream.definition;
        let database = plan.session.user_database(Some(&definition.target_database))?;
        let target = database.supertable_by_id(definition.target_id).cloned().ok_or_else(|| {
            error!(NO_SUCH_TABLE, "its target `{}` was dropped; create the stream again", definition.target)
        })?;
        if plan.columns.len() != definition.columns.len() {
            bail!(COLUMN_COUNT, "the source's columns have changed under `*`; create the stream again");
        }
        Ok(Self { naming: Naming::new(plan, &target.schema)?, plan, stream, database, target })
    }

    /// Replaces the rows with these keys by those of a result. Its other rows are passed over.
    pub async fn rewrite(
        &self,
        keys: &Scope,
        mut results: Results<'_>,
        mut fate: impl FnMut(&Batch, &Part, usize) -> Fate,
    ) -> Result<()> {
        let mut stored = self.stored(keys, false).await?;
        let live = self.database.options.live_range(self.plan.session.cluster.now_nanos());
        while let Some(piece) = results.next().await? {
            let mut children = self.naming.children(&piece, &self.target).await?;
            let (times, mut written) = (piece.batch.columns[0].ints(), Vec::new());
            for (part, child) in piece.parts.iter().zip(&mut children) {
                let (range, mut known) = (keys.range_of(&part.lane), stored.children.get_mut(&child.name));
                for row in part.rows.clone().filter(|&row| range.contains(times[row])) {
                    let fate = fate(&piece.batch, part, row);
                    if let Some(known) = known.as_mut().filter(|_| fate != Fate::Withheld) {
                        known.wanted.insert(times[row]);
                    }
                    if fate == Fate::Written && live.contains(times[row]) {
                        written.push(row as u32);
                        child.rows += 1;
                    }
                }
                yield_if_needed().await;
            }
            children.retain(|child| child.rows > 0);
            if !written.is_empty() {
                self.write(&piece, &written, children).await?;
            }
        }
        self.delete_unwanted(&stored).await
    }

    /// For each lane that has rows there, the key of the `count`th from the end, if it has so many.
    pub async fn keys_from_end(&self, scope: &Scope, count: usize) -> Result<BTreeMap<Lane, i64>> {
        let mut found = BTreeMap::new();
        for StoredChild { lane, keys, .. } in self.stored(scope, count == 1).await?.children.into_values() {
            // A table whose tags have changed has had several children.
            if let Some(&key) = keys.iter().nth_back(count - 1) {
                found.entry(lane).and_modify(|known| *known = key.max(*known)).or_insert(key);
            }
        }
        Ok(found)
    }

    async fn stored(&self, scope: &Scope, is_last_only: bool) -> Result<Stored> {
        let session = &self.plan.session;
        let mut stored = Stored { children: BTreeMap::new(), memory: session.cluster.query_memory().reservation() };
        if scope.is_empty() {
            return Ok(stored);
        }
        let (database, name) = (Some(self.database.name.clone()), self.target.name.clone());
        let from = Source::Table { name: TableName { database, name, span: Span::default() }, alias: None };
        let keys = if is_last_only { call("last", [time()]) } else { time() };
        let mut select = Select {
            items: vec![Expr::column(TABLE_NAME).into(), keys.into()],
            from: Some(from),
            partition_by: Vec::from_iter(is_last_only.then(|| Expr::column(TABLE_NAME))),
            ..Select::default()
        };
        self.naming.confine(&mut select, scope);
        let mut batches = query::select(session, "", &select.into()).await?.batches;
        while let Some(Batch { columns, rows }) = batches.try_next().await? {
            stored.memory.try_grow(rows * BYTES_PER_KEY)?;
            let (Values::Bytes(names), keys) = (&columns[0].values, &columns[1]) else { continue };
            let rows: Vec<usize> = (0..rows).filter(|&row| keys.is_valid(row)).collect();
            for run in rows.chunk_by(|&one, &next| names.get(one) == names.get(next)) {
                let name = String::from_utf8_lossy(names.get(run[0])).into_owned();
                let Some(lane) = self.naming.lane_of(&name) else { continue };
                let fresh = StoredChild { lane, keys: Vec::new(), wanted: BTreeSet::new() };
                stored.children.entry(name).or_insert(fresh).keys.extend(run.iter().map(|&row| keys.ints()[row]));
            }
        }
        stored.children.values_mut().for_each(|child| child.keys.sort_unstable());
        Ok(stored)
    }

    async fn write(&self, piece: &Piece, rows: &[u32], tables: Vec<TableRows>) -> Result<()> {
        let (names, mut columns) = (&self.stream.definition.columns, Vec::new());
        for ((values, field), name) in piece.batch.columns.iter().zip(&self.plan.columns).zip(names) {
            let column = self.target.schema.find(Role::Column, name)?;
            columns.push(conform(self.plan, values.take(rows), field.data_type, column).await?);
        }
        let insert = ColumnInsert {
            database: Some(self.database.name.clone()),
            supertable: Some(self.target.name.clone()),
            columns: names.clone(),
            tables,
            rows: Batch::new(columns, rows.len()),
        };
        self.check_epoch().await?;
        self.plan.session.clone().insert_columns(insert).await.map(drop)
    }

    async fn delete_unwanted(&self, stored: &Stored) -> Result<()> {
        let (session, mut names, mut ranges) = (&self.plan.session, Vec::new(), Vec::new());
        for (name, StoredChild { keys, wanted, .. }) in &stored.children {
            let runs = keys.chunk_by(|first, next| wanted.range(first..=next).next().is_none());
            for run in runs.filter(|run| !wanted.contains(&run[0])) {
                names.push((&self.database, name.as_str()));
                ranges.push(TimeRange::spanning(run));
            }
            yield_if_needed().await;
        }
        let (mut deletes, rights) = (AHashMap::<(VgroupId, TimeRange), Vec<TableId>>::new(), session.user.rights()?);
        for (table, range) in session.find_tables(&names).await?.into_iter().zip(ranges) {
            let Some(table) = table else { continue };
            rights.require_table(Privilege::Write, &self.database, &table.meta)?;
            deletes.entry((table.vgroup, range)).or_default().push(table.id);
        }
        for ((vgroup, range), tables) in deletes {
            self.check_epoch().await?;
            session.cluster.mutate(vgroup, Frame::new(&Mutation::Delete(tables, range))).await?;
        }
        Ok(())
    }

    /// Keeps a runner that has been replaced from writing over its successor's results.
    async fn check_epoch(&self) -> Result<()> {
        let cluster = &self.plan.session.cluster;
        cluster.refresh_catalog().await;
        if cluster.catalog().stream(self.stream.id).is_none_or(|stream| stream.epoch != self.stream.epoch) {
            bail!(INVALID_OPERATION, "the stream was stopped or moved meanwhile");
        }
        Ok(())
    }
}
