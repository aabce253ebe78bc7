//! Cuts each partition's rows, which come in time order, into session, state, event or count windows.

use std::collections::VecDeque;
use std::ops::Range;

use futures_util::TryStreamExt;
use tidemill_core::memory::MemoryPool;
use tidemill_core::{Batch, Column, TimeRange};

use super::aggregate::Group;
use super::{more_to_come, pull};
use crate::BatchStream;
use crate::query::function::Run;
use crate::query::rows::{Native, append, compare_values};
use crate::query::stage::Window;

/// Holds back the rows that end a batch without a state, since the next state decides which window they are in.
/// Those that end the input are in none.
pub fn ending_on_states(mut input: BatchStream, state: usize, pool: &MemoryPool) -> BatchStream {
    let (mut held, mut memory) = (Batch::default(), pool.reservation());
    pull(async move || {
        let Some(batch) = input.try_next().await? else { return Ok(None) };
        let stateless = (0..batch.rows).rev().take_while(|&row| !batch.columns[state].is_valid(row)).count();
        let has_state = stateless < batch.rows;
        append(&mut held, batch);
        memory.try_resize(held.size_bytes())?;
        if !has_state {
            return more_to_come();
        }
        let (all, end) = (std::mem::take(&mut held), |all: &Batch| all.rows - stateless);
        held = all.slice(end(&all)..all.rows);
        Ok(Some(if stateless == 0 { all } else { all.slice(0..end(&all)) }))
    })
}

pub struct Cutter {
    window: Window,
    /// For each slot, the times of its window's first and last row, and whether it has met its closing condition.
    spans: Vec<(TimeRange, bool)>,
    partition: Option<u32>,
    /// The windows that can still grow, with the rows that each holds. Only count windows overlap.
    open: VecDeque<(u32, u64)>,
    /// The open state window's state, as one row.
    state: Option<Column>,
    rows_seen: u64,
}

/// One partition's rows of a batch, and where their windows go.
struct Cut<'a> {
    partition: u32,
    times: &'a [i64],
    groups: &'a mut Vec<Group>,
    runs: &'a mut Vec<Run>,
    /// The runs before this one are of earlier partitions.
    first_run: usize,
}

impl Cutter {
    pub fn new(window: Window) -> Self {
        Self { window, spans: Vec::new(), partition: None, open: VecDeque::new(), state: None, rows_seen: 0 }
    }

    fn span(&self, slot: u32) -> TimeRange {
        self.spans[slot as usize].0
    }

    pub fn edges(&self, slot: u32) -> (i64, i64) {
        let TimeRange { first, last } = self.span(slot);
        match self.window {
            Window::Session { gap_ticks, ends_after_gap: true } => (first, last.saturating_add(gap_ticks)),
            _ => (first, last),
        }
    }

