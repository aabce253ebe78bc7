//! Groups rows by partition and window, and keeps each group's aggregates in one slot of every accumulator.

use std::ops::Range;
use std::rc::Rc;

use ahash::AHashMap;
use futures_util::TryStreamExt;
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::scan::{Gist, Summary};
use tidemill_core::{Batch, Column, Result, TimeRange};

use super::cutter::{self, Cutter};
use super::{more_to_come, pull};
use crate::BatchStream;
use crate::query::function::{self, Accumulator, Aggregate, Finished, Run, States};
use crate::query::grid::Grid;
use crate::query::rows::{BATCH_ROWS, KeyTable, NO_ROW, column_of, decode_rows, keep, partition_runs};
use crate::query::stage::{Aggregation, Output, Phase, Window};

/// Groups that can be sent on are, once they take this share of the core's memory for queries, or this many bytes.
const FLUSH_SHARE: usize = 8;
const FLUSH_BYTES_MAX: usize = 64 << 20;

/// Where windows overlap, one batch can make thousands of groups and copies of each row. Memory is then also counted
/// within a batch: after about this many new runs, and this many rows of runs.
const UNCOUNTED_RUNS_MAX: usize = 1 << 17;
const UNCOUNTED_ROWS_MAX: usize = 1 << 20;

