//! A little room kept for the logs, so that DROP and DELETE still work when something else has filled the disk.

use std::path::PathBuf;

use tidemill_core::Result;
use tidemill_core::runtime::Disk;

use crate::file::{Failed, ensure_room, if_present};
use crate::{Settings, folders};

pub(crate) const FILE_NAME: &str = "spare";
const SPARE_BYTES: usize = 1 << 20;

fn path(settings: &Settings) -> PathBuf {
    folders::log_folder(&settings.data_dirs.mnode()).join(FILE_NAME)
}

/// Sets the room aside, unless it is already or the disk is short.
pub async fn replenish(disk: &dyn Disk, settings: &Settings) -> Result<()> {
    let path = path(settings);
    let measure = async { disk.open(&path).await?.size_bytes().await };
    let is_whole = if_present(measure.await).or_cannot("open", &path)? >= Some(SPARE_BYTES as u64);
    if is_whole || ensure_room(disk, &settings.data_dirs.primary().path, settings.disk_reserve_bytes).await.is_err() {
        return Ok(());
    }
    let file = disk.create(&path).await.or_cannot("create", &path)?;
    // Random, so that a file system which compresses cannot take the room back.
    let filling: Vec<u8> = (0..SPARE_BYTES / 8).flat_map(|_| fastrand::u64(..).to_le_bytes()).collect();
    file.write_at(0, &[&filling]).await.or_cannot("write", &path)
}

/// If this fails, the write that follows will say so.
pub async fn give_up_if_full(disk: &dyn Disk, settings: &Settings) {
    let available = disk.available_bytes(&settings.data_dirs.primary().path).await;
    if available.is_ok_and(|bytes| bytes < SPARE_BYTES as u64 / 4) && disk.remove(&path(settings)).await.is_ok() {
        tracing::warn!("the disk is full; {} was removed to make room for the logs", path(settings).display());
    }
}
