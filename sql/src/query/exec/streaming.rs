//! Operators that answer each batch with one batch.

use futures_util::TryStreamExt;
use tidemill_core::memory::MemoryPool;
use tidemill_core::{Batch, Result};

use super::pull;
use crate::BatchStream;
use crate::expr::Expr;
use crate::query::function::{Walk, repeated_timestamp};
use crate::query::rows::{KeyTable, column_of, keep, partition_runs, positions};
use crate::query::stage::{Limits, SeriesCalls};

pub fn each(mut input: BatchStream, mut change: impl FnMut(Batch) -> Result<Batch> + 'static) -> BatchStream {
    pull(async move || input.try_next().await?.map(&mut change).transpose())
}

pub fn filter(input: BatchStream, condition: Expr) -> BatchStream {
    each(input, move |batch| {
        let rows = condition.select(&batch)?;
        Ok(keep(batch, &rows))
    })
}

pub fn number(input: BatchStream, keys: Vec<usize>, pool: &MemoryPool) -> BatchStream {
    let (mut table, mut memory) = (KeyTable::default(), pool.reservation());
    each(input, move |mut batch| {
        let key_of = |row| i64::from(table.number(keys.iter().map(|&key| &batch.columns[key]), row));
        batch.columns.push(column_of((0..batch.rows).map(key_of)));
        memory.try_resize(table.size_bytes())?;
        Ok(batch)
    })
}

pub fn distinct(input: BatchStream, pool: &MemoryPool) -> BatchStream {
    let (mut seen, mut memory) = (KeyTable::default(), pool.reservation());
    each(input, move |batch| {
        let is_new = |&row: &u32| seen.len() == seen.number(&batch.columns, row as usize) as usize;
        let rows: Vec<u32> = (0..batch.rows as u32).filter(is_new).collect();
        memory.try_resize(seen.size_bytes())?;
        Ok(keep(batch, &rows))
    })
}

/// Stops reading as soon as no later row can be kept.
pub fn limit(mut input: BatchStream, Limits { partition, partitions, rows }: Limits) -> BatchStream {
    let partitions_end = if partition.is_some() { partitions.end() } else { partitions.end().min(1) };
    let (mut current, mut partitions_seen, mut rows_seen) = (None, 0, 0);
    pull(async move || {
        let is_past_last = (partitions_seen, rows_seen) >= (partitions_end, rows.end());
        if is_past_last || rows.count == 0 || partitions.offset >= partitions_end {
            return Ok(None);
        }
        let Some(batch) = input.try_next().await? else { return Ok(None) };
        let mut kept = Vec::new();
        for (number, run) in partition_runs(&batch, partition) {
            if current.replace(number) != Some(number) {
                (partitions_seen, rows_seen) = (partitions_seen + 1, 0);
            }
            if (partitions.offset..partitions_end).contains(&(partitions_seen - 1)) {
                let row =
                    |wanted: u64| (run.start as u64 + wanted.saturating_sub(rows_seen).min(run.len() as u64)) as u32;
                kept.extend(row(rows.offset)..row(rows.end()));
            }
            rows_seen += run.len() as u64;
        }
        Ok(Some(keep(batch, &kept)))
    })
}

pub fn series(input: BatchStream, SeriesCalls { layout, calls }: SeriesCalls) -> BatchStream {
    let mut walks: Vec<Box<dyn Walk>> =
        calls.iter().map(|(function, argument)| function.walk(layout.types[*argument].physical())).collect();
    let time = layout.time.expect("series functions have a timeline");
    let one_row_a_time = calls.iter().any(|(function, _)| function.takes_one_row_a_time());
    let (mut last_row, mut current) = (None, None);
    each(input, move |batch| {
        let (times, mut firsts) = (batch.columns[time].ints(), Vec::with_capacity(batch.rows));
        for (number, run) in partition_runs(&batch, layout.partition) {
            for row in run {
                match last_row.replace((number, times[row])) == Some((number, times[row])) {
                    true if layout.second_key.is_none() => return Err(repeated_timestamp(times[row])),
                    true if one_row_a_time => {}
                    _ => firsts.push(row as u32),
                }
            }
        }
        let mut batch = keep(batch, &firsts);
        let mut wanted = vec![false; batch.rows];
        for (number, run) in partition_runs(&batch, layout.partition) {
            let is_new = current.replace(number) != Some(number);
            for (walk, (_, argument)) in walks.iter_mut().zip(&calls) {
                if is_new {
                    walk.restart();
                }
                walk.advance(&batch.columns[*argument], batch.columns[time].ints(), run.clone(), &mut wanted);
            }
        }
        batch.columns.extend(walks.iter_mut().map(|walk| walk.results()));
        Ok(keep(batch, &positions(&wanted)))
    })
}
