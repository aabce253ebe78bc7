//! A link's traffic, in either direction: envelopes of items, each followed by its items' attachments.
//!
//! An attachment is a frame or payload that exists already, and goes out as it is unless LZ4 pays. Each side sends an
//! empty envelope when it has nothing to say, so silence means that the other has stopped or the path is cut.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::io::{BufReader, split};
use futures_lite::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};
use rkyv::util::AlignedVec;
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::frame::{self, Frame, HEADER_BYTES, Kind, Message, checksum};
use tidemill_core::runtime::{Clock, Signal, yield_if_needed};
use tidemill_core::{Error, Result, VgroupId, bail, error};

use super::Greeting;
use super::handshake::broken;
use crate::mailbox::Reader;
use crate::replica::{Attempt, Packet, Parcel, Payload};
use crate::request::{Reply, Request};

/// An envelope, or one attachment.
pub(super) const MESSAGE_BYTES_MAX: usize = 1 << 30;
/// An envelope takes no more items once it has this much attached.
const BATCH_BYTES: usize = 1 << 20;
const BATCH_ITEMS_MAX: usize = 4096;
/// A smaller attachment is copied beside its neighbours, which saves a system call.
const GATHERED_BYTES_MAX: usize = 16 << 10;
const CHUNK_BYTES: usize = 256 << 10;
const COMPRESSED_BYTES_MIN: usize = 1 << 10;
/// After an attachment that LZ4 shrank by less than an eighth, this many go as they are.
const COMPRESSION_REST: u32 = 16;
/// Silence is counted in pulses rather than read from a clock, so a node that was itself paused does not blame others.
const PULSE: Duration = Duration::from_millis(500);
const SILENT_PULSES_MAX: u32 = 8;

#[derive(Archive, Serialize, Deserialize)]
pub struct Envelope {
    items: Vec<Item>,
    attachments: Vec<Attachment>,
}

impl Message for Envelope {
    const KIND: Kind = Kind::PeerEnvelope;
}

#[derive(Clone, Copy, Archive, Serialize, Deserialize)]
struct Attachment {
    bytes: u32,
    /// Fewer if it is compressed.
    sent_bytes: u32,
    checksum: u32,
}

/// The dialler sends the first seven and the last, and the listener the rest.
#[derive(Debug, Archive, Serialize, Deserialize)]
pub enum Item {
    /// With its payloads attached.
    Packet(Packet),
    Request {
        call: u64,
        request: Request,
    },
    /// With the mutation attached.
    Mutate {
        call: u64,
        vgroup: VgroupId,
        attempt: Attempt,
    },
    /// With the fragment attached.
    Query {
        call: u64,
        vgroup: VgroupId,
        reader: Reader,
    },
    /// With its piece attached.
    Parcel {
        call: u64,
        parcel: Parcel,
    },
    /// There is room for one more batch.
    Credit {
        call: u64,
    },
    Cancel {
        call: u64,
    },
    Started {
        call: u64,
    },
    /// With the batch attached.
    Batch {
        call: u64,
    },
    /// Ends any call.
    Reply {
        call: u64,
        reply: Reply,
    },
    /// With a qnode's task attached.
    Task {
        call: u64,
    },
}

impl Item {
    fn attachments(&self) -> usize {
        match self {
            Self::Packet(packet) => packet.payloads(),
            Self::Mutate { .. } | Self::Query { .. } | Self::Parcel { .. } | Self::Batch { .. } | Self::Task { .. } => {
                1
            }
            _ => 0,
        }
    }
}

/// What waits to be sent. Those who fill it bound it: Raft by its windows, calls by their callers' memory and credits.
#[derive(Default)]
pub struct Outbox {
    queue: RefCell<VecDeque<(Item, Vec<Payload>)>>,
    pulse_is_due: Cell<bool>,
    filled: Signal,
}

impl Outbox {
    pub fn push(&self, item: Item, attached: Vec<Payload>) {
        assert_eq!(item.attachments(), attached.len());
        self.queue.borrow_mut().push_back((item, attached));
        self.filled.raise();
    }

    pub(super) fn items(&self) -> usize {
        self.queue.borrow().len()
    }

    pub(super) fn clear(&self) {
        self.queue.take();
    }

    async fn take_batch(&self) -> (Vec<Item>, Vec<Payload>) {
        self.filled.until(|| self.items() > 0 || self.pulse_is_due.get()).await;
        self.pulse_is_due.set(false);
        let (mut items, mut attached, mut bytes) = (Vec::new(), Vec::new(), 0);
        while bytes < BATCH_BYTES && items.len() < BATCH_ITEMS_MAX {
            let Some((item, more)) = self.queue.borrow_mut().pop_front() else { break };
            bytes += more.iter().map(|payload| payload.bytes().len()).sum::<usize>();
            items.push(item);
            attached.extend(more);
        }
        (items, attached)
    }
}

