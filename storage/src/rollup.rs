//! Rolls one table's raw rows up into a row for each stretch of a level's length, counted from the epoch.

use tidemill_core::catalog::Rollup;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::scan::ScanColumn;
use tidemill_core::{Column, ColumnId, Result, Value, Values};

use crate::read::{TIMESTAMPS, TableReader};

/// How rows are rolled up.
pub struct Recipe {
    pub function: Rollup,
    pub length: i64,
    /// Each with whether it is a FLOAT, whose results are rounded to one.
    pub columns: Vec<(ScanColumn, bool)>,
}

impl Recipe {
    pub fn start_of(&self, time: i64) -> i64 {
        time.saturating_sub(time.rem_euclid(self.length))
    }

    pub fn end_of(&self, time: i64) -> i64 {
        time.saturating_add(self.length - 1 - time.rem_euclid(self.length))
    }
}

/// What some of a column's values come to.
#[derive(Clone)]
struct Partial {
    value: Value,
    count: u64,
}

impl Partial {
    const EMPTY: Self = Self { value: Value::Null, count: 0 };

    fn of(value: Value) -> Self {
        Self { count: u64::from(!matches!(value, Value::Null)), value }
    }

    fn followed_by(self, later: Self, function: Rollup) -> Self {
        let value = match (function, self.value, later.value) {
            (_, value, Value::Null) | (_, Value::Null, value) => value,
            (Rollup::Avg | Rollup::Sum, Value::Float(sum), Value::Float(more)) => Value::Float(sum + more),
            (Rollup::Avg | Rollup::Sum, ..) => unreachable!("only floats are added up"),
            (Rollup::Min, earlier, later) => earlier.min(later),
            (Rollup::Max, earlier, later) => earlier.max(later),
            (Rollup::First, value, _) | (Rollup::Last, _, value) => value,
        };
        Self { value, count: self.count + later.count }
    }

    /// A sum that its type cannot hold is NULL.
    fn finish(self, function: Rollup, is_narrow: bool) -> Value {
        let (Rollup::Avg | Rollup::Sum, &Value::Float(sum)) = (function, &self.value) else { return self.value };
        let wide = if function == Rollup::Avg { sum / self.count as f64 } else { sum };
        let result = if is_narrow { f64::from(wide as f32) } else { wide };
        if result.is_finite() { Value::Float(result) } else { Value::Null }
    }
}

/// A row in the making: its timestamp, and a partial result for each column.
type Bucket = (i64, Vec<Partial>);

/// Ascending rows, with the recipe's columns.
pub struct Rolled {
    pub times: Vec<i64>,
    pub columns: Vec<Column>,
}

pub struct Roller {
    /// Its range must hold whole buckets.
    reader: TableReader,
    descending: bool,
    recipe: Recipe,
    /// The next block may have more of its rows.
    open: Option<Bucket>,
}

impl Roller {
    pub fn new(reader: TableReader, descending: bool, recipe: Recipe) -> Self {
        Self { reader, descending, recipe, open: None }
    }

    /// The next rows in the reader's direction. There is at least one.
    pub async fn next_rows(&mut self) -> Result<Option<Rolled>> {
        while let Some(mut buckets) = self.next_buckets().await? {
            if let Some(open) = self.open.take() {
                buckets.insert(if self.descending { buckets.len() } else { 0 }, open);
            }
            buckets.dedup_by(|later, earlier| {
                if later.0 == earlier.0 {
                    let pairs = std::mem::take(&mut earlier.1).into_iter().zip(std::mem::take(&mut later.1));
                    earlier.1 =
                        pairs.map(|(earlier, later)| earlier.followed_by(later, self.recipe.function)).collect();
                }
                later.0 == earlier.0
            });
            self.open = Some(buckets.remove(if self.descending { 0 } else { buckets.len() - 1 }));
            if !buckets.is_empty() {
                return Ok(Some(self.finish(buckets)));
            }
        }
        Ok(self.open.take().map(|last| self.finish(vec![last])))
    }

    /// Those of the next block, ascending.
    async fn next_buckets(&mut self) -> Result<Option<Vec<Bucket>>> {
        let Some(block) = self.reader.next_block().await? else { return Ok(None) };
        let (times, recipe) = (block.cells(TIMESTAMPS).await?.column, &self.recipe);
        let (mut buckets, mut runs, mut start) = (Vec::<Bucket>::new(), Vec::new(), 0);
        while let Some(&first) = times.ints().get(start) {
            let last = recipe.end_of(first);
            let end = start + times.ints()[start..].partition_point(|&time| time <= last);
            buckets.push((recipe.start_of(first), vec![Partial::EMPTY; recipe.columns.len()]));
            runs.push(std::mem::replace(&mut start, end)..end);
        }
        for (position, &(column, _)) in recipe.columns.iter().enumerate() {
            if column.id != ColumnId::TIMESTAMP {
                let values = block.cells(column).await?.column;
                let add = |partial: Partial, row| partial.followed_by(Partial::of(values.value(row)), recipe.function);
                for ((_, partials), run) in buckets.iter_mut().zip(&runs) {
                    partials[position] = run.clone().fold(Partial::EMPTY, add);
                }
            }
            yield_if_needed().await;
        }
        Ok(Some(buckets))
    }

    fn finish(&self, mut buckets: Vec<Bucket>) -> Rolled {
        let times: Vec<i64> = buckets.iter().map(|(time, _)| *time).collect();
        let column = |(position, &(column, is_narrow)): (usize, &(ScanColumn, bool))| {
            if column.id == ColumnId::TIMESTAMP {
                return Values::Int(times.clone()).into();
            }
            let mut results = Column::new(column.physical);
            for (_, partials) in &mut buckets {
                let partial = std::mem::replace(&mut partials[position], Partial::EMPTY);
                results.push(&partial.finish(self.recipe.function, is_narrow));
            }
            results
        };
        let columns = self.recipe.columns.iter().enumerate().map(column).collect();
        Rolled { times, columns }
    }
}
