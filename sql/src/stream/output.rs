//! Makes part of a stream's target agree with a result.
//!
//! Invariant: a child's name ends in a mark of its stream, of its lane and of its keys. So a stream can tell from the
//! target alone which rows are its own, and deletes no others.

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
use tidemill_core::schema::{ColumnDef, Role, Schema};
use tidemill_core::table::Tags;
use tidemill_core::{
    Batch, Column, ColumnId, DataType, Field, Result, TableId, TimeRange, Value, VgroupId, bail, error, limits,
};
use xxhash_rust::xxh3::xxh3_64;

use super::plan::{Plan, TABLE_NAME, column_name, time, time_within};
use crate::ast::{self, Select, Source, Span, TableName};
use crate::expr::Expr;
use crate::{ColumnInsert, Conformer, Rows, TableRows, query};

pub const GROUP_TAG: &str = "group_id";
const ROWS_PER_WRITE: usize = 16_384;
/// In hexadecimal: 8 for the stream, 16 for the lane and 8 for the keys.
const MARK_DIGITS: usize = 32;

/// The partitions that are recomputed together: those of one table under PARTITION BY tbname, and else all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane(u64);

impl Lane {
    pub fn of(table: Option<&str>) -> Self {
        table.map_or_else(Self::default, |name| Self(xxh3_64(name.as_bytes())))
    }
}

/// How a partition's keys give its child's name and tags.
pub struct Naming {
    subtable: Option<Expr>,
    tags: Vec<TagSource>,
}

enum TagSource {
    Key(usize),
    GroupId,
    Null,
}

impl Naming {
    pub fn new(plan: &Plan, target: &Schema) -> Result<Self> {
        let declared = &plan.statement.tags;
        declared.iter().try_for_each(|tag| target.find(Role::Tag, &tag.name).map(drop))?;
        let source = |tag: &ColumnDef| {
            Ok(match (plan.key_named(&tag.name), declared.iter().position(|known| known.name == tag.name)) {
                (Some(key), _) => TagSource::Key(key),
                (None, Some(position)) if declared.len() == plan.keys.len() => TagSource::Key(position),
                (None, _) if tag.name == GROUP_TAG && tag.data_type == DataType::UBigInt => TagSource::GroupId,
                (None, None) => TagSource::Null,
                (None, Some(_)) => {
                    bail!(NO_SUCH_TAG, "tag `{0}` has no value; add `... AS {0}` to PARTITION BY", tag.name)
                }
            })
        };
        let mut resolve = |node: &ast::Expr| match column_name(node).map(|name| (name, plan.key_named(name))) {
            None => Ok(None),
            Some((_, Some(key))) => Ok(Some(Expr::column(key, plan.keys[key].data_type))),
            Some((name, None)) => {
                bail!(NO_SUCH_COLUMN, "SUBTABLE reads only partition keys; add `{name}` to PARTITION BY")
            }
        };
        let subtable = plan.statement.subtable.as_ref().map(|name| plan.binder.bind(name, &mut resolve)).transpose()?;
        if subtable.as_ref().is_some_and(|name| !name.data_type.is_text() || name.is_volatile()) {
            bail!(WRONG_VALUE_TYPE, "SUBTABLE needs text that follows from the keys; use CAST(... AS VARCHAR(64))");
        }
        Ok(Self { subtable, tags: target.tags.iter().map(source).collect::<Result<_>>()? })
    }
}

/// A result, and the child that each of its rows is for.
pub struct Results {
    pub batch: Batch,
    pub child_of: Vec<u32>,
    children: Vec<Child>,
    _memory: Reservation,
}

struct Child {
    name: String,
    tags: Vec<Value>,
}

/// The keys of rows in the target, ascending, by child.
pub type Stored = BTreeMap<String, Vec<i64>>;

