//! Selection functions: those that choose rows, and so can give any column of the rows chosen.
//!
//! A partial state is the rows chosen so far, so merging is choosing again among them.

use std::cmp::Ordering;

use tidemill_core::{Batch, Column, DataType, Physical, Result, TimeRange, Values};

use super::accumulator::{Accumulator, Finished, Run, States, export_each};
use crate::query::rows::{
    KeyTable, NO_ROW, Native, SortKey, append, column_of, compare_rows, decode_rows, encode, strings, take_or_null,
};

/// Rows that lost are cleared away once there are this many, and more of them than winners.
const LOSERS_MIN: usize = 1024;

/// How a selector ranks rows, and what it keeps of them. Positions are the input's.
pub struct Ranking {
    /// The best row sorts first.
    pub order: Vec<SortKey>,
    /// Rows in which this column is NULL are passed over.
    pub required: Option<usize>,
    pub carried: Vec<usize>,
    /// Whether the order is by time.
    pub by_time: bool,
    /// Whether each run is sorted by the order's columns already.
    pub presorted: bool,
    /// Ranks by a random number instead.
    pub random: bool,
}

/// The rows that have been candidates. They are only ever appended, so that strings need no room to grow in.
struct Candidates {
    ranking: Ranking,
    /// The input position of each kept column: the carried ones, then those that only rank.
    sources: Vec<usize>,
    /// The ranking's order, over the kept columns.
    order: Vec<SortKey>,
    rows: Batch,
}

impl Candidates {
    fn new(ranking: Ranking, types: &[DataType]) -> Self {
        let mut sources = ranking.carried.clone();
        let mut kept_position = |column| {
            sources.iter().position(|&source| source == column).unwrap_or_else(|| {
                sources.push(column);
                sources.len() - 1
            })
        };
        let mut order: Vec<_> =
            ranking.order.iter().map(|&key| SortKey { column: kept_position(key.column), ..key }).collect();
        let mut rows = Batch::empty(sources.iter().map(|&source| types[source]));
        if ranking.random {
            order = vec![SortKey::new(sources.len(), false)];
            rows.columns.push(Column::new(Physical::Int));
        }
        Self { ranking, sources, order, rows }
    }

    fn eligible<'a>(&self, input: &'a Batch, run: Run) -> impl DoubleEndedIterator<Item = u32> + use<'a> {
        let valid = self.ranking.required.and_then(|column| input.columns[column].valid.as_deref());
        (run.start..run.end).filter(move |&row| valid.is_none_or(|valid| valid[row as usize]))
    }

    fn compare_input(&self, input: &Batch, left: u32, right: u32) -> Ordering {
        compare_rows(&self.ranking.order, input, left as usize, input, right as usize)
    }

    fn best_of(&self, input: &Batch, run: Run) -> Option<u32> {
        let mut rows = self.eligible(input, run);
        let Some(first) = self.ranking.order.first() else { return rows.next() };
        match &input.columns[first.column] {
            _ if self.ranking.presorted && first.descending => rows.next_back(),
            _ if self.ranking.presorted => rows.next(),
            Column { values: Values::Int(values), .. } => self.best_by(values, input, rows),
            Column { values: Values::Float(values), .. } => self.best_by(values, input, rows),
            _ => rows.min_by(|&left, &right| self.compare_input(input, left, right)),
        }
    }

    /// Decides by the first key's own type, and turns to the others only on a tie.
    fn best_by<T: Native>(&self, values: &[T], input: &Batch, rows: impl Iterator<Item = u32>) -> Option<u32> {
        let descending = self.ranking.order[0].descending;
        rows.reduce(|best, row| {
            let (value, best_value) = (values[row as usize], values[best as usize]);
            let wins = if value == best_value {
                self.compare_input(input, row, best).is_lt()
            } else {
                (value > best_value) == descending
            };
            if wins { row } else { best }
        })
    }

    /// Copies input rows in, and returns the number of the first.
    fn take_in(&mut self, input: &Batch, rows: &[u32]) -> u32 {
        let first = self.rows.rows as u32;
        for (kept, &source) in self.rows.columns.iter_mut().zip(&self.sources) {
            match *rows {
                [row] => kept.extend_from(&input.columns[source], row as usize..row as usize + 1),
                _ => kept.extend_from(&input.columns[source].take(rows), 0..rows.len()),
            }
        }
        if self.ranking.random {
            let numbers = column_of(rows.iter().map(|_| fastrand::i64(..)));
            self.rows.columns[self.sources.len()].extend_from(&numbers, 0..rows.len());
        }
        self.rows.rows += rows.len();
        first
    }

    fn compare(&self, left: u32, right: u32) -> Ordering {
        compare_rows(&self.order, &self.rows, left as usize, &self.rows, right as usize)
    }

    fn is_cluttered(&self, winners: usize) -> bool {
        self.rows.rows > 2 * winners + LOSERS_MIN
    }

    /// Keeps only the winners, and renumbers them.
    fn compact<'a>(&mut self, winners: impl Iterator<Item = &'a mut u32>) {
        let winners = winners.filter(|row| **row != NO_ROW).enumerate();
        self.rows = self.rows.take(&winners.map(|(new, row)| std::mem::replace(row, new as u32)).collect::<Vec<_>>());
    }

    fn carried(&self, rows: &[u32]) -> Vec<Column> {
        self.rows.columns[..self.ranking.carried.len()].iter().map(|column| take_or_null(column, rows)).collect()
    }

    fn encode(&self, row: u32, out: &mut Vec<u8>) {
        self.rows.columns.iter().for_each(|column| encode(column, row as usize, out));
    }

    fn empty(&self) -> Batch {
        self.rows.slice(0..0)
    }
}

