//! Keeps a second process out of a node's data folders.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use tidemill_storage::DataDirs;

use crate::StartError;

/// Held until it is dropped or the process ends, however it ends. The folder itself is locked, so nothing is written.
pub struct DataLock {
    _folders: Vec<File>,
}

impl DataLock {
    /// Creates the folders that are missing.
    pub fn acquire(dirs: &DataDirs) -> Result<Self, StartError> {
        let lock = |path: &Path| {
            let unusable = |cause| StartError::FolderUnusable { path: path.to_owned(), cause };
            let folder = create_durably(path).and_then(|()| File::open(path)).map_err(unusable)?;
            match folder.try_lock() {
                Ok(()) => Ok(folder),
                Err(TryLockError::WouldBlock) => Err(StartError::FolderInUse(path.to_owned())),
                Err(TryLockError::Error(cause)) => Err(unusable(cause)),
            }
        };
        Ok(Self { _folders: dirs.all().iter().map(|dir| lock(&dir.path)).collect::<Result<_, _>>()? })
    }
}

fn create_durably(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    std::fs::create_dir_all(path)?;
    File::open(parent)?.sync_all()
}
