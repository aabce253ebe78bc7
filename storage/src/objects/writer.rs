//! Uploads a segment's stream. Each object is read back and checked before the next is begun.

use std::path::Path;
use std::rc::Rc;

use tidemill_core::runtime::yield_if_needed;
use tidemill_core::{Result, bail};

use super::{Link, MARKER, ObjectsMeta, PAGES_PER_OBJECT, failed, object_name};
use crate::file::{Format, PAGE_BODY_BYTES, PAGE_BYTES, open_pages, page_header};

const OBJECT_BODY_BYTES: usize = PAGES_PER_OBJECT as usize * PAGE_BODY_BYTES;

pub struct ObjectWriter {
    link: Rc<Link>,
    /// Of what has been uploaded.
    meta: ObjectsMeta,
    buffer: Vec<u8>,
}

impl ObjectWriter {
    /// A file must bear the id in its name already, or a sweep may take the objects.
    pub async fn create(link: Rc<Link>, id: u64) -> Result<Self> {
        let writer = Self { link, meta: ObjectsMeta { id, bytes: 0 }, buffer: Vec::new() };
        writer
            .put(MARKER, b"A Tidemill node keeps rows here, and removes those that it no longer needs.\n".into())
            .await?;
        Ok(writer)
    }

    /// The length of the stream so far.
    pub fn position(&self) -> u64 {
        self.meta.bytes + self.buffer.len() as u64
    }

    pub async fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        while self.buffer.len() >= OBJECT_BODY_BYTES {
            self.upload(OBJECT_BODY_BYTES).await?;
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<ObjectsMeta> {
        if !self.buffer.is_empty() {
            self.upload(self.buffer.len()).await?;
        }
        Ok(self.meta)
    }

    async fn upload(&mut self, len: usize) -> Result<()> {
        let (id, first) = (self.meta.id, self.meta.bytes / PAGE_BODY_BYTES as u64);
        let bodies = self.buffer[..len].chunks(PAGE_BODY_BYTES);
        let mut object = Vec::with_capacity(bodies.len() * PAGE_BYTES);
        for (body, page) in bodies.clone().zip(first..) {
            object.extend(page_header(Format::SEGMENT, id, page, body));
            object.extend_from_slice(body);
            yield_if_needed().await;
        }
        let (tier, name, size) = (self.link.tier()?, object_name(id, first), object.len() as u64);
        self.put(&name, object).await?;

        let key = tier.key(&name);
        let stored = self.link.unless_cut(tier.store.get(&key, 0..size)).await?;
        let stored = stored.map_err(|cause| failed("read back", &key, &cause))?;
        let mut pages = stored.chunks(PAGE_BYTES);
        for (body, page) in bodies.zip(first..) {
            let found =
                open_pages(Format::SEGMENT, id, page..page + 1, pages.next().unwrap_or_default(), Path::new(&key));
            if found[0].as_deref() != Ok(body) {
                bail!(
                    UNAVAILABLE,
                    "object storage gives {key} back changed, so its rows stay on disk; check that service"
                );
            }
            yield_if_needed().await;
        }
        self.buffer.drain(..len);
        self.meta.bytes += len as u64;
        Ok(())
    }

    async fn put(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let tier = self.link.tier()?;
        let key = tier.key(name);
        self.link.unless_cut(tier.store.put(&key, bytes)).await?.map_err(|cause| failed("write", &key, &cause))
    }
}
