//! Makes one table file of several that are adjacent in age, without dropped tables and replaced records.
//!
//! Invariant: the outcome depends on those files alone. A table whose drop is not yet flushed must stay, or replaying
//! the log would create it again under another id. Each file has the roster's page of every table that it holds.

use std::cmp::Ordering;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeSet, BinaryHeap};
use std::rc::Rc;

use ahash::AHashMap;
use tidemill_core::{Result, TableId};

use super::block::{listed_ids, listed_names};
use super::keys::{NameHash, id_of, space};
use super::layer::{Cursor, Layer};
use super::record::Record;
use super::roster::Roster;
use super::writer::LayerWriter;
use crate::Resources;
use crate::file::PagedWriter;

/// The layers come oldest first. `keep` is asked about each table's name, and may refuse some only if they are all of the
/// vnode's layers. `ensure_wanted` can end the work.
pub async fn merge(
    layers: &[Rc<Layer>],
    out: PagedWriter,
    resources: &Rc<Resources>,
    keep: impl Fn(&str) -> bool,
    ensure_wanted: impl Fn() -> Result<()>,
) -> Result<Rc<Layer>> {
    let (mut roster, mut pages, mut inputs) = (Roster::default(), BTreeSet::new(), BinaryHeap::new());
    let mut last_revisions: AHashMap<TableId, usize> = AHashMap::new();
    for (age, layer) in layers.iter().enumerate() {
        layer.file.read_roster(&*resources.disk, &mut roster, &mut pages).await?;
        last_revisions.extend(layer.guide.revised.iter().map(|&id| (id, age)));
        inputs.push(Input { cursor: Cursor::seek(layer, &[]).await?, age });
    }
    let (oldest, newest) = (layers[0].file.outline(), layers[layers.len() - 1].file.outline());
    let records_max = roster.count().min(layers.iter().map(|layer| layer.file.meta.records).sum());
    let mut writer = LayerWriter::new(out, resources, oldest.created.start..newest.created.end, records_max);
    let mut refused = 0;
    while let Some(mut input) = inputs.peek_mut() {
        let (Some((key, value)), age) = (input.cursor.entry(), input.age) else {
            PeekMut::pop(input);
            continue;
        };
        let malformed = || layers[age].file.malformed();
        let is_current = |id: TableId| roster.has(id) && last_revisions.get(&id).is_none_or(|&last| last == age);
        match key.first() {
            Some(&space::RECORD) => {
                let (id, record) = id_of(key).zip(Record::parse(value)).ok_or_else(malformed)?;
                match is_current(id) {
                    false => {}
                    true if keep(str::from_utf8(record.name).map_err(|_| malformed())?) => {
                        writer.add_record(id, NameHash::of(record.name), value);
                    }
                    true => {
                        roster.set(id, None);
                        refused += 1;
                    }
                }
            }
            Some(&space::NAME) => writer.add_names(key, listed_names(value).filter(|&(_, id)| is_current(id))),
            _ => writer.add_ids(key, listed_ids(value).filter(|&id| is_current(id))),
        }
        ensure_wanted()?;
        writer.drain().await?;
        input.cursor.advance().await?;
    }
    writer.finish(&roster, &pages, newest.tables - refused).await
}

/// The greatest has the least key and, of those, the oldest file.
struct Input<'a> {
    cursor: Cursor<'a>,
    age: usize,
}

impl Ord for Input<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        let (own, theirs) = (self.cursor.entry().map(|(key, _)| key), other.cursor.entry().map(|(key, _)| key));
        (theirs, other.age).cmp(&(own, self.age))
    }
}

impl PartialOrd for Input<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Input<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Input<'_> {}
