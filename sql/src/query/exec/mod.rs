//! Runs plans as streams of batches.
//!
//! Invariant: an operator does a bounded amount of work each time that it is asked, then gives way to the core's other
//! tasks, and counts whatever it holds between batches against the core's memory for queries.

mod aggregate;
mod counts;
mod cutoff;
mod cutter;
mod fill;
mod gather;
mod interp;
mod join;
mod read;
mod resample;
mod scanner;
mod sort;
mod streaming;
mod task;
mod virtual_table;

use std::rc::Rc;

pub use counts::ScanCounts;
use futures_util::{StreamExt, TryStreamExt, stream};
pub use task::execute_task;
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::{Batch, Result};

use self::scanner::Scanner;
use super::plan::{Plan, Remote, Source};
use super::rows::project;
use super::scan::Access;
use super::stage::Stage;
use crate::{BatchStream, Cluster, Vnode};

/// Makes a stream of an operator's steps. A step that has no rows to show yet returns an empty batch.
fn pull(step: impl AsyncFnMut() -> Result<Option<Batch>> + 'static) -> BatchStream {
    Box::pin(stream::try_unfold(step, |mut step| async move {
        loop {
            yield_if_needed().await;
            match step().await? {
                Some(batch) if batch.rows == 0 => {}
                batch => return Ok(batch.map(|batch| (batch, step))),
            }
        }
    }))
}

/// The answer of a step that has no rows to show yet.
fn more_to_come() -> Result<Option<Batch>> {
    Ok(Some(Batch::default()))
}

fn one_row() -> BatchStream {
    Box::pin(stream::iter([Ok(Batch::new(Vec::new(), 1))]))
}

pub fn run(plan: Plan, cluster: &Rc<dyn Cluster>) -> BatchStream {
    let pool = cluster.query_memory();
    let source = match plan.source {
        Source::Nothing => one_row(),
        Source::Tables(tables) => gather::gather(*tables, cluster),
        Source::System(table, pruning, reader) => {
            let mut rows = table.rows(reader, pruning.as_ref()).fuse();
            pull(async move || rows.try_next().await)
        }
        Source::Join(join) => {
            let spec = join.with_sides((), ());
            join::join(spec.with_sides(run(join.driving, cluster), run(join.other, cluster)), &pool)
        }
        Source::Delegated(delegated) => task::delegate(*delegated, cluster.clone()),
        Source::Union(plans) => {
            let cluster = cluster.clone();
            Box::pin(stream::iter(plans).flat_map(move |plan| run(plan, &cluster)))
        }
    };
    plan.stages.into_iter().fold(source, |input, stage| apply(stage, input, &pool))
}

pub fn run_remote(remote: Remote, vnode: Rc<dyn Vnode>) -> BatchStream {
    let (pool, mut stages) = (vnode.query_memory(), remote.stages.into_iter().peekable());
    let access = remote.scan.access;
    let aggregation = match stages.next_if(|_| matches!(access, Access::Aggregate { .. })) {
        Some(Stage::Aggregate(aggregation)) => Some(aggregation),
        _ => None,
    };
    let keys =
        if access == Access::Tables { remote.scan.outputs.len() } else { aggregation.as_ref().map_or(0, |it| it.keys) };
    let scanner = Scanner::new(remote.scan, keys, vnode);
    let counts = scanner.counts();
    let source = match (aggregation, stages.peek()) {
        (Some(aggregation), _) => read::aggregate(scanner, *aggregation, &pool),
        _ if access == Access::Tables => read::tables(scanner),
        (_, Some(Stage::Limit(limits))) if limits.partition.is_none() => read::rows(scanner, limits.rows.end()),
        _ => read::rows(scanner, u64::MAX),
    };
    let batches = stages.fold(source, |input, stage| apply(stage, input, &pool));
    counts::with_counts(batches, Vec::from_iter(remote.analyze.then_some(counts)))
}

fn apply(stage: Stage, input: BatchStream, pool: &MemoryPool) -> BatchStream {
    match stage {
        Stage::Filter(condition) => streaming::filter(input, condition),
        Stage::Project(exprs) => streaming::each(input, move |batch| project(batch, &exprs)),
        Stage::Number(keys) => streaming::number(input, keys, pool),
        Stage::Distinct => streaming::distinct(input, pool),
        Stage::Sort { keys, limit } => sort::sort(input, keys, limit, pool),
        Stage::Limit(limits) => streaming::limit(input, limits),
        Stage::Aggregate(aggregation) => aggregate::aggregate(input, *aggregation, pool),
        Stage::Series(calls) => streaming::series(input, calls),
        Stage::Fill(spec) => fill::fill(input, *spec, pool),
        Stage::Thin { instants, table } => interp::thin(input, instants, table),
        Stage::Interp(spec) => interp::interp(input, *spec, pool),
    }
}