/// Decodes the rows of each slot onto `rows`, and returns the slot of each.
fn import_each(states: &mut States, slots: &[u32], rows: &mut Batch) -> Vec<u32> {
    let (first, mut owners) = (rows.rows, Vec::new());
    for (bytes, &slot) in strings(&states.take()).iter().zip(slots) {
        decode_rows(bytes, rows);
        owners.resize(rows.rows - first, slot);
    }
    owners
}

/// The one best row of each group.
pub struct Best {
    candidates: Candidates,
    chosen: Vec<u32>,
}

impl Best {
    pub fn new(ranking: Ranking, types: &[DataType]) -> Self {
        Self { candidates: Candidates::new(ranking, types), chosen: Vec::new() }
    }

    /// Offers the candidates from `first` on, each to its slot.
    fn offer(&mut self, first: u32, slots: impl Iterator<Item = Option<u32>>) {
        for (row, slot) in (first..).zip(slots).filter_map(|(row, slot)| Some((row, slot? as usize))) {
            if self.chosen[slot] == NO_ROW || self.candidates.compare(row, self.chosen[slot]).is_lt() {
                self.chosen[slot] = row;
            }
        }
        if self.candidates.is_cluttered(self.chosen.len()) {
            self.candidates.compact(self.chosen.iter_mut());
        }
    }

    fn rows_of(&self, slots: &[u32]) -> Vec<u32> {
        slots.iter().map(|&slot| self.chosen[slot as usize]).collect()
    }
}

impl Accumulator for Best {
    fn grow(&mut self, slots: usize) {
        self.chosen.resize(slots, NO_ROW);
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        let (rows, slots): (Vec<_>, Vec<_>) =
            runs.iter().filter_map(|&run| Some((self.candidates.best_of(input, run)?, run.slot))).unzip();
        let first = self.candidates.take_in(input, &rows);
        self.offer(first, slots.into_iter().map(Some));
        Ok(())
    }

    fn is_settled(&self, slot: usize, range: TimeRange) -> bool {
        self.candidates.ranking.by_time && self.chosen[slot] != NO_ROW && {
            let SortKey { column, descending, .. } = self.candidates.order[0];
            let time = self.candidates.rows.columns[column].ints()[self.chosen[slot] as usize];
            if descending { time > range.last } else { time < range.first }
        }
    }

    fn export(&mut self, slots: &[u32]) -> Vec<Column> {
        let rows = self.rows_of(slots);
        let found = column_of(rows.iter().map(|&row| row != NO_ROW));
        self.candidates.rows.columns.iter().map(|column| take_or_null(column, &rows)).chain([found]).collect()
    }

