//! A table file as the manifest knows it. `docs/formats/tables.md` has the bytes.
//!
//! Its stream is a row of blocks and then an ending: the guide to those blocks, and the pages of the roster that have
//! changed. All of the file depends on its ending, so that is written twice.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use tidemill_core::runtime::{Disk, yield_if_needed};
use tidemill_core::varint::Reader;
use tidemill_core::{Code, Error, Result, TableId};

use super::roster::Roster;
use crate::file::{Format, OwnedFile, PAGE_BODY_BYTES, PagedFile, damaged};

/// Long ranges are read and written in pieces, with a chance to yield after each.
pub(super) const PIECE_BYTES: usize = 16 * PAGE_BODY_BYTES;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableFileMeta {
    pub number: u64,
    pub records: usize,
    /// `None` in format 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outline: Option<Outline>,
    /// In format 1, where each part ends in the stream.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub part_ends: Vec<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outline {
    /// The ids that were given out since the file before. It has the records of those that were not dropped again.
    pub created: Range<TableId>,
    /// How many tables this file and those before it come to.
    pub tables: usize,
    pub guide: Range<u64>,
    pub roster: Range<u64>,
}

impl Outline {
    fn ending_bytes(&self) -> u64 {
        self.roster.end - self.guide.start
    }
}

impl TableFileMeta {
    pub fn file_name(number: u64) -> String {
        format!("tables-{number}.tab")
    }

    pub fn size_bytes(&self) -> u64 {
        match &self.outline {
            Some(outline) => outline.roster.end + outline.ending_bytes(),
            None => self.part_ends.last().copied().unwrap_or(0),
        }
    }
}

pub struct TableFile {
    pub meta: TableFileMeta,
    pub file: OwnedFile,
}

impl TableFile {
    pub(super) fn outline(&self) -> &Outline {
        self.meta.outline.as_ref().expect("a file of format 1 is only ever read whole")
    }

    pub(super) async fn open(&self, disk: &dyn Disk) -> Result<PagedFile> {
        PagedFile::open(disk, &self.file.path, Format::TABLES, self.file.number).await
    }

    pub(super) fn malformed(&self) -> Error {
        damaged(&self.file.path, "its records do not decode")
    }

    pub(super) async fn read_guide(&self, disk: &dyn Disk) -> Result<Vec<u8>> {
        self.read_from_ending(disk, &self.outline().guide).await
    }

    /// Lays the file's pages over the roster, and notes their numbers.
    pub(super) async fn read_roster(
        &self,
        disk: &dyn Disk,
        roster: &mut Roster,
        pages: &mut BTreeSet<usize>,
    ) -> Result<()> {
        let bytes = self.read_from_ending(disk, &self.outline().roster).await?;
        let mut reader = Reader(&bytes);
        while !reader.is_empty() {
            pages.insert(roster.decode_page(&mut reader).ok_or_else(|| self.malformed())?);
            yield_if_needed().await;
        }
        Ok(())
    }

    /// Checks every page.
    pub(super) async fn verify(&self, disk: &dyn Disk) -> Result<()> {
        self.read(disk, 0..self.meta.size_bytes(), |_| ()).await
    }

    async fn read_from_ending(&self, disk: &dyn Disk, range: &Range<u64>) -> Result<Vec<u8>> {
        let read = async |shift: u64| {
            let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
            self.read(disk, range.start + shift..range.end + shift, |piece| bytes.extend(piece)).await.map(|()| bytes)
        };
        match read(0).await {
            Err(damage) if damage.code == Code::DAMAGED => {
                let bytes = read(self.outline().ending_bytes()).await?;
                tracing::warn!("a second copy is used, but check the disk: {damage}");
                Ok(bytes)
            }
            first => first,
        }
    }

    async fn read(&self, disk: &dyn Disk, range: Range<u64>, mut take: impl FnMut(Vec<u8>)) -> Result<()> {
        let opened = self.open(disk).await?;
        for start in range.clone().step_by(PIECE_BYTES) {
            take(opened.read(start..range.end.min(start + PIECE_BYTES as u64), &self.file.path).await?);
        }
        Ok(())
    }
}
