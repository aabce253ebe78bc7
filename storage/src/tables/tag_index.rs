//! One supertable's children in a vnode, and the indexes of their tags.
//!
//! An index lives in memory only. It is built when a query first needs it and catches up with new children at the next,
//! so creating a table costs nothing here. Dropped children linger until they are half of the list.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;

use ahash::AHashMap;
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::scan::{TagCondition, TagPath};
use tidemill_core::table::TableMeta;
use tidemill_core::{TableId, Value};

/// How many children are indexed between two chances to yield.
const CHILDREN_PER_STEP: usize = 1024;
/// A prefix is sought under each spelling of this many of its bytes, and the rest is compared.
const PREFIX_BYTES_SOUGHT: usize = 6;
/// A map's slot, and the allocations of a value and of its list.
const VALUE_OVERHEAD_BYTES: usize = 128;

type Metas = [Option<Rc<TableMeta>>];

#[derive(Default)]
pub struct Children {
    /// Ascending.
    ids: Vec<TableId>,
    dropped: usize,
    indexes: AHashMap<TagPath, TagIndex>,
}

struct TagIndex {
    /// Each list ascends. NULL has none.
    tables_by_value: BTreeMap<Value, Vec<TableId>>,
    /// How many of the children it covers.
    covered: usize,
    memory: Reservation,
}

impl Children {
    /// Some may have been dropped.
    pub fn ids(&self) -> &[TableId] {
        &self.ids
    }

    pub fn has_dropped(&self) -> bool {
        self.dropped > 0
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    /// Follows a child's creation, change or removal, which `metas` shows already.
    pub fn replace(&mut self, id: TableId, old: Option<&TableMeta>, new: Option<&TableMeta>, metas: &Metas) {
        match (old, new) {
            (None, _) => self.ids.insert(self.ids.partition_point(|&known| known < id), id),
            (Some(_), None) => {
                self.dropped += 1;
                if self.dropped * 2 >= self.ids.len() {
                    self.ids.retain(|id| metas[id.0 as usize].is_some());
                    self.dropped = 0;
                    self.indexes.clear();
                }
            }
            (Some(old), Some(new)) => {
                let position = self.ids.partition_point(|&known| known < id);
                for (path, index) in self.indexes.iter_mut().filter(|(_, index)| position < index.covered) {
                    let (old, new) = (value_at(old, path), value_at(new, path));
                    if old != new {
                        index.remove(&old, id);
                        index.insert(new, id);
                    }
                }
            }
        }
    }

    /// Whether the index now covers every child.
    pub fn advance_index(&mut self, path: &TagPath, metas: &Metas, pool: &MemoryPool) -> bool {
        let empty = || TagIndex { tables_by_value: BTreeMap::new(), covered: 0, memory: pool.reservation() };
        let index = self.indexes.entry(path.clone()).or_insert_with(empty);
        for &id in self.ids[index.covered..].iter().take(CHILDREN_PER_STEP) {
            if let Some(meta) = &metas[id.0 as usize] {
                index.insert(value_at(meta, path), id);
            }
            index.covered += 1;
        }
        index.covered == self.ids.len()
    }

    pub fn retain_indexes(&mut self, keep: impl Fn(&TagPath) -> bool) {
        self.indexes.retain(|path, _| keep(path));
    }

    /// Ascending. Dropped tables may be among them, and so may named tables that are not children.
    pub fn matching(&self, condition: &TagCondition, find: &dyn Fn(&str) -> Option<TableId>) -> Vec<TableId> {
        let values = |path: &TagPath| &self.indexes[path].tables_by_value;
        let mut ids: Vec<TableId> = match condition {
            TagCondition::OneOf(path, wanted) => {
                wanted.iter().filter_map(|value| values(path).get(value)).flatten().copied().collect()
            }
            TagCondition::Between(path, low, high) => between(values(path), low, high),
            TagCondition::Prefix(path, prefix) => with_prefix(values(path), prefix),
            TagCondition::NameIn(names) => names.iter().filter_map(|name| find(name)).collect(),
            TagCondition::Or(conditions) => conditions.iter().flat_map(|each| self.matching(each, find)).collect(),
            TagCondition::And(conditions) => {
                let common = |mut ids: Vec<TableId>, others: Vec<TableId>| {
                    ids.retain(|id| others.binary_search(id).is_ok());
                    ids
                };
                conditions
                    .iter()
                    .map(|each| self.matching(each, find))
                    .reduce(common)
                    .unwrap_or_else(|| self.ids.clone())
            }
        };
        ids.sort();
        ids.dedup();
        ids
    }
}

impl TagIndex {
    fn insert(&mut self, value: Value, id: TableId) {
        if value.is_null() {
            return;
        }
        let value_bytes = VALUE_OVERHEAD_BYTES + value.as_bytes().map_or(0, <[u8]>::len);
        let ids = self.tables_by_value.entry(value).or_default();
        self.memory.resize(self.memory.bytes() + if ids.is_empty() { value_bytes } else { 2 * size_of::<TableId>() });
        ids.insert(ids.partition_point(|&known| known < id), id);
    }