pub struct Output<'a> {
    pub plan: &'a Plan,
    stream: &'a Stream,
    database: Arc<Database>,
    target: Arc<Supertable>,
    naming: Naming,
    mark: String,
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
        let mark = format!("{:08x}", xxh3_64(definition.name.as_bytes()) as u32);
        Ok(Self { naming: Naming::new(plan, &target.schema)?, plan, stream, database, target, mark })
    }

    /// `None` for a child that is not this stream's.
    pub fn lane_of(&self, child: &str) -> Option<Lane> {
        let digits = child.get(child.len().checked_sub(MARK_DIGITS)?..)?.strip_prefix(&self.mark)?;
        let lane = u64::from_str_radix(digits.get(..16)?, 16).ok()?;
        Some(if self.plan.table_key.is_some() { Lane(lane) } else { Lane::default() })
    }

    pub async fn compute(&self, tables: Option<&[String]>, range: TimeRange) -> Result<Results> {
        let Rows { fields, mut batches, .. } = self.plan.run(tables, range).await?;
        let mut memory = self.plan.session.cluster.query_memory().reservation();
        let mut batch = Batch::empty(fields.iter().map(|field| field.data_type));
        while let Some(more) = batches.try_next().await? {
            batch.extend_from(&more, 0..more.rows);
            // As much again is needed to compare and write it.
            memory.try_resize(2 * batch.size_bytes())?;
        }
        let key_columns = &batch.columns[self.plan.columns.len()..][..self.plan.keys.len()];
        let mut keys = Batch::empty(self.plan.keys.iter().map(|key| key.data_type));
        let (mut numbers, mut child_of) = (AHashMap::new(), Vec::with_capacity(batch.rows));
        for row in 0..batch.rows {
            let key: Vec<Value> = key_columns.iter().map(|column| column.value(row)).collect();
            child_of.push(*numbers.entry(key).or_insert_with_key(|key| {
                keys.push_row(key);
                keys.rows as u32 - 1
            }));
            yield_if_needed().await;
        }
        Ok(Results { batch, child_of, children: self.children(&keys).await?, _memory: memory })
    }

    async fn children(&self, keys: &Batch) -> Result<Vec<Child>> {
        let stems = self.naming.subtable.as_ref().map(|name| name.evaluate(keys)).transpose()?;
        let mut tags = Vec::new();
        for (source, tag) in self.naming.tags.iter().zip(&self.target.schema.tags) {
            tags.push(match *source {
                TagSource::Key(key) => {
                    self.convert(keys.columns[key].clone(), self.plan.keys[key].data_type, tag).await?
                }
                TagSource::GroupId | TagSource::Null => Column::nulls(tag.data_type.physical(), keys.rows),
            });
        }
        let mut children = Vec::with_capacity(keys.rows);
        for row in 0..keys.rows {
            let key = keys.row(row);
            // The packing of tags is a stored format, so the hash is the same in every release.
            let group = xxh3_64((0..).map(ColumnId).zip(key.iter().cloned()).collect::<Tags>().packed());
            let lane = self.plan.table_key.and_then(|table| key[table].as_bytes()).map_or(group, xxh3_64);
            let mut name = match stems.as_ref().map(|stems| stems.value(row)) {
                Some(Value::Bytes(stem)) if !stem.is_empty() => {
                    format!("{}_{}", String::from_utf8_lossy(&stem).replace('.', "_"), self.target.name)
                }
                _ => "t".to_owned(),
            };
            name.truncate(name.floor_char_boundary(limits::TABLE_NAME_BYTES_MAX - MARK_DIGITS - 1));
            // Two targets in one database may be fed, one after the other, by streams of one name.
            let rest = (group ^ xxh3_64(self.target.name.as_bytes())) as u32;
            name += &format!("_{}{lane:016x}{rest:08x}", self.mark);
            let tag = |(source, values): (&TagSource, &Column)| match source {
                TagSource::GroupId => Value::UInt(group),
                TagSource::Key(_) | TagSource::Null => values.value(row),
            };
            children.push(Child { name, tags: self.naming.tags.iter().zip(&tags).map(tag).collect() });
            yield_if_needed().await;
        }
        Ok(children)
    }

    async fn convert(&self, values: Column, own_type: DataType, column: &ColumnDef) -> Result<Column> {
        if own_type == column.data_type {
            return Ok(values);
        }
        let (field, mut converted) =
            (Field::new(&column.name, column.data_type), Column::new(column.data_type.physical()));
        let mut conformer = Conformer::new(&self.plan.session, self.database.options.precision);
        conformer.convert(&(own_type, values), &field, &mut converted).await.map_err(|(_, error)| error)?;
        Ok(converted)
    }

    /// The stream's rows within a range, in the lanes of these tables or in all.
    pub async fn stored(&self, tables: Option<&[String]>, range: TimeRange) -> Result<Stored> {
        let lanes = tables.filter(|_| self.plan.table_key.is_some());
        let lanes: Option<BTreeSet<Lane>> = lanes.map(|names| names.iter().map(|name| Lane::of(Some(name))).collect());
        let mut stored = self.read(self.select(time(), time_within(range)).into()).await?;
        stored.retain(|child, _| {
            self.lane_of(child).is_some_and(|lane| lanes.as_ref().is_none_or(|lanes| lanes.contains(&lane)))
        });
        Ok(stored)
    }

    /// For each child, the keys of the last `count` rows up to a time.
    pub async fn last_stored(&self, until: i64, count: u64) -> Result<Stored> {
        let keys = match count {
            1 => ast::Expr::call("last", vec![time()], Span::default()),
            _ => time(),
        };
        let mut select = self.select(keys, time_within(TimeRange::new(i64::MIN, until)));
        select.partition_by = vec![ast::Expr::column(TABLE_NAME)];
        let mut stored = self.read(select.into()).await?;
        stored.values_mut().for_each(|keys| drop(keys.drain(..keys.len().saturating_sub(count as usize))));
        Ok(stored)
    }

    fn select(&self, keys: ast::Expr, filter: ast::Expr) -> Select {
        let name = TableName {
            database: Some(self.database.name.clone()),
            name: self.target.name.clone(),
            span: Span::default(),
        };
        let items = vec![ast::Expr::column(TABLE_NAME).into(), keys.into()];
        Select { items, from: Some(Source::Table { name, alias: None }), filter: Some(filter), ..Select::default() }
    }

    async fn read(&self, query: ast::Query) -> Result<Stored> {
        let mut batches = query::select(&self.plan.session, "", &query).await?.batches;
        let (mut stored, mut memory) = (Stored::new(), self.plan.session.cluster.query_memory().reservation());
        while let Some(batch) = batches.try_next().await? {
            memory.try_grow(batch.rows * size_of::<i64>())?;
            for row in (0..batch.rows).filter(|&row| batch.columns[1].is_valid(row)) {
                let name =
                    String::from_utf8_lossy(batch.columns[0].value(row).as_bytes().unwrap_or_default()).into_owned();
                stored.entry(name).or_default().push(batch.columns[1].ints()[row]);
            }
            yield_if_needed().await;
        }
        stored.values_mut().for_each(|keys| keys.sort_unstable());
        Ok(stored)
    }

    /// Writes some rows of a result, and deletes what is `stored` but is neither among them nor among those `spared`.
    pub async fn reconcile(&self, results: &Results, written: &[u32], spared: &[u32], stored: Stored) -> Result<()> {
        let times = results.batch.columns[0].ints();
        let child = |row: u32| &results.children[results.child_of[row as usize] as usize];
        let mut kept: AHashMap<&str, BTreeSet<i64>> = AHashMap::new();
        for &row in written.iter().chain(spared).filter(|&&row| stored.contains_key(&child(row).name)) {
            kept.entry(&child(row).name).or_default().insert(times[row as usize]);
            yield_if_needed().await;
        }
        let live = self.database.options.live_range(self.plan.session.cluster.now_nanos());
        let written: Vec<u32> = written.iter().copied().filter(|&row| live.contains(times[row as usize])).collect();
        let (mut stale, none) = (Vec::new(), BTreeSet::new());
        for (name, keys) in &stored {
            let kept = kept.get(name.as_str()).unwrap_or(&none);
            let runs = keys.chunk_by(|first, next| kept.range(first..=next).next().is_none());
            let runs = runs.filter(|run| !kept.contains(&run[0]));
            stale.extend(runs.map(|run| (name.as_str(), TimeRange::spanning(run))));
            yield_if_needed().await;
        }
        self.delete(&stale).await?;
        for rows in written.chunks(ROWS_PER_WRITE) {
            let runs = rows.chunk_by(|&one, &next| std::ptr::eq(child(one), child(next)));
            let table = |run: &[u32]| {
                let Child { name, tags } = child(run[0]);
                TableRows { name: name.clone(), tags: tags.clone(), rows: run.len() as u32 }
            };
            self.write(&results.batch, rows, runs.map(table).collect()).await?;
        }
        Ok(())
    }

    async fn write(&self, batch: &Batch, rows: &[u32], tables: Vec<TableRows>) -> Result<()> {
        let (names, mut columns) = (&self.stream.definition.columns, Vec::new());
        for ((values, field), name) in batch.columns.iter().zip(&self.plan.columns).zip(names) {
            let column = self.target.schema.find(Role::Column, name)?;
            columns.push(self.convert(values.take(rows), field.data_type, column).await?);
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

    async fn delete(&self, stale: &[(&str, TimeRange)]) -> Result<()> {
        let (session, names) =
            (&self.plan.session, Vec::from_iter(stale.iter().map(|&(name, _)| (&self.database, name))));
        let mut deletes: AHashMap<(VgroupId, TimeRange), Vec<TableId>> = AHashMap::new();
        let rights = session.user.rights()?;
        for (table, &(_, range)) in session.find_tables(&names).await?.into_iter().zip(stale) {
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
