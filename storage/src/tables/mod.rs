//! A vnode's tables: their metadata, their deletions, and the indexes of their names and tags.
//!
//! Only the [roster](roster) and a guide to each file stay in memory, at about four bytes a table. The rest is a
//! log-structured tree. New [records](record) gather in [memory](recent), each flush sorts them into a [file](file)
//! with their names and [terms](keys), files are [merged](merge) as they pile up, and their [blocks](block) are read
//! through the core's cache. Changes are made here, at once; whatever may have to read goes through a [`View`].
//!
//! Ids are given out in the order of the log, so replaying it gives each table the same id again.

mod block;
mod file;
mod filter;
mod keys;
mod layer;
mod legacy;
mod load;
mod merge;
mod recent;
mod record;
mod roster;
mod search;
mod terms;
#[cfg(test)]
mod tests;
mod view;
mod writer;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

pub use block::BlockCache;
pub use file::{TableFile, TableFileMeta};
pub use layer::Layer;
pub use merge::merge;
use recent::Recent;
use roster::Roster;
pub use roster::{Standing, Tombstone};
use tidemill_core::memory::Reservation;
use tidemill_core::table::TableMeta;
use tidemill_core::{Result, SupertableId, TableId};
pub use view::View;
use writer::LayerWriter;

use crate::Resources;
use crate::file::PagedWriter;

pub struct Tables {
    resources: Rc<Resources>,
    roster: Rc<Roster>,
    /// How many tables each supertable has, and under `None` how many are normal.
    counts: BTreeMap<Option<SupertableId>, usize>,
    /// Since the last freeze.
    changes: Changes,
    frozen: Option<Rc<Recent>>,
    /// Oldest first.
    layers: Rc<[Rc<Layer>]>,
    roster_memory: Reservation,
}

/// What the table files lack.
struct Changes {
    records: Rc<Recent>,
    created: Range<TableId>,
    /// Of the roster. They include the page of each record.
    pages: BTreeSet<usize>,
    /// The numbers of the files that are not layers, since all that can be read of them was taken in here.
    absorbed: Vec<u64>,
}

impl Changes {
    fn after(next_id: TableId, resources: &Resources) -> Self {
        let records = Rc::new(Recent::new(&resources.memory.cache_blocks));
        Self { records, created: next_id..next_id, pages: BTreeSet::new(), absorbed: Vec::new() }
    }
}

/// Changes that are set aside for a flush.
pub struct FrozenTables {
    changes: Changes,
    roster: Rc<Roster>,
}

impl FrozenTables {
    /// Returns once the file is durable.
    pub async fn write(&self, out: PagedWriter, resources: &Rc<Resources>) -> Result<Rc<Layer>> {
        let Changes { records, created, pages, .. } = &self.changes;
        let mut writer = LayerWriter::new(out, resources, created.clone(), records.len() as usize);
        records.write(&self.roster, &mut writer).await?;
        writer.finish(&self.roster, pages, self.roster.count()).await
    }

    /// Whether the new file takes this one's place.
    pub fn replaces(&self, file: &TableFile) -> bool {
        self.changes.absorbed.contains(&file.meta.number)
    }
}

impl Tables {
    pub fn len(&self) -> usize {
        self.counts.values().sum()
    }

    pub fn next_id(&self) -> TableId {
        self.changes.created.end
    }

    /// `None` if there is no such table.
    #[inline]
    pub fn standing(&self, id: TableId) -> Option<&Standing> {
        self.roster.get(id)
    }

    /// Those that have children here, ascending.
    pub fn supertables(&self) -> impl Iterator<Item = SupertableId> {
        self.counts.keys().flatten().copied()
    }

    /// Ascending.
    pub fn children(&self, supertable: SupertableId) -> Vec<TableId> {
        if self.counts.contains_key(&Some(supertable)) { self.roster.children(supertable) } else { Vec::new() }
    }

