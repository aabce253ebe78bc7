//! Reads table files of format 1: a row of parts, each an LZ4 block of an archived `Vec<LegacyRecord>`.

use rkyv::rancor;
use rkyv::util::AlignedVec;
use tidemill_core::runtime::Disk;
use tidemill_core::table::TableMeta;
use tidemill_core::{Result, TableId};

use super::{TableFile, Tombstone};

#[derive(Debug, rkyv::Archive, rkyv::Deserialize)]
pub struct LegacyRecord {
    pub id: TableId,
    /// `None` if the table was dropped.
    pub meta: Option<TableMeta>,
    pub tombstones: Vec<Tombstone>,
}

/// Gives `visit` each part's records, or why they cannot be read.
pub async fn read(
    file: &TableFile,
    disk: &dyn Disk,
    mut visit: impl FnMut(Result<Vec<LegacyRecord>>) -> Result<()>,
) -> Result<()> {
    let (opened, ends) = match file.open(disk).await {
        Ok(opened) => (opened, &file.meta.part_ends),
        Err(cause) => return visit(Err(cause)),
    };
    for (&start, &end) in std::iter::once(&0).chain(ends).zip(ends) {
        let records = |bytes: Vec<u8>| decode(&bytes).ok_or_else(|| file.malformed());
        visit(opened.read(start..end, &file.file.path).await.and_then(records))?;
    }
    Ok(())
}

fn decode(part: &[u8]) -> Option<Vec<LegacyRecord>> {
    let mut archive: AlignedVec = AlignedVec::new();
    archive.extend_from_slice(&lz4_flex::decompress_size_prepended(part).ok()?);
    rkyv::from_bytes::<_, rancor::Failure>(&archive).ok()
}