    fn merge(&mut self, states: &mut States, slots: &[u32]) -> Result<()> {
        let kept = &mut self.candidates.rows;
        let (first, columns) = (kept.rows as u32, kept.columns.iter().map(|_| states.take()).collect());
        append(kept, Batch::new(columns, slots.len()));
        self.offer(first, bool::slice(&states.take()).iter().zip(slots).map(|(found, &slot)| found.then_some(slot)));
        Ok(())
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        Ok(Finished { columns: self.candidates.carried(&self.rows_of(slots)), owners: None })
    }

    fn size_bytes(&self) -> usize {
        self.candidates.rows.size_bytes() + size_of_val(self.chosen.as_slice())
    }
}

/// The best `count` rows of each group, less the very best `skip` of them.
pub struct Several {
    candidates: Candidates,
    count: usize,
    skip: usize,
    /// Up to twice `count` rows a slot, so that sorting them is rare.
    chosen: Vec<Vec<u32>>,
    winners: usize,
}

impl Several {
    pub fn new(ranking: Ranking, types: &[DataType], count: usize, skip: usize) -> Self {
        Self { candidates: Candidates::new(ranking, types), count, skip, chosen: Vec::new(), winners: 0 }
    }

    fn offer(&mut self, first: u32, slots: &[u32]) {
        for (row, &slot) in (first..).zip(slots) {
            self.chosen[slot as usize].push(row);
            self.winners += 1;
            if self.chosen[slot as usize].len() >= 2 * self.count {
                self.settle(slot as usize);
            }
        }
        if self.candidates.is_cluttered(self.winners) {
            self.candidates.compact(self.chosen.iter_mut().flatten());
        }
    }

    fn settle(&mut self, slot: usize) {
        let rows = &mut self.chosen[slot];
        rows.sort_by(|&left, &right| self.candidates.compare(left, right));
        self.winners -= rows.len().saturating_sub(self.count);
        rows.truncate(self.count);
    }
}

impl Accumulator for Several {
    fn grow(&mut self, slots: usize) {
        self.chosen.resize(slots, Vec::new());
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        let (mut rows, mut slots) = (Vec::new(), Vec::new());
        for &run in runs {
            let start = rows.len();
            rows.extend(self.candidates.eligible(input, run));
            // A random rank is drawn as a row is taken in, so every row must get that far.
            if rows.len() - start > self.count && !self.candidates.ranking.random {
                let compare = |&left: &u32, &right: &u32| self.candidates.compare_input(input, left, right);
                rows[start..].select_nth_unstable_by(self.count, compare);
                rows.truncate(start + self.count);
            }
            slots.resize(rows.len(), run.slot);
        }
        let first = self.candidates.take_in(input, &rows);
        self.offer(first, &slots);
        Ok(())
    }

    fn export(&mut self, slots: &[u32]) -> Vec<Column> {
        export_each(slots, |slot, out| {
            self.settle(slot);
            self.chosen[slot].iter().for_each(|&row| self.candidates.encode(row, out));
        })
    }

    fn merge(&mut self, states: &mut States, slots: &[u32]) -> Result<()> {
        let first = self.candidates.rows.rows as u32;
        let owners = import_each(states, slots, &mut self.candidates.rows);
        self.offer(first, &owners);
        Ok(())
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        let (mut rows, mut owners) = (Vec::new(), Vec::new());
        for (position, &slot) in slots.iter().enumerate() {
            self.settle(slot as usize);
            let start = rows.len();
            rows.extend(self.chosen[slot as usize].iter().skip(self.skip));
            if self.candidates.ranking.by_time {
                rows[start..].reverse();
            }
            owners.resize(rows.len(), position as u32);
        }
        Ok(Finished { columns: self.candidates.carried(&rows), owners: Some(owners) })
    }

    fn size_bytes(&self) -> usize {
        self.candidates.rows.size_bytes() + size_of_val(self.chosen.as_slice()) + self.winners * size_of::<u32>()
    }
}

/// What to make of a group's distinct values.
#[derive(Clone, Copy)]
pub enum Tally {
    /// The earliest row of each.
    Each,
    /// The earliest row of the commonest.
    Commonest,
    HowMany,
}

