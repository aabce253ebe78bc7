//! The disk seam.
//!
//! The fault model: until [`File::sync`] returns, each sector written may be kept, dropped or garbled by a crash, in
//! any order. Until [`Disk::sync_dir`] returns, a creation, rename or removal in that folder may be forgotten. A
//! rename is atomic. Writing a sector never harms another. Any call may fail.

use std::io;
use std::path::Path;

use async_trait::async_trait;

/// Writes start and end on multiples of this, so that no write touches a sector that is already synced.
pub const SECTOR_BYTES: usize = 4096;

#[async_trait(?Send)]
pub trait Disk {
    /// Creates an empty file for writing and reading, replacing any of that name.
    async fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;

    /// Opens a file for reading and writing.
    async fn open(&self, path: &Path) -> io::Result<Box<dyn File>>;

    /// A file that is open stays readable.
    async fn remove(&self, path: &Path) -> io::Result<()>;

    async fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Gives a file a second name, on the same volume.
    async fn link(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Creates one folder, unless it exists.
    async fn create_dir(&self, path: &Path) -> io::Result<()>;

    /// Removes a folder and all that it holds, not atomically.
    async fn remove_dir_all(&self, path: &Path) -> io::Result<()>;

    /// The names in a folder, sorted.
    async fn list(&self, path: &Path) -> io::Result<Vec<String>>;

    async fn sync_dir(&self, path: &Path) -> io::Result<()>;

    /// The room left on the volume that holds the path.
    async fn available_bytes(&self, path: &Path) -> io::Result<u64>;
}

#[async_trait(?Send)]
pub trait File {
    /// Writes the parts end to end from a sector's start, then zeros up to a sector's end.
    async fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()>;

    /// Gives fewer bytes than asked for only at the end of the file.
    async fn read_at(&self, offset: u64, len: usize) -> io::Result<Vec<u8>>;

    /// After a failure, what was written since the last success is lost or not, whatever a later call says.
    async fn sync(&self) -> io::Result<()>;

    async fn size_bytes(&self) -> io::Result<u64>;
}
