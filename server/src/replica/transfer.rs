//! Serves replicas that lag: with entries from the log's files or, if those are gone, with a streamed snapshot.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::FutureExt;
use tidemill_core::{Code, Result, bail};
use tidemill_raft::{Append, Body, Content, Keep, LogIndex, Message, ReplicaId, SnapshotTransfer};
use tidemill_storage::log::HistoryPlace;

use super::open::snapshot_of;
use super::{Group, Import, Parcel, Payload, READ_BYTES, State, Ticket, dnode_of};

/// After a transfer that failed.
const RETRY_PERIOD: Duration = Duration::from_millis(500);
/// A snapshot whose next piece takes longer is discarded.
const PARCEL_TICKS_MAX: u32 = 600;
const HISTORY_PIECE_BYTES: usize = 2 << 20;

/// How much of a snapshot has gone since when.
struct Pace {
    began_ms: i64,
    sent_bytes: u64,
}

#[derive(Default)]
pub(super) struct Transfers {
    /// Appends that lack payloads, and those behind them. Raft's window bounds them.
    appends: VecDeque<(ReplicaId, Message)>,
    pub snapshots: VecDeque<SnapshotTransfer>,
    incoming: Option<Incoming>,
    /// Complete, and taken by Raft, which will ask for it to be installed.
    pub received: Option<Box<dyn Import>>,
}

struct Incoming {
    transfer: u64,
    next_sequence: u64,
    import: Box<dyn Import>,
    idle_ticks: u32,
}

impl Transfers {
    pub fn tick(&mut self) {
        self.incoming.iter_mut().for_each(|incoming| incoming.idle_ticks += 1);
        self.incoming.take_if(|incoming| incoming.idle_ticks > PARCEL_TICKS_MAX);
    }
}

/// The indexes of the entries that have a payload.
fn data_indexes(append: &Append) -> impl Iterator<Item = LogIndex> {
    let entries = append.span().indexes().zip(&append.entries);
    entries.filter(|(_, entry)| matches!(entry.content, Content::Data { .. })).map(|(index, _)| index)
}

impl Group {
    /// Runs until the replica is closed.
    pub async fn run_transfers(&self) {
        let closed = self.transfer_due.until(|| self.state.borrow().closing.is_some());
        closed.or(self.run_appends()).or(self.run_snapshots()).or(self.run_recalls()).await;
    }

    pub(super) fn send_or_queue(&self, state: &mut State, to: ReplicaId, message: Message) {
        let Body::Append(append) = &message.body else { return self.send(state, to, message, Vec::new()) };
        let is_behind_others = state.transfers.appends.iter().any(|(other, _)| *other == to);
        let carried: Option<Vec<_>> = data_indexes(append).map(|index| state.payloads.get(index)).collect();
        match carried.filter(|_| !is_behind_others) {
            Some(carried) => self.send(state, to, message, carried),
            None => {
                state.transfers.appends.push_back((to, message));
                self.transfer_due.raise();
            }
        }
    }

    async fn run_appends(&self) {
        loop {
            self.transfer_due.until(|| !self.state.borrow().transfers.appends.is_empty()).await;
            let (to, message) = self.state.borrow().transfers.appends[0].clone();
            let Body::Append(append) = &message.body else { unreachable!("only appends are queued") };
            let carried = self.gather(append).await;
            let mut state = self.state.borrow_mut();
            state.transfers.appends.pop_front();
            // A leader never replaces its entries, so within its term these are the right ones.
            let is_current = state.inherited.is_some() && state.raft.term() == message.term;
            match carried {
                Ok(carried) if is_current => self.send(&state, to, message, carried),
                Err(cause) if is_current && cause.code == Code::DAMAGED => {
                    // Without those entries, whoever needs them is sent a snapshot.
                    tracing::warn!("{} cannot read its older entries: {cause}", self.name());
                    let last = append.last().index.min(state.applied);
                    state.raft.compact(last);
                }
                _ => {}
            }
        }
    }

    async fn gather(&self, append: &Append) -> Result<Vec<(Payload, Option<Ticket>)>> {
        let (mut carried, mut read, mut read_from) = (Vec::new(), Vec::new(), 0);
        for index in data_indexes(append) {
            let in_memory = self.state.borrow().payloads.get(index);
            if in_memory.is_none() && index.0 >= read_from + read.len() as u64 {
                let (first, last) = (tidemill_core::LogIndex(index.0), tidemill_core::LogIndex(append.last().index.0));
                (read_from, read) = (index.0, self.log.read(first, last, READ_BYTES).await?);
            }
            let from_disk = || (Arc::new(std::mem::take(&mut read[(index.0 - read_from) as usize])) as Payload, None);
            carried.push(in_memory.unwrap_or_else(from_disk));
        }
        Ok(carried)
    }

    async fn run_snapshots(&self) {
        let mut was_failing = false;
        loop {
            self.transfer_due.until(|| !self.state.borrow().transfers.snapshots.is_empty()).await;
            let transfer = self.state.borrow_mut().transfers.snapshots.pop_front().expect("one is due");
            let outcome = self.send_snapshot(&transfer).await;
            if let Err(cause) = &outcome {
                if !was_failing {
                    tracing::warn!("{} cannot send dnode {} a snapshot: {cause}", self.name(), dnode_of(transfer.to()));
                }
                self.site.resources.clock.sleep(RETRY_PERIOD).await;
            }
            was_failing = outcome.is_err();
            self.state.borrow_mut().raft.snapshot_ended(transfer, outcome.ok());
            self.drive();
        }
    }

