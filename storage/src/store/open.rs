//! Creates and removes a vnode's folder, and loads what its manifest names.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;
use tidemill_core::catalog::Database;
use tidemill_core::{Error, Result, VgroupId};

use super::{LatestCache, State, Store};
use crate::digest::{Digest, DigestMeta};
use crate::file::{
    Failed, Format, Trash, create_folder, damaged, if_present, list_if_present, read_sealed, sync_folder_of,
    write_sealed,
};
use crate::log::{Ballot, Members};
use crate::memtable::Memtable;
use crate::objects::Link;
use crate::segment::{Segment, SegmentMeta};
use crate::tables::{TableFile, TableFileMeta, Tables};
use crate::version::{Checkpoint, Manifest, Version};
use crate::{Resources, folders};

impl Store {
    /// Lays out an empty vnode, durably. The folder may be left from an earlier try, but not hold data. A replica that
    /// is to be added to an existing group knows of no members.
    pub async fn create(resources: &Resources, vgroup: VgroupId, replica: u64, members: Members) -> Result<()> {
        let (disk, dir) = (&*resources.disk, resources.settings.data_dirs.primary());
        let (home, log) = (dir.vnode(vgroup), folders::log_folder(&dir.vnode(vgroup)));
        let names = [list_if_present(disk, &home).await?, list_if_present(disk, &log).await?].concat();
        if names.iter().any(|name| is_numbered(name) || name.ends_with(".log")) {
            return Err(damaged(&home, "it holds data that the catalogue does not know of"));
        }
        for folder in [&dir.vnodes(), &home, &log] {
            create_folder(disk, folder).await?;
        }
        Ballot { replica, ..Ballot::default() }.write(disk, &log).await?;
        let manifest = Manifest { checkpoint: Checkpoint { members, ..Checkpoint::default() }, ..Manifest::default() };
        write_sealed(disk, &folders::manifest_path(&home), Format::MANIFEST, &manifest).await
    }

    /// The vgroups that have a folder on any disk.
    pub async fn list(resources: &Resources) -> Result<BTreeSet<VgroupId>> {
        let mut vgroups = BTreeSet::new();
        for dir in resources.settings.data_dirs.all() {
            let names = list_if_present(&*resources.disk, &dir.vnodes()).await?;
            vgroups.extend(names.iter().filter_map(|name| name.parse().ok()).map(VgroupId));
        }
        Ok(vgroups)
    }

    /// Removes a closed vnode's folders from every disk. The manifest goes first, so that what a crash leaves of the
    /// rest can never be opened.
    pub async fn remove(resources: &Resources, vgroup: VgroupId) -> Result<()> {
        let (disk, dirs) = (&*resources.disk, &resources.settings.data_dirs);
        let manifest = folders::manifest_path(&dirs.primary().vnode(vgroup));
        if_present(disk.remove(&manifest).await).or_cannot("remove", &manifest)?;
        if_present(disk.sync_dir(&dirs.primary().vnode(vgroup)).await).or_cannot("sync", &manifest)?;
        for folder in dirs.all().iter().rev().map(|dir| dir.vnode(vgroup)) {
            if if_present(disk.remove_dir_all(&folder).await).or_cannot("remove", &folder)?.is_some() {
                sync_folder_of(disk, &folder).await?;
            }
        }
        resources.objects.get().inspect(|tier| tier.hint_at_garbage());
        Ok(())
    }

