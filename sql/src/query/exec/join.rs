//! Every kind of join. The other side is held in memory, grouped by its keys and sorted by time within each group;
//! the driving side streams past it, and keeps its order.

use std::ops::Range;

use futures_util::TryStreamExt;
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::{Batch, DataType, Result};

use super::{more_to_come, pull};
use crate::BatchStream;
use crate::expr::Expr;
use crate::query::plan::{Join, Matching, Nearby};
use crate::query::rows::{BATCH_ROWS, KeyTable, NO_ROW, append, column_of, take_or_null};

/// A driving row and a row of the other side. Either may be [`NO_ROW`].
type Pair = (u32, u32);

pub fn join(join: Join<BatchStream>, pool: &MemoryPool) -> BatchStream {
    let (mut driving_input, mut other_input) = (join.driving, Some(join.other));
    let mut partners = Partners::new(join.other_types, join.keys, join.nearby, pool.reservation());
    let (matching, residual, no_driving_rows) = (join.matching, join.residual, Batch::empty(join.driving_types));
    let (mut driving, mut next_row, mut rows_before) = (Some(Batch::default()), 0, 0);
    pull(async move || {
        if let Some(input) = other_input.take() {
            partners.read(input).await?;
        }
        let Some(batch) = &driving else {
            let rest = next_row..partners.rows.rows.min(next_row + BATCH_ROWS);
            if matching != Matching::Full || rest.is_empty() {
                return Ok(None);
            }
            next_row = rest.end;
            let unmatched = rest.filter(|&row| !partners.matched[row]).map(|row| (NO_ROW, row as u32));
            return Ok(Some(partners.combine(&no_driving_rows, &unmatched.collect::<Vec<_>>(), 0)));
        };
        if next_row == batch.rows {
            rows_before += batch.rows as i64;
            (driving, next_row) = (driving_input.try_next().await?, 0);
            return more_to_come();
        }
        let (rows, pairs) = partners.pairs(batch, next_row, matching, residual.as_ref())?;
        next_row = rows.end;
        Ok(Some(partners.combine(batch, &pairs, rows_before)))
    })
}

struct Partners {
    rows: Batch,
    key_count: usize,
    nearby: Option<Nearby>,
    keys: KeyTable,
    /// The rows that can match, group by group.
    order: Vec<u32>,
    /// Where each group starts in `order`, and where the last ends.
    starts: Vec<u32>,
    matched: Vec<bool>,
    memory: Reservation,
}

impl Partners {
    fn new(types: Vec<DataType>, key_count: usize, nearby: Option<Nearby>, memory: Reservation) -> Self {
        let (order, starts, matched) = (Vec::new(), Vec::new(), Vec::new());
        Self { rows: Batch::empty(types), key_count, nearby, keys: KeyTable::default(), order, starts, matched, memory }
    }

    /// NULL equals nothing, and is near nothing.
    fn can_match(&self, batch: &Batch, row: usize) -> bool {
        batch.columns[..self.key_count + usize::from(self.nearby.is_some())].iter().all(|column| column.is_valid(row))
    }

    async fn read(&mut self, mut input: BatchStream) -> Result<()> {
        let mut groups: Vec<u32> = Vec::new();
        while let Some(batch) = input.try_next().await? {
            for row in 0..batch.rows {
                let can_match = self.can_match(&batch, row);
                groups.push(if can_match { self.keys.number(&batch.columns[..self.key_count], row) } else { NO_ROW });
            }
            append(&mut self.rows, batch);
            let index_bytes = (2 * groups.len() + self.keys.len()) * size_of::<u32>() + groups.len();
            self.memory.try_resize(self.rows.size_bytes() + self.keys.size_bytes() + index_bytes)?;
        }
        // A counting sort: count each group, add the counts up to its end, then fill it from there backwards.
        self.starts = vec![0; self.keys.len() + 1];
        groups.iter().filter(|&&group| group != NO_ROW).for_each(|&group| self.starts[group as usize] += 1);
        (1..self.starts.len()).for_each(|group| self.starts[group] += self.starts[group - 1]);
        self.order = vec![0; self.starts[self.keys.len()] as usize];
        for (row, &group) in groups.iter().enumerate().rev().filter(|(_, group)| **group != NO_ROW) {
            self.starts[group as usize] -= 1;
            self.order[self.starts[group as usize] as usize] = row as u32;
        }
        self.matched = vec![false; groups.len()];
        for group in (0..self.keys.len()).take_while(|_| self.nearby.is_some()) {
            let (times, members) = (self.rows.columns[self.key_count].ints(), self.members(group));
            self.order[members].sort_by_key(|&row| times[row as usize]);
            yield_if_needed().await;
        }
        Ok(())
    }

