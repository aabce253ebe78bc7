//! Halves a vgroup.
//!
//! Invariant: both halves are new vgroups, and the old id is never served again. So whoever has not heard of a split is
//! refused, and can never take one half for the whole. Each half goes on with the old log's indexes and table ids.

use std::sync::Arc;

use super::stream::Position;
use super::{Catalog, Database, Record, Vgroup};
use crate::{DnodeId, Result, VgroupId, bail, error, limits};

impl Catalog {
    pub(super) fn plan_split(&self, id: VgroupId, online: &[DnodeId]) -> Result<Record> {
        let database = self.database_of(id).ok_or_else(|| no_such_vgroup(id))?;
        let (whole, hashes) = (database.vgroup(id).expect("it is this database's"), database.hashes_of(id));
        if database.vgroups.len() >= limits::VGROUPS_MAX as usize {
            bail!(OUT_OF_RANGE, "`{}` has {} vgroups, and can have no more", database.name, limits::VGROUPS_MAX);
        } else if hashes.start() == hashes.end() {
            bail!(INVALID_OPERATION, "vgroup {id} has a single hash left; split another");
        } else if self.is_moving(id) {
            bail!(INVALID_OPERATION, "vgroup {id} is moving; retry once SHOW TRANSACTIONS is empty");
        } else if let Some(away) = whole.dnodes.iter().find(|dnode| !online.contains(dnode)) {
            bail!(TOO_FEW_DNODES, "vgroup {id} has a replica on dnode {away}, which is offline; start it, then retry");
        }
        let middle = hashes.start() + (hashes.end() - hashes.start()) / 2 + 1;
        let halves = [(0, *hashes.start()), (1, middle)].map(|(half, first_hash)| {
            let mut dnodes = whole.dnodes.clone();
            // So that different nodes lead them.
            dnodes.rotate_left(half);
            let (id, ancestors) =
                (VgroupId(self.last_vgroup.0 + 1 + half as u32), [&whole.ancestors[..], &[id]].concat());
            Vgroup { id, first_hash, dnodes, ancestors }
        });
        Ok(Record::Split { database: database.name.clone(), whole: id, halves: halves.into() })
    }

    /// The vgroups that one has been split into.
    pub fn heirs(&self, ancestor: VgroupId) -> impl Iterator<Item = &Vgroup> {
        self.databases.values().flat_map(move |database| database.heirs(ancestor))
    }
}

pub(super) fn no_such_vgroup(id: VgroupId) -> crate::Error {
    error!(BAD_PARAMETER, "vgroup {id} does not exist; SHOW VGROUPS lists those that do")
}

impl Database {
    pub fn heirs(&self, ancestor: VgroupId) -> impl Iterator<Item = &Vgroup> {
        self.vgroups.iter().filter(move |vgroup| vgroup.ancestors.contains(&ancestor))
    }

    /// The hashes of the tables that one of its vgroups owns.
    pub fn hashes_of(&self, id: VgroupId) -> std::ops::RangeInclusive<u32> {
        let position = self.vgroups.iter().position(|vgroup| vgroup.id == id).expect("it is this database's");
        self.vgroups[position].first_hash..=self.vgroups.get(position + 1).map_or(u32::MAX, |next| next.first_hash - 1)
    }

    /// Changes with every split, so that what was learned of the positions of vgroups can be told from what holds now.
    pub fn layout(&self) -> VgroupId {
        self.vgroup_ids().max().unwrap_or_default()
    }

    /// Its readers go on in both halves from where they were. A stream gets a new runner, which knows of them.
    pub(super) fn split(&mut self, whole: VgroupId, halves: Vec<Vgroup>, version: u64) {
        let ids: Vec<VgroupId> = halves.iter().map(|half| half.id).collect();
        let position = self.vgroups.iter().position(|vgroup| vgroup.id == whole).expect("a record names a vgroup");
        self.vgroups.splice(position..=position, halves);
        for offsets in self.topics.values_mut().flat_map(|topic| Arc::make_mut(topic).groups.values_mut()) {
            let inherited = offsets.remove(&whole).into_iter();
            offsets.extend(inherited.flat_map(|offset| ids.iter().map(move |&id| (id, offset))));
        }
        let mut streams = std::mem::take(&mut self.streams);
        for stream in streams.values_mut().map(Arc::make_mut) {
            self.follow_splits(&mut stream.progress.positions);
            stream.epoch = version;
        }
        self.streams = streams;
    }

    pub(super) fn follow_splits(&self, positions: &mut Vec<Position>) {
        for old in positions.extract_if(.., |it| self.vgroup(it.vgroup).is_none()).collect::<Vec<_>>() {
            positions.extend(self.heirs(old.vgroup).map(|heir| Position { vgroup: heir.id, ..old }));
        }
    }
}