    /// `on_lost_tables` hears of each part of a table file that cannot be read, and decides whether to go on.
    pub async fn open(
        resources: Rc<Resources>,
        vgroup: VgroupId,
        database: Arc<Database>,
        on_lost_tables: impl FnMut(Error) -> Result<()>,
    ) -> Result<Self> {
        let (disk, home) = (&*resources.disk, resources.settings.data_dirs.primary().vnode(vgroup));
        let path = folders::manifest_path(&home);
        let manifest: Manifest =
            read_sealed(disk, &path, Format::MANIFEST).await?.ok_or_else(|| damaged(&path, "it is missing"))?;
        let mut found = Found::list(&resources, vgroup).await?;
        let (trash, last_file) = (Trash::default(), found.last_number().max(manifest.last_file));

        let mut version = Version { checkpoint: manifest.checkpoint.clone(), ..Version::default() };
        for meta in manifest.table_files {
            let (path, _) = found.claim(&TableFileMeta::file_name(meta.number), &home);
            version.table_files.push(Rc::new(TableFile { file: trash.own(path, meta.number), meta }));
        }
        let tables =
            Tables::load(&resources, &version.table_files, version.checkpoint.next_table, on_lost_tables).await?;
        let link = Link::new(resources.objects.get().cloned());
        let mut segment = |meta: SegmentMeta| {
            let (path, level) = found.claim(&meta.file_name(), &home);
            let file = trash.own(path, meta.number);
            Rc::new(Segment::new(meta, file, level, resources.read_cache.clone()).linked(&link))
        };
        version.replace_segments(&[], manifest.segments.into_iter().map(&mut segment));
        for DigestMeta { source, buckets, file } in manifest.digests {
            version.digests.entry(source).or_default().push(Digest::new(buckets, file.map(&mut segment)));
        }

        // A process that was killed may have left the manifest's name unsynced, and the one before needs the others.
        disk.sync_dir(&home).await.or_cannot("sync", &home)?;
        found.0.into_values().for_each(|(path, _)| trash.put(path));

        let state = RefCell::new(State::of_files(&resources, Rc::new(version), tables, database));
        let (closing, restoring, flush_turn, reshape_turn, manifest_turn) = Default::default();
        let last_file = Cell::new(last_file);
        Ok(Self {
            vgroup,
            resources,
            home,
            state,
            trash,
            link,
            last_file,
            closing,
            restoring,
            flush_turn,
            reshape_turn,
            manifest_turn,
        })
    }
}

impl State {
    /// With nothing applied beyond what the files hold.
    pub(super) fn of_files(
        resources: &Resources,
        version: Rc<Version>,
        tables: Tables,
        database: Arc<Database>,
    ) -> Self {
        let mut state = Self {
            checkpoint: version.checkpoint.clone(),
            tables,
            active: Rc::new(Memtable::new(&resources.memory.cache_blocks)),
            frozen: None,
            version,
            doubtful: Vec::new(),
            latest: LatestCache::new(&database.options, &resources.memory.tables),
            surveys: AHashMap::new(),
            database,
        };
        state.forget_spent_tombstones();
        state
    }
}

fn is_numbered(name: &str) -> bool {
    number_of(name).is_some()
}

/// The number of a segment or table file.
fn number_of(name: &str) -> Option<u64> {
    name.strip_suffix(".seg").or_else(|| name.strip_suffix(".tab"))?.rsplit_once('-')?.1.parse().ok()
}

/// The path and tier of each numbered file on any disk. The manifest says no more than a file's name, so an operator
/// may move a stopped node's segments between disks.
struct Found(BTreeMap<String, (PathBuf, usize)>);

impl Found {
    async fn list(resources: &Resources, vgroup: VgroupId) -> Result<Self> {
        let mut files = BTreeMap::new();
        for dir in resources.settings.data_dirs.all() {
            let folder = dir.vnode(vgroup);
            for name in list_if_present(&*resources.disk, &folder).await?.into_iter().filter(|name| is_numbered(name)) {
                files.entry(name).or_insert_with_key(|name| (folder.join(name), dir.level));
            }
        }
        Ok(Self(files))
    }

    fn last_number(&self) -> u64 {
        self.0.keys().filter_map(|name| number_of(name)).max().unwrap_or(0)
    }

    /// A missing file is taken to be at home, where reading it will report it.
    fn claim(&mut self, name: &str, home: &Path) -> (PathBuf, usize) {
        self.0.remove(name).unwrap_or_else(|| (home.join(name), 0))
    }
}
