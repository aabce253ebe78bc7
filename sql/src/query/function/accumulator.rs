//! The state of one aggregate for many groups at once.
//!
//! Invariant: for a mergeable function, updating several accumulators and merging their exports gives the result of
//! updating one with all the rows, in any order.

use std::ops::Range;

use tidemill_core::scan::Summary;
use tidemill_core::varint::Reader;
use tidemill_core::{Batch, ByteStrings, Column, Physical, Result, TimeRange, Values};

use crate::query::rows::strings;

/// Neighbouring rows that belong to the group in `slot`. Runs may overlap, as sliding windows do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Run {
    pub start: u32,
    pub end: u32,
    pub slot: u32,
}

impl Run {
    #[inline]
    pub fn new(rows: Range<usize>, slot: u32) -> Self {
        Self { start: rows.start as u32, end: rows.end as u32, slot }
    }

    #[inline]
    pub fn rows(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    #[inline]
    pub fn slot(self) -> usize {
        self.slot as usize
    }
}

/// A slot's INTERVAL window.
pub struct Window {
    pub partition: u32,
    pub bounds: Range<i64>,
}

pub struct Finished {
    pub columns: Vec<Column>,
    /// For a function that gives many rows a group: each row's position among the slots that were asked for.
    pub owners: Option<Vec<u32>>,
}

impl From<Column> for Finished {
    fn from(column: Column) -> Self {
        Self { columns: vec![column], owners: None }
    }
}

/// The columns of exported states, of which each accumulator takes its own.
pub struct States(pub std::vec::IntoIter<Column>);

impl States {
    pub fn take(&mut self) -> Column {
        self.0.next().expect("states are merged by the functions that exported them")
    }
}

pub trait Accumulator {
    /// Adds empty slots.
    fn grow(&mut self, slots: usize);

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()>;

    /// Adds a whole block. Only for functions that [`super::Aggregate::reads_summaries`].
    fn add_summary(&mut self, _slot: usize, _summary: &Summary) {
        unreachable!("this function needs rows")
    }

    /// Whether no row with a time in this range can change the slot.
    fn is_settled(&self, _slot: usize, _range: TimeRange) -> bool {
        false
    }

    /// Whether no rows that a summary covers can change the slot.
    fn is_unbeaten(&self, _slot: usize, _summary: &Summary) -> bool {
        false
    }

    /// One row for each of the slots. Not for functions that [`super::Aggregate::needs_order`].
    fn export(&mut self, _slots: &[u32]) -> Vec<Column> {
        unreachable!("this function is not mergeable")
    }

    /// Merges each row of an export into the slot at its position.
    fn merge(&mut self, _states: &mut States, _slots: &[u32]) -> Result<()> {
        unreachable!("this function is not mergeable")
    }

    /// Tells every slot's window, after the last row, to functions that reach to its edges.
    fn close_windows(&mut self, _windows: &[Window]) {}

    /// Asked once for each slot.
    fn finish(&mut self, slots: &[u32]) -> Result<Finished>;

    fn size_bytes(&self) -> usize;
}

/// An aggregate written for one group, whose state travels as bytes.
pub trait Fold {
    type State: Default;

    const RESULT: Physical = Physical::Float;
    const MANY_ROWS: bool = false;

    fn update(&self, state: &mut Self::State, input: &Batch, rows: Range<usize>) -> Result<()>;

    /// Not for functions that [`super::Aggregate::needs_order`].
    fn write(&self, _state: Self::State, _out: &mut Vec<u8>) {
        unreachable!("this function is not mergeable")
    }

    fn merge(&self, _state: &mut Self::State, _written: Numbers<'_>) -> Result<()> {
        unreachable!("this function is not mergeable")
    }

    fn finish(&self, state: Self::State, out: &mut Column);

    fn heap_bytes(_state: &Self::State) -> usize {
        0
    }
}

/// Reads back the eight-byte numbers that [`Fold::write`] wrote.
pub struct Numbers<'a>(pub Reader<'a>);

impl Numbers<'_> {
    pub fn float(&mut self) -> Option<f64> {
        self.0.array().map(f64::from_le_bytes)
    }

    pub fn integer(&mut self) -> Option<i64> {
        self.0.array().map(i64::from_le_bytes)
    }

    pub fn floats<const N: usize>(&mut self) -> [f64; N] {
        std::array::from_fn(|_| self.float().expect("a state is read as it was written"))
    }
}

/// Exports each slot's state as one string of bytes.
pub fn export_each(slots: &[u32], mut write: impl FnMut(usize, &mut Vec<u8>)) -> Vec<Column> {
    let (mut written, mut bytes) = (ByteStrings::default(), Vec::new());
    for &slot in slots {
        bytes.clear();
        write(slot as usize, &mut bytes);
        written.push(&bytes);
    }
    vec![Values::Bytes(written).into()]
}

pub fn put_floats(out: &mut Vec<u8>, floats: impl IntoIterator<Item = f64>) {
    out.extend(floats.into_iter().flat_map(f64::to_le_bytes));
}

pub fn folded<F: Fold + 'static>(fold: F) -> Box<dyn Accumulator> {
    Box::new(Folded { fold, states: Vec::new(), heap_bytes: 0 })
}

struct Folded<F: Fold> {
    fold: F,
    states: Vec<F::State>,
    heap_bytes: usize,
}

impl<F: Fold> Folded<F> {
    fn change(&mut self, slot: usize, change: impl FnOnce(&F, &mut F::State) -> Result<()>) -> Result<()> {
        let state = &mut self.states[slot];
        self.heap_bytes -= F::heap_bytes(state);
        let outcome = change(&self.fold, state);
        self.heap_bytes += F::heap_bytes(state);
        outcome
    }

    fn remove(&mut self, slot: usize) -> F::State {
        let state = std::mem::take(&mut self.states[slot]);
        self.heap_bytes -= F::heap_bytes(&state);
        state
    }
}

impl<F: Fold> Accumulator for Folded<F> {
    fn grow(&mut self, slots: usize) {
        self.states.resize_with(slots, Default::default);
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        runs.iter().try_for_each(|run| self.change(run.slot(), |fold, state| fold.update(state, input, run.rows())))
    }

    fn export(&mut self, slots: &[u32]) -> Vec<Column> {
        export_each(slots, |slot, out| {
            let state = self.remove(slot);
            self.fold.write(state, out);
        })
    }

    fn merge(&mut self, states: &mut States, slots: &[u32]) -> Result<()> {
        let written = states.take();
        strings(&written).iter().zip(slots).try_for_each(|(bytes, &slot)| {
            self.change(slot as usize, |fold, state| fold.merge(state, Numbers(Reader(bytes))))
        })
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        let (mut column, mut owners) = (Column::new(F::RESULT), Vec::new());
        for (position, &slot) in slots.iter().enumerate() {
            let state = self.remove(slot as usize);
            self.fold.finish(state, &mut column);
            owners.resize(column.len(), position as u32);
        }
        Ok(Finished { columns: vec![column], owners: F::MANY_ROWS.then_some(owners) })
    }

    fn size_bytes(&self) -> usize {
        self.states.capacity() * size_of::<F::State>() + self.heap_bytes
    }
}