/// Sends what comes into `outbox`, and gives `take` each envelope's items, until the link fails. Returns why it did.
pub async fn converse(
    Greeting { socket, address, .. }: Greeting,
    outbox: &Outbox,
    clock: &dyn Clock,
    mut take: impl AsyncFnMut(Vec<(Item, Vec<AlignedVec>)>) -> Result<()>,
) -> Error {
    let ((reader, mut writer), silent_pulses, has_sent) = (split(socket), Cell::new(0), Cell::new(false));
    let sending = async {
        // On one machine, copying is cheaper than any compression.
        let mut compressor = (!address.ip().to_canonical().is_loopback()).then(Compressor::default);
        loop {
            let (items, attached) = outbox.take_batch().await;
            write_envelope(&mut writer, items, attached, compressor.as_mut()).await?;
            has_sent.set(true);
        }
    };
    let receiving = async {
        let mut reader = BufReader::with_capacity(GATHERED_BYTES_MAX, reader);
        loop {
            take(read_envelope(&mut reader, || silent_pulses.set(0)).await?).await?;
            yield_if_needed().await;
        }
    };
    let watching = async {
        while silent_pulses.get() < SILENT_PULSES_MAX {
            clock.sleep(PULSE).await;
            silent_pulses.update(|pulses| pulses + 1);
            if !has_sent.replace(false) {
                outbox.pulse_is_due.set(true);
                outbox.filled.raise();
            }
        }
        bail!(UNAVAILABLE, "it has been silent for {:?}", PULSE * SILENT_PULSES_MAX)
    };
    let Err::<std::convert::Infallible, Error>(cause) = sending.or(receiving).or(watching).await;
    cause
}

#[derive(Default)]
struct Compressor {
    resting: u32,
}

impl Compressor {
    fn shrink(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        if bytes.len() < COMPRESSED_BYTES_MIN || self.resting > 0 {
            self.resting = self.resting.saturating_sub(1);
            return None;
        }
        let compressed = lz4_flex::compress(bytes);
        let pays = compressed.len() < bytes.len() - bytes.len() / 8;
        self.resting = if pays { 0 } else { COMPRESSION_REST };
        pays.then_some(compressed)
    }
}

async fn write_envelope(
    writer: &mut (impl AsyncWrite + Unpin),
    items: Vec<Item>,
    mut attached: Vec<Payload>,
    mut compressor: Option<&mut Compressor>,
) -> Result<()> {
    let mut attachments = Vec::with_capacity(attached.len());
    for payload in &mut attached {
        let bytes = payload.bytes().len() as u32;
        if let Some(compressed) = compressor.as_mut().and_then(|compressor| compressor.shrink(payload.bytes())) {
            *payload = Arc::new(compressed);
        }
        attachments.push(Attachment {
            bytes,
            sent_bytes: payload.bytes().len() as u32,
            checksum: checksum(&[payload.bytes()]),
        });
        yield_if_needed().await;
    }
    let mut gathered = Frame::new(&Envelope { items, attachments }).as_bytes().to_vec();
    for bytes in attached.iter().map(|payload| payload.bytes()) {
        if bytes.len() <= GATHERED_BYTES_MAX {
            gathered.extend_from_slice(bytes);
            continue;
        }
        writer.write_all(&std::mem::take(&mut gathered)).await.map_err(broken)?;
        for chunk in bytes.chunks(CHUNK_BYTES) {
            writer.write_all(chunk).await.map_err(broken)?;
            yield_if_needed().await;
        }
    }
    writer.write_all(&gathered).await.map_err(broken)?;
    writer.flush().await.map_err(broken)
}

/// `on_progress` hears of every chunk, so that a large message on a slow link is not taken for silence.
async fn read_envelope(
    reader: &mut (impl AsyncRead + Unpin),
    on_progress: impl Fn(),
) -> Result<Vec<(Item, Vec<AlignedVec>)>> {
    let mut header = [0; HEADER_BYTES];
    reader.read_exact(&mut header).await.map_err(broken)?;
    let frame = Frame::<Envelope>::verify(read_frame(reader, header, MESSAGE_BYTES_MAX, &on_progress).await?)?;
    let Envelope { items, attachments } = frame.to_message();
    if items.iter().map(Item::attachments).sum::<usize>() != attachments.len() {
        bail!(BAD_MESSAGE, "an envelope's items and attachments do not match");
    }
    let (mut attachments, mut received) = (attachments.into_iter(), Vec::with_capacity(items.len()));
    for item in items {
        let mut attached = Vec::new();
        for attachment in attachments.by_ref().take(item.attachments()) {
            attached.push(read_attachment(reader, attachment, &on_progress).await?);
        }
        received.push((item, attached));
    }
    Ok(received)
}

