//! Reads a segment through the core's cache. Nothing is opened or read until it is needed, so a damaged segment fails
//! only the reads that touch its damage.

use std::cell::OnceCell;
use std::io::Write;
use std::ops::Range;
use std::rc::Rc;

use tidemill_core::scan::{ScanColumn, Summary};
use tidemill_core::{Error, Result, TableId, TimeRange};

use super::SegmentMeta;
use super::block::{Chunk, Descriptor, decode_chunk, pick_from_chunk};
use super::index::{Entry, IndexPage, Listing, decode_directory, encode_directory};
use super::read_cache::{CacheId, Part, ReadCache};
use crate::cells::Cells;
use crate::file::{Format, OwnedFile, PAGE_BODY_BYTES, PagedFile, PagedWriter, damaged};
use crate::objects::{Link, ObjectReader};

/// How many pages a miss fetches when the page before it is cached, as it is in a long scan.
const READ_AHEAD_PAGES: u64 = 8;

pub struct Segment {
    pub meta: SegmentMeta,
    pub file: OwnedFile,
    /// The storage tier that the file is on.
    pub level: usize,
    /// For blocks that are not in the file. Boxed, since most segments have none.
    pub(crate) objects: Option<Box<ObjectReader>>,
    cache: Rc<ReadCache>,
    cache_id: CacheId,
    directory: OnceCell<Vec<Listing>>,
}

impl Segment {
    pub fn new(meta: SegmentMeta, file: OwnedFile, level: usize, cache: Rc<ReadCache>) -> Self {
        Self { meta, file, level, objects: None, cache_id: cache.new_id(), cache, directory: OnceCell::new() }
    }

    /// For a segment whose blocks may be in object storage.
    pub(crate) fn linked(self, link: &Rc<Link>) -> Self {
        Self { objects: self.meta.objects.map(|meta| ObjectReader::new(meta, link.clone()).into()), ..self }
    }

    pub fn is_remote(&self) -> bool {
        self.meta.objects.is_some()
    }

    /// Writes the index pages and a directory of them, and returns where that lies.
    pub async fn copy_index(&self, out: &mut PagedWriter) -> Result<Range<u64>> {
        let mut directory = self.directory().await?.to_vec();
        for listing in &mut directory {
            let start = out.position();
            self.decode(None, listing.bytes.clone(), |bytes| out.buffer.write_all(bytes).ok()).await?;
            listing.bytes = start..out.position();
            out.drain().await?;
        }
        let start = out.position();
        encode_directory(&directory, &mut out.buffer);
        Ok(start..out.position())
    }

    /// Gives `found` each of the table's blocks that overlap the range.
    pub async fn find(
        self: &Rc<Self>,
        table: TableId,
        range: TimeRange,
        mut found: impl FnMut(StoredRows),
    ) -> Result<()> {
        if !self.meta.range.overlaps(range) {
            return Ok(());
        }
        let directory = self.directory().await?;
        let start = directory.partition_point(|listing| listing.last_table < table);
        for listing in directory[start..].iter().take_while(|listing| listing.first_table <= table) {
            if listing.range.overlaps(range) {
                let page = self.index_page(listing).await?;
                let entries = page.entries[page.entries_of(table)].iter().filter(|entry| entry.range.overlaps(range));
                entries.for_each(|entry| found(self.rows(&page, *entry)));
            }
        }
        Ok(())
    }

    /// Every block of every table that one index page lists.
    pub async fn blocks(self: &Rc<Self>, listing: &Listing) -> Result<Vec<StoredRows>> {
        let page = self.index_page(listing).await?;
        Ok(page.entries.iter().map(|entry| self.rows(&page, *entry)).collect())
    }

    /// Reads all of a local segment into the cache.
    pub async fn warm(&self) -> Result<()> {
        let end = PagedFile::pages_of(&self.meta.directory).end;
        for page in 0..end {
            self.page(None, page..end).await?;
        }
        Ok(())
    }

    /// Visits the whole index.
    pub async fn for_each_entry(&self, mut visit: impl FnMut(&Entry)) -> Result<()> {
        for listing in self.directory().await? {
            self.index_page(listing).await?.entries.iter().for_each(&mut visit);
            tidemill_core::runtime::yield_if_needed().await;
        }
        Ok(())
    }