pub fn aggregate(mut input: BatchStream, aggregation: Aggregation, pool: &MemoryPool) -> BatchStream {
    if let Some(Window::State { state, .. }) = aggregation.window {
        input = cutter::ending_on_states(input, state, pool);
    }
    let (numbers, is_final) = (aggregation.layout.partition, aggregation.phase == Phase::Final);
    let mut aggregator = Aggregator::new(Rc::new(aggregation), pool);
    let (mut results, mut is_done, mut last_number): (Option<Results>, _, _) = (None, false, None);
    pull(async move || {
        if let Some(batch) = results.as_mut().map(Results::next).transpose()?.flatten() {
            return Ok(Some(batch));
        }
        results = None;
        if is_done {
            return Ok(None);
        }
        match input.try_next().await? {
            None => (results, is_done) = (Some(aggregator.flush()), true),
            Some(batch) if is_final => aggregator.merge(batch)?,
            Some(mut batch) => {
                let numbers = numbers.map(|column| batch.columns[column].ints());
                // The rows that go on with the partition in hand, which cannot be flushed before it ends.
                let same = numbers.map_or(0, |all| all.iter().take_while(|&&it| Some(it) == last_number).count());
                let is_numbered = numbers.is_some();
                last_number = numbers.and_then(|all| all.last().copied());
                if same < batch.rows && aggregator.should_flush(is_numbered) {
                    aggregator.update(&batch.slice(0..same))?;
                    results = Some(aggregator.flush());
                    batch = batch.slice(same..batch.rows);
                }
                aggregator.update(&batch)?;
            }
        }
        more_to_come()
    })
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Group {
    pub partition: u32,
    pub window: i64,
}

/// Gives each group a slot.
#[derive(Default)]
struct Slots {
    groups: Vec<Group>,
    /// Without windows: each partition's slot, once it has one.
    of_partition: Vec<u32>,
    /// Empty for as long as the groups have come in ascending order, and can be searched instead.
    of_window: AHashMap<Group, u32>,
    recent: usize,
}

impl Slots {
    #[inline]
    fn of_partition(&mut self, partition: u32) -> u32 {
        if self.of_partition.len() <= partition as usize {
            self.of_partition.resize(partition as usize + 1, NO_ROW);
        }
        let slot = &mut self.of_partition[partition as usize];
        if *slot == NO_ROW {
            *slot = self.groups.len() as u32;
            self.groups.push(Group { partition, window: 0 });
        }
        *slot
    }

    fn find_partition(&self, partition: u32) -> Option<usize> {
        self.of_partition.get(partition as usize).filter(|&&slot| slot != NO_ROW).map(|&slot| slot as usize)
    }

    fn find_window(&self, group: Group) -> Option<usize> {
        match self.groups.last() {
            _ if !self.of_window.is_empty() => self.of_window.get(&group).map(|&slot| slot as usize),
            Some(&last) if last >= group => self.groups.binary_search(&group).ok(),
            _ => None,
        }
    }

    #[inline]
    fn of_window(&mut self, partition: u32, window: i64) -> u32 {
        // Tables cross the same windows in the same order, so the next slot is usually the right one.
        let group = Group { partition, window };
        if self.groups.get(self.recent + 1) == Some(&group) {
            self.recent += 1;
        } else if self.groups.get(self.recent) != Some(&group) {
            self.recent = self.find_window(group).unwrap_or_else(|| self.add_window(group));
        }
        self.recent as u32
    }

    fn add_window(&mut self, group: Group) -> usize {
        let ascends = self.of_window.is_empty() && self.groups.last() < Some(&group);
        self.groups.push(group);
        if !ascends {
            let indexed = self.of_window.len();
            self.of_window.extend(self.groups[indexed..].iter().copied().zip(indexed as u32..));
        }
        self.groups.len() - 1
    }

    fn size_bytes(&self) -> usize {
        self.groups.capacity() * size_of::<Group>() + self.of_window.capacity() * size_of::<(Group, u32)>()
    }
}

enum Windowing {
    None,
    Grid(Grid),
    Cutter(Cutter),
}

pub struct Aggregator {
    spec: Rc<Aggregation>,
    windowing: Windowing,
    keys: KeyTable,
    slots: Slots,
    accumulators: Vec<Box<dyn Accumulator>>,
    runs: Vec<Run>,
    /// Whether a row can lie in several windows.
    overlaps: bool,
    /// The partitions that were flushed before these.
    partitions_before: i64,
    pool: MemoryPool,
    memory: Reservation,
}

impl Aggregator {
    pub fn new(spec: Rc<Aggregation>, pool: &MemoryPool) -> Self {
        let windowing = match &spec.window {
            None => Windowing::None,
            Some(Window::Interval(windows)) => Windowing::Grid(windows.grid()),
            Some(window) => Windowing::Cutter(Cutter::new(window.clone())),
        };
        Self {
            accumulators: spec.calls.iter().map(|call| call.accumulator(&spec.layout)).collect(),
            keys: KeyTable::default(),
            slots: Slots::default(),
            runs: Vec::new(),
            overlaps: spec.window.as_ref().is_some_and(Window::overlaps),
            partitions_before: 0,
            pool: pool.clone(),
            memory: pool.reservation(),
            windowing,
            spec,
        }
    }

    /// The partition whose key is in one row of these columns.
    pub fn partition(&mut self, keys: &[Column], row: usize) -> u32 {
        let partition = self.keys.number(keys, row);
        if self.spec.keeps_empty {
            self.slots.of_partition(partition);
        }
        partition
    }

    /// Adds rows of any partitions.
    pub fn update(&mut self, batch: &Batch) -> Result<()> {
        let keys = &batch.columns[..self.spec.keys];
        if keys.is_empty() || self.spec.layout.partition.is_some() {
            for (_, rows) in partition_runs(batch, self.spec.layout.partition) {
                let partition = self.partition(keys, rows.start);
                self.add_rows(partition, batch, rows)?;
            }
        } else {
            let partitions: Vec<u32> = (0..batch.rows).map(|row| self.keys.number(keys, row)).collect();
            let mut start = 0;
            for same in partitions.chunk_by(u32::eq) {
                self.add_rows(same[0], batch, start..start + same.len())?;
                start += same.len();
            }
        }
        self.apply_runs(batch)
    }

    /// Adds stretches of rows, each of the partition given with it, without looking at their keys.
    pub fn update_parts(&mut self, batch: &Batch, parts: impl IntoIterator<Item = (u32, Range<usize>)>) -> Result<()> {
        for (partition, rows) in parts.into_iter().filter(|(_, rows)| !rows.is_empty()) {
            self.add_rows(partition, batch, rows)?;
        }
        self.apply_runs(batch)
    }

    #[inline]
    fn add_rows(&mut self, partition: u32, batch: &Batch, rows: Range<usize>) -> Result<()> {
        if !(self.overlaps && matches!(self.windowing, Windowing::Grid(_))) {
            self.add_runs(partition, batch, rows);
            return Ok(());
        }
        let mut start = rows.start;
        for ascending in self.spec.layout.times(batch)[rows].chunk_by(i64::le) {
            self.add_sliding(partition, batch, start, ascending)?;
            start += ascending.len();
        }
        Ok(())
    }

    /// Adds the rows from `start` on, which have these ascending times.
    fn add_sliding(&mut self, partition: u32, batch: &Batch, start: usize, times: &[i64]) -> Result<()> {
        if let (Windowing::Grid(grid), &[first, .., last]) = (&self.windowing, times)
            && grid.last_window(last).abs_diff(grid.last_window(first)) > UNCOUNTED_RUNS_MAX as u64
        {
            let (earlier, later) = times.split_at(times.len() / 2);
            self.add_sliding(partition, batch, start, earlier)?;
            return self.add_sliding(partition, batch, start + earlier.len(), later);
        }
        self.add_runs(partition, batch, start..start + times.len());
        if self.runs.len() < UNCOUNTED_RUNS_MAX {
            Ok(())
        } else if self.needs_all_runs() {
            self.grow();
            self.count_memory()
        } else {
            self.apply_runs(batch)
        }
    }

    /// TWA walks the whole batch each time that it is given runs.
    fn needs_all_runs(&self) -> bool {
        self.spec.calls.iter().any(|call| call.function == Aggregate::TimeWeightedMean)
    }

    fn add_runs(&mut self, partition: u32, batch: &Batch, rows: Range<usize>) {
        let Self { spec, slots, runs, .. } = self;
        let times = || spec.layout.times(batch);
        match &mut self.windowing {
            Windowing::None => runs.push(Run::new(rows, slots.of_partition(partition))),
            Windowing::Cutter(cutter) => cutter.cut(partition, batch, times(), rows, &mut slots.groups, runs),
            Windowing::Grid(grid) => {
                let (mut start, times) = (rows.start, &times()[rows]);
                let mut split = |ascending: &[i64]| {
                    grid.split(ascending, |window, rows| {
                        runs.push(Run::new(start + rows.start..start + rows.end, slots.of_window(partition, window)));
                    });
                    start += ascending.len();
                };
                if spec.layout.in_key_order { split(times) } else { times.chunk_by(i64::le).for_each(split) }
            }
        }
    }

    fn apply_runs(&mut self, batch: &Batch) -> Result<()> {
        self.grow();
        if batch.rows > 0 && self.overlaps && !self.needs_all_runs() {
            for runs in std::mem::take(&mut self.runs).chunks(UNCOUNTED_ROWS_MAX.div_ceil(batch.rows)) {
                self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.update(batch, runs))?;
                self.count_memory()?;
            }
        } else if batch.rows > 0 {
            self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.update(batch, &self.runs))?;
        }
        self.runs.clear();
        self.count_memory()
    }

    fn grow(&mut self) {
        self.accumulators.iter_mut().for_each(|accumulator| accumulator.grow(self.slots.groups.len()));
    }

    pub fn count_memory(&mut self) -> Result<()> {
        let states: usize = self.accumulators.iter().map(|accumulator| accumulator.size_bytes()).sum();
        let spans = if let Windowing::Cutter(cutter) = &self.windowing { cutter.size_bytes() } else { 0 };
        let runs = size_of_val(self.runs.as_slice());
        self.memory.try_resize(states + spans + runs + self.keys.size_bytes() + self.slots.size_bytes())
    }

    fn slot(&mut self, partition: u32, window: i64) -> u32 {
        match self.windowing {
            Windowing::None => self.slots.of_partition(partition),
            _ => self.slots.of_window(partition, window),
        }
    }

    /// The one window in which all rows of a time range lie, if there is one.
    pub fn window_holding(&self, range: TimeRange) -> Option<i64> {
        match &self.windowing {
            Windowing::None => Some(0),
            Windowing::Grid(grid) => Some(grid.first_window(range.first)).filter(|&window| {
                window == grid.last_window(range.last)
                    && window == grid.last_window(range.first)
                    && range.last < grid.bounds(window).end
            }),
            Windowing::Cutter(_) => None,
        }
    }

    /// Adds a block by a summary for each call.
    pub fn add_summaries(&mut self, partition: u32, window: i64, summaries: &[Summary]) {
        let slot = self.slot(partition, window) as usize;
        self.grow();
        self.accumulators
            .iter_mut()
            .zip(summaries)
            .for_each(|(accumulator, summary)| accumulator.add_summary(slot, summary));
    }

    /// Adds a TSMA's block, whose rows lie in the same windows as `time`, by a gist for each call.
    pub fn add_gists<'a>(
        &mut self,
        partition: u32,
        time: i64,
        gists: impl Iterator<Item = &'a Gist> + Clone,
    ) -> Result<()> {
        let windows = if let Windowing::Grid(grid) = &self.windowing { grid.pane(time).0 } else { 0..=0 };
        for window in windows {
            let slot = self.slot(partition, window);
            self.grow();
            for ((accumulator, call), gist) in self.accumulators.iter_mut().zip(&self.spec.calls).zip(gists.clone()) {
                call.add_gist(&mut **accumulator, slot, gist, &self.spec.layout)?;
            }
        }
        Ok(())
    }

    /// Whether no row in the range can change the partition's result.
    pub fn is_settled(&mut self, partition: u32, range: TimeRange) -> bool {
        let Some(slot) = self.slots.find_partition(partition) else { return false };
        self.grow();
        self.accumulators.iter().all(|accumulator| accumulator.is_settled(slot, range))
    }

    /// Whether rows in the range, with a summary for each call, can neither add a group nor change one.
    pub fn is_unbeaten(&mut self, partition: u32, range: TimeRange, summaries: &[Summary]) -> bool {
        self.grow();
        let stands = |slot: usize| {
            self.accumulators.iter().zip(summaries).all(|(accumulator, summary)| accumulator.is_unbeaten(slot, summary))
        };
        match &self.windowing {
            Windowing::Grid(grid) => (grid.first_window(range.first)..=grid.last_window(range.last))
                .all(|window| self.slots.find_window(Group { partition, window }).is_some_and(stands)),
            _ => self.slots.find_partition(partition).is_some_and(stands),
        }
    }

    /// Adds a batch of partial states.
    fn merge(&mut self, mut batch: Batch) -> Result<()> {
        let keys = self.spec.keys;
        let states = batch.columns.split_off(keys + usize::from(self.spec.window.is_some()));
        let (keys, windows) = (&batch.columns[..keys], batch.columns.get(keys).map(Column::ints));
        let slot_of = |row| {
            let partition = self.keys.number(keys, row);
            self.slot(partition, windows.map_or(0, |windows| windows[row]))
        };
        let slots: Vec<u32> = (0..batch.rows).map(slot_of).collect();
        self.grow();
        let mut states = States(states.into_iter());
        self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.merge(&mut states, &slots))?;
        self.count_memory()
    }

    /// Whether to give up the groups now. Results may only go if their partitions have ended.
    pub fn should_flush(&self, partitions_ended: bool) -> bool {
        let is_large = self.memory.bytes() > FLUSH_BYTES_MAX.min(self.pool.limit() / FLUSH_SHARE);
        match self.spec.phase {
            Phase::Partial => is_large,
            _ if !partitions_ended || self.spec.keys == 0 => false,
            _ => is_large || self.slots.groups.len().max(self.keys.len()) >= BATCH_ROWS / 2,
        }
    }

    /// Gives up the groups, and starts afresh.
    pub fn flush(&mut self) -> Results {
        if self.spec.keys == 0 {
            self.partition(&[], 0);
        }
        self.grow();
        let mut fresh = Self::new(self.spec.clone(), &self.pool);
        fresh.partitions_before = self.partitions_before + self.keys.len() as i64;
        Results::new(std::mem::replace(self, fresh))
    }
}

