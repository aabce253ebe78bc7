//! Makes the vnodes that a split leaves of this one, without copying a row.
//!
//! Each half gets a link to every segment, and the records of only its own tables. The other half's rows are then those
//! of tables that do not exist: no read finds them, and compaction drops them as it does any such rows. A link to the
//! index of a segment in object storage keeps its objects too, so the halves share those until each has rewritten them.
//!
//! Invariant: nothing is applied between a seal and its end, so every replica forks the same state.

use std::ops::RangeInclusive;

use tidemill_core::catalog::table_hash;
use tidemill_core::{DnodeId, LogIndex, Result, TableId, VgroupId, error};

use super::Store;
use crate::file::{Failed, Format, PagedWriter, Trash, create_folder, sync_folder_of, write_sealed};
use crate::folders;
use crate::log::Members;
use crate::tables::{TableFileMeta, merge};
use crate::version::{Checkpoint, Manifest, Seal};

/// One replica of a new vgroup.
pub struct Half<'a> {
    pub vgroup: VgroupId,
    pub hashes: RangeInclusive<u32>,
    pub dnodes: &'a [DnodeId],
    pub replica: u64,
}

impl Store {
    pub fn is_sealed(&self) -> bool {
        self.state.borrow().checkpoint.seal.is_some()
    }

    /// Whether an id that an ancestor of this vgroup gave out is that of a table here.
    pub fn has_inherited(&self, ancestor: VgroupId, table: TableId) -> bool {
        self.state.borrow().checkpoint.inherited.get(&ancestor).is_some_and(|&next| table < next)
            && self.has_table(table)
    }

    /// Lays out the half, durably, and returns the entry after which its log begins. The seal must have been flushed.
    pub async fn fork(&self, transaction: u64, half: Half<'_>) -> Result<LogIndex> {
        let (version, layers, seal) = {
            let state = self.state.borrow();
            let is_flushed = |seal: &Seal| state.version.checkpoint.seal == Some(*seal);
            let seal = state.checkpoint.seal.filter(|seal| seal.transaction == transaction).filter(is_flushed);
            let seal = seal.ok_or_else(|| error!(UNAVAILABLE, "the split of vgroup {} was called off", self.vgroup))?;
            (state.version.clone(), state.tables.layers(), seal)
        };
        let (disk, dirs) = (&self.resources.disk, &self.resources.settings.data_dirs);
        let (home, members) = (dirs.primary().vnode(half.vgroup), Members::founding(half.dnodes));
        Self::remove(&self.resources, half.vgroup).await?;
        Self::create(&self.resources, half.vgroup, half.replica, members.clone()).await?;

        let mut manifest = Manifest { last_file: self.new_file_number(), ..version.manifest(0) };
        for dir in dirs.all() {
            let (own, folder) = (dir.vnode(self.vgroup), dir.vnode(half.vgroup));
            let mut linked = None;
            for path in version.segments().map(|segment| &segment.file.path).filter(|path| path.starts_with(&own)) {
                if linked.is_none() {
                    create_folder(&**disk, &folder).await?;
                }
                let link = linked.insert(folder.join(path.file_name().expect("a file has a name")));
                disk.link(path, link).await.or_cannot("link", link)?;
            }
            if let Some(link) = linked {
                sync_folder_of(&**disk, &link).await?;
            }
        }
        for segment in &mut manifest.segments {
            // A flush after the seal has a later index, which the half's own entries will take.
            segment.index = segment.index.min(seal.index);
            segment.deletions_applied = segment.deletions_applied.min(LogIndex(seal.index.0 - 1));
        }
        (manifest.digests, manifest.table_files) = (Vec::new(), Vec::new());
        if !layers.is_empty() {
            // Nothing empties this trash, so the file stays.
            let number = manifest.last_file;
            let file = Trash::default().own(home.join(TableFileMeta::file_name(number)), number);
            let writer = PagedWriter::create(disk.clone(), file, Format::TABLES, 0).await?;
            let is_its_own = |name: &str| half.hashes.contains(&table_hash(name));
            let tables = merge(&layers, writer, &self.resources, is_its_own, || self.ensure_open()).await?;
            manifest.table_files.push(tables.file.meta.clone());
        }
        let mut checkpoint = version.checkpoint.clone();
        checkpoint.inherited.insert(self.vgroup, checkpoint.next_table);
        let (applied, term) = (seal.index, seal.term);
        manifest.checkpoint = Checkpoint { applied, term, members, last_removal: applied, seal: None, ..checkpoint };
        write_sealed(&**disk, &folders::manifest_path(&home), Format::MANIFEST, &manifest).await?;
        Ok(seal.index)
    }
}