    pub fn keeps(&self, slot: u32) -> bool {
        let (span, is_closed) = self.spans[slot as usize];
        let lasts = |ticks_min| span.last.saturating_sub(span.first) >= ticks_min;
        match self.window {
            Window::State { ticks_min, .. } => lasts(ticks_min),
            Window::Event { ticks_min, .. } => is_closed && lasts(ticks_min),
            _ => true,
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.spans.capacity() * size_of::<(TimeRange, bool)>()
    }

    pub fn cut(
        &mut self,
        partition: u32,
        batch: &Batch,
        times: &[i64],
        rows: Range<usize>,
        groups: &mut Vec<Group>,
        runs: &mut Vec<Run>,
    ) {
        if self.partition.replace(partition) != Some(partition) {
            self.open.clear();
            (self.state, self.rows_seen) = (None, 0);
        }
        let cut = &mut Cut { partition, times, groups, first_run: runs.len(), runs };
        match self.window {
            Window::Session { gap_ticks, .. } => self.sessions(cut, rows, gap_ticks),
            Window::State { state, .. } => self.states(cut, rows, &batch.columns[state]),
            Window::Event { start, end, .. } => self.events(cut, rows, &batch.columns[start], &batch.columns[end]),
            Window::Count { rows: size, step } => self.counts(cut, rows, size, step),
            Window::Interval(_) => unreachable!("intervals do not depend on the rows"),
        }
    }

    fn begin(&mut self, cut: &mut Cut<'_>, row: usize) -> u32 {
        let slot = cut.groups.len() as u32;
        cut.groups.push(Group { partition: cut.partition, window: slot.into() });
        self.spans.push((TimeRange::new(cut.times[row], cut.times[row]), false));
        self.open.push_back((slot, 0));
        slot
    }

    fn begin_alone(&mut self, cut: &mut Cut<'_>, row: usize) -> u32 {
        self.open.clear();
        self.begin(cut, row)
    }

    fn current(&self) -> Option<u32> {
        self.open.front().map(|&(slot, _)| slot)
    }

    fn extend(&mut self, cut: &mut Cut<'_>, slot: u32, rows: Range<usize>) {
        self.spans[slot as usize].0.last = cut.times[rows.end - 1];
        match cut.runs[cut.first_run..].last_mut() {
            Some(run) if (run.slot, run.end as usize) == (slot, rows.start) => run.end = rows.end as u32,
            _ => cut.runs.push(Run::new(rows, slot)),
        }
    }

    fn sessions(&mut self, cut: &mut Cut<'_>, rows: Range<usize>, gap_ticks: i64) {
        for row in rows {
            let current =
                self.current().filter(|&slot| cut.times[row].saturating_sub(self.span(slot).last) <= gap_ticks);
            let slot = current.unwrap_or_else(|| self.begin_alone(cut, row));
            self.extend(cut, slot, row..row + 1);
        }
    }

    /// Rows without a state belong to a window only if it has rows on both sides of them.
    fn states(&mut self, cut: &mut Cut<'_>, rows: Range<usize>, states: &Column) {
        let mut previous = None;
        for row in rows.clone().filter(|&row| states.is_valid(row)) {
            let known = previous.map(|previous| (states, previous)).or(self.state.as_ref().map(|state| (state, 0)));
            let goes_on = known.is_some_and(|(known, known_row)| compare_values(known, known_row, states, row).is_eq());
            let (slot, start) = match self.current().filter(|_| goes_on) {
                Some(slot) => (slot, previous.map_or(rows.start, |previous| previous + 1)),
                None => (self.begin_alone(cut, row), row),
            };
            self.extend(cut, slot, start..row + 1);
            previous = Some(row);
        }
        if let Some(row) = previous {
            self.state = Some(states.slice(row..row + 1));
        }
    }

    fn events(&mut self, cut: &mut Cut<'_>, rows: Range<usize>, starts: &Column, ends: &Column) {
        let holds = |condition: &Column, row| bool::slice(condition)[row] && condition.is_valid(row);
        for row in rows {
            let Some(slot) = self.current().or_else(|| holds(starts, row).then(|| self.begin(cut, row))) else {
                continue;
            };
            self.extend(cut, slot, row..row + 1);
            if holds(ends, row) {
                self.spans[slot as usize].1 = true;
                self.open.clear();
            }
        }
    }

    fn counts(&mut self, cut: &mut Cut<'_>, rows: Range<usize>, size: u64, step: u64) {
        let (len, before) = (rows.len() as u64, self.open.len());
        let first_start = self.rows_seen.next_multiple_of(step) - self.rows_seen;
        let starts = (first_start..len).step_by(step as usize);
        starts.clone().for_each(|start| _ = self.begin(cut, rows.start + start as usize));
        for (position, start) in std::iter::repeat_n(0, before).chain(starts).enumerate() {
            let (slot, held) = self.open[position];
            let taken = (size - held).min(len - start);
            self.open[position].1 += taken;
            self.extend(cut, slot, rows.start + start as usize..rows.start + (start + taken) as usize);
        }
        self.open.retain(|&(_, held)| held < size);
        self.rows_seen += len;
    }
}