/// An aggregator's groups on their way out, as results or as partial states.
pub struct Results {
    groups: Aggregator,
    /// The slots, in the order in which they leave.
    order: std::vec::IntoIter<u32>,
}

impl Results {
    fn new(mut aggregator: Aggregator) -> Self {
        let Aggregator { spec, slots: Slots { groups, .. }, accumulators, windowing, .. } = &mut aggregator;
        let mut order: Vec<u32> = (0..groups.len() as u32).collect();
        match windowing {
            Windowing::Cutter(cutter) => order.retain(|&slot| cutter.keeps(slot)),
            Windowing::Grid(grid) if spec.phase != Phase::Partial => {
                order.sort_by_key(|&slot| groups[slot as usize]);
                if spec.calls.iter().any(|call| call.function.looks_beyond_windows()) {
                    let window =
                        |it: &Group| function::Window { partition: it.partition, bounds: grid.bounds(it.window) };
                    let windows: Vec<_> = groups.iter().map(window).collect();
                    accumulators.iter_mut().for_each(|accumulator| accumulator.close_windows(&windows));
                }
            }
            _ => {}
        }
        Self { groups: aggregator, order: order.into_iter() }
    }

    pub fn next(&mut self) -> Result<Option<Batch>> {
        let slots: Vec<u32> = self.order.by_ref().take(BATCH_ROWS).collect();
        match self.groups.spec.phase {
            _ if slots.is_empty() => Ok(None),
            Phase::Partial => Ok(Some(self.states(&slots))),
            Phase::Complete | Phase::Final => self.results(slots).map(Some),
        }
    }

