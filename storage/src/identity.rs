//! The file that ties each disk to its node, so that one node never takes another's files for its own leftovers.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tidemill_core::runtime::Disk;
use tidemill_core::{DnodeId, Result, bail};

use crate::file::{Format, list_if_present, read_sealed, write_sealed};
use crate::log::Members;
use crate::{DataDir, Settings, catalog_files};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub cluster_id: i64,
    pub node_id: DnodeId,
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

    /// That of a node which starts a cluster of its own.
    pub fn founding(now_ms: i64) -> Self {
        Self { cluster_id: fastrand::i64(1..), node_id: DnodeId::FOUNDER, created_ms: now_ms }
    }

    /// Sets up the node `fresh` if the first disk has none, with the cluster's first mnode if it `founds` one. Claims any other disk that is new.
    pub async fn establish(disk: &dyn Disk, settings: &Settings, fresh: Self, founds: bool) -> Result<Self> {
        let primary = settings.data_dirs.primary();
        let mut found = Vec::new();
        for dir in settings.data_dirs.all() {
            found.push(Self::read(disk, dir).await?);
        }
        let identity = found[0].clone().unwrap_or(fresh);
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
            catalog_files::create_folders(disk, settings).await?;
        }
        if found[0].is_none() && founds {
            catalog_files::remove_copy(disk, settings).await?;
            let members = Members::founding(&[identity.node_id]);
            catalog_files::create_replica(disk, settings, members.voters[0], members).await?;
        }
        for (dir, _) in settings.data_dirs.all().iter().zip(found).filter(|(_, found)| found.is_none()) {
            write_sealed(disk, &path_in(dir), Format::NODE, &identity).await?;
        }
        Ok(identity)
    }
}