    pub fn view(&self) -> View {
        let recents = self.frozen.iter().chain([&self.changes.records]).filter(|recent| recent.len() > 0);
        let recents = recents.map(|recent| (recent.clone(), recent.len())).collect();
        View { roster: self.roster.clone(), recents, layers: self.layers.clone() }
    }

    /// Oldest first.
    pub fn layers(&self) -> Rc<[Rc<Layer>]> {
        self.layers.clone()
    }

    /// The memory of the records that no flush has taken yet.
    pub fn active_bytes(&self) -> usize {
        self.changes.records.size_bytes()
    }

    pub fn frozen_bytes(&self) -> usize {
        self.frozen.as_ref().map_or(0, |records| records.size_bytes())
    }

    /// Looks only among the tables that were created or altered since the last freeze.
    pub fn find_active(&self, name: &str) -> Option<TableId> {
        self.changes.records.find(name).filter(|&id| self.roster.has(id))
    }

    /// The name must be free.
    pub fn create(&mut self, table: &TableMeta) -> TableId {
        let id = self.next_id();
        self.changes.created.end = TableId(id.0 + 1);
        self.changes.records.push(id, table);
        self.set_standing(id, Some(Standing::of(table)));
        id
    }

    /// Gives a table a new record, with the same name and supertable.
    pub fn alter(&mut self, id: TableId, table: &TableMeta) {
        self.changes.records.push(id, table);
        self.changes.pages.insert(Roster::page_of(id));
    }

    pub fn remove(&mut self, id: TableId) {
        if self.roster.has(id) {
            self.set_standing(id, None);
        }
    }

    pub fn add_tombstone(&mut self, id: TableId, tombstone: Tombstone) {
        let Some(standing) = self.roster.get(id) else { return };
        let uncovered = standing.tombstones.iter().filter(|older| !tombstone.range.covers(older.range));
        let tombstones = uncovered.copied().chain([tombstone]).collect();
        self.set_standing(id, Some(Standing { tombstones, ..*standing }));
    }

    /// Forgets tombstones. The table files may keep them for longer, which is harmless.
    pub fn retain_tombstones(&mut self, is_needed: impl Fn(&Tombstone) -> bool) {
        if !self.roster.tombstones().all(&is_needed) {
            Rc::make_mut(&mut self.roster).retain_tombstones(is_needed);
            self.roster_memory.resize(self.roster.size_bytes());
        }
    }

    fn set_standing(&mut self, id: TableId, standing: Option<Standing>) {
        if let Some(new) = &standing {
            *self.counts.entry(new.supertable).or_default() += 1;
        }
        if let Some(old) = self.roster.get(id) {
            match self.counts.get_mut(&old.supertable).filter(|count| **count > 1) {
                Some(count) => *count -= 1,
                None => _ = self.counts.remove(&old.supertable),
            }
        }
        Rc::make_mut(&mut self.roster).set(id, standing);
        self.roster_memory.resize(self.roster.size_bytes());
        self.changes.pages.insert(Roster::page_of(id));
    }

    /// `None` if the files are up to date. What was frozen before must have been stored.
    pub fn freeze(&mut self) -> Option<FrozenTables> {
        if self.changes.pages.is_empty() && self.changes.absorbed.is_empty() {
            return None;
        }
        let none = Changes::after(self.next_id(), &self.resources);
        let changes = std::mem::replace(&mut self.changes, none);
        self.frozen = Some(changes.records.clone());
        Some(FrozenTables { changes, roster: self.roster.clone() })
    }

    /// Follows the manifest that names the file of the frozen changes.
    pub fn note_flushed(&mut self, layer: Rc<Layer>) {
        self.layers = self.layers.iter().cloned().chain([layer]).collect();
        // A view may hold the records for a while yet, and must not keep writers waiting.
        self.frozen.take().inspect(|records| records.charge_to(&self.resources.memory.queries));
    }

    /// Follows the manifest in which one file has replaced some.
    pub fn note_merged(&mut self, replaced: Range<usize>, layer: Rc<Layer>) {
        self.layers = [&self.layers[..replaced.start], &[layer], &self.layers[replaced.end..]].concat().into();
    }
}