    fn groups(&self, slots: &[u32]) -> impl Iterator<Item = Group> {
        slots.iter().map(|&slot| self.groups.slots.groups[slot as usize])
    }

    fn keys(&self, slots: &[u32]) -> Vec<Column> {
        let Aggregator { spec, keys, .. } = &self.groups;
        let mut columns = Batch::empty(spec.layout.types[..spec.keys].iter().copied());
        self.groups(slots).for_each(|group| decode_rows(keys.key(group.partition), &mut columns));
        columns.columns
    }

    fn states(&mut self, slots: &[u32]) -> Batch {
        let mut columns = self.keys(slots);
        if self.groups.spec.window.is_some() {
            columns.push(column_of(self.groups(slots).map(|group| group.window)));
        }
        columns.extend(self.groups.accumulators.iter_mut().flat_map(|accumulator| accumulator.export(slots)));
        Batch::new(columns, slots.len())
    }

    /// A window's start and end. Only an interval's end lies outside it.
    fn edges(&self, slot: u32) -> (i64, i64) {
        match &self.groups.windowing {
            Windowing::Grid(grid) => {
                let bounds = grid.bounds(self.groups.slots.groups[slot as usize].window);
                (bounds.start, bounds.end)
            }
            Windowing::Cutter(cutter) => cutter.edges(slot),
            Windowing::None => unreachable!("only windows have edges"),
        }
    }

