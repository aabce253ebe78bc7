//! The file that ties each disk to its node, so that one node never takes another's files for its own leftovers.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tidemill_core::runtime::Disk;
use tidemill_core::{Result, bail};

use crate::file::{Format, list_if_present, read_sealed, write_sealed};
use crate::{CatalogStore, DataDir, Settings};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub cluster_id: i64,
    pub node_id: u32,
    pub created_ms: i64,
}

fn path_in(dir: &DataDir) -> PathBuf {
    dir.path.join("node")
}

impl Identity {
    /// `None` for a disk that no node has used.
    pub async fn read(disk: &dyn Disk, dir: &DataDir) -> Result<Option<Self>> {
        read_sealed(disk, &path_in(dir), Format::NODE).await
    }

    /// Sets up a new node if the first disk has none, and claims any other disk that is new.
    pub async fn establish(disk: &dyn Disk, settings: &Settings, now_ms: i64) -> Result<Self> {
        let primary = settings.data_dirs.primary();
        let mut found = Vec::new();
        for dir in settings.data_dirs.all() {
            found.push(Self::read(disk, dir).await?);
        }
        let fresh = || Self { cluster_id: fastrand::i64(1..), node_id: 1, created_ms: now_ms };
        let identity = found[0].clone().unwrap_or_else(fresh);
        for (dir, found) in settings.data_dirs.all().iter().zip(&found) {
            match found {
                Some(other) if *other != identity => {
                    let (path, primary) = (dir.path.display(), primary.path.display());
                    bail!(
                        BAD_PARAMETER,
                        "{path} belongs to another node than {primary}; name the first disk first, or leave this one out"
                    );
                }
                None if !list_if_present(disk, &dir.vnodes()).await?.is_empty() => {
                    bail!(
                        DAMAGED,
                        "{} is missing, though the folder holds vnodes; restore it or, if this is another program's \
                         folder, choose an empty one",
                        path_in(dir).display()
                    );
                }
                _ => {}
            }
        }
        if found[0].is_none() {
            CatalogStore::create(disk, settings).await?;
        }
        for (dir, _) in settings.data_dirs.all().iter().zip(found).filter(|(_, found)| found.is_none()) {
            write_sealed(disk, &path_in(dir), Format::NODE, &identity).await?;
        }
        Ok(identity)
    }
}
