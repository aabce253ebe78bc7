//! Chooses the TSMA for a scan that feeds an aggregation.
//!
//! Invariant: with one chosen, its gists answer every call. Whether its buckets fit the windows decides only the
//! speed, since a vnode reads the rows of each bucket that does not.

use tidemill_core::catalog::{Aggregated, Tsma};
use tidemill_core::{ColumnId, Physical};

use crate::query::function::{Aggregate, Call, Layout};
use crate::query::grid::Length;
use crate::query::plan::Tables;
use crate::query::scan::{Access, Scan, ScanField, TsmaUse};
use crate::query::stage::{Aggregation, Window, Windows};

/// The widest that has the columns and fits the windows.
pub fn choose(tables: &Tables, Aggregation { window, calls, layout, .. }: &Aggregation) -> Option<TsmaUse> {
    let (tsmas, scan) = (&tables.database.tsmas, &tables.remote.scan);
    let reads_all = matches!(scan.access, Access::Aggregate { latest: None, .. })
        && scan.level == 0
        && scan.filter.is_empty()
        && scan.cutoff.is_none()
        && !scan.descending;
    if tsmas.is_empty() || !reads_all || tables.is_virtual {
        return None;
    }
    let windows = match window {
        None => None,
        Some(Window::Interval(windows)) if windows.interval.ends_in_order() => Some(windows),
        Some(_) => return None,
    };
    let of =
        tables.supertable.as_ref().map_or(Aggregated::Table(tables.name.clone()), |it| Aggregated::Children(it.id));
    let columns = calls.iter().map(|call| gist_column(scan, call, layout)).collect::<Option<Vec<_>>>()?;
    let serves = |tsma: &&Tsma| {
        let has = |(&column, call): (&ColumnId, &Call)| match call.reads_details() {
            true => tsma.buckets.has_detail(column),
            false => tsma.buckets.has_column(column),
        };
        tsma.buckets.of == of
            && columns.iter().zip(calls).all(has)
            && scan.range.last.saturating_sub(scan.range.first) >= tsma.buckets.length - 1
            && windows.is_none_or(|windows| fits(tsma, windows, scan))
    };
    let Tsma { name, buckets, .. } = tsmas.iter().filter(serves).max_by_key(|tsma| tsma.buckets.length)?.clone();
    Some(TsmaUse { name, buckets, windows: windows.cloned(), wants_details: calls.iter().any(Call::reads_details) })
}

/// The column whose gist answers the call, if one does.
fn gist_column(scan: &Scan, call: &Call, layout: &Layout) -> Option<ColumnId> {
    let ScanField::Stored(column) = scan.fields[scan.field_under(call)?] else { return None };
    let has_totals =
        column.id != ColumnId::TIMESTAMP && matches!(column.physical, Physical::Int | Physical::UInt | Physical::Float);
    let serves = match call.function {
        Aggregate::Count => true,
        // A composite key's second part would decide between tables.
        Aggregate::First | Aggregate::Last => {
            call.argument.is_some()
                && layout.second_key.is_none()
                && call.carried[1..].iter().all(|&output| scan.gives_time_in(output))
        }
        Aggregate::Variance { .. } => has_totals,
        Aggregate::Elapsed { .. } => false,
        _ => has_totals && call.reads_summaries(),
    };
    serves.then_some(column.id)
}

/// Whether the windows' edges are edges of buckets. Daylight saving moves them, so one window has to stand for all.
fn fits(tsma: &Tsma, windows: &Windows, scan: &Scan) -> bool {
    let (grid, precision, buckets) = (windows.grid(), windows.calendar.precision, &tsma.buckets);
    let is_whole = |length| match length {
        Length::Ticks(ticks) => ticks % buckets.length == 0,
        Length::Months(_) => precision.ticks_from_minutes(24 * 60) % buckets.length == 0,
    };
    let created = precision.ticks_from_nanos(tsma.created_ms.saturating_mul(1_000_000));
    let sample = if scan.range.first == i64::MIN { created } else { scan.range.first };
    is_whole(windows.interval.length)
        && is_whole(windows.interval.step)
        && buckets.position_of(grid.bounds(grid.last_window(sample)).start) == 0
}