    fn results(&mut self, mut slots: Vec<u32>) -> Result<Batch> {
        let finished = self.groups.accumulators.iter_mut().map(|accumulator| accumulator.finish(&slots));
        let mut finished = finished.collect::<Result<Vec<Finished>>>()?;
        if let Some(owners) = finished.iter_mut().find_map(|finished| finished.owners.take()) {
            for column in finished
                .iter_mut()
                .zip(&self.groups.spec.calls)
                .filter(|(_, call)| !call.function.gives_many_rows())
                .flat_map(|(it, _)| &mut it.columns)
            {
                *column = column.take(&owners);
            }
            slots = owners.into_iter().map(|position| slots[position as usize]).collect();
        }
        let has_value = |&row: &u32| finished.iter().any(|finished| finished.columns[0].is_valid(row as usize));
        let kept: Option<Vec<u32>> =
            self.groups.spec.drops_nulls.then(|| (0..slots.len() as u32).filter(has_value).collect());

        let (mut keys, edges) = (self.keys(&slots), || slots.iter().map(|&slot| self.edges(slot)));
        let take = |column: &mut Column| std::mem::replace(column, crate::query::rows::placeholder());
        let column = |output: &Output| match *output {
            Output::Key(key) => take(&mut keys[key]),
            Output::Result { call, column } => take(&mut finished[call].columns[column]),
            Output::Partition => {
                column_of(self.groups(&slots).map(|group| self.groups.partitions_before + i64::from(group.partition)))
            }
            Output::WindowStart => column_of(edges().map(|(start, _)| start)),
            Output::WindowEnd => column_of(edges().map(|(_, end)| end)),
            Output::WindowDuration => column_of(edges().map(|(start, end)| end.saturating_sub(start))),
        };
        let batch = Batch::new(self.groups.spec.outputs.iter().map(column).collect(), slots.len());
        Ok(match kept {
            Some(rows) => keep(batch, &rows),
            None => batch,
        })
    }
}
