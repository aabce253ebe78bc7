//! Writes a table file from front to back. Keys come in ascending order: records, then names, then terms.

use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use tidemill_core::runtime::yield_if_needed;
use tidemill_core::{Result, TableId, varint};

use super::block::Block;
use super::file::{Outline, PIECE_BYTES};
use super::filter::Filter;
use super::keys::{NameHash, record_key};
use super::layer::{Guide, Layer};
use super::roster::Roster;
use super::{TableFile, TableFileMeta};
use crate::Resources;
use crate::file::PagedWriter;

pub(super) struct LayerWriter<'a> {
    out: PagedWriter,
    resources: &'a Rc<Resources>,
    created: Range<TableId>,
    records: usize,
    guide: Guide,
    block: Block,
    /// The list that is being filled. One that outgrows a block goes on in another entry with the same key.
    key: Vec<u8>,
    list: Vec<u8>,
    last_listed: TableId,
    has_written: bool,
}

impl<'a> LayerWriter<'a> {
    pub fn new(out: PagedWriter, resources: &'a Rc<Resources>, created: Range<TableId>, records_max: usize) -> Self {
        let guide = Guide { directory: Block::default(), revised: Vec::new(), names: Filter::for_names(records_max) };
        let (records, block, key, list, last_listed, has_written) = Default::default();
        Self { out, resources, created, records, guide, block, key, list, last_listed, has_written }
    }

    pub fn add_record(&mut self, id: TableId, name: NameHash, record: &[u8]) {
        self.records += 1;
        self.guide.names.insert(name);
        self.guide.revised.extend((id < self.created.start).then_some(id));
        self.block.push(&record_key(id), record);
        self.end_block_if_full();
    }

    /// Adds to a bucket. Each name is given by its check.
    pub fn add_names(&mut self, bucket: &[u8], names: impl Iterator<Item = (u32, TableId)>) {
        self.add_to_list(bucket, names, |writer, (check, id)| {
            writer.list.extend((u64::from(id.0) << 32 | u64::from(check)).to_le_bytes());
        });
    }

    /// Adds to a term's tables. They take least room if they ascend.
    pub fn add_ids(&mut self, term: &[u8], ids: impl Iterator<Item = TableId>) {
        self.add_to_list(term, ids, |writer, id| {
            let before = std::mem::replace(&mut writer.last_listed, id);
            varint::put_signed(&mut writer.list, i64::from(id.0) - i64::from(before.0));
        });
    }

    /// To be called after each addition.
    pub async fn drain(&mut self) -> Result<()> {
        if std::mem::take(&mut self.has_written) {
            yield_if_needed().await;
            self.out.drain().await?;
        }
        Ok(())
    }

    /// Returns once the file is durable. `tables` counts those of older files too.
    pub async fn finish(mut self, roster: &Roster, pages: &BTreeSet<usize>, tables: usize) -> Result<Rc<Layer>> {
        self.end_list();
        self.end_block();
        let Self { mut out, resources, created, records, guide, .. } = self;
        let (start, mut ending) = (out.position(), Vec::new());
        guide.encode(&mut ending);
        let middle = start + ending.len() as u64;
        for &page in pages {
            roster.encode_page(page, &mut ending);
            yield_if_needed().await;
        }
        for piece in ending.chunks(PIECE_BYTES).chain(ending.chunks(PIECE_BYTES)) {
            out.buffer.extend_from_slice(piece);
            out.drain().await?;
        }
        let outline = Outline { created, tables, guide: start..middle, roster: middle..start + ending.len() as u64 };
        let file = out.finish().await?;
        let meta = TableFileMeta { number: file.number, records, outline: Some(outline), part_ends: Vec::new() };
        Ok(Layer::new(Rc::new(TableFile { meta, file }), guide, resources))
    }

    fn add_to_list<T>(&mut self, key: &[u8], items: impl Iterator<Item = T>, put: impl Fn(&mut Self, T)) {
        if self.key != key {
            self.end_list();
            key.clone_into(&mut self.key);
        }
        for item in items {
            if self.list.len() >= self.resources.settings.table_block_bytes {
                self.end_list();
            }
            put(self, item);
        }
    }

    fn end_list(&mut self) {
        if !self.list.is_empty() {
            self.block.push(&self.key, &self.list);
            self.list.clear();
            self.last_listed = TableId(0);
            self.end_block_if_full();
        }
    }

    fn end_block_if_full(&mut self) {
        if self.block.bytes().len() >= self.resources.settings.table_block_bytes {
            self.end_block();
        }
    }

    fn end_block(&mut self) {
        let (Some(last), start) = (self.block.len().checked_sub(1), self.out.position()) else { return };
        self.out.buffer.extend(lz4_flex::compress_prepend_size(self.block.bytes()));
        self.guide.list_block(self.block.key(last), start..self.out.position());
        self.block.clear();
        self.has_written = true;
    }
}
