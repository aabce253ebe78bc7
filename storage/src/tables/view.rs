//! A vnode's tables as of one moment, found by id, by name or by when they expire.
//!
//! Invariant: of the places that have a record of a table, the newest has the say. What the others list under its name
//! and its terms is disregarded, as is all that concerns a table which the roster lacks.

use std::rc::Rc;

use futures_util::future::try_join_all;
use tidemill_core::table::TableMeta;
use tidemill_core::{Result, TableId, bail};

use super::block::{listed_ids, listed_names};
use super::keys::{NameHash, expiry_key, expiry_of, id_of, record_keys};
use super::layer::{Cursor, Layer};
use super::recent::Recent;
use super::record::Record;
use super::roster::Roster;

/// It keeps what it reads, so nothing that happens later shows in it.
pub struct View {
    pub roster: Rc<Roster>,
    /// Oldest first, each with the number of records that it had.
    pub(super) recents: Vec<(Rc<Recent>, u32)>,
    /// Oldest first.
    pub(super) layers: Rc<[Rc<Layer>]>,
}

/// A place that has records, by its position in the view.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Recent(usize),
    Layer(usize),
}

impl View {
    /// `None` if there is no such table.
    pub(super) fn place_of(&self, id: TableId) -> Option<Place> {
        self.roster.get(id)?;
        let recent = self.recents.iter().rposition(|(recent, len)| recent.holds(id, *len)).map(Place::Recent);
        recent.or_else(|| self.layers.iter().rposition(|layer| layer.holds(id)).map(Place::Layer))
    }

    pub async fn get(&self, id: TableId) -> Result<Option<Rc<TableMeta>>> {
        Ok(self.describe(&[id]).await?.pop().map(|(_, table)| table))
    }

    /// Those of the tables that exist. The ids ascend strictly.
    pub async fn describe(&self, ids: &[TableId]) -> Result<Vec<(TableId, Rc<TableMeta>)>> {
        let mut found = Vec::with_capacity(ids.len());
        // The first and last id of each run of neighbours that one layer has.
        let mut runs: Vec<Vec<(TableId, TableId)>> = vec![Vec::new(); self.layers.len()];
        for &id in ids {
            match self.place_of(id) {
                None => {}
                Some(Place::Recent(at)) => {
                    let (recent, len) = &self.recents[at];
                    found.extend(recent.get(id, *len).map(|table| (id, Rc::new(table))));
                }
                Some(Place::Layer(at)) => match runs[at].last_mut() {
                    Some((_, last)) if last.0 + 1 == id.0 => *last = id,
                    _ => runs[at].push((id, id)),
                },
            }
        }
        for (layer, runs) in self.layers.iter().zip(runs).filter(|(_, runs)| !runs.is_empty()) {
            let keys: Vec<_> = runs.into_iter().map(|(first, last)| record_keys(first, last)).collect();
            let take = |_, key: &[u8], record: &[u8]| {
                found.push((id_of(key)?, Rc::new(Record::parse(record)?.to_meta()?)));
                Some(())
            };
            layer.scan(&keys, take).await?;
        }
        if found.len() != ids.iter().filter(|&&id| self.roster.has(id)).count() {
            bail!(INTERNAL, "a table that exists has no record; stop the node, run `tidemill check`, and report it");
        }
        found.sort_by_key(|(id, _)| *id);
        Ok(found)
    }

    /// The table of each name.
    pub async fn find(&self, names: &[impl AsRef<str>]) -> Result<Vec<Option<TableId>>> {
        let mut found: Vec<Option<TableId>> = names.iter().map(|name| self.find_recent(name.as_ref())).collect();
        let missing = (0..names.len()).filter(|&at| !self.layers.is_empty() && found[at].is_none());
        let mut missing: Vec<(NameHash, usize)> =
            missing.map(|at| (NameHash::of(names[at].as_ref().as_bytes()), at)).collect();
        // In this order, both the filters and the buckets are read from front to back.
        missing.sort_unstable();
        let search = |layer| {
            let passes = |&(hash, _): &(NameHash, usize)| Layer::may_have(layer, hash);
            let sought: Vec<(NameHash, usize)> = missing.iter().copied().filter(passes).collect();
            (!sought.is_empty()).then(|| self.find_in(layer, names, sought))
        };
        let searches: Vec<_> = self.layers.iter().map(Rc::as_ref).filter_map(search).collect();
        try_join_all(searches).await?.into_iter().flatten().for_each(|(id, at)| found[at] = Some(id));
        Ok(found)
    }

    fn find_recent(&self, name: &str) -> Option<TableId> {
        self.recents.iter().find_map(|(recent, _)| recent.find(name).filter(|&id| self.roster.has(id)))
    }

    /// `sought` ascends. Each hash there, and each table that is found, comes with the position of its name.
    async fn find_in(
        &self,
        layer: &Layer,
        names: &[impl AsRef<str>],
        sought: Vec<(NameHash, usize)>,
    ) -> Result<Vec<(TableId, usize)>> {
        let (buckets, mut candidates) = (Vec::from_iter(sought.iter().map(|(hash, _)| hash.bucket())), Vec::new());
        let search = |position: usize, _: &[u8], bucket: &[u8]| {
            let (hash, at) = sought[position];
            let alike = listed_names(bucket).filter(|&(check, id)| check == hash.check() && self.roster.has(id));
            candidates.extend(alike.map(|(_, id)| (id, at)));
            Some(())
        };
        layer.scan(&buckets, search).await?;
        candidates.sort_unstable();
        let (keys, mut found) = (Vec::from_iter(candidates.iter().map(|&(id, _)| record_keys(id, id))), Vec::new());
        let confirm = |position: usize, _: &[u8], record: &[u8]| {
            let (id, at) = candidates[position];
            found.extend((Record::parse(record)?.name == names[at].as_ref().as_bytes()).then_some((id, at)));
            Some(())
        };
        layer.scan(&keys, confirm).await.map(|()| found)
    }

    /// Whether it is plain without a read that no table has the name.
    pub fn surely_lacks(&self, name: &str) -> bool {
        let hash = NameHash::of(name.as_bytes());
        self.find_recent(name).is_none() && !self.layers.iter().any(|layer| layer.may_have(hash))
    }

    /// Some of the tables whose TTL has run out, ascending. Each place remembers when to look next.
    pub async fn expired(&self, now_ms: i64, count_max: usize) -> Result<Vec<TableId>> {
        let mut expired = Vec::new();
        for (at, (recent, _)) in self.recents.iter().enumerate() {
            expired.extend(recent.expired(now_ms, |id| self.place_of(id) == Some(Place::Recent(at))));
        }
        for (at, layer) in self.layers.iter().enumerate().filter(|(_, layer)| layer.next_expiry_ms.get() <= now_ms) {
            let (mut cursor, mut next_ms) = (Cursor::seek(layer, &expiry_key(layer.next_expiry_ms.get())).await?, None);
            while let Some((key, ids)) = cursor.entry() {
                let expiry_ms = expiry_of(key).ok_or_else(|| layer.file.malformed())?;
                if expiry_ms > now_ms || expired.len() >= count_max {
                    next_ms.get_or_insert(expiry_ms);
                    break;
                }
                for id in listed_ids(ids).filter(|&id| self.place_of(id) == Some(Place::Layer(at))) {
                    next_ms.get_or_insert(expiry_ms);
                    expired.push(id);
                }
                cursor.advance().await?;
            }
            layer.next_expiry_ms.set(next_ms.unwrap_or(i64::MAX));
        }
        expired.truncate(count_max);
        expired.sort_unstable();
        Ok(expired)
    }
}
