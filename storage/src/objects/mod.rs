//! Object storage, the coldest tier: the seam, and how segments' blocks are kept behind it.
//!
//! Invariant: objects never change, and belong to one node. They are in use for exactly as long as a file in one of that
//! node's vnode folders bears their id in its name. That file is made before the first of them and, like any segment,
//! removed after its last reader. So a crash at any point leaves only objects that a [`sweep`] finds, and a hard link
//! shares a segment's objects between two vnodes.

mod reader;
mod sweep;
mod writer;

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
pub(crate) use reader::ObjectReader;
use serde::{Deserialize, Serialize};
pub use sweep::sweep;
use tidemill_core::runtime::{Signal, Turn};
use tidemill_core::{DnodeId, Error, Result, bail, error};
pub(crate) use writer::ObjectWriter;

/// A segment's stream is cut into objects of 4 MiB, so that each takes one request and none is ever left half made.
const PAGES_PER_OBJECT: u64 = 128;
/// An object beside the others, whose presence tells a lost object from a wrong bucket.
const MARKER: &str = "tidemill";

/// The fault model: any call may fail, and one that changes something may have done so all the same, or do so later.
#[async_trait(?Send)]
pub trait ObjectStore {
    /// Creates or replaces an object, atomically and durably.
    async fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()>;

    /// Fails with [`io::ErrorKind::NotFound`] if there is no such object.
    async fn get(&self, key: &str, bytes: Range<u64>) -> io::Result<Vec<u8>>;

    async fn remove(&self, key: &str) -> io::Result<()>;

    /// The rest of each key that starts with the folder and a slash.
    async fn list(&self, folder: &str) -> io::Result<Vec<String>>;
}

/// One core's way to its node's objects.
pub struct ObjectTier {
    store: Box<dyn ObjectStore>,
    cluster_id: i64,
    dnode: DnodeId,
    /// Whether a sweep may find something. The node's cores share it.
    has_garbage: Arc<AtomicBool>,
    /// One upload at a time bounds their memory.
    pub(crate) upload_turn: Turn,
}

impl ObjectTier {
    pub fn new(store: Box<dyn ObjectStore>, cluster_id: i64, dnode: DnodeId, has_garbage: Arc<AtomicBool>) -> Rc<Self> {
        Rc::new(Self { store, cluster_id, dnode, has_garbage, upload_turn: Turn::default() })
    }

    /// Whether objects may have fallen out of use since the last call.
    pub fn take_garbage_hint(&self) -> bool {
        self.has_garbage.swap(false, Relaxed)
    }

    pub fn hint_at_garbage(&self) {
        self.has_garbage.store(true, Relaxed);
    }

    fn folder_of(&self, dnode: DnodeId) -> String {
        format!("{}/{dnode}", self.cluster_id)
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.folder_of(self.dnode))
    }
}

/// What the manifest says of a segment's objects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ObjectsMeta {
    /// Random. It stands for the file's number in the pages' checksums.
    pub id: u64,
    /// The length of the stream.
    pub bytes: u64,
}

fn object_name(id: u64, page: u64) -> String {
    format!("{id:016x}-{}", page / PAGES_PER_OBJECT)
}

/// One vnode's way to the objects. It can be cut, so that a store which does not answer never holds up a closing vnode.
pub(crate) struct Link {
    tier: Option<Rc<ObjectTier>>,
    is_cut: Cell<bool>,
    changed: Signal,
}

impl Link {
    pub fn new(tier: Option<Rc<ObjectTier>>) -> Rc<Self> {
        Rc::new(Self { tier, is_cut: Cell::new(false), changed: Signal::default() })
    }

    pub fn tier(&self) -> Result<&ObjectTier> {
        self.tier.as_deref().ok_or_else(|| {
            error!(
                UNAVAILABLE,
                "some of these rows are in object storage, and this node has none; start it with --object-endpoint"
            )
        })
    }

    pub fn cut(&self) {
        self.is_cut.set(true);
        self.changed.raise();
    }

    pub async fn unless_cut<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let cut = async {
            self.changed.until(|| self.is_cut.get()).await;
            bail!(UNAVAILABLE, "the vgroup is closing: the node is stopping, or its database was dropped")
        };
        let outcome = futures_lite::future::or(cut, async { Ok(work.await) }).await;
        // Otherwise the signal would keep this task's waker for as long as the vnode lives.
        self.changed.raise();
        outcome
    }
}

fn failed(action: &str, key: &str, cause: &io::Error) -> Error {
    error!(
        UNAVAILABLE,
        "cannot {action} {key} in object storage: {cause}; check that service and this node's object settings, then retry"
    )
}
