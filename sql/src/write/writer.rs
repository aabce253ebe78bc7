//! Sorts one statement's rows into a frame for each vgroup, and sends them.
//!
//! Invariant: a table's rows reach its vnode in the order given. They share a slot within a frame, and a vgroup's
//! frames are sent one after the other.

use std::borrow::Cow;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet, RandomState};
use futures_util::future::join_all;
use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::table::TableMeta;
use tidemill_core::write::{ColumnSlot, SectionBuilder, SectionSlot, TableSlot, Target, WriteBuilder};
use tidemill_core::{Code, DatabaseId, Result, SupertableId, TableId, TimeRange, VgroupId, bail};

use super::cell::Cell;
use super::known_tables::{self, Child};
use super::layout::Layout;
use crate::Cluster;
use crate::access::{User, WrittenTable};
use crate::names::{Supertables, Table};

/// A write starts over when a table is dropped under it. More than this many times is no longer bad luck.
const ATTEMPTS_MAX: usize = 4;

#[derive(Debug, Clone, Copy)]
pub(super) struct TableHandle(usize);

pub(super) struct Writer {
    pub now_nanos: i64,
    may_use_cache: bool,
    has_used_cache: bool,
    handles: AHashMap<DatabaseId, AHashMap<Rc<str>, TableHandle>>,
    tables: Vec<TableState>,
    supertables: Supertables,
    shard_of: AHashMap<VgroupId, usize>,
    shards: Vec<Shard>,
    keys: Keys,
}

struct TableState {
    name: Rc<str>,
    shard: usize,
    supertable: Option<SupertableId>,
    target: Target,
    newest: Option<i64>,
    /// Its section and slot, and the number of the frame that they are in.
    place: Option<(usize, usize, TableSlot)>,
}

struct Shard {
    database: Arc<Database>,
    vgroup: VgroupId,
    live: TimeRange,
    builder: WriteBuilder,
    bytes: usize,
    sections: Vec<Section>,
    section_of: AHashMap<SupertableId, usize>,
    /// Each frame, with the tables that it describes in the order of the vnode's answer.
    sealed: Vec<(Frame<Mutation>, Vec<TableHandle>)>,
}

struct Section {
    slot: SectionSlot,
    described: Vec<TableHandle>,
    /// The layout of the last row, and the slot of each of its stored columns.
    columns: Option<(Rc<Layout>, Vec<ColumnSlot>)>,
}

/// The keys written so far. While every table's times ascend none can repeat, and a list is enough.
enum Keys {
    Ascending(Vec<Key>),
    Indexed(AHashSet<Key>),
}

/// A table, a timestamp and the hash of a second key.
type Key = (usize, i64, u64);

/// Builds and commits a write, and gives the number of distinct keys in it.
///
/// It starts over without the cache of tables if that may be why it failed. Rows that some vgroups took the first time
/// are then written again, to the same effect.
pub(super) async fn write(
    user: &User,
    now_nanos: i64,
    mut build: impl AsyncFnMut(&mut Writer) -> Result<()>,
) -> Result<u64> {
    let mut attempts = 0;
    loop {
        let mut writer = Writer::new(now_nanos, attempts == 0);
        attempts += 1;
        let built = match build(&mut writer).await {
            Ok(()) => writer.authorize(user).await,
            failed => failed,
        };
        match built {
            Err(_) if writer.has_used_cache => {}
            Err(error) => return Err(error),
            Ok(()) => match writer.commit(&**user.cluster()).await {
                Err(error) if error.code == Code::STALE_TABLE && attempts < ATTEMPTS_MAX => {}
                result => return result,
            },
        }
    }
}

impl Writer {
    fn new(now_nanos: i64, may_use_cache: bool) -> Self {
        Self {
            now_nanos,
            may_use_cache,
            has_used_cache: false,
            handles: AHashMap::new(),
            tables: Vec::new(),
            supertables: Supertables::default(),
            shard_of: AHashMap::new(),
            shards: Vec::new(),
            keys: Keys::Ascending(Vec::new()),
        }
    }