    pub async fn directory(&self) -> Result<&[Listing]> {
        if let Some(directory) = self.directory.get() {
            return Ok(directory);
        }
        let directory = self.decode(None, self.meta.directory.clone(), decode_directory).await?;
        Ok(self.directory.get_or_init(|| directory))
    }

    fn rows(self: &Rc<Self>, page: &Rc<IndexPage>, entry: Entry) -> StoredRows {
        StoredRows { segment: self.clone(), page: page.clone(), entry, descriptor: OnceCell::new() }
    }

    async fn index_page(&self, listing: &Listing) -> Result<Rc<IndexPage>> {
        let part = Part::Index(listing.bytes.start);
        if let Some(page) = self.cache.get(self.cache_id, part) {
            return Ok(page);
        }
        let page = self.decode(None, listing.bytes.clone(), IndexPage::decode).await?;
        Ok(self.cache.insert(self.cache_id, part, page.size_bytes(), page))
    }

    /// Decodes a range of the objects' stream or else of the file's, in place if it lies within one page.
    async fn decode<T>(
        &self,
        objects: Option<&ObjectReader>,
        range: Range<u64>,
        decode: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<T> {
        let pages = PagedFile::pages_of(&range);
        let start = (range.start % PAGE_BODY_BYTES as u64) as usize;
        let end = start + (range.end - range.start) as usize;
        let decoded = if pages.end - pages.start == 1 {
            self.page(objects, pages).await?.get(start..end).and_then(decode)
        } else {
            let mut joined = Vec::new();
            for (page, skip) in pages.clone().zip(std::iter::once(start).chain(std::iter::repeat(0))) {
                let bytes = self.page(objects, page..pages.end).await?;
                let rest = bytes.get(skip..).unwrap_or_default();
                joined.extend_from_slice(&rest[..rest.len().min(end - start - joined.len())]);
            }
            decode(&joined)
        };
        decoded.ok_or_else(|| self.malformed(range.start))
    }

    /// The first of the wanted pages. A miss fetches some of the others with it.
    async fn page(&self, objects: Option<&ObjectReader>, wanted: Range<u64>) -> Result<Rc<Vec<u8>>> {
        let part = if objects.is_some() { Part::ObjectPage } else { Part::Page };
        match (self.cache.get(self.cache_id, part(wanted.start)), objects) {
            (Some(page), _) => Ok(page),
            // Boxed so that the futures of reads that hit stay small.
            (None, None) => Box::pin(self.fetch(wanted)).await,
            (None, Some(objects)) => Box::pin(self.download(objects, wanted)).await,
        }
    }

    async fn download(&self, objects: &ObjectReader, wanted: Range<u64>) -> Result<Rc<Vec<u8>>> {
        let _turn = objects.take_turn().await?;
        if let Some(page) = self.cache.get(self.cache_id, Part::ObjectPage(wanted.start)) {
            return Ok(page);
        }
        let pages = objects.plan_request(&wanted, self.cache.bytes_max);
        let cached = pages.clone().find(|&page| self.cache.contains(self.cache_id, Part::ObjectPage(page)));
        self.keep(Part::ObjectPage, pages.start, objects.read_pages(pages.start..cached.unwrap_or(pages.end)).await?)
    }

    async fn fetch(&self, wanted: Range<u64>) -> Result<Rc<Vec<u8>>> {
        let first = wanted.start;
        let in_sequence = first > 0 && self.cache.contains(self.cache_id, Part::Page(first - 1));
        let end = if in_sequence { PagedFile::pages_of(&self.meta.directory).end } else { wanted.end };
        let end = end.clamp(first + 1, first + READ_AHEAD_PAGES);
        let pages = self.cache.open(&self.file, Format::SEGMENT).await?.read_pages(first..end, &self.file.path).await?;
        self.keep(Part::Page, first, pages)
    }

    /// Caches the sound ones of some pages, and returns the first.
    fn keep(&self, part: fn(u64) -> Part, first: u64, pages: Vec<Result<Vec<u8>>>) -> Result<Rc<Vec<u8>>> {
        let keep = |(page, number): (Result<Vec<u8>>, u64)| {
            page.map(|page| self.cache.insert(self.cache_id, part(number), page.len(), page))
        };
        pages.into_iter().zip(first..).map(keep).reduce(|first, _| first).expect("a page was read")
    }

    fn malformed(&self, offset: u64) -> Error {
        damaged(&self.file.path, format_args!("the part at stream offset {offset} does not decode"))
    }
}

/// One table's rows in one block.
pub struct StoredRows {
    pub segment: Rc<Segment>,
    pub entry: Entry,
    page: Rc<IndexPage>,
    descriptor: OnceCell<Option<Descriptor>>,
}

impl StoredRows {
    /// The columns that may have cells here, the timestamps first.
    pub fn columns(&self) -> Result<impl Iterator<Item = ScanColumn>> {
        Ok(self.descriptor()?.chunks.iter().map(|chunk| chunk.column))
    }

