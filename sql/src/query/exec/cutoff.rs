//! Narrows a scan's time range as it learns where the first few rows or windows lie.
//!
//! Invariant: the range always holds every row of the best `count` rows or windows seen so far, and all that tie.

use std::collections::BTreeSet;

use tidemill_core::TimeRange;

use crate::query::grid::Grid;
use crate::query::scan::Cutoff;

pub struct Leaders {
    count: usize,
    grid: Option<Grid>,
    descending: bool,
    pub per_table: bool,
    /// Ranks, the best first: a time or window, inverted if descending. Serial numbers tell equal times apart.
    best: BTreeSet<(i64, u64)>,
    serial: u64,
    /// Where a better row can still lie.
    pub range: TimeRange,
}

impl Leaders {
    pub fn new(cutoff: &Cutoff, descending: bool) -> Self {
        let (count, grid) = (cutoff.count.max(1) as usize, cutoff.windows.as_ref().map(|windows| windows.grid()));
        Self {
            count,
            grid,
            descending,
            per_table: cutoff.per_table,
            best: BTreeSet::new(),
            serial: 0,
            range: TimeRange::ALL,
        }
    }

    pub fn forget(&mut self) {
        self.best.clear();
        self.range = TimeRange::ALL;
    }

    /// Takes note of rows at these ascending times.
    pub fn observe(&mut self, mut times: &[i64]) {
        let flip = if self.descending { -1 } else { 0 };
        while let Some(&time) = if self.descending { times.last() } else { times.first() } {
            let window = self.grid.as_ref().map(|grid| (grid, grid.last_window(time)));
            self.serial += u64::from(window.is_none());
            let entry = (window.map_or(time, |(_, window)| window) ^ flip, self.serial);
            if self.best.len() == self.count && self.best.last().is_some_and(|&worst| entry >= worst) {
                break;
            }
            if self.best.insert(entry) && self.best.len() > self.count {
                self.best.pop_last();
            }
            let bounds = window.map(|(grid, window)| grid.bounds(window));
            times = match (self.descending, bounds) {
                (true, None) => &times[..times.len() - 1],
                (false, None) => &times[1..],
                (true, Some(bounds)) => {
                    &times[..times.partition_point(|&time| time < bounds.start).min(times.len() - 1)]
                }
                (false, Some(bounds)) => &times[times.partition_point(|&time| time < bounds.end).max(1)..],
            };
        }
        if let Some(&(worst, _)) = self.best.last().filter(|_| self.best.len() == self.count) {
            let bounds = self.grid.as_ref().map(|grid| grid.bounds(worst ^ flip));
            match self.descending {
                true => self.range.first = bounds.map_or(!worst, |bounds| bounds.start),
                false => self.range.last = bounds.map_or(worst, |bounds| bounds.end - 1),
            }
        }
    }
}
