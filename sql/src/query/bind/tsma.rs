//! Chooses the TSMA for a scan that feeds an aggregation.
//!
//! Invariant: with one chosen, summaries answer every call. Whether its buckets fit the windows decides only the
//! speed, since a vnode reads the rows of each bucket that does not.

use tidemill_core::catalog::Tsma;
use tidemill_core::{ColumnId, Physical};

use crate::query::function::{Aggregate, Call};
use crate::query::grid::Length;
use crate::query::plan::Tables;
use crate::query::scan::{Access, Scan, ScanField, TsmaUse};
use crate::query::stage::{Aggregation, Window, Windows};

/// The widest that has the columns and fits the windows.
pub fn choose(tables: &Tables, aggregation: &Aggregation) -> Option<TsmaUse> {
    let (tsmas, scan) = (&tables.supertable.as_ref()?.tsmas, &tables.remote.scan);
    let reads_all = matches!(scan.access, Access::Aggregate { latest: None, .. })
        && scan.level == 0
        && scan.filter.is_empty()
        && scan.cutoff.is_none()
        && !scan.descending;
    if tsmas.is_empty() || !reads_all {
        return None;
    }
    let windows = match &aggregation.window {
        None => None,
        Some(Window::Interval(windows)) if windows.interval.is_tumbling() => Some(windows),
        Some(_) => return None,
    };
    let columns = aggregation.calls.iter().map(|call| summarised_column(scan, call)).collect::<Option<Vec<_>>>()?;
    let serves = |tsma: &&Tsma| {
        columns.iter().all(|&column| tsma.buckets.has_column(column))
            && scan.range.last.saturating_sub(scan.range.first) >= tsma.buckets.length - 1
            && windows.is_none_or(|windows| fits(tsma, windows, scan))
    };
    let tsma = tsmas.iter().filter(serves).max_by_key(|tsma| tsma.buckets.length)?;
    Some(TsmaUse { name: tsma.name.clone(), buckets: tsma.buckets.clone(), windows: windows.cloned() })
}

/// The column whose summary answers the call, if one does.
fn summarised_column(scan: &Scan, call: &Call) -> Option<ColumnId> {
    if !call.reads_summaries() || matches!(call.function, Aggregate::Elapsed { .. }) {
        return None;
    }
    let Some(argument) = call.argument else { return Some(ColumnId::TIMESTAMP) };
    let ScanField::Stored(column) = scan.field_of(argument)? else { return None };
    let has_totals =
        column.id != ColumnId::TIMESTAMP && matches!(column.physical, Physical::Int | Physical::UInt | Physical::Float);
    (has_totals || call.function == Aggregate::Count).then_some(column.id)
}

/// Whether the windows' edges are edges of buckets. Daylight saving moves them, so one window has to stand for all.
fn fits(tsma: &Tsma, windows: &Windows, scan: &Scan) -> bool {
    let (grid, precision, buckets) = (windows.grid(), windows.calendar.precision, &tsma.buckets);
    let unit = match windows.interval.length {
        Length::Ticks(ticks) => ticks,
        Length::Months(_) => precision.ticks_from_minutes(24 * 60),
    };
    let created = precision.ticks_from_nanos(tsma.created_ms.saturating_mul(1_000_000));
    let sample = if scan.range.first == i64::MIN { created } else { scan.range.first };
    unit % buckets.length == 0 && buckets.position_of(grid.bounds(grid.last_window(sample)).start) == 0
}
