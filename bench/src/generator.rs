//! One writer's rows, in the order in which they are sent.
//!
//! Invariant: a table's rows depend only on the seed. Disorder, interlacing, the number of writers and the size of
//! requests change when a row is sent, never what it holds, so runs that differ in those store the same data.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use fastrand::Rng;

use crate::workload::{Model, Purpose, Workload, cpu, iot};

/// Where a table's walks stand.
pub type Levels = [i32; cpu::FIELDS.len()];
/// The levels of a row's walks, or else random bits.
pub type Draw = [u16; cpu::FIELDS.len()];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row {
    pub table: u32,
    pub step: u32,
    pub draw: Draw,
}

impl Row {
    #[inline]
    pub fn random_bits(&self) -> u64 {
        self.draw[..4].iter().rev().fold(0, |bits, &part| bits << 16 | u64::from(part))
    }
}

/// One table's rows.
struct Series {
    table: u32,
    next_step: u32,
    levels: Levels,
    values: Rng,
    lateness: Rng,
    /// Rows that are late, each with the step that must be made before it is sent.
    held: BinaryHeap<Reverse<(u32, Row)>>,
}

impl Series {
    fn new(workload: &Workload, table: u32) -> Self {
        let (mut values, lateness) = (workload.rng(table, Purpose::Values), workload.rng(table, Purpose::Lateness));
        let levels = match workload.model {
            Model::Independent => Levels::default(),
            Model::Host => cpu::first_levels(&mut values),
            Model::Truck(walks) => iot::first_levels(walks, &mut values),
        };
        Self { table, next_step: 0, levels, values, lateness, held: BinaryHeap::new() }
    }

    /// May be called once for each of the table's rows.
    fn next_row(&mut self, workload: &Workload) -> Row {
        loop {
            let all_made = self.next_step == workload.rows_per_table;
            if all_made || self.held.peek().is_some_and(|Reverse((due, _))| *due < self.next_step) {
                let Reverse((_, row)) = self.held.pop().expect("a table was asked for too many rows");
                if all_made && self.held.is_empty() {
                    self.held.shrink_to_fit();
                }
                return row;
            }
            let row = self.make_row(workload.model);
            if workload.late_percent == 0 || self.lateness.u8(..100) >= workload.late_percent {
                return row;
            }
            let due = row.step.saturating_add(self.lateness.u32(1..=workload.late_steps_max));
            self.held.push(Reverse((due, row)));
        }
    }

    fn make_row(&mut self, model: Model) -> Row {
        let draw = match model {
            Model::Independent => {
                let bits = self.values.u64(..);
                std::array::from_fn(|slot| bits.unbounded_shr(16 * slot as u32) as u16)
            }
            Model::Host => cpu::advance(&mut self.levels, &mut self.values),
            Model::Truck(walks) => iot::advance(walks, &mut self.levels, &mut self.values),
        };
        self.next_step += 1;
        Row { table: self.table, step: self.next_step - 1, draw }
    }
}

/// Visits its tables in rounds, and takes a turn's worth of rows from each.
pub struct Generator<'a> {
    workload: &'a Workload,
    series: Vec<Series>,
    turn_rows: u32,
    /// The rows that every table had given when this round began.
    rows_before: u32,
    /// Whose turn it is, and how much of it is over.
    position: usize,
    rows_taken: u32,
}

impl<'a> Generator<'a> {
    /// An `interlace` of 0 fills one table at a time.
    pub fn new(workload: &'a Workload, tables: Range<u32>, interlace: u32) -> Self {
        let series = tables.map(|table| Series::new(workload, table)).collect();
        let turn_rows = if interlace == 0 { workload.rows_per_table } else { interlace };
        Self { workload, series, turn_rows, rows_before: 0, position: 0, rows_taken: 0 }
    }

    pub fn is_finished(&self) -> bool {
        self.rows_before == self.workload.rows_per_table
    }

    /// Adds rows, up to `rows_max` in all and no further than the round. Returns whether that ended.
    pub fn fill(&mut self, rows: &mut Vec<Row>, rows_max: usize) -> bool {
        let turn_rows = self.turn_rows.min(self.workload.rows_per_table - self.rows_before);
        while let Some(series) = self.series.get_mut(self.position) {
            let count = (turn_rows - self.rows_taken).min((rows_max - rows.len()) as u32);
            let made = (0..count).map(|_| series.next_row(self.workload));
            rows.extend(made.filter(|row| !self.workload.is_lost(row)));
            self.rows_taken += count;
            if self.rows_taken < turn_rows {
                return false;
            }
            (self.position, self.rows_taken) = (self.position + 1, 0);
        }
        (self.position, self.rows_before) = (0, self.rows_before + turn_rows);
        true
    }
}

#[cfg(test)]
mod tests {
    use tidemill_core::testing::{seed, seeded_rng};

    use super::*;
    use crate::Arguments;

    fn generated(flags: &str, tables: Range<u32>, interlace: u32, request_rows: usize) -> Vec<Row> {
        let workload = Arguments::parse(&format!("--seed {} {flags}", seed())).load().unwrap().workloads.remove(0);
        let (mut generator, mut all) = (Generator::new(&workload, tables, interlace), Vec::new());
        while !generator.is_finished() {
            let mut rows = Vec::new();
            generator.fill(&mut rows, request_rows);
            assert!(rows.len() <= request_rows);
            all.extend(rows);
        }
        all
    }

    #[test]
    fn the_order_of_sending_does_not_change_the_rows() {
        let mut rng = seeded_rng();
        for (workload, rows) in [("meters", 1000..1001), ("cpu-only", 1000..1001), ("iot", 840..940)] {
            let flags = format!("--workload {workload} -n 200 -S 10");
            let in_order = generated(&format!("{flags} -O 0"), 0..5, 0, 1000);
            assert!(rows.contains(&in_order.len()) && in_order.is_sorted());
            for _ in 0..20 {
                let flags = format!("{flags} -O {} -R {}", rng.u8(..=50), rng.u32(10..5000));
                let part = |tables| generated(&flags, tables, rng.u32(..9), rng.usize(1..99));
                let mut rows = [0..2, 2..5].map(part).concat();
                rows.sort();
                assert_eq!(rows, in_order, "{flags}");
            }
        }
    }

    #[test]
    fn a_fifth_of_the_rows_can_be_late_by_up_to_a_day() {
        let (mut newest, mut delays) = (0, Vec::new());
        for row in generated("--workload cpu-only -n 50000 -O 20 -R 1d", 0..1, 1, 1000) {
            newest = row.step.max(newest);
            delays.extend((row.step < newest).then_some(newest - row.step));
        }
        assert!((9500..10_500).contains(&delays.len()), "{} rows were late", delays.len());
        assert!((8500..=8640).contains(delays.iter().max().unwrap()));
    }
}
