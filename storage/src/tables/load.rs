//! Opens a vnode's table files, and saves what it can of those that are damaged.
//!
//! A file that cannot serve as a layer, because it has format 1 or is damaged, is absorbed: what can be read of it
//! becomes changes, and the next flush replaces it. So nothing is written here.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use tidemill_core::table::TableMeta;
use tidemill_core::{Code, Error, Result, TableId};

use super::keys::{id_of, record_keys};
use super::legacy::{self, LegacyRecord};
use super::record::Record;
use super::view::Place;
use super::{Changes, Layer, Roster, Standing, TableFile, Tables, View};
use crate::Resources;

/// A damaged file, and the records in it that are intact and have the say.
pub struct Wreck {
    pub cause: Error,
    number: u64,
    intact: Vec<(TableId, TableMeta)>,
    lost: Vec<TableId>,
}

impl Wreck {
    pub fn has_lost_tables(&self) -> bool {
        !self.lost.is_empty()
    }
}

impl Tables {
    /// Reads only the files' endings. `on_lost` hears of what cannot be read, and decides whether to go on.
    pub async fn load(
        resources: &Rc<Resources>,
        files: &[Rc<TableFile>],
        next_id: TableId,
        mut on_lost: impl FnMut(Error) -> Result<()>,
    ) -> Result<Self> {
        let (disk, mut roster, mut layers) = (&*resources.disk, Roster::default(), Vec::new());
        let mut changes = Changes::after(next_id, resources);
        for file in files {
            if file.meta.outline.is_none() {
                let take = |records: Result<Vec<_>>| match records {
                    Ok(records) => {
                        records.into_iter().for_each(|record| changes.take_legacy(record, &mut roster));
                        Ok(())
                    }
                    Err(cause) => on_lost(cause),
                };
                legacy::read(file, disk, take).await?;
                changes.absorbed.push(file.meta.number);
                continue;
            }
            match file
                .read_roster(disk, &mut roster, &mut BTreeSet::new())
                .await
                .and(Layer::open(file, resources).await)
            {
                Ok(layer) => layers.push(layer),
                Err(cause) => {
                    on_lost(cause)?;
                    changes.absorbed.push(file.meta.number);
                }
            }
        }
        let mut counts = BTreeMap::new();
        roster.standings().for_each(|(standing, count)| *counts.entry(standing.supertable).or_default() += count);
        let mut tables = Self {
            resources: resources.clone(),
            roster_memory: resources.memory.tables.charge(roster.size_bytes()),
            roster: Rc::new(roster),
            counts,
            changes,
            frozen: None,
            layers: layers.into(),
        };
        if !tables.changes.absorbed.is_empty() {
            let view = tables.view();
            tables.lose(view.roster.ids_from(TableId(0)).filter(|&id| view.place_of(id).is_none()));
        }
        Ok(tables)
    }

    pub fn absorb(&mut self, Wreck { number, intact, lost, .. }: &Wreck) {
        self.layers = self.layers.iter().filter(|layer| layer.file.meta.number != *number).cloned().collect();
        self.changes.absorbed.push(*number);
        intact.iter().for_each(|(id, table)| self.alter(*id, table));
        self.lose(lost.iter().copied());
    }

    /// Drops the tables. A file that is absorbed may have had any page of the roster, so all are to be written again.
    fn lose(&mut self, ids: impl Iterator<Item = TableId>) {
        ids.for_each(|id| self.remove(id));
        self.changes.pages.extend(0..self.roster.pages());
    }
}

impl Changes {
    fn take_legacy(&mut self, LegacyRecord { id, meta, tombstones }: LegacyRecord, roster: &mut Roster) {
        self.created.start = TableId(0);
        meta.as_ref().inspect(|table| self.records.push(id, table));
        roster.set(id, meta.map(|table| Standing { tombstones: tombstones.into(), ..Standing::of(&table) }));
    }
}

impl View {
    /// Checks every page of every layer.
    pub async fn wrecks(&self, resources: &Resources) -> Result<Vec<Wreck>> {
        let mut wrecks = Vec::new();
        for (at, layer) in self.layers.iter().enumerate() {
            match layer.file.verify(&*resources.disk).await {
                Err(cause) if cause.code == Code::DAMAGED => wrecks.push(self.search_wreck(at, cause).await?),
                verified => verified?,
            }
        }
        Ok(wrecks)
    }

    async fn search_wreck(&self, at: usize, cause: Error) -> Result<Wreck> {
        let (layer, mut intact) = (&self.layers[at], Vec::new());
        let (keys, is_held) =
            (record_keys(TableId(0), TableId(u32::MAX - 1)), |id| self.place_of(id) == Some(Place::Layer(at)));
        for number in layer.blocks_of(&keys) {
            let blocks = match layer.read(&[number]).await {
                Err(cause) if cause.code == Code::DAMAGED => continue,
                blocks => blocks?,
            };
            let decode =
                |(key, record)| Some((id_of(key).filter(|&id| is_held(id))?, Record::parse(record)?.to_meta()?));
            intact.extend(blocks.iter().flat_map(|block| block.entries_in(&keys)).filter_map(decode));
        }
        let is_lost = |&id: &TableId| is_held(id) && intact.binary_search_by_key(&id, |(id, _)| *id).is_err();
        let lost = self.roster.ids_from(TableId(0)).filter(is_lost).collect();
        Ok(Wreck { cause, number: layer.file.meta.number, intact, lost })
    }
}
