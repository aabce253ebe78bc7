//! A vnode's tables: their metadata, their deletions and the indexes of their tags.
//!
//! Ids are given out in the order of the log, so replaying it gives each table the same id again.

mod file;
mod tag_index;

use std::collections::BTreeSet;
use std::rc::Rc;

use ahash::{AHashMap, AHashSet, RandomState};
pub use file::{TableFile, TableFileMeta, TableRecord, TableState};
use hashbrown::HashTable;
use tag_index::Children;
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::scan::{TagCondition, TagPath};
use tidemill_core::table::{TableKind, TableMeta};
use tidemill_core::{LogIndex, SupertableId, TableId, TimeRange};

const MS_PER_DAY: i64 = 24 * 60 * 60 * 1000;

/// A DELETE, kept until no stored or cached row is older than it.
#[derive(Debug, Clone, Copy, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Tombstone {
    pub index: LogIndex,
    pub range: TimeRange,
}

impl Tombstone {
    /// Whether this may delete some of the rows in a range, which deletions up to `applied` have left.
    pub fn hits(&self, applied: LogIndex, range: TimeRange) -> bool {
        self.index > applied && self.range.overlaps(range)
    }
}

pub struct Tables {
    /// By id. A dropped table leaves a gap.
    metas: Vec<Option<Rc<TableMeta>>>,
    by_name: HashTable<TableId>,
    hasher: RandomState,
    children: AHashMap<SupertableId, Children>,
    tombstones: AHashMap<TableId, Vec<Tombstone>>,
    /// The tables that have a TTL, by when it runs out.
    expiries: BTreeSet<(i64, TableId)>,
    /// The tables whose records are newer than the table files'.
    changed: AHashSet<TableId>,
    memory: Reservation,
    pool: MemoryPool,
}

impl Tables {
    pub fn new(next_id: TableId, pool: &MemoryPool) -> Self {
        Self {
            metas: vec![None; next_id.0 as usize],
            by_name: HashTable::new(),
            hasher: RandomState::new(),
            children: AHashMap::new(),
            tombstones: AHashMap::new(),
            expiries: BTreeSet::new(),
            changed: AHashSet::new(),
            memory: pool.reservation(),
            pool: pool.clone(),
        }
    }

    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn next_id(&self) -> TableId {
        TableId(self.metas.len() as u32)
    }

    #[inline]
    pub fn get(&self, id: TableId) -> Option<&Rc<TableMeta>> {
        self.metas.get(id.0 as usize)?.as_ref()
    }

    pub fn find(&self, name: &str) -> Option<TableId> {
        self.by_name.find(self.hasher.hash_one(name), |&id| self.get(id).is_some_and(|meta| meta.name == name)).copied()
    }

    pub fn ids(&self) -> impl Iterator<Item = TableId> {
        (0..self.next_id().0).map(TableId).filter(|&id| self.get(id).is_some())
    }

    pub fn supertables(&self) -> impl Iterator<Item = SupertableId> {
        self.children.keys().copied()
    }

    /// The name must be free.
    pub fn create(&mut self, meta: TableMeta) -> TableId {
        let id = self.next_id();
        self.metas.push(None);
        self.set(id, Some(meta));
        self.changed.insert(id);
        id
    }

    /// Replaces or drops a table. Its name and supertable stay as they are.
    pub fn update(&mut self, id: TableId, meta: Option<TableMeta>) {
        if self.get(id).is_some() {
            self.set(id, meta);
            self.changed.insert(id);
        }
    }

    /// Takes a record from a table file.
    pub fn restore(&mut self, TableRecord { id, meta, tombstones }: TableRecord) {
        self.set(id, meta);
        self.tombstones.remove(&id);
        self.tombstones.extend((!tombstones.is_empty()).then_some((id, tombstones)));
    }

