//! Where a node's files lie, on one disk or several.
//!
//! ```text
//! node                        each disk: which node it belongs to
//! catalog                     first disk only, in a cluster: the node's copy
//! mnode/catalog, mnode/wal/   first disk only
//! vnode/7/manifest, tables-3.tab, wal/
//! vnode/7/f2031-4.seg         any disk
//! vnode/7/f1990-o<id>-5.seg   any disk: the index of a segment whose blocks are in object storage
//! ```

use std::path::{Path, PathBuf};

use tidemill_core::VgroupId;

/// The number of storage tiers.
pub const LEVELS: usize = 3;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DataDir {
    pub path: PathBuf,
    /// The storage tier, from 0 for the fastest.
    pub level: usize,
}

impl DataDir {
    pub fn vnodes(&self) -> PathBuf {
        self.path.join("vnode")
    }

    pub fn vnode(&self, vgroup: VgroupId) -> PathBuf {
        self.vnodes().join(vgroup.to_string())
    }
}

/// A node's disks. The first is on tier 0, and holds everything but segments as well.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DataDirs(Vec<DataDir>);

impl DataDirs {
    pub fn new(primary: PathBuf, others: impl IntoIterator<Item = DataDir>) -> Self {
        Self(std::iter::once(DataDir { path: primary, level: 0 }).chain(others).collect())
    }

    pub fn all(&self) -> &[DataDir] {
        &self.0
    }

    pub fn primary(&self) -> &DataDir {
        &self.0[0]
    }

    pub fn mnode(&self) -> PathBuf {
        self.primary().path.join("mnode")
    }

    /// The slowest tier that has a disk and is no slower than `wanted`.
    pub fn nearest_level(&self, wanted: usize) -> usize {
        self.0.iter().map(|dir| dir.level).filter(|&level| level <= wanted).max().unwrap_or(0)
    }

    /// A tier's disks, rotated by `turn` so that file sets spread over them.
    pub fn on_level(&self, level: usize, turn: i64) -> Vec<&DataDir> {
        let mut dirs: Vec<&DataDir> = self.0.iter().filter(|dir| dir.level == level).collect();
        let first = turn.rem_euclid(dirs.len().max(1) as i64);
        dirs.rotate_left(first as usize);
        dirs
    }
}

pub fn log_folder(home: &Path) -> PathBuf {
    home.join("wal")
}

pub fn manifest_path(home: &Path) -> PathBuf {
    home.join("manifest")
}