    /// Returns the snapshot's last index. Writes go on meanwhile, and the log keeps them for the receiver.
    async fn send_snapshot(&self, transfer: &SnapshotTransfer) -> Result<LogIndex> {
        let _turn = self.site.snapshot_turn.take().await;
        if self.machine.milestone().index.0 < self.raft().base().0 {
            self.machine.flush().await?;
        }
        let mut export = self.machine.export();
        let snapshot = snapshot_of(&export.milestone());
        let (last, message) = (snapshot.last.index, transfer.message(snapshot));
        let (group, from, to, term) = (self.id, self.me, transfer.to(), message.term);
        let mut parcel =
            Parcel { group, from, to, term, transfer: self.site.random(), sequence: 0, history: None, last: None };
        let mut pace = Pace { began_ms: self.site.now_ms(), sent_bytes: 0 };
        while let Some(piece) = export.next().await.inspect_err(|cause| self.note_damage(cause))? {
            self.send_piece(&mut parcel, piece, &mut pace).await?;
        }
        // Those who read the log may be further behind than the snapshot.
        if self.machine.retained_bytes() > 0 {
            self.send_history(&mut parcel, export.milestone().index, &mut pace).await?;
        }
        self.site.network.deliver(Parcel { last: Some(message), ..parcel }, Vec::new()).await?;
        Ok(last)
    }

    async fn send_history(
        &self,
        parcel: &mut Parcel,
        snapshot: tidemill_core::LogIndex,
        pace: &mut Pace,
    ) -> Result<()> {
        for file in self.log.history(snapshot).await? {
            let mut place = HistoryPlace { snapshot, file, offset: 0 };
            while place.offset.is_multiple_of(HISTORY_PIECE_BYTES as u64) {
                let piece = self.log.read_history(place, HISTORY_PIECE_BYTES).await?;
                if piece.is_empty() {
                    break;
                }
                parcel.history = Some(place);
                place.offset += piece.len() as u64;
                self.send_piece(parcel, piece, pace).await?;
            }
        }
        Ok(())
    }

    async fn send_piece(&self, parcel: &mut Parcel, piece: Vec<u8>, pace: &mut Pace) -> Result<()> {
        if self.raft().term() != parcel.term || self.raft().progress().all(|peer| peer.id != parcel.to) {
            bail!(UNAVAILABLE, "this replica no longer leads that one");
        }
        pace.sent_bytes += piece.len() as u64;
        self.site.network.deliver(parcel.clone(), piece).await?;
        parcel.sequence += 1;
        let due_ms = pace.sent_bytes * 1000 / self.site.resources.settings.transfer_bytes_per_second;
        if let Some(early_ms @ 1..) = due_ms.checked_sub(self.site.now_ms().abs_diff(pace.began_ms)) {
            self.site.resources.clock.sleep(Duration::from_millis(early_ms)).await;
        }
        Ok(())
    }

    /// Stores a piece of a leader's snapshot. A new transfer replaces any that is under way.
    pub async fn receive_parcel(&self, parcel: Parcel, piece: &[u8]) -> Result<()> {
        let _turn = self.parcel_turn.take().await;
        let mut incoming = self.incoming_for(&parcel)?;
        let Some(message) = parcel.last else {
            if parcel.sequence == 0 {
                self.log.discard_staged_history().await?;
            }
            match parcel.history {
                Some(place) if place.offset.is_multiple_of(HISTORY_PIECE_BYTES as u64) => {
                    self.log.stage_history(place, piece).await?
                }
                Some(_) => bail!(BAD_MESSAGE, "a piece of the log is out of place"),
                None => incoming.import.push(piece).await?,
            }
            let next = Incoming { next_sequence: parcel.sequence + 1, idle_ticks: 0, ..incoming };
            self.state.borrow_mut().transfers.incoming = Some(next);
            return Ok(());
        };
        let complete = incoming.import.complete().map(|milestone| Body::Snapshot(Box::new(snapshot_of(&milestone))));
        if complete.as_ref() != Some(&message.body) {
            bail!(BAD_MESSAGE, "the snapshot ended before all of it had come");
        }
        let mut state = self.state.borrow_mut();
        if state.raft.receive(parcel.from, message) == Keep::Snapshot {
            state.payloads.drop_from(LogIndex(0));
            state.transfers.received = Some(incoming.import);
        }
        drop(state);
        self.drive();
        Ok(())
    }

    fn incoming_for(&self, parcel: &Parcel) -> Result<Incoming> {
        let mut state = self.state.borrow_mut();
        if parcel.to != self.me || parcel.term < state.raft.term() || state.closing.is_some() {
            bail!(UNAVAILABLE, "the snapshot is not for this replica, or not from its leader");
        }
        let follows =
            |begun: &mut Incoming| (begun.transfer, begun.next_sequence) == (parcel.transfer, parcel.sequence);
        match state.transfers.incoming.take_if(follows) {
            Some(begun) => Ok(begun),
            None if parcel.sequence == 0 => {
                let import = self.machine.clone().import();
                Ok(Incoming { transfer: parcel.transfer, next_sequence: 0, import, idle_ticks: 0 })
            }
            None => bail!(UNAVAILABLE, "the snapshot's earlier pieces are not here"),
        }
    }
}