    fn members(&self, group: usize) -> Range<usize> {
        self.starts[group] as usize..self.starts[group + 1] as usize
    }

    /// The rows that have a driving row's keys and lie near enough to it.
    fn candidates(&mut self, driving: &Batch, row: usize) -> &[u32] {
        let group = self.can_match(driving, row).then(|| self.keys.find(&driving.columns[..self.key_count], row));
        let Some(group) = group.flatten() else { return &[] };
        let members = &self.order[self.members(group as usize)];
        let Some(Nearby { from, to, limit }) = self.nearby else { return members };
        let (times, time) = (self.rows.columns[self.key_count].ints(), driving.columns[self.key_count].ints()[row]);
        let distance = |row: u32| i128::from(times[row as usize]) - i128::from(time);
        let members =
            &members[from.map_or(0, |from| members.partition_point(|&row| distance(row) < i128::from(from)))..];
        let near =
            &members[..to.map_or(members.len(), |to| members.partition_point(|&row| distance(row) <= i128::from(to)))];
        if from.is_some() { &near[..near.len().min(limit)] } else { &near[near.len().saturating_sub(limit)..] }
    }

    /// Joins about a batch's worth of driving rows from `first` on. Returns which, and the pairs of rows to show.
    fn pairs(
        &mut self,
        driving: &Batch,
        first: usize,
        matching: Matching,
        residual: Option<&Expr>,
    ) -> Result<(Range<usize>, Vec<Pair>)> {
        let wants_one = matches!(matching, Matching::Semi | Matching::Anti);
        let wanted = if wants_one && residual.is_none() { 1 } else { usize::MAX };
        let (mut rows, mut found) = (first..first, Vec::new());
        while rows.end < driving.rows && found.len() < BATCH_ROWS {
            found.extend(self.candidates(driving, rows.end).iter().take(wanted).map(|&other| (rows.end as u32, other)));
            rows.end += 1;
        }
        if let Some(residual) = residual {
            let passing = residual.select(&self.combine(driving, &found, 0))?;
            found = passing.into_iter().map(|pair| found[pair as usize]).collect();
        }
        found.iter().for_each(|&(_, other)| self.matched[other as usize] = true);

        let (mut shown, mut rest) = (Vec::with_capacity(found.len()), found.as_slice());
        for row in rows.start as u32..rows.end as u32 {
            let own;
            (own, rest) = rest.split_at(rest.iter().take_while(|pair| pair.0 == row).count());
            match (matching, own) {
                (Matching::Outer | Matching::Full | Matching::Anti, []) => shown.push((row, NO_ROW)),
                (Matching::Anti, _) => {}
                (Matching::Semi, _) => shown.extend(own.first()),
                _ => shown.extend_from_slice(own),
            }
        }
        Ok((rows, shown))
    }

    fn combine(&self, driving: &Batch, pairs: &[Pair], rows_before: i64) -> Batch {
        let (driving_rows, other_rows): (Vec<u32>, Vec<u32>) = pairs.iter().copied().unzip();
        let driving = driving.columns.iter().map(|column| take_or_null(column, &driving_rows));
        let other = self.rows.columns.iter().map(|column| take_or_null(column, &other_rows));
        let numbers = column_of(driving_rows.iter().map(|&row| rows_before + i64::from(row)));
        Batch::new(driving.chain(other).chain([numbers]).collect(), pairs.len())
    }
}