    fn handle(&self, database: &Database, name: &str) -> Option<TableHandle> {
        self.handles.get(&database.id)?.get(name).copied()
    }

    fn cached(&mut self, database: &Database, name: &str) -> Option<Child> {
        if !self.may_use_cache {
            known_tables::forget(database.id, name);
        }
        let child = known_tables::get(database.id, name)?;
        self.has_used_cache = true;
        Some(child)
    }

    /// A child that this statement or this core has met before, and its supertable.
    pub fn known_child(&mut self, database: &Arc<Database>, name: &str) -> Option<(TableHandle, Arc<Supertable>)> {
        if let Some(handle) = self.handle(database, name) {
            return Some((handle, self.supertables.get(database, self.tables[handle.0].supertable?)?));
        }
        let child = self.cached(database, name)?;
        let supertable = self.supertables.get(database, child.supertable)?;
        Some((self.add(database, name, Some(supertable.id), Target::Known(child.id)), supertable))
    }

    /// A child of the supertable, which is created as described if it is missing.
    pub fn child(
        &mut self,
        database: &Arc<Database>,
        supertable: &Supertable,
        name: &str,
        describe: impl FnOnce() -> Result<TableMeta>,
    ) -> Result<TableHandle> {
        refuse_virtual(supertable.is_virtual, &supertable.name)?;
        match self.handle(database, name) {
            Some(handle) if self.tables[handle.0].supertable == Some(supertable.id) => Ok(handle),
            Some(_) => bail!(WRONG_SUPERTABLE, "table `{name}` exists and is not a child of `{}`", supertable.name),
            None => {
                let target = match self.cached(database, name) {
                    Some(child) if child.supertable == supertable.id => Target::Known(child.id),
                    _ => Target::Described(describe()?),
                };
                Ok(self.add(database, name, Some(supertable.id), target))
            }
        }
    }

    /// A table that was just looked up.
    pub fn found(&mut self, table: &Table) -> Result<TableHandle> {
        let (database, name, supertable) = (&table.database, &table.meta.name, table.meta.supertable());
        refuse_virtual(table.is_virtual(), name)?;
        if let Some(supertable) = supertable {
            known_tables::learn(database.id, name, Child { supertable, id: table.id });
        }
        match self.handle(database, name) {
            Some(handle) if self.tables[handle.0].supertable == supertable => Ok(handle),
            Some(_) => bail!(WRONG_SUPERTABLE, "table `{name}` exists and is not a child of the supertable in USING"),
            None => Ok(self.add(database, name, supertable, Target::Known(table.id))),
        }
    }

    fn add(
        &mut self,
        database: &Arc<Database>,
        name: &str,
        supertable: Option<SupertableId>,
        target: Target,
    ) -> TableHandle {
        let vgroup = database.vgroup_of(name);
        let shard = *self.shard_of.entry(vgroup).or_insert_with(|| {
            self.shards.push(Shard::new(database.clone(), vgroup, self.now_nanos));
            self.shards.len() - 1
        });
        let (handle, name) = (TableHandle(self.tables.len()), Rc::<str>::from(name));
        self.handles.entry(database.id).or_default().insert(name.clone(), handle);
        self.tables.push(TableState { name, shard, supertable, target, newest: None, place: None });
        handle
    }

