//! Small JSON files that are replaced atomically.
//!
//! Much depends on each of them, so the file holds its envelope twice, one in each half, and either copy serves.

use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tidemill_core::runtime::{Disk, SECTOR_BYTES};
use tidemill_core::{Code, Result};

use super::{Failed, Format, damaged, if_present, read_whole, sync_folder_of};

/// A synced file under a temporary name.
#[must_use]
pub struct Staged {
    temporary: PathBuf,
    path: PathBuf,
}

impl Staged {
    pub async fn write(disk: &dyn Disk, path: &Path, parts: &[&[u8]]) -> Result<Self> {
        let temporary = path.with_file_name("staged.tmp");
        let file = disk.create(&temporary).await.or_cannot("create", &temporary)?;
        file.write_at(0, parts).await.or_cannot("write", &temporary)?;
        file.sync().await.or_cannot("sync", &temporary)?;
        Ok(Self { temporary, path: path.to_owned() })
    }

    /// Gives the file its name. After a failure, a restart may find either this file or the one before.
    pub async fn publish(self, disk: &dyn Disk) -> Result<()> {
        disk.rename(&self.temporary, &self.path).await.or_cannot("replace", &self.path)?;
        sync_folder_of(disk, &self.path).await
    }
}

pub async fn stage_sealed(disk: &dyn Disk, path: &Path, format: Format, contents: &impl Serialize) -> Result<Staged> {
    let body = serde_json::to_vec(contents).expect("our own types are valid JSON");
    let mut copy = [&format.header(&[], &body), &body[..]].concat();
    copy.resize(copy.len().next_multiple_of(SECTOR_BYTES), 0);
    Staged::write(disk, path, &[&copy, &copy]).await
}

pub async fn write_sealed(disk: &dyn Disk, path: &Path, format: Format, contents: &impl Serialize) -> Result<()> {
    stage_sealed(disk, path, format, contents).await?.publish(disk).await
}

/// `None` if there is no such file.
pub async fn read_sealed<T: DeserializeOwned>(disk: &dyn Disk, path: &Path, format: Format) -> Result<Option<T>> {
    let Some(bytes) = if_present(read_whole(disk, path).await).or_cannot("read", path)? else { return Ok(None) };
    let middle = bytes.len() / 2;
    let body = match format.open(&[], &bytes, path, 0) {
        Err(damage) if damage.code == Code::DAMAGED => {
            let body = format.open(&[], &bytes[middle..], path, middle as u64).map_err(|_| damage)?;
            tracing::warn!("the first copy in {} is damaged; the second is used, but check the disk", path.display());
            body
        }
        first => first?,
    };
    serde_json::from_slice(body).map(Some).map_err(|cause| damaged(path, cause))
}
