//! The catalogue on disk: a snapshot, and a log of the records since. An entry's index is the version that it makes.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use tidemill_core::catalog::{Catalog, Record};
use tidemill_core::runtime::Disk;
use tidemill_core::{Code, LogIndex, Result};

use crate::file::{Failed, Format, create_folder, damaged, read_sealed, write_sealed};
use crate::log::{Log, Payload};
use crate::{Settings, folders, spare};

pub struct CatalogStore {
    disk: Rc<dyn Disk>,
    snapshot_path: PathBuf,
    log: Log,
    catalog: Arc<Catalog>,
    settings: Settings,
    logged_at_snapshot: u64,
}

impl CatalogStore {
    /// Lays out an empty catalogue, for a new node.
    pub async fn create(disk: &dyn Disk, settings: &Settings) -> Result<()> {
        let folder = settings.data_dirs.mnode();
        create_folder(disk, &folder).await?;
        create_folder(disk, &folders::log_folder(&folder)).await?;
        write_sealed(disk, &folder.join("catalog"), Format::CATALOG, &Catalog::default()).await
    }

    pub async fn open(disk: Rc<dyn Disk>, settings: &Settings) -> Result<Self> {
        let (folder, file_bytes) = (settings.data_dirs.mnode(), settings.log_file_bytes);
        let snapshot_path = folder.join("catalog");
        let snapshot = read_sealed(&*disk, &snapshot_path, Format::CATALOG).await?;
        let mut catalog: Catalog = snapshot.ok_or_else(|| damaged(&snapshot_path, "it is missing"))?;
        // A process that was killed may have left the snapshot's name unsynced.
        disk.sync_dir(&folder).await.or_cannot("sync", &folder)?;
        let applied = LogIndex(catalog.version);
        let replay = async |_: LogIndex, bytes: &[u8], path: &Path| {
            catalog.apply(serde_json::from_slice(bytes).map_err(|cause| damaged(path, cause))?);
            Ok(Rc::new(bytes.to_vec()) as Payload)
        };
        let log = Log::recover(disk.clone(), folders::log_folder(&folder), file_bytes, applied, replay).await?;
        spare::give_up_if_full(&*disk, settings).await;
        match log.sync().await {
            // The node must start all the same. The next change tries again.
            Err(cause) if cause.code == Code::DISK_FULL => {}
            outcome => outcome?,
        }
        Ok(Self {
            disk,
            snapshot_path,
            log,
            catalog: Arc::new(catalog),
            settings: settings.clone(),
            logged_at_snapshot: 0,
        })
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Returns once the record is durable. After a failure it is not applied, but a crash before the next success may
    /// yet bring it back.
    pub async fn commit(&mut self, record: Record) -> Result<()> {
        let payload = serde_json::to_vec(&record).expect("our own types are valid JSON");
        spare::give_up_if_full(&*self.disk, &self.settings).await;
        self.log.append(&[Rc::new(payload)], true).await?;
        Arc::make_mut(&mut self.catalog).apply(record);
        self.log.seal().await;
        if self.logged_bytes() >= self.settings.log_file_bytes / 4
            && let Err(cause) = self.snapshot().await
        {
            tracing::warn!("the catalogue's log keeps growing: {cause}");
        }
        Ok(())
    }

    /// How much has been logged since the last snapshot.
    pub fn logged_bytes(&self) -> u64 {
        self.log.written_bytes() - self.logged_at_snapshot
    }

    /// Replaces the log with a snapshot.
    pub async fn snapshot(&mut self) -> Result<()> {
        write_sealed(&*self.disk, &self.snapshot_path, Format::CATALOG, &*self.catalog).await?;
        self.logged_at_snapshot = self.log.written_bytes();
        self.log.release(LogIndex(self.catalog.version)).await
    }
}
