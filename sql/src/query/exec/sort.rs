//! A stable sort: chunks are sorted as they arrive and then merged, so that no step holds the core for long.

use futures_util::TryStreamExt;
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::{Batch, Column, Result, Value, Values};

use super::{more_to_come, pull};
use crate::BatchStream;
use crate::query::rows::{BATCH_ROWS, SortKey, append, compare_rows, interleave, keep};

const CHUNK_ROWS: usize = 4 * BATCH_ROWS;

pub fn sort(mut input: BatchStream, keys: Vec<SortKey>, limit: Option<u64>, pool: &MemoryPool) -> BatchStream {
    let limit = limit.map_or(usize::MAX, |limit| usize::try_from(limit).unwrap_or(usize::MAX).max(1));
    let (unsorted, memory) = (Batch::default(), pool.reservation());
    let mut sorter = Sorter { keys, limit, unsorted, worst: None, chunks: Vec::new(), chunk_bytes: 0, memory };
    let mut heap = None;
    pull(async move || {
        if heap.is_none()
            && let Some(batch) = input.try_next().await?
        {
            sorter.add(batch)?;
            return more_to_come();
        }
        let heap = heap.get_or_insert_with(|| sorter.heap());
        Ok(sorter.merge(heap))
    })
}

struct Sorter {
    keys: Vec<SortKey>,
    limit: usize,
    unsorted: Batch,
    /// A row that `limit` rows are known not to come after.
    worst: Option<Batch>,
    chunks: Vec<Batch>,
    chunk_bytes: usize,
    memory: Reservation,
}

/// The next row of a sorted chunk.
#[derive(Clone, Copy)]
struct Head {
    prefix: u128,
    chunk: u32,
    row: u32,
}

impl Sorter {
    fn add(&mut self, mut batch: Batch) -> Result<()> {
        if let Some(worst) = &self.worst {
            let can_win = |&row: &u32| compare_rows(&self.keys, &batch, row as usize, worst, 0).is_lt();
            let rows: Vec<u32> = (0..batch.rows as u32).filter(can_win).collect();
            batch = keep(batch, &rows);
        }
        append(&mut self.unsorted, batch);
        if self.limit <= CHUNK_ROWS && self.unsorted.rows >= 2 * self.limit {
            self.unsorted = self.sorted();
            self.worst = Some(self.unsorted.slice(self.limit - 1..self.limit));
        } else if self.limit > CHUNK_ROWS && self.unsorted.rows >= CHUNK_ROWS {
            self.close_chunk();
        }
        self.memory.try_resize(self.chunk_bytes + self.unsorted.size_bytes())
    }

    /// Takes the unsorted rows, and returns the first `limit` of them in order.
    fn sorted(&mut self) -> Batch {
        let batch = std::mem::take(&mut self.unsorted);
        let mut order: Vec<(u128, u32)> =
            (0..batch.rows).map(|row| (prefix(&self.keys, &batch, row), row as u32)).collect();
        let compare = |left: &(u128, u32), right: &(u128, u32)| {
            let by_keys = || compare_rows(&self.keys, &batch, left.1 as usize, &batch, right.1 as usize);
            left.0.cmp(&right.0).then_with(by_keys).then(left.1.cmp(&right.1))
        };
        if order.len() > self.limit {
            order.select_nth_unstable_by(self.limit, compare);
            order.truncate(self.limit);
        }
        order.sort_by(compare);
        batch.take(&order.into_iter().map(|(_, row)| row).collect::<Vec<_>>())
    }

    fn close_chunk(&mut self) {
        if self.unsorted.rows > 0 {
            let chunk = self.sorted();
            self.chunk_bytes += chunk.size_bytes();
            self.chunks.push(chunk);
        }
    }

    fn head(&self, chunk: u32, row: u32) -> Head {
        Head { prefix: prefix(&self.keys, &self.chunks[chunk as usize], row as usize), chunk, row }
    }

    fn precedes(&self, left: Head, right: Head) -> bool {
        let chunk = |head: Head| &self.chunks[head.chunk as usize];
        let by_keys = || compare_rows(&self.keys, chunk(left), left.row as usize, chunk(right), right.row as usize);
        left.prefix.cmp(&right.prefix).then_with(by_keys).then(left.chunk.cmp(&right.chunk)).is_lt()
    }

    /// Ends the input, and returns each chunk's head, as a binary heap.
    fn heap(&mut self) -> Vec<Head> {
        self.close_chunk();
        let mut heap: Vec<Head> = (0..self.chunks.len() as u32).map(|chunk| self.head(chunk, 0)).collect();
        (0..heap.len() / 2).rev().for_each(|position| self.sift_down(&mut heap, position));
        heap
    }

    fn sift_down(&self, heap: &mut [Head], mut parent: usize) {
        while let Some(&left) = heap.get(2 * parent + 1) {
            let right_wins = heap.get(2 * parent + 2).is_some_and(|&right| self.precedes(right, left));
            let child = 2 * parent + 1 + usize::from(right_wins);
            if !self.precedes(heap[child], heap[parent]) {
                return;
            }
            heap.swap(parent, child);
            parent = child;
        }
    }

    fn merge(&mut self, heap: &mut Vec<Head>) -> Option<Batch> {
        if let [_] = self.chunks.as_slice() {
            heap.clear();
            return self.chunks.pop();
        }
        let mut picks = Vec::with_capacity(BATCH_ROWS);
        while let Some(&Head { chunk, row, .. }) = heap.first().filter(|_| picks.len() < BATCH_ROWS) {
            picks.push((chunk, row));
            if row as usize + 1 < self.chunks[chunk as usize].rows {
                heap[0] = self.head(chunk, row + 1);
            } else {
                heap.swap_remove(0);
            }
            self.sift_down(heap, 0);
        }
        let gather =
            |column| interleave(&self.chunks.iter().map(|chunk| &chunk.columns[column]).collect::<Vec<_>>(), &picks);
        (!picks.is_empty()).then(|| Batch::new((0..self.chunks[0].columns.len()).map(gather).collect(), picks.len()))
    }
}

/// A number that orders rows as their first two keys do, except that it may tie where they differ.
#[inline]
fn prefix(keys: &[SortKey], batch: &Batch, row: usize) -> u128 {
    let part = |key: &SortKey| key_prefix(*key, &batch.columns[key.column], row);
    let (first, is_exact) = keys.first().map_or((0, false), part);
    u128::from(first) << 64 | u128::from(keys.get(1).filter(|_| is_exact).map_or(0, |key| part(key).0))
}

/// Also whether no other value has this prefix.
#[inline]
fn key_prefix(key: SortKey, column: &Column, row: usize) -> (u64, bool) {
    let unsigned = |signed: i64| signed as u64 ^ 1 << 63;
    let (ascending, is_whole) = match &column.values {
        _ if !column.is_valid(row) => return (if key.nulls_first { 0 } else { u64::MAX }, false),
        Values::Bool(values) => (1 + u64::from(values[row]), true),
        Values::Int(values) => (unsigned(values[row]), true),
        Values::UInt(values) => (values[row], true),
        Values::Float(values) => (unsigned(Value::float_key(values[row])), true),
        Values::Decimal(values) => (unsigned(values[row].clamp(i64::MIN.into(), i64::MAX.into()) as i64), true),
        Values::Bytes(values) => {
            let bytes = values.get(row);
            (u64::from_be_bytes(std::array::from_fn(|position| bytes.get(position).copied().unwrap_or(0))), false)
        }
    };
    // The two ends are shared with NULL.
    (if key.descending { !ascending } else { ascending }, is_whole && ascending != 0 && ascending != u64::MAX)
}
