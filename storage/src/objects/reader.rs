//! Reads pages of a segment's objects, with as few requests as it can.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::rc::Rc;

use tidemill_core::runtime::{Ticket, Turn};
use tidemill_core::{Code, Error, Result, bail};

use super::{Link, MARKER, ObjectsMeta, PAGES_PER_OBJECT, failed, object_name};
use crate::file::{Format, PAGE_BODY_BYTES, PAGE_BYTES, damaged, open_pages};

/// A request costs far more than its bytes, so even a stray read takes this many.
const PAGES_PER_REQUEST_MIN: u64 = 8;
/// A request takes at most this part of the cache, so that scans of many segments do not evict each other's pages.
const CACHE_SHARE: u64 = 64;

pub struct ObjectReader {
    pub meta: ObjectsMeta,
    link: Rc<Link>,
    turn: Turn,
    /// Where the last request ended, and how many pages it might have taken.
    stride: Cell<(u64, u64)>,
    /// How many requests have failed, and why the last one did.
    failures: RefCell<Option<(u64, Error)>>,
}

impl ObjectReader {
    pub fn new(meta: ObjectsMeta, link: Rc<Link>) -> Self {
        Self { meta, link, turn: Turn::default(), stride: Cell::default(), failures: RefCell::default() }
    }

    /// Waits for the requests before, which may bring the same pages. If the store fails one, all who wait fail with it,
    /// rather than each after a timeout of its own.
    pub async fn take_turn(&self) -> Result<Ticket<'_>> {
        let before = self.failure_count();
        let ticket = self.turn.take().await;
        match &*self.failures.borrow() {
            Some((count, cause)) if *count > before => Err(cause.clone()),
            _ => Ok(ticket),
        }
    }

    fn failure_count(&self) -> u64 {
        self.failures.borrow().as_ref().map_or(0, |(count, _)| *count)
    }

    /// The pages to ask for when the first of `wanted` is missed. Their number doubles while the misses follow each other.
    pub fn plan_request(&self, wanted: &Range<u64>, cache_bytes: usize) -> Range<u64> {
        let (first, (last_end, last_count)) = (wanted.start, self.stride.get());
        let most =
            (cache_bytes as u64 / CACHE_SHARE / PAGE_BYTES as u64).clamp(PAGES_PER_REQUEST_MIN, PAGES_PER_OBJECT);
        let follows = (last_end..last_end + last_count).contains(&first);
        let count = if follows { 2 * last_count } else { wanted.end - first }.clamp(PAGES_PER_REQUEST_MIN, most);
        let end = (first + count).min((first + 1).next_multiple_of(PAGES_PER_OBJECT)).min(self.pages()).max(first + 1);
        self.stride.set((end, count));
        first..end
    }

    pub fn pages(&self) -> u64 {
        self.meta.bytes.div_ceil(PAGE_BODY_BYTES as u64)
    }

    /// Reads pages of one object with one request, and checks each on its own.
    pub async fn read_pages(&self, pages: Range<u64>) -> Result<Vec<Result<Vec<u8>>>> {
        self.request(pages).await.inspect_err(|cause| {
            if cause.code != Code::DAMAGED {
                self.failures.replace(Some((self.failure_count() + 1, cause.clone())));
            }
        })
    }

    async fn request(&self, pages: Range<u64>) -> Result<Vec<Result<Vec<u8>>>> {
        let tier = self.link.tier()?;
        let key = tier.key(&object_name(self.meta.id, pages.start));
        let shown = PathBuf::from(format!("the object {key}"));
        let start = pages.start % PAGES_PER_OBJECT * PAGE_BYTES as u64;
        let bytes = start..start + (pages.end - pages.start) * PAGE_BYTES as u64;
        match self.link.unless_cut(tier.store.get(&key, bytes)).await? {
            Ok(bytes) => Ok(open_pages(Format::SEGMENT, self.meta.id, pages, &bytes, &shown)),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                match self.link.unless_cut(tier.store.get(&tier.key(MARKER), 0..1)).await? {
                    Ok(_) => Err(damaged(&shown, "it is missing")),
                    Err(cause) if cause.kind() == io::ErrorKind::NotFound => bail!(
                        UNAVAILABLE,
                        "object storage has neither {key} nor this node's marker; give the bucket and prefix that \
                         the node wrote to"
                    ),
                    Err(cause) => Err(failed("read", &key, &cause)),
                }
            }
            Err(cause) => Err(failed("read", &key, &cause)),
        }
    }
}
