//! Approximate aggregates in bounded memory. Both are exact for small groups.

use std::f64::consts::PI;
use std::ops::Range;

use ahash::AHashSet;
use tidemill_core::{Batch, Column, Physical, Result, Value};
use xxhash_rust::xxh3::xxh3_64;

use super::accumulator::{Fold, Numbers, put_floats};
use super::statistics::push_float;
use crate::query::rows::{encode, present};

/// 16,384 registers give a standard error of 0.81%.
const REGISTER_BITS: u32 = 14;
const REGISTERS: usize = 1 << REGISTER_BITS;
/// Up to here the hashes themselves take less room than the registers.
const EXACT_HASHES_MAX: usize = 1500;

pub struct HyperLogLog {
    pub argument: usize,
}

/// Either the hashes or the registers are in use.
#[derive(Default)]
pub struct Distinct {
    hashes: AHashSet<u64>,
    registers: Vec<u8>,
}

impl Distinct {
    fn add(&mut self, hash: u64) {
        if self.registers.is_empty() {
            self.hashes.insert(hash);
            if self.hashes.len() > EXACT_HASHES_MAX {
                self.use_registers();
            }
        } else {
            let register = &mut self.registers[hash as usize % REGISTERS];
            *register = (*register).max((hash | (REGISTERS as u64 / 2)).leading_zeros() as u8 + 1);
        }
    }

    fn use_registers(&mut self) {
        self.registers.resize(REGISTERS, 0);
        std::mem::take(&mut self.hashes).into_iter().for_each(|hash| self.add(hash));
    }

    /// Ertl's estimator, which needs no switch to linear counting: empty registers weigh in through a series.
    fn estimate(&self) -> f64 {
        let size = REGISTERS as f64;
        let empty = self.registers.iter().filter(|&&rank| rank == 0).count() as f64 / size;
        let series = empty + (1..32).map(|step| empty.powf(2f64.powi(step)) * 2f64.powi(step - 1)).sum::<f64>();
        let used: f64 = self.registers.iter().filter(|&&rank| rank > 0).map(|&rank| 0.5f64.powi(rank.into())).sum();
        size * size / (2.0 * std::f64::consts::LN_2 * (size * series + used))
    }
}

impl Fold for HyperLogLog {
    type State = Distinct;

    const RESULT: Physical = Physical::Int;

    fn update(&self, state: &mut Distinct, input: &Batch, rows: Range<usize>) -> Result<()> {
        let (column, mut bytes) = (&input.columns[self.argument], Vec::new());
        for row in rows.filter(|&row| column.is_valid(row)) {
            bytes.clear();
            encode(column, row, &mut bytes);
            state.add(xxh3_64(&bytes));
        }
        Ok(())
    }

    fn write(&self, state: Distinct, out: &mut Vec<u8>) {
        out.extend(state.hashes.into_iter().flat_map(u64::to_le_bytes));
        out.extend(state.registers);
    }

    fn merge(&self, state: &mut Distinct, mut written: Numbers<'_>) -> Result<()> {
        // The hashes never take as many bytes as the registers.
        if written.0.0.len() == REGISTERS {
            state.use_registers();
            state.registers.iter_mut().zip(written.0.0).for_each(|(rank, &other)| *rank = other.max(*rank));
        } else {
            std::iter::from_fn(|| written.integer()).for_each(|hash| state.add(hash as u64));
        }
        Ok(())
    }

    fn finish(&self, state: Distinct, out: &mut Column) {
        let count =
            if state.registers.is_empty() { state.hashes.len() as i64 } else { state.estimate().round() as i64 };
        out.push(&Value::Int(count));
    }

    fn heap_bytes(state: &Distinct) -> usize {
        state.hashes.capacity() * (size_of::<u64>() + 1) + state.registers.len()
    }
}

/// About twice the centroids that a t-digest keeps.
const COMPRESSION: f64 = 600.0;
const CENTROIDS_MAX: usize = 2048;

pub struct ApproximatePercentile {
    pub argument: usize,
    pub percent: f64,
}

/// A t-digest of `[mean, weight]` pairs. The least and greatest value stay centroids of their own.
#[derive(Default)]
pub struct Digest(Vec<[f64; 2]>);

impl Digest {
    fn add(&mut self, centroid: [f64; 2]) {
        self.0.push(centroid);
        if self.0.len() == CENTROIDS_MAX {
            self.compress();
        }
    }

    /// Sorts the centroids and returns their weight.
    fn sort(&mut self) -> f64 {
        self.0.sort_unstable_by(|left, right| left[0].total_cmp(&right[0]));
        self.0.iter().map(|[_, weight]| weight).sum()
    }

