//! Holds images of vnodes for backups, on the vnodes' cores, and reads them for the core that has the connection.
//!
//! Invariant: an image is taken on a leader that has every acknowledged write, and is read from that replica alone. It
//! keeps files from being removed, so one that nobody reads any more is let go.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use ahash::AHashMap;
use futures_util::future::try_join_all;
use rkyv::{Archive, Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tidemill_core::runtime::{Queue, spawn, timeout, yield_if_needed};
use tidemill_core::{DnodeId, Result, TableId, VgroupId, bail, error};
use tidemill_net::native::backup::{Slice, Write};
use tidemill_storage::{Image, SliceReader};

use super::{PATIENCE, Shard};
use crate::backup::rows::{self, PieceWriter};
use crate::backup::{PIECE_BYTES, tables};
use crate::replica::Setback;
use crate::request::{OfReplica, Reply, Request};
use crate::vnode::Vnode;

/// On one core.
const IMAGES_MAX: usize = 16;
const UNREAD_MAX: Duration = Duration::from_secs(600);
const CHECK_PERIOD: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum ImageRequest {
    Open,
    /// An image, and one of its slices or else its tables.
    Read(u64, Option<u32>),
    Close(u64),
    AdoptLevel(Write),
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum ImageReply {
    Opened(u64, Vec<Slice>),
    Piece(Vec<u8>),
}

/// The connection's end of an image.
pub struct OpenImage {
    shard: Rc<Shard>,
    dnode: DnodeId,
    vgroup: VgroupId,
    id: u64,
}

impl OpenImage {
    /// `None` follows the last piece.
    pub async fn read(&self, slice: Option<u32>) -> Result<Option<Vec<u8>>> {
        let reply = self.shard.ask_image(self.dnode, self.vgroup, ImageRequest::Read(self.id, slice)).await;
        match reply.map_err(Setback::into_error)? {
            Reply::Image(ImageReply::Piece(piece)) => Ok(Some(piece).filter(|piece| !piece.is_empty())),
            other => Err(other.unexpected()),
        }
    }

    pub async fn close(self) {
        let closing = self.shard.ask_image(self.dnode, self.vgroup, ImageRequest::Close(self.id));
        timeout(self.shard.clock(), PATIENCE, closing).await;
    }
}

#[derive(Default)]
pub(super) struct Images(RefCell<AHashMap<u64, Rc<Held>>>);

struct Held {
    vnode: Rc<Vnode>,
    image: Rc<Image>,
    cursor: Cell<Option<Cursor>>,
    read_ms: Cell<i64>,
}

/// Where the last read stopped.
enum Cursor {
    Tables(TableId),
    Slice(u32, Box<(SliceReader, PieceWriter)>),
}

impl Shard {
    async fn ask_image(self: &Rc<Self>, dnode: DnodeId, id: VgroupId, ask: ImageRequest) -> Result<Reply, Setback> {
        self.call(dnode, Request::Replica(id, OfReplica::Image(ask.into()))).await
    }

    pub(crate) async fn open_image(self: &Rc<Self>, vgroup: VgroupId) -> Result<(OpenImage, Vec<Slice>)> {
        if vgroup == VgroupId::MNODE {
            bail!(BAD_PARAMETER, "vgroups count from 1");
        }
        let open = async |dnode, _| Ok((dnode, self.ask_image(dnode, vgroup, ImageRequest::Open).await?));
        match self.route(vgroup, PATIENCE, open).await? {
            (dnode, Reply::Image(ImageReply::Opened(id, slices))) => {
                Ok((OpenImage { shard: self.clone(), dnode, vgroup, id }, slices))
            }
            (_, other) => Err(other.unexpected()),
        }
    }

    /// Gives rolled-up rows to every replica, so it fails unless all of them answer.
    pub(crate) async fn adopt_level(self: &Rc<Self>, vgroup: VgroupId, write: Write) -> Result<()> {
        let hosts = self.hosts(vgroup)?;
        let give = |&dnode: &DnodeId| self.ask_image(dnode, vgroup, ImageRequest::AdoptLevel(write.clone()));
        try_join_all(hosts.iter().map(give)).await.map(drop).map_err(Setback::into_error)
    }

    pub(super) async fn answer_for_image(self: &Rc<Self>, id: VgroupId, ask: ImageRequest) -> Result<Reply, Setback> {
        let shard = self.clone();
        let answer = async move {
            match ask {
                ImageRequest::Open => return shard.hold_image(id).await.map(Reply::Image),
                ImageRequest::Read(image, slice) => {
                    let held = shard.images.0.borrow().get(&image).cloned();
                    let held =
                        held.ok_or_else(|| error!(UNAVAILABLE, "vgroup {id} has let go of this backup; retry"))?;
                    held.read_ms.set(shard.clock().now_ms());
                    let piece = held.read(slice).await.inspect_err(|cause| held.vnode.group().note_damage(cause))?;
                    return Ok(Reply::Image(ImageReply::Piece(piece)));
                }
                ImageRequest::Close(image) => drop(shard.images.0.borrow_mut().remove(&image)),
                ImageRequest::AdoptLevel(Write { level, file_set, piece }) => {
                    let vnode = shard.replicas.vnode(id)?;
                    vnode.group().read().await?;
                    vnode.flush().await?;
                    let rows = rows::blocks(&piece).collect::<Result<_>>()?;
                    vnode.store().adopt_level(level as usize, file_set, rows).await?;
                    // Afterwards, since a half that was forked before lacks them.
                    vnode.ensure_unsealed()?;
                }
            }
            Ok(Reply::Done)
        };
        spawn(Queue::Compaction, answer).await
    }

    async fn hold_image(self: &Rc<Self>, vgroup: VgroupId) -> Result<ImageReply, Setback> {
        let vnode = self.replicas.vnode(vgroup)?;
        vnode.group().read_as_leader().await?;
        vnode.ensure_unsealed()?;
        let image = Rc::new(vnode.store().image().await);
        if self.images.0.borrow().len() >= IMAGES_MAX {
            bail!(OVERLOADED, "{IMAGES_MAX} backups are reading from this core; retry once one has ended");
        }
        // File numbers mean something only within one replica.
        let replica = format!("{} {} {vgroup} ", self.common.info.cluster_id, self.dnode());
        let fingerprint =
            |identity: &Vec<u8>| Sha256::new_with_prefix(&replica).chain_update(identity).finalize().into();
        let slices = image.slices().iter().map(|slice| Slice {
            level: slice.level as u32,
            file_set: slice.file_set,
            fingerprint: slice.identity.as_ref().map(fingerprint),
        });
        let (id, slices, read_ms) = (fastrand::u64(..), slices.collect(), self.clock().now_ms().into());
        self.images.0.borrow_mut().insert(id, Held { vnode, image, cursor: Cell::new(None), read_ms }.into());
        spawn(Queue::Compaction, self.clone().release_when_unread(id)).detach();
        Ok(ImageReply::Opened(id, slices))
    }

    async fn release_when_unread(self: Rc<Self>, id: u64) {
        let is_read =
            |held: &Rc<Held>| self.clock().now_ms().abs_diff(held.read_ms.get()) < UNREAD_MAX.as_millis() as u64;
        while self.images.0.borrow().get(&id).is_some_and(is_read) {
            self.clock().sleep(CHECK_PERIOD).await;
        }
        self.images.0.borrow_mut().remove(&id);
    }
}

impl Held {
    /// An empty piece follows the last.
    async fn read(&self, slice: Option<u32>) -> Result<Vec<u8>> {
        let (cursor, piece) = match (slice, self.cursor.take()) {
            (None, Some(Cursor::Tables(next))) => self.read_tables(next).await?,
            (None, _) => self.read_tables(TableId(0)).await?,
            (Some(number), cursor) => {
                let mut begun = match cursor {
                    Some(Cursor::Slice(at, begun)) if at == number => begun,
                    _ => Box::new((self.open_slice(number).await?, PieceWriter::default())),
                };
                let piece = read_rows(&mut begun.0, &mut begun.1).await?;
                (Cursor::Slice(number, begun), piece)
            }
        };
        self.cursor.set(Some(cursor));
        Ok(piece)
    }

    async fn read_tables(&self, mut next: TableId) -> Result<(Cursor, Vec<u8>)> {
        let (mut piece, mut in_hand) = (Vec::new(), Vec::new().into_iter());
        while piece.len() < PIECE_BYTES / 4 {
            if in_hand.len() == 0 {
                in_hand = self.image.tables_from(next).await?.into_iter();
            }
            let Some((id, table)) = in_hand.next() else { break };
            tables::write(&mut piece, id, &table);
            next = TableId(id.0 + 1);
            yield_if_needed().await;
        }
        Ok((Cursor::Tables(next), piece))
    }

    async fn open_slice(&self, number: u32) -> Result<SliceReader> {
        let Some(slice) = self.image.slices().get(number as usize) else {
            bail!(BAD_PARAMETER, "the vgroup has no slice {number}")
        };
        self.vnode.store().read_slice(self.image.clone(), slice.clone()).await
    }
}

async fn read_rows(reader: &mut SliceReader, writer: &mut PieceWriter) -> Result<Vec<u8>> {
    while !writer.is_full() {
        let Some(rows) = reader.next().await? else { return Ok(writer.finish()) };
        writer.push(rows);
        yield_if_needed().await;
    }
    Ok(writer.take())
}