    /// Adds a row. If its key repeats an earlier row's, its NULLs leave that row's values alone.
    pub fn row(&mut self, handle: TableHandle, layout: &Rc<Layout>, cells: &[Cell]) -> Result<()> {
        let table = &mut self.tables[handle.0];
        let shard = &mut self.shards[table.shard];
        let (timestamp, second_key) = key_of(layout, cells)?;
        if !shard.live.contains(timestamp) {
            return Err(shard.database.options.out_of_range(timestamp.into(), self.now_nanos));
        }
        let is_repeated = !self.keys.insert((handle.0, timestamp, second_key), table.newest < Some(timestamp));
        table.newest = table.newest.max(Some(timestamp));

        let (builder, slot, columns) = shard.open(table, handle, layout);
        let mut bytes_added = size_of::<u64>() * (1 + columns.len());
        builder.start_row(slot, timestamp);
        for (&position, &column) in layout.stored.iter().zip(columns) {
            match &cells[position] {
                Cell::Word(word) => builder.set_word(column, *word),
                Cell::Bytes(bytes) => {
                    builder.set_bytes(column, bytes);
                    bytes_added += bytes.len();
                }
                Cell::Null if is_repeated => {}
                Cell::Null => builder.set_null(column),
            }
        }
        shard.grow(bytes_added);
        Ok(())
    }

    /// Adds rows that have a word for every field, if their times are kept and ascend beyond the table's others.
    pub fn try_run(
        &mut self,
        handle: TableHandle,
        layout: &Rc<Layout>,
        words: &[Cow<[u64]>],
        rows: Range<usize>,
    ) -> bool {
        let table = &mut self.tables[handle.0];
        let (shard, times) =
            (&mut self.shards[table.shard], bytemuck::cast_slice(&words[layout.timestamp][rows.clone()]));
        let (Keys::Ascending(keys), Some(&first), Some(&last)) = (&mut self.keys, times.first(), times.last()) else {
            return false;
        };
        let ascends = table.newest < Some(first) && times.is_sorted_by(|earlier, later| earlier < later);
        if !ascends || layout.second_key.is_some() || !shard.live.covers(TimeRange::new(first, last)) {
            return false;
        }
        keys.extend(times.iter().map(|&time| (handle.0, time, 0)));
        table.newest = Some(last);
        let (builder, slot, columns) = shard.open(table, handle, layout);
        let cells = layout.stored.iter().map(|&position| &words[position][rows.clone()]);
        builder.push_run(slot, times, columns.iter().copied().zip(cells));
        shard.grow(size_of::<u64>() * words.len() * times.len());
        true
    }

    /// Every table that the write names, whether or not it has rows for it.
    async fn authorize(&self, user: &User) -> Result<()> {
        let rights = user.rights()?;
        for (id, handles) in &self.handles {
            let database = self.shards.iter().map(|shard| &shard.database).find(|database| database.id == *id);
            let tables = handles.values().map(|handle| &self.tables[handle.0]).map(|table| WrittenTable {
                name: &table.name,
                supertable: table.supertable,
                described: if let Target::Described(meta) = &table.target { Some(meta) } else { None },
            });
            rights.require_writes(database.expect("each table has its shard"), tables).await?;
        }
        Ok(())
    }

    /// Every vgroup finishes before an error is returned, so that none is still writing when the client hears of it.
    async fn commit(self, cluster: &dyn Cluster) -> Result<u64> {
        let sends = self.shards.into_iter().map(|shard| shard.send(cluster, &self.tables));
        join_all(sends).await.into_iter().collect::<Result<()>>()?;
        Ok(match self.keys {
            Keys::Ascending(keys) => keys.len(),
            Keys::Indexed(keys) => keys.len(),
        } as u64)
    }
}

fn refuse_virtual(is_virtual: bool, name: &str) -> Result<()> {
    if is_virtual {
        bail!(INVALID_OPERATION, "`{name}` is virtual and stores no rows; write to the tables that it reads");
    }
    Ok(())
}

#[inline]
fn key_of(layout: &Layout, cells: &[Cell]) -> Result<(i64, u64)> {
    let null_key = match (&cells[layout.timestamp], layout.second_key.map(|position| (position, &cells[position]))) {
        (_, Some((position, Cell::Null))) => position,
        (&Cell::Word(timestamp), second) => {
            let hash = |(_, cell)| RandomState::with_seeds(1, 2, 3, 4).hash_one(cell);
            return Ok((timestamp as i64, second.map_or(0, hash)));
        }
        _ => layout.timestamp,
    };
    bail!(BAD_INSERT_VALUE, "`{}` is part of the key and cannot be NULL", layout.fields[null_key].name)
}

