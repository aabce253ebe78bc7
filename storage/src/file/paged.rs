//! Large immutable files: a stream of bytes cut into pages, each in its own envelope.
//!
//! Offsets count the stream's bytes, so the formats on top know nothing of pages, and damage costs only the pages that
//! it touches. A page's place is its file's number and its own, as two `u64`s.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use tidemill_core::Result;
use tidemill_core::runtime::{Disk, File};

use super::{Failed, Format, OwnedFile, ensure_room, sync_folder_of};

pub const PAGE_BYTES: usize = 32 << 10;
pub const PAGE_BODY_BYTES: usize = PAGE_BYTES - Format::HEADER_BYTES;
const PAGES_PER_WRITE: usize = 32;

fn place(file_number: u64, page: u64) -> [u8; 16] {
    (u128::from(page) << 64 | u128::from(file_number)).to_le_bytes()
}

pub fn page_header(format: Format, file_number: u64, page: u64, body: &[u8]) -> [u8; Format::HEADER_BYTES] {
    format.header(&place(file_number, page), body)
}

/// Checks each of the pages that `bytes` should hold on its own, and gives its body.
pub fn open_pages(
    format: Format,
    file_number: u64,
    pages: Range<u64>,
    bytes: &[u8],
    path: &Path,
) -> Vec<Result<Vec<u8>>> {
    let mut stored = bytes.chunks(PAGE_BYTES);
    let open = |page: u64| {
        let bytes = stored.next().unwrap_or_default();
        format.open(&place(file_number, page), bytes, path, page * PAGE_BYTES as u64).map(<[u8]>::to_vec)
    };
    pages.map(open).collect()
}

/// An open file of pages.
pub struct PagedFile {
    file: Box<dyn File>,
    format: Format,
    number: u64,
}

impl PagedFile {
    pub async fn open(disk: &dyn Disk, path: &Path, format: Format, number: u64) -> Result<Self> {
        Ok(Self { file: disk.open(path).await.or_cannot("open", path)?, format, number })
    }

    /// The pages that hold a range of the stream.
    pub fn pages_of(bytes: &Range<u64>) -> Range<u64> {
        bytes.start / PAGE_BODY_BYTES as u64..bytes.end.div_ceil(PAGE_BODY_BYTES as u64)
    }

    /// Reads pages with one call, and checks each on its own.
    pub async fn read_pages(&self, pages: Range<u64>, path: &Path) -> Result<Vec<Result<Vec<u8>>>> {
        let (start, len) = (pages.start * PAGE_BYTES as u64, (pages.end - pages.start) as usize * PAGE_BYTES);
        let bytes = self.file.read_at(start, len).await.or_cannot("read", path)?;
        Ok(open_pages(self.format, self.number, pages, &bytes, path))
    }

    pub async fn read(&self, range: Range<u64>, path: &Path) -> Result<Vec<u8>> {
        let pages = self.read_pages(Self::pages_of(&range), path).await?;
        let mut bytes = pages.into_iter().collect::<Result<Vec<Vec<u8>>>>()?.concat();
        bytes.drain(..(range.start % PAGE_BODY_BYTES as u64) as usize);
        bytes.truncate((range.end - range.start) as usize);
        Ok(bytes)
    }
}

pub struct PagedWriter {
    disk: Rc<dyn Disk>,
    file: Box<dyn File>,
    owned: OwnedFile,
    format: Format,
    /// Writing stops rather than leave the volume with less than this.
    spare_bytes: u64,
    pages_written: u64,
    /// The end of the stream. Append to it, and call [`PagedWriter::drain`] now and then.
    pub buffer: Vec<u8>,
}

impl PagedWriter {
    pub async fn create(disk: Rc<dyn Disk>, owned: OwnedFile, format: Format, spare_bytes: u64) -> Result<Self> {
        let file = disk.create(&owned.path).await.or_cannot("create", &owned.path)?;
        Ok(Self { disk, file, owned, format, spare_bytes, pages_written: 0, buffer: Vec::new() })
    }

    /// The length of the stream so far.
    pub fn position(&self) -> u64 {
        self.pages_written * PAGE_BODY_BYTES as u64 + self.buffer.len() as u64
    }

    /// Writes the whole pages of the buffer, once there are enough.
    pub async fn drain(&mut self) -> Result<()> {
        let pages = self.buffer.len() / PAGE_BODY_BYTES;
        if pages >= PAGES_PER_WRITE { self.write(pages * PAGE_BODY_BYTES).await } else { Ok(()) }
    }

    /// Returns once the file and its name are durable.
    pub async fn finish(mut self) -> Result<OwnedFile> {
        self.write(self.buffer.len()).await?;
        self.file.sync().await.or_cannot("sync", &self.owned.path)?;
        sync_folder_of(&*self.disk, &self.owned.path).await?;
        Ok(self.owned)
    }

    async fn write(&mut self, len: usize) -> Result<()> {
        let path = &self.owned.path;
        ensure_room(&*self.disk, path, self.spare_bytes).await?;
        let bodies = self.buffer[..len].chunks(PAGE_BODY_BYTES);
        let header = |(body, page)| page_header(self.format, self.owned.number, page, body);
        let headers: Vec<[u8; Format::HEADER_BYTES]> = bodies.clone().zip(self.pages_written..).map(header).collect();
        let parts: Vec<&[u8]> = headers.iter().zip(bodies).flat_map(|(header, body)| [header, body]).collect();
        self.file.write_at(self.pages_written * PAGE_BYTES as u64, &parts).await.or_cannot("write", path)?;
        self.pages_written += headers.len() as u64;
        self.buffer.drain(..len);
        Ok(())
    }
}
