//! What all of our files have in common: the envelope, checksummed pages, atomic replacement and error messages.

mod envelope;
mod owned;
mod paged;
mod sealed;

use std::fmt::Display;
use std::io;
use std::path::Path;

pub use envelope::Format;
pub use owned::{OwnedFile, Owner, Trash};
pub use paged::{PAGE_BODY_BYTES, PAGE_BYTES, PagedFile, PagedWriter, open_pages, page_header};
pub use sealed::{Staged, read_sealed, stage_sealed, write_sealed};
use tidemill_core::runtime::Disk;
use tidemill_core::{Error, Result, error};

/// Turns a failed call into an error that names the file and the remedy.
pub trait Failed<T> {
    fn or_cannot(self, action: &str, path: &Path) -> Result<T>;
}

impl<T> Failed<T> for io::Result<T> {
    fn or_cannot(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => disk_full(path),
            io::ErrorKind::NotFound => damaged(path, "it is missing"),
            _ => error!(UNAVAILABLE, "cannot {action} {}: {cause}; check the disk, then retry", path.display()),
        })
    }
}

pub fn disk_full(path: &Path) -> Error {
    error!(DISK_FULL, "the disk that holds {} is full; free some space or drop some data, then retry", path.display())
}

pub fn damaged(path: &Path, cause: impl Display) -> Error {
    error!(DAMAGED, "{} is damaged: {cause}; restore it, or stop the node and run `tidemill check`", path.display())
}

/// Fails unless the volume that holds `path` has that much room.
pub async fn ensure_room(disk: &dyn Disk, path: &Path, bytes: u64) -> Result<()> {
    let available = disk.available_bytes(path).await.or_cannot("measure", path)?;
    if available < bytes { Err(disk_full(path)) } else { Ok(()) }
}

/// Creates a folder so that it survives a crash.
pub async fn create_folder(disk: &dyn Disk, path: &Path) -> Result<()> {
    disk.create_dir(path).await.or_cannot("create", path)?;
    sync_folder_of(disk, path).await
}

/// Makes the creation, renaming or removal of `path` survive a crash.
pub async fn sync_folder_of(disk: &dyn Disk, path: &Path) -> Result<()> {
    let folder = path.parent().expect("every file is in a folder");
    disk.sync_dir(folder).await.or_cannot("sync", folder)
}

/// The names in a folder that may not exist.
pub async fn list_if_present(disk: &dyn Disk, folder: &Path) -> Result<Vec<String>> {
    if_present(disk.list(folder).await).map(Option::unwrap_or_default).or_cannot("list", folder)
}

pub fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub async fn read_whole(disk: &dyn Disk, path: &Path) -> io::Result<Vec<u8>> {
    let file = disk.open(path).await?;
    file.read_at(0, file.size_bytes().await? as usize).await
}