    fn remove(&mut self, value: &Value, id: TableId) {
        if let Some(ids) = self.tables_by_value.get_mut(value) {
            ids.retain(|&known| known != id);
            if ids.is_empty() {
                self.tables_by_value.remove(value);
            }
        }
    }
}

fn between(values: &BTreeMap<Value, Vec<TableId>>, low: &Bound<Value>, high: &Bound<Value>) -> Vec<TableId> {
    let physical = [low, high].into_iter().find_map(|bound| match bound {
        Bound::Included(value) | Bound::Excluded(value) => value.physical(),
        Bound::Unbounded => None,
    });
    // Only the low bound goes to the map, which would panic on bounds that cross.
    values
        .range((low.as_ref(), Bound::Unbounded))
        .take_while(|(value, _)| std::ops::RangeBounds::contains(&(Bound::Unbounded, high.as_ref()), *value))
        .filter(|(value, _)| physical.is_none() || value.physical() == physical)
        .flat_map(|(_, ids)| ids.iter().copied())
        .collect()
}

fn with_prefix(values: &BTreeMap<Value, Vec<TableId>>, prefix: &[u8]) -> Vec<TableId> {
    let mut spellings: Vec<Vec<u8>> = vec![Vec::new()];
    for byte in prefix.iter().take(PREFIX_BYTES_SOUGHT) {
        let cases = [byte.to_ascii_uppercase(), byte.to_ascii_lowercase()];
        let cases = &cases[..1 + usize::from(byte.is_ascii_alphabetic())];
        spellings =
            spellings.iter().flat_map(|start| cases.iter().map(|&case| [start, &[case][..]].concat())).collect();
    }
    let mut found = Vec::new();
    for start in spellings {
        let strings =
            values.range(Value::Bytes(start.clone())..).filter_map(|(value, ids)| Some((value.as_bytes()?, ids)));
        for (string, ids) in strings.take_while(|(string, _)| string.starts_with(&start)) {
            if string.get(..prefix.len()).is_some_and(|head| head.eq_ignore_ascii_case(prefix)) {
                found.extend(ids);
            }
        }
    }
    found
}

fn value_at(table: &TableMeta, path: &TagPath) -> Value {
    let tag = table.tag(path.tag);
    let Some(key) = &path.json_key else { return tag };
    let object: Option<serde_json::Value> = tag.as_bytes().and_then(|text| serde_json::from_slice(text).ok());
    match object.as_ref().and_then(|object| object.get(key)) {
        Some(serde_json::Value::String(text)) => text.as_str().into(),
        Some(serde_json::Value::Number(number)) => number.as_f64().map(Value::Float).into(),
        Some(serde_json::Value::Bool(flag)) => Value::Bool(*flag),
        _ => Value::Null,
    }
}
