//! A segment's index: pages of entries in order of table and time, and the directory that finds the pages.

use std::ops::Range;

use tidemill_core::varint::{self, Reader};
use tidemill_core::{TableId, TimeRange};

use super::block::{Descriptor, put_part};
use crate::codec::{Effort, Encoder, decode_words};

/// One table's rows in one block. They are in key order, and their keys are distinct.
#[derive(Debug, Clone, Copy)]
pub struct Entry {
    pub table: TableId,
    pub range: TimeRange,
    pub rows: u32,
    /// The block's position among those of the index page.
    pub(super) block: u32,
    /// Not stored: a block's entries follow each other in it.
    pub(super) first_row: u32,
}

#[derive(Debug, Default)]
pub struct IndexPage {
    pub entries: Vec<Entry>,
    /// Parsed only when a block is read.
    descriptors: Vec<u8>,
    descriptor_of_block: Vec<Range<u32>>,
}

impl IndexPage {
    /// A place for a block that is yet to be written.
    pub fn reserve_block(&mut self) -> u32 {
        self.descriptor_of_block.push(0..0);
        self.descriptor_of_block.len() as u32 - 1
    }

    pub fn describe_block(&mut self, block: u32, descriptor: &Descriptor) {
        let start = self.descriptors.len() as u32;
        descriptor.encode(&mut self.descriptors);
        self.descriptor_of_block[block as usize] = start..self.descriptors.len() as u32;
    }

    pub fn descriptor(&self, block: u32) -> Option<Descriptor> {
        Descriptor::decode(self.descriptor_bytes(self.descriptor_of_block.get(block as usize)?))
    }

    fn descriptor_bytes(&self, range: &Range<u32>) -> &[u8] {
        &self.descriptors[range.start as usize..range.end as usize]
    }

    pub fn size_bytes(&self) -> usize {
        size_of_val(&self.entries[..]) + size_of_val(&self.descriptor_of_block[..]) + self.descriptors.len()
    }

    /// The positions of the table's entries.
    pub fn entries_of(&self, table: TableId) -> Range<usize> {
        let start = self.entries.partition_point(|entry| entry.table < table);
        start..start + self.entries[start..].iter().take_while(|entry| entry.table == table).count()
    }

    pub fn encode(&self, effort: Effort, encoder: &mut Encoder, out: &mut Vec<u8>) {
        let fields: [fn(&Entry) -> u64; 5] = [
            |entry| entry.table.0.into(),
            |entry| entry.range.first as u64,
            |entry| entry.range.last.wrapping_sub(entry.range.first) as u64,
            |entry| entry.rows.into(),
            |entry| entry.block.into(),
        ];
        varint::put(out, self.entries.len() as u64);
        for field in fields {
            let words: Vec<u64> = self.entries.iter().map(field).collect();
            put_part(out, |part| encoder.integers(&words, effort, part));
        }
        self.descriptor_of_block.iter().for_each(|range| varint::put_bytes(out, self.descriptor_bytes(range)));
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let count = reader.unsigned()?;
        let mut field = || decode_words(reader.bytes()?, count).ok();
        let (tables, firsts, spans, rows, blocks) = (field()?, field()?, field()?, field()?, field()?);
        let mut page = Self { descriptors: reader.0.to_vec(), ..Self::default() };
        while !reader.is_empty() {
            let len = reader.bytes()?.len() as u32;
            let end = (page.descriptors.len() - reader.0.len()) as u32;
            page.descriptor_of_block.push(end - len..end);
        }
        let mut rows_so_far = vec![0_u32; page.descriptor_of_block.len()];
        for at in 0..count {
            let (first, rows, block) = (firsts[at] as i64, rows[at] as u32, blocks[at] as u32);
            let (table, range) =
                (TableId(tables[at] as u32), TimeRange::new(first, first.wrapping_add(spans[at] as i64)));
            let so_far = rows_so_far.get_mut(block as usize)?;
            page.entries.push(Entry { table, range, rows, block, first_row: *so_far });
            *so_far = so_far.checked_add(rows)?;
        }
        Some(page)
    }
}

/// Where an index page lies, and what its entries span. One table's entries may run over several pages.
#[derive(Debug, Clone)]
pub struct Listing {
    pub first_table: TableId,
    pub last_table: TableId,
    pub range: TimeRange,
    pub bytes: Range<u64>,
}

pub fn encode_directory(listings: &[Listing], out: &mut Vec<u8>) {
    for Listing { first_table, last_table, range, bytes } in listings {
        let words = [first_table.0.into(), last_table.0.into(), bytes.start, bytes.end - bytes.start];
        words.into_iter().for_each(|word| varint::put(out, word));
        [range.first, range.last].into_iter().for_each(|time| varint::put_signed(out, time));
    }
}

pub fn decode_directory(bytes: &[u8]) -> Option<Vec<Listing>> {
    let (mut reader, mut listings) = (Reader(bytes), Vec::new());
    while !reader.is_empty() {
        let (first_table, last_table) = (TableId(reader.unsigned()?), TableId(reader.unsigned()?));
        let start: u64 = reader.unsigned()?;
        let bytes = start..start.checked_add(reader.unsigned()?)?;
        let range = TimeRange::new(reader.signed()?, reader.signed()?);
        listings.push(Listing { first_table, last_table, range, bytes });
    }
    Some(listings)
}
