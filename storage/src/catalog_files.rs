//! The catalogue on disk. An mnode keeps a snapshot and a log of the records since. Every node of a cluster also keeps a
//! copy of the last version that it was handed, so that it can start while no mnode leads.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_core::catalog::{Catalog, Record};
use tidemill_core::runtime::Disk;
use tidemill_core::{LogIndex, Result};

use crate::file::{Failed, Format, create_folder, damaged, if_present, read_sealed, sync_folder_of, write_sealed};
use crate::log::{Ballot, Content, Log, Members, Milestone};
use crate::{Settings, folders, spare};

/// The catalogue as of one entry of the mnodes' log.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Snapshot {
    pub milestone: Milestone,
    pub catalog: Arc<Catalog>,
}

fn snapshot_path(settings: &Settings) -> PathBuf {
    settings.data_dirs.mnode().join("catalog")
}

fn copy_path(settings: &Settings) -> PathBuf {
    settings.data_dirs.primary().path.join("catalog")
}

pub fn log_folder(settings: &Settings) -> PathBuf {
    folders::log_folder(&settings.data_dirs.mnode())
}

/// Every node has them, for the room that it keeps [`spare`].
pub(crate) async fn create_folders(disk: &dyn Disk, settings: &Settings) -> Result<()> {
    create_folder(disk, &settings.data_dirs.mnode()).await?;
    create_folder(disk, &log_folder(settings)).await
}

/// Lays out an mnode with an empty catalogue, where there is none.
pub async fn create_replica(disk: &dyn Disk, settings: &Settings, replica: u64, members: Members) -> Result<()> {
    create_folders(disk, settings).await?;
    Ballot { replica, ..Ballot::default() }.write(disk, &log_folder(settings)).await?;
    Snapshot { milestone: Milestone { members, ..Milestone::default() }, ..Snapshot::default() }
        .write(disk, settings)
        .await
}

pub async fn has_replica(disk: &dyn Disk, settings: &Settings) -> Result<bool> {
    let path = snapshot_path(settings);
    Ok(if_present(disk.open(&path).await).or_cannot("open", &path)?.is_some())
}

/// Removes a closed mnode's files. The snapshot goes first, so that what a crash leaves of the rest can never be opened.
pub async fn remove_replica(disk: &dyn Disk, settings: &Settings) -> Result<()> {
    let (snapshot, folder) = (snapshot_path(settings), log_folder(settings));
    create_folders(disk, settings).await?;
    if_present(disk.remove(&snapshot).await).or_cannot("remove", &snapshot)?;
    sync_folder_of(disk, &snapshot).await?;
    for name in disk.list(&folder).await.or_cannot("list", &folder)?.iter().filter(|name| *name != spare::FILE_NAME) {
        disk.remove(&folder.join(name)).await.or_cannot("empty", &folder)?;
    }
    disk.sync_dir(&folder).await.or_cannot("sync", &folder)
}

impl Snapshot {
    pub async fn read(disk: &dyn Disk, settings: &Settings) -> Result<Self> {
        let path = snapshot_path(settings);
        let json: Option<serde_json::Value> = read_sealed(disk, &path, Format::CATALOG).await?;
        let json = json.ok_or_else(|| damaged(&path, "it is missing"))?;
        // A process that was killed may have left the name unsynced.
        sync_folder_of(disk, &path).await?;
        // Format 1 is the bare catalogue, and each entry of its log made one version.
        let of_format_1 =
            |catalog: Arc<Catalog>| Self { milestone: Milestone::of_format_1(LogIndex(catalog.version)), catalog };
        let is_bare = json.get("milestone").is_none();
        let snapshot =
            if is_bare { serde_json::from_value(json).map(of_format_1) } else { serde_json::from_value(json) };
        snapshot.map_err(|cause| damaged(&path, cause))
    }

    pub async fn write(&self, disk: &dyn Disk, settings: &Settings) -> Result<()> {
        write_sealed(disk, &snapshot_path(settings), Format::CATALOG, self).await
    }
}

/// `None` on a node that has never had company.
pub async fn read_copy(disk: &dyn Disk, settings: &Settings) -> Result<Option<Arc<Catalog>>> {
    read_sealed(disk, &copy_path(settings), Format::CATALOG).await
}

pub async fn write_copy(disk: &dyn Disk, settings: &Settings, catalog: &Catalog) -> Result<()> {
    write_sealed(disk, &copy_path(settings), Format::CATALOG, catalog).await
}

/// A start that was cut short while joining may have left one.
pub(crate) async fn remove_copy(disk: &dyn Disk, settings: &Settings) -> Result<()> {
    let path = copy_path(settings);
    if_present(disk.remove(&path).await).map(drop).or_cannot("remove", &path)
}

/// The catalogue of a stopped node.
pub async fn read_latest(disk: Rc<dyn Disk>, settings: &Settings) -> Result<Arc<Catalog>> {
    let copy = read_copy(&*disk, settings).await?;
    if let Some(copy) = copy {
        return Ok(copy);
    }
    let Snapshot { milestone, mut catalog } = Snapshot::read(&*disk, settings).await?;
    let replay = async |_, _, content: Content<'_>, path: &Path| {
        if let Content::Data(json) = content {
            let record: Record = serde_json::from_slice(json).map_err(|cause| damaged(path, cause))?;
            Arc::make_mut(&mut catalog).apply(record);
        }
        Ok(())
    };
    Log::recover(disk, log_folder(settings), 0, milestone.index, replay).await?;
    Ok(catalog)
}