/// Counts the distinct values of the first carried column in each group, and keeps a row of each.
pub struct ByValue {
    tally: Tally,
    /// Numbers each pair of slot and value: an entry.
    numbers: KeyTable,
    earliest: Best,
    counts: Vec<i64>,
    entries: Vec<Vec<u32>>,
}

impl ByValue {
    pub fn new(tally: Tally, ranking: Ranking, types: &[DataType]) -> Self {
        let earliest = Best::new(ranking, types);
        Self { tally, numbers: KeyTable::default(), earliest, counts: Vec::new(), entries: Vec::new() }
    }

    fn count(&mut self, slot: u32, values: &Column, row: usize, count: i64) -> u32 {
        let entry = self.numbers.number_within(&slot.to_le_bytes(), [values], row);
        if entry as usize == self.counts.len() {
            self.counts.push(0);
            self.entries[slot as usize].push(entry);
        }
        self.counts[entry as usize] += count;
        entry
    }
}

impl Accumulator for ByValue {
    fn grow(&mut self, slots: usize) {
        self.entries.resize(slots, Vec::new());
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        let values = &input.columns[self.earliest.candidates.sources[0]];
        let mut by_entry: Vec<Run> = Vec::new();
        for &run in runs {
            for row in self.earliest.candidates.eligible(input, run) {
                let entry = self.count(run.slot, values, row as usize, 1);
                match by_entry.last_mut() {
                    Some(last) if (last.slot, last.end) == (entry, row) && row > run.start => last.end += 1,
                    _ => by_entry.push(Run { start: row, end: row + 1, slot: entry }),
                }
            }
        }
        self.earliest.grow(self.counts.len());
        self.earliest.update(input, &by_entry)
    }

    fn export(&mut self, slots: &[u32]) -> Vec<Column> {
        export_each(slots, |slot, out| {
            let entries = &self.entries[slot];
            let counts = column_of(entries.iter().map(|&entry| self.counts[entry as usize]));
            for (position, &entry) in entries.iter().enumerate() {
                self.earliest.candidates.encode(self.earliest.chosen[entry as usize], out);
                encode(&counts, position, out);
            }
        })
    }

    fn merge(&mut self, states: &mut States, slots: &[u32]) -> Result<()> {
        let mut rows = self.earliest.candidates.empty();
        rows.columns.push(Column::new(Physical::Int));
        let owners = import_each(states, slots, &mut rows);
        let counts = rows.columns.pop().expect("the counts were added last");
        let entries: Vec<u32> =
            (0..rows.rows).map(|row| self.count(owners[row], &rows.columns[0], row, counts.ints()[row])).collect();
        let first = self.earliest.candidates.rows.rows as u32;
        append(&mut self.earliest.candidates.rows, rows);
        self.earliest.grow(self.counts.len());
        self.earliest.offer(first, entries.into_iter().map(Some));
        Ok(())
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        let Best { candidates, chosen } = &self.earliest;
        let earlier = |left: &u32, right: &u32| candidates.compare(chosen[*left as usize], chosen[*right as usize]);
        let (mut rows, mut owners) = (Vec::new(), Vec::new());
        match self.tally {
            Tally::HowMany => {
                return Ok(column_of(slots.iter().map(|&slot| self.entries[slot as usize].len() as i64)).into());
            }
            Tally::Commonest => rows.extend(slots.iter().map(|&slot| {
                let commonest = self.entries[slot as usize].iter().min_by(|left, right| {
                    self.counts[**right as usize].cmp(&self.counts[**left as usize]).then_with(|| earlier(left, right))
                });
                commonest.map_or(NO_ROW, |&entry| chosen[entry as usize])
            })),
            Tally::Each => {
                for (position, &slot) in slots.iter().enumerate() {
                    self.entries[slot as usize].sort_by(earlier);
                    rows.extend(self.entries[slot as usize].iter().map(|&entry| chosen[entry as usize]));
                    owners.resize(rows.len(), position as u32);
                }
            }
        }
        Ok(Finished { columns: candidates.carried(&rows), owners: matches!(self.tally, Tally::Each).then_some(owners) })
    }

    fn size_bytes(&self) -> usize {
        let entries = size_of_val(self.entries.as_slice()) + self.counts.len() * size_of::<(i64, u32)>();
        self.numbers.size_bytes() + self.earliest.size_bytes() + entries
    }
}