    fn set(&mut self, id: TableId, meta: Option<TableMeta>) {
        let new = meta.map(Rc::new);
        let old = std::mem::replace(&mut self.metas[id.0 as usize], new.clone());
        let Some(either) = old.as_ref().or(new.as_ref()) else { return };
        let hash = self.hasher.hash_one(&*either.name);
        if old.is_none() {
            let name = |id: &TableId| &*self.metas[id.0 as usize].as_ref().expect("a named table exists").name;
            self.by_name.insert_unique(hash, id, |id| self.hasher.hash_one(name(id)));
        } else if new.is_none() {
            self.by_name.find_entry(hash, |&found| found == id).expect("a table has a name").remove();
            self.tombstones.remove(&id);
        }
        if let Some(supertable) = either.supertable() {
            let children = self.children.entry(supertable).or_default();
            children.replace(id, old.as_deref(), new.as_deref(), &self.metas);
            if children.is_empty() {
                self.children.remove(&supertable);
            }
        }
        if let Some(expiry) = old.as_deref().and_then(expiry_ms) {
            self.expiries.remove(&(expiry, id));
        }
        self.expiries.extend(new.as_deref().and_then(expiry_ms).map(|expiry| (expiry, id)));
        self.memory
            .resize(self.memory.bytes() + new.as_deref().map_or(0, held_bytes) - old.as_deref().map_or(0, held_bytes));
    }

    pub fn expired(&self, now_ms: i64) -> impl Iterator<Item = TableId> {
        self.expiries.iter().take_while(move |(expiry, _)| *expiry <= now_ms).map(|(_, id)| *id)
    }

    pub fn tombstones(&self, id: TableId) -> &[Tombstone] {
        self.tombstones.get(&id).map_or(&[], Vec::as_slice)
    }

    pub fn add_tombstone(&mut self, id: TableId, tombstone: Tombstone) {
        let tombstones = self.tombstones.entry(id).or_default();
        tombstones.retain(|older| !tombstone.range.covers(older.range));
        tombstones.push(tombstone);
        self.changed.insert(id);
    }

    /// Forgets tombstones. The table files may keep them for longer, which is harmless.
    pub fn retain_tombstones(&mut self, is_needed: impl Fn(&Tombstone) -> bool) {
        self.tombstones.retain(|_, tombstones| {
            tombstones.retain(&is_needed);
            !tombstones.is_empty()
        });
    }

    /// What a table file must hold to bring the others up to date or, if `all`, to replace them.
    pub fn take_changes(&mut self, all: bool) -> Vec<TableState> {
        let changed = std::mem::take(&mut self.changed);
        let mut ids: Vec<TableId> = if all { self.ids().collect() } else { changed.into_iter().collect() };
        ids.sort_unstable();
        ids.into_iter().map(|id| self.state(id)).collect()
    }

    /// What a table file must hold to have just the chosen tables.
    pub fn states(&self, is_chosen: impl Fn(&TableMeta) -> bool) -> Vec<TableState> {
        self.ids().filter(|&id| self.get(id).is_some_and(|meta| is_chosen(meta))).map(|id| self.state(id)).collect()
    }

    fn state(&self, id: TableId) -> TableState {
        TableState { id, meta: self.get(id).cloned(), tombstones: self.tombstones(id).to_vec() }
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Brings a tag's index closer to the newest child. Whether it has got there.
    pub fn advance_index(&mut self, supertable: SupertableId, path: &TagPath) -> bool {
        self.children.get_mut(&supertable).is_none_or(|children| children.advance_index(path, &self.metas, &self.pool))
    }

    pub fn retain_indexes(&mut self, keep: impl Fn(SupertableId, &TagPath) -> bool) {
        self.children.iter_mut().for_each(|(&id, children)| children.retain_indexes(|path| keep(id, path)));
    }

    /// The children that meet the condition, ascending. Its tags' indexes must be up to date.
    pub fn children(&self, supertable: SupertableId, condition: Option<&TagCondition>) -> Vec<TableId> {
        let Some(children) = self.children.get(&supertable) else { return Vec::new() };
        let mut ids = match condition {
            Some(condition) => children.matching(condition, &|name| self.find(name)),
            None => children.ids().to_vec(),
        };
        if condition.is_some() || children.has_dropped() {
            ids.retain(|&id| self.get(id).is_some_and(|meta| meta.supertable() == Some(supertable)));
        }
        ids
    }
}

fn expiry_ms(meta: &TableMeta) -> Option<i64> {
    (meta.ttl_days > 0).then(|| meta.created_ms.saturating_add(i64::from(meta.ttl_days) * MS_PER_DAY))
}

/// About what a table costs in memory, with its places in the lists and maps.
fn held_bytes(meta: &TableMeta) -> usize {
    let kind = match &meta.kind {
        TableKind::Child { tags, .. } => tags.packed().len(),
        TableKind::Normal(schema) => size_of_val(&schema.columns[..]) + 16 * schema.columns.len(),
    };
    size_of::<TableMeta>() + 64 + meta.name.len() + kind + meta.comment().map_or(0, str::len)
}