    /// `None` for rows in a tail block, unless the column is absent from all of it.
    pub fn summary(&self, column: ScanColumn) -> Result<Option<Summary>> {
        let descriptor = self.descriptor()?;
        Ok(match descriptor.chunk(column.id) {
            Some(chunk) => descriptor.summarised.then_some(chunk.summary),
            None => Some(Summary { non_null: 0, totals: None }),
        })
    }

    pub async fn cells(&self, column: ScanColumn) -> Result<Cells> {
        let (descriptor, segment, rows) = (self.descriptor()?, &self.segment, self.entry.rows as usize);
        let Some(chunk) = descriptor.chunk(column.id) else { return Ok(Cells::absent(column.physical, rows)) };
        assert_eq!(chunk.column, column, "a column's physical type never changes");
        if descriptor.rows == rows {
            return self.decode(chunk, rows).await;
        }
        let part = Part::Tails(descriptor.chunks[0].bytes.start, column.id);
        let tails = match segment.cache.get::<Cells>(segment.cache_id, part) {
            Some(tails) => tails,
            None => {
                let tails = self.decode(chunk, descriptor.rows).await?;
                segment.cache.insert(segment.cache_id, part, tails.size_bytes(), tails)
            }
        };
        Ok(tails.slice(self.entry.first_row as usize..self.entry.first_row as usize + rows))
    }

    /// Some of the rows, in ascending order.
    pub async fn pick(&self, column: ScanColumn, wanted: &[u32]) -> Result<Cells> {
        let (descriptor, segment, rows) = (self.descriptor()?, &self.segment, self.entry.rows as usize);
        match descriptor.chunk(column.id).filter(|chunk| descriptor.rows == rows && chunk.column == column) {
            Some(chunk) => {
                let pick = |bytes: &[u8]| pick_from_chunk(chunk, rows, bytes, wanted);
                segment.decode(segment.objects.as_deref(), chunk.bytes.clone(), pick).await
            }
            None => Ok(self.cells(column).await?.take(wanted)),
        }
    }

    /// Appends the encoded bytes of the block's chunks.
    pub(super) async fn copy_to(&self, out: &mut Vec<u8>) -> Result<()> {
        for chunk in &self.descriptor()?.chunks {
            self.segment
                .decode(self.segment.objects.as_deref(), chunk.bytes.clone(), |bytes| out.write_all(bytes).ok())
                .await?;
        }
        Ok(())
    }

    async fn decode(&self, chunk: &Chunk, rows: usize) -> Result<Cells> {
        self.segment
            .decode(self.segment.objects.as_deref(), chunk.bytes.clone(), |bytes| decode_chunk(chunk, rows, bytes))
            .await
    }

    pub(super) fn descriptor(&self) -> Result<&Descriptor> {
        let holds_entry = |found: &Descriptor| (self.entry.first_row + self.entry.rows) as usize <= found.rows;
        let descriptor = self.descriptor.get_or_init(|| self.page.descriptor(self.entry.block).filter(holds_entry));
        descriptor.as_ref().ok_or_else(|| damaged(&self.segment.file.path, "a block's descriptor does not decode"))
    }
}