    /// Joins neighbours while they span one step of the arcsine scale, which is finest at the ends.
    fn compress(&mut self) {
        let total = self.sort();
        let limit_after = |weight: f64| {
            let angle = (2.0 * weight / total - 1.0).clamp(-1.0, 1.0).asin() + 2.0 * PI / COMPRESSION;
            total * (angle.min(PI / 2.0).sin() + 1.0) / 2.0
        };
        let (mut kept, mut seen, mut limit) = (0, self.0[0][1], 0.0);
        for next in 1..self.0.len() {
            let [mean, weight] = self.0[next];
            if seen + weight <= limit && next + 1 < self.0.len() {
                let [joined_mean, joined_weight] = &mut self.0[kept];
                *joined_weight += weight;
                *joined_mean += (mean - *joined_mean) * weight / *joined_weight;
            } else {
                kept += 1;
                (self.0[kept], limit) = ([mean, weight], limit_after(seen));
            }
            seen += weight;
        }
        self.0.truncate(kept + 1);
    }

    fn percentile(&mut self, percent: f64) -> Option<f64> {
        let rank = percent / 100.0 * (self.sort() - 1.0);
        let (mut seen, mut before) = (0.0, None);
        for &[mean, weight] in &self.0 {
            let centre = seen + (weight - 1.0) / 2.0;
            match before {
                Some((low, low_centre)) if centre > rank => {
                    return Some(low + (mean - low) * (rank - low_centre) / (centre - low_centre));
                }
                None if centre >= rank => return Some(mean),
                _ => (seen, before) = (seen + weight, Some((mean, centre))),
            }
        }
        before.map(|(mean, _)| mean)
    }
}

impl Fold for ApproximatePercentile {
    type State = Digest;

    fn update(&self, state: &mut Digest, input: &Batch, rows: Range<usize>) -> Result<()> {
        present::<f64>(&input.columns[self.argument], rows).for_each(|value| state.add([value, 1.0]));
        Ok(())
    }

    fn write(&self, state: Digest, out: &mut Vec<u8>) {
        put_floats(out, state.0.into_iter().flatten());
    }

    fn merge(&self, state: &mut Digest, mut written: Numbers<'_>) -> Result<()> {
        std::iter::from_fn(|| Some([written.float()?, written.float()?])).for_each(|centroid| state.add(centroid));
        Ok(())
    }

    fn finish(&self, mut state: Digest, out: &mut Column) {
        push_float(out, state.percentile(self.percent));
    }

    fn heap_bytes(state: &Digest) -> usize {
        state.0.capacity() * size_of::<[f64; 2]>()
    }
}

#[cfg(test)]
mod tests {
    use tidemill_core::testing::seeded_rng;
    use tidemill_core::varint::Reader;

    use super::*;
    use crate::query::rows::column_of;

    /// Folds the values in three parts and merges them.
    fn merged<F: Fold>(fold: &F, values: &[f64]) -> Value {
        let input = Batch::new(vec![column_of(values.iter().copied())], values.len());
        let mut whole = F::State::default();
        for rows in [0..10, 10..values.len() / 2, values.len() / 2..values.len()] {
            let (mut part, mut written) = (F::State::default(), Vec::new());
            fold.update(&mut part, &input, rows).unwrap();
            fold.write(part, &mut written);
            fold.merge(&mut whole, Numbers(Reader(&written))).unwrap();
        }
        let mut out = Column::new(F::RESULT);
        fold.finish(whole, &mut out);
        out.value(0)
    }

    #[test]
    fn distinct_counts_are_within_four_standard_errors() {
        let mut rng = seeded_rng();
        for distinct in [100, 2_000, 40_000, 150_000] {
            let first = f64::from(rng.u32(..));
            let values: Vec<f64> = (0..2 * distinct).map(|value| first + f64::from(value % distinct)).collect();
            let Value::Int(found) = merged(&HyperLogLog { argument: 0 }, &values) else { panic!() };
            assert!((found as f64 / f64::from(distinct) - 1.0).abs() < 0.033, "{found} for {distinct}");
        }
    }

    #[test]
    fn percentiles_are_close_and_the_ends_exact() {
        let mut values: Vec<f64> = (0..=50_000).map(f64::from).collect();
        seeded_rng().shuffle(&mut values);
        for (percent, tolerance) in [(0.0, 0.0), (1.0, 25.0), (50.0, 100.0), (99.9, 10.0), (100.0, 0.0)] {
            let Value::Float(found) = merged(&ApproximatePercentile { argument: 0, percent }, &values) else {
                panic!()
            };
            assert!((found - percent * 500.0).abs() <= tolerance, "{found} at {percent}");
        }
    }
}