impl Keys {
    /// Whether the key is new. `is_newest` says that its table has no row as late.
    #[inline]
    fn insert(&mut self, key: Key, is_newest: bool) -> bool {
        match self {
            Self::Ascending(keys) if is_newest => {
                keys.push(key);
                true
            }
            Self::Ascending(keys) => {
                *self = Self::Indexed(keys.drain(..).collect());
                self.insert(key, is_newest)
            }
            Self::Indexed(keys) => keys.insert(key),
        }
    }
}

impl Shard {
    fn new(database: Arc<Database>, vgroup: VgroupId, now_nanos: i64) -> Self {
        Self {
            live: database.options.live_range(now_nanos),
            database,
            vgroup,
            builder: WriteBuilder::default(),
            bytes: 0,
            sections: Vec::new(),
            section_of: AHashMap::new(),
            sealed: Vec::new(),
        }
    }

    /// Where the table's rows go in the open frame, and the slot of each stored column.
    #[inline]
    fn open(
        &mut self,
        table: &mut TableState,
        handle: TableHandle,
        layout: &Rc<Layout>,
    ) -> (&mut SectionBuilder, TableSlot, &[ColumnSlot]) {
        let (section, slot) = match table.place {
            Some((frame, section, slot)) if frame == self.sealed.len() => (section, slot),
            _ => self.add_table(table, handle),
        };
        let section = &mut self.sections[section];
        let builder = self.builder.section(section.slot);
        section.columns.take_if(|(known, _)| !Rc::ptr_eq(known, layout));
        let (_, columns) = section.columns.get_or_insert_with(|| {
            let fields = layout.stored.iter().map(|&position| &layout.fields[position]);
            (layout.clone(), fields.map(|field| builder.column(field.id, field.data_type.physical())).collect())
        });
        (builder, slot, columns)
    }

    #[inline]
    fn grow(&mut self, bytes: usize) {
        self.bytes += bytes;
        if self.bytes >= WriteBuilder::FULL_BYTES {
            self.seal();
        }
    }

    fn add_table(&mut self, table: &mut TableState, handle: TableHandle) -> (usize, TableSlot) {
        let next = self.sections.len();
        let position = table.supertable.map_or(next, |supertable| *self.section_of.entry(supertable).or_insert(next));
        if position == next {
            self.sections.push(Section { slot: self.builder.add_section(), described: Vec::new(), columns: None });
        }
        let section = &mut self.sections[position];
        if let Target::Described(meta) = &table.target {
            section.described.push(handle);
            self.bytes += size_of::<TableMeta>() + meta.name.len() + meta.packed_tags().len();
        }
        let slot = self.builder.section(section.slot).add_table(table.target.clone());
        table.place = Some((self.sealed.len(), position, slot));
        (position, slot)
    }

    fn seal(&mut self) {
        if !self.sections.is_empty() {
            let described = self.sections.drain(..).flat_map(|section| section.described).collect();
            self.sealed.push((std::mem::take(&mut self.builder).finish(), described));
            self.section_of.clear();
            self.bytes = 0;
        }
    }

    async fn send(mut self, cluster: &dyn Cluster, tables: &[TableState]) -> Result<()> {
        self.seal();
        for (frame, described) in self.sealed {
            let ids: Vec<TableId> = cluster.mutate(self.vgroup, frame).await?.all_tables()?;
            for (table, id) in described.into_iter().map(|handle| &tables[handle.0]).zip(ids) {
                if let Some(supertable) = table.supertable {
                    known_tables::learn(self.database.id, &table.name, Child { supertable, id });
                }
            }
        }
        Ok(())
    }
}
