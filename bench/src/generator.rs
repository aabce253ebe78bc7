//! One writer's rows, in the order in which they are sent.
//!
//! Invariant: a table's rows depend only on the seed. Disorder, interlacing, the number of writers and the size of
//! requests change when a row is sent, never what it holds, so runs that differ in those store the same data.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::LazyLock;

use fastrand::Rng;

use crate::arguments::Kind;
use crate::workload::{CPU_FIELDS, Purpose, Workload};

/// A walk's level is a fixed-point number with this many parts to the unit.
const LEVEL_UNIT: i16 = 256;
const LEVEL_MAX: i16 = 100 * LEVEL_UNIT;
const STEP_BITS: usize = 12;

/// Steps from the standard normal distribution. Each comes with its opposite, so that a walk has no drift.
static STEPS: LazyLock<[i16; 1 << STEP_BITS]> = LazyLock::new(|| {
    let (mut rng, mut steps) = (Rng::with_seed(0), [0; 1 << STEP_BITS]);
    for pair in steps.as_chunks_mut::<2>().0 {
        let normal = (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
        let step = (normal * f64::from(LEVEL_UNIT)).round() as i16;
        *pair = [step, -step];
    }
    steps
});

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row {
    pub table: u32,
    step: u32,
    /// The levels of the walks, or else random bits.
    draw: [u8; CPU_FIELDS.len()],
}

impl Row {
    pub fn timestamp_ms(&self, workload: &Workload) -> i64 {
        workload.start_ms + i64::from(self.step) * workload.step_ms
    }

    /// The position of the row's value in a column's pool.
    #[inline]
    pub fn pick(&self, kind: Kind, column: usize, pool_size: usize) -> usize {
        if kind == Kind::CpuOnly {
            return self.draw[column].into();
        }
        const SPREAD: u64 = 0x9E37_79B9_7F4A_7C15;
        let bits = u64::from_le_bytes(*self.draw.first_chunk().expect("a draw has eight bytes"));
        let mixed = bits.wrapping_add(SPREAD.wrapping_mul(column as u64));
        let mixed = (mixed ^ mixed >> 29).wrapping_mul(SPREAD);
        (((mixed >> 32) * pool_size as u64) >> 32) as usize
    }
}

/// One table's rows.
struct Series {
    table: u32,
    next_step: u32,
    levels: [i16; CPU_FIELDS.len()],
    values: Rng,
    lateness: Rng,
    /// Rows that are late, each with the step that must be made before it is sent.
    held: BinaryHeap<Reverse<(u32, Row)>>,
}

impl Series {
    fn new(workload: &Workload, table: u32) -> Self {
        let (mut values, lateness) = (workload.rng(table, Purpose::Values), workload.rng(table, Purpose::Lateness));
        let levels = std::array::from_fn(|_| values.i16(0..=LEVEL_MAX));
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
            let row = self.make_row(workload.kind);
            if workload.late_percent == 0 || self.lateness.u8(..100) >= workload.late_percent {
                return row;
            }
            let due = row.step.saturating_add(self.lateness.u32(1..=workload.late_steps_max));
            self.held.push(Reverse((due, row)));
        }
    }

    fn make_row(&mut self, kind: Kind) -> Row {
        let mut row = Row { table: self.table, step: self.next_step, draw: Default::default() };
        self.next_step += 1;
        if kind == Kind::Meters {
            row.draw[..8].copy_from_slice(&self.values.u64(..).to_le_bytes());
            return row;
        }
        let (steps, bits) = (&*STEPS, self.values.u128(..));
        for (field, level) in self.levels.iter_mut().enumerate() {
            row.draw[field] = (*level / LEVEL_UNIT) as u8;
            *level = (*level + steps[(bits >> (field * STEP_BITS)) as usize % steps.len()]).clamp(0, LEVEL_MAX);
        }
        row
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

    /// Adds rows until there are `rows_max` or the round ends. Returns whether it ended.
    pub fn fill(&mut self, rows: &mut Vec<Row>, rows_max: usize) -> bool {
        let turn_rows = self.turn_rows.min(self.workload.rows_per_table - self.rows_before);
        while let Some(series) = self.series.get_mut(self.position) {
            let count = (turn_rows - self.rows_taken).min((rows_max - rows.len()) as u32);
            rows.extend((0..count).map(|_| series.next_row(self.workload)));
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
        let workload = Workload::new(&Arguments::parse(&format!("--seed {} {flags}", seed()))).unwrap();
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
        for workload in ["meters", "cpu-only"] {
            let flags = format!("--workload {workload} -n 200 -S 10");
            let in_order = generated(&flags, 0..5, 0, 1000);
            assert!(in_order.len() == 1000 && in_order.is_sorted());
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

    #[test]
    fn a_walk_takes_standard_normal_steps_within_its_bounds() {
        let unit = f64::from(LEVEL_UNIT);
        let variance = STEPS.iter().map(|&step| (f64::from(step) / unit).powi(2)).sum::<f64>() / STEPS.len() as f64;
        assert!((variance - 1.0).abs() < 0.05, "{variance}");
        let levels: Vec<_> =
            generated("--workload cpu-only -n 20000", 0..1, 0, 1000).iter().flat_map(|row| row.draw).collect();
        assert_eq!((levels.iter().min(), levels.iter().max()), (Some(&0), Some(&100)));
    }
}
