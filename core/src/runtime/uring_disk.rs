//! The real disk: direct I/O through the core's io_uring ring.

use std::ffi::CString;
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use glommio::GlommioError;
use glommio::io::{Directory, DmaFile, OpenOptions};

use super::{Disk, File, SECTOR_BYTES};

pub struct UringDisk;

struct UringFile(DmaFile);

/// Keeps the operating system's error, which glommio's own conversion turns into text.
pub(super) fn os_error(error: GlommioError<()>) -> io::Error {
    match error {
        GlommioError::EnhancedIoError { source, .. } => source,
        other => other.into(),
    }
}

/// Runs a call that has no ring operation on the core's helper thread.
async fn off_core<T: Send + 'static>(path: &Path, call: impl FnOnce(PathBuf) -> T + Send + 'static) -> T {
    let path = path.to_owned();
    glommio::executor().spawn_blocking(move || call(path)).await
}

async fn open_with(options: &OpenOptions, path: &Path) -> io::Result<Box<dyn File>> {
    Ok(Box::new(UringFile(options.dma_open(path).await.map_err(os_error)?)))
}

#[async_trait(?Send)]
impl Disk for UringDisk {
    async fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        open_with(OpenOptions::new().read(true).write(true).create(true).truncate(true), path).await
    }

    async fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        open_with(OpenOptions::new().read(true).write(true), path).await
    }

    async fn remove(&self, path: &Path) -> io::Result<()> {
        off_core(path, std::fs::remove_file).await
    }

    async fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let to = to.to_owned();
        off_core(from, |from| std::fs::rename(from, to)).await
    }

    async fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let to = to.to_owned();
        off_core(from, |from| std::fs::hard_link(from, to)).await
    }

    async fn create_dir(&self, path: &Path) -> io::Result<()> {
        match off_core(path, std::fs::create_dir).await {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome,
        }
    }

    async fn remove_dir_all(&self, path: &Path) -> io::Result<()> {
        off_core(path, std::fs::remove_dir_all).await
    }

    async fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        off_core(path, |path| {
            let name = |entry: io::Result<std::fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
            let mut names = std::fs::read_dir(path)?.map(name).collect::<io::Result<Vec<String>>>()?;
            names.sort();
            Ok(names)
        })
        .await
    }

    async fn sync_dir(&self, path: &Path) -> io::Result<()> {
        let folder = Directory::open(path).await.map_err(os_error)?;
        folder.sync().await.map_err(os_error)?;
        folder.close().await.map_err(os_error)
    }

    async fn available_bytes(&self, path: &Path) -> io::Result<u64> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let mut volume = MaybeUninit::<libc::statvfs>::uninit();
        // SAFETY: `path` ends in a NUL, and `volume` has room for the structure that the call fills.
        if unsafe { libc::statvfs(path.as_ptr(), volume.as_mut_ptr()) } != 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the call succeeded, so it filled the structure.
        let volume = unsafe { volume.assume_init() };
        Ok(volume.f_bavail * volume.f_frsize)
    }
}

#[async_trait(?Send)]
impl File for UringFile {
    async fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let total = parts.iter().map(|part| part.len()).sum::<usize>().next_multiple_of(SECTOR_BYTES);
        let mut written = 0;
        while written < total {
            let mut buffer = self.0.alloc_dma_buffer(total - written);
            let (mut room, mut skip) = (buffer.as_bytes_mut(), written);
            for part in parts {
                let rest = &part[skip.min(part.len())..];
                skip = skip.saturating_sub(part.len());
                room.split_off_mut(..rest.len()).expect("the buffer holds every part").copy_from_slice(rest);
            }
            room.fill(0);
            let count = self.0.write_at(buffer, offset + written as u64).await.map_err(os_error)?;
            if count < SECTOR_BYTES {
                return Err(io::ErrorKind::StorageFull.into());
            }
            written += count - count % SECTOR_BYTES;
        }
        Ok(())
    }

    async fn read_at(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        // Aligned here because glommio's unaligned read misjudges its length at the end of a file.
        let skip = (offset % SECTOR_BYTES as u64) as usize;
        let (start, total) = (offset - skip as u64, (skip + len).next_multiple_of(SECTOR_BYTES));
        let mut bytes = Vec::with_capacity(total);
        while bytes.len() < total {
            let read =
                self.0.read_at_aligned(start + bytes.len() as u64, total - bytes.len()).await.map_err(os_error)?;
            bytes.extend_from_slice(&read);
            if read.is_empty() || !read.len().is_multiple_of(SECTOR_BYTES) {
                break;
            }
        }
        bytes.truncate(skip + len);
        bytes.drain(..skip.min(bytes.len()));
        Ok(bytes)
    }

    async fn sync(&self) -> io::Result<()> {
        self.0.fdatasync().await.map_err(os_error)
    }

    async fn size_bytes(&self) -> io::Result<u64> {
        self.0.file_size().await.map_err(os_error)
    }
}
