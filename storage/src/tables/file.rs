//! Table files: the records of the tables that changed between two flushes. Read in order, they give every table.
//!
//! A file is a paged stream of parts, each an LZ4 block of an archived `Vec<TableRecord>`.

use std::ops::Range;
use std::rc::Rc;

use rkyv::rancor;
use rkyv::util::AlignedVec;
use tidemill_core::runtime::{Disk, yield_if_needed};
use tidemill_core::table::TableMeta;
use tidemill_core::{Result, TableId};

use super::Tombstone;
use crate::file::{Format, OwnedFile, PagedFile, PagedWriter, damaged};

const RECORDS_PER_PART: usize = 2048;

#[derive(Debug, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct TableRecord {
    pub id: TableId,
    /// `None` if the table was dropped.
    pub meta: Option<TableMeta>,
    pub tombstones: Vec<Tombstone>,
}

/// A table at one moment. It shares the metadata, so that a flush sets a million aside without copying them.
pub struct TableState {
    pub id: TableId,
    pub meta: Option<Rc<TableMeta>>,
    pub tombstones: Vec<Tombstone>,
}

impl TableState {
    fn to_record(&self) -> TableRecord {
        TableRecord { id: self.id, meta: self.meta.as_deref().cloned(), tombstones: self.tombstones.clone() }
    }
}

/// What the manifest says of a table file.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct TableFileMeta {
    pub number: u64,
    pub records: usize,
    /// Where each part ends in the stream.
    pub part_ends: Vec<u64>,
}

impl TableFileMeta {
    pub fn file_name(number: u64) -> String {
        format!("tables-{number}.tab")
    }

    pub fn size_bytes(&self) -> u64 {
        self.part_ends.last().copied().unwrap_or(0)
    }

    pub fn parts(&self) -> impl Iterator<Item = Range<u64>> {
        std::iter::once(&0).chain(&self.part_ends).zip(&self.part_ends).map(|(&start, &end)| start..end)
    }
}

pub struct TableFile {
    pub meta: TableFileMeta,
    pub file: OwnedFile,
}

impl TableFile {
    /// Returns once the file is durable.
    pub async fn write(mut out: PagedWriter, tables: &[TableState]) -> Result<Self> {
        let mut part_ends = Vec::new();
        for part in tables.chunks(RECORDS_PER_PART) {
            let records: Vec<TableRecord> = part.iter().map(TableState::to_record).collect();
            let archive = rkyv::to_bytes::<rancor::Error>(&records).expect("a part is far below 2 GiB");
            out.buffer.extend(lz4_flex::compress_prepend_size(&archive));
            part_ends.push(out.position());
            out.drain().await?;
            yield_if_needed().await;
        }
        let file = out.finish().await?;
        Ok(Self { meta: TableFileMeta { number: file.number, records: tables.len(), part_ends }, file })
    }

    /// Gives `visit` each part's records, or why they cannot be read.
    pub async fn read(
        &self,
        disk: &dyn Disk,
        mut visit: impl FnMut(Result<Vec<TableRecord>>) -> Result<()>,
    ) -> Result<()> {
        let path = &self.file.path;
        let file = match PagedFile::open(disk, path, Format::TABLES, self.meta.number).await {
            Ok(file) => file,
            Err(cause) => return visit(Err(cause)),
        };
        for part in self.meta.parts() {
            let records = |bytes: Vec<u8>| decode(&bytes).ok_or_else(|| damaged(path, "its records do not decode"));
            visit(file.read(part, path).await.and_then(records))?;
        }
        Ok(())
    }
}

fn decode(part: &[u8]) -> Option<Vec<TableRecord>> {
    let mut archive: AlignedVec = AlignedVec::new();
    archive.extend_from_slice(&lz4_flex::decompress_size_prepended(part).ok()?);
    rkyv::from_bytes::<_, rancor::Failure>(&archive).ok()
}