async fn read_attachment(
    reader: &mut (impl AsyncRead + Unpin),
    attachment: Attachment,
    on_progress: impl Fn(),
) -> Result<AlignedVec> {
    let (bytes, sent_bytes) = (attachment.bytes as usize, attachment.sent_bytes as usize);
    let malformed = || error!(BAD_MESSAGE, "an attachment does not match its length or checksum");
    // LZ4 shrinks nothing more than 255 times.
    if bytes > MESSAGE_BYTES_MAX || !(sent_bytes..=sent_bytes * 255).contains(&bytes) {
        return Err(malformed());
    }
    let mut sent = AlignedVec::new();
    read_onto(reader, &mut sent, sent_bytes, on_progress).await?;
    if checksum(&[&sent]) != attachment.checksum {
        return Err(malformed());
    } else if bytes == sent_bytes {
        return Ok(sent);
    }
    let mut whole = AlignedVec::with_capacity(bytes);
    whole.resize(bytes, 0);
    lz4_flex::decompress_into(&sent, &mut whole).ok().filter(|&filled| filled == bytes).ok_or_else(malformed)?;
    Ok(whole)
}

/// The frame whose header has been read, not yet verified.
pub(super) async fn read_frame(
    reader: &mut (impl AsyncRead + Unpin),
    header: [u8; HEADER_BYTES],
    bytes_max: usize,
    on_progress: impl Fn(),
) -> Result<AlignedVec> {
    let body_bytes = frame::body_len(&header)?;
    if body_bytes > bytes_max {
        bail!(BAD_MESSAGE, "a frame of {body_bytes} bytes exceeds the limit of {bytes_max}");
    }
    let mut bytes = AlignedVec::new();
    bytes.extend_from_slice(&header);
    read_onto(reader, &mut bytes, body_bytes, on_progress).await?;
    Ok(bytes)
}

async fn read_onto(
    reader: &mut (impl AsyncRead + Unpin),
    bytes: &mut AlignedVec,
    count: usize,
    on_progress: impl Fn(),
) -> Result<()> {
    /// Beyond this, memory is taken only as the bytes come.
    const TRUSTED_BYTES: usize = 16 << 20;
    let end = bytes.len() + count;
    // Exactly, because a mutation's buffer becomes a cache block.
    bytes.reserve_exact(count.min(TRUSTED_BYTES));
    while bytes.len() < end {
        let filled = bytes.len();
        bytes.resize(end.min(filled + CHUNK_BYTES), 0);
        reader.read_exact(&mut bytes[filled..]).await.map_err(broken)?;
        on_progress();
        yield_if_needed().await;
    }
    bytes.shrink_to_fit();
    Ok(())
}

#[cfg(test)]
mod tests {
    use futures_lite::future::block_on;
    use tidemill_core::testing::seeded_rng;

    use super::*;

    fn encoded(pieces: &[Vec<u8>], mut compressor: Option<Compressor>) -> Vec<u8> {
        let items =
            (0..pieces.len() as u64).map(|call| Item::Batch { call }).chain([Item::Cancel { call: 9 }]).collect();
        let (attached, mut bytes) =
            (pieces.iter().map(|piece| Arc::new(piece.clone()) as Payload).collect(), Vec::new());
        block_on(write_envelope(&mut bytes, items, attached, compressor.as_mut())).unwrap();
        bytes
    }

    fn decoded(mut bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
        let items = block_on(read_envelope(&mut bytes, || ()))?;
        Ok(items.into_iter().flat_map(|(_, attached)| attached).map(|piece| piece.to_vec()).collect())
    }

    #[test]
    fn attachments_are_compressed_only_where_that_pays() {
        let mut rng = seeded_rng();
        let noise: Vec<u8> = (0..300_000).map(|_| rng.u8(..)).collect();
        let pieces = [vec![7; 400_000], Vec::new(), b"small".to_vec(), noise];
        let (plain, compressed) = (encoded(&pieces, None), encoded(&pieces, Some(Compressor::default())));
        assert!(plain.len() > 700_000 && (300_000..303_000).contains(&compressed.len()), "{}", compressed.len());
        assert!(decoded(&plain).unwrap() == pieces && decoded(&compressed).unwrap() == pieces);
    }

    #[test]
    fn any_changed_or_missing_byte_is_refused() {
        let bytes = encoded(&[vec![7; 2000], b"small".to_vec()], Some(Compressor::default()));
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 0x10;
            assert!(decoded(&changed).is_err() && decoded(&bytes[..at]).is_err(), "byte {at}");
        }
    }
}
