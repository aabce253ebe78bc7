//! Updates the results of INTERVAL, whose windows time alone decides. A query without a window has one for each tick.

use std::ops::Range;

use tidemill_core::{Code, Result, TimeRange};

use super::output::Output;
use super::plan::Windows;
use super::runner::Round;

/// Consecutive windows, by their numbers, in some tables or in all.
#[derive(Clone)]
struct Stretch {
    windows: TimeRange,
    tables: Option<Vec<String>>,
}

pub async fn update(output: &Output<'_>, round: &Round) -> Result<()> {
    let mut todo = stretches(output, round);
    todo.reverse();
    while let Some(stretch) = todo.pop() {
        let TimeRange { first, last } = stretch.windows;
        match recompute(output, &stretch).await {
            Err(error) if first < last && matches!(error.code, Code::OUT_OF_MEMORY | Code::TOO_MANY_GROUPS) => {
                let middle = first.saturating_add_unsigned(first.abs_diff(last) / 2);
                let halves = [TimeRange::new(middle + 1, last), TimeRange::new(first, middle)];
                todo.extend(halves.map(|windows| Stretch { windows, ..stretch.clone() }));
            }
            outcome => outcome?,
        }
    }
    Ok(())
}

/// In order of time, and without overlaps.
fn stretches(output: &Output<'_>, round: &Round) -> Vec<Stretch> {
    let (windows, timing) = (&output.plan.windows, &output.plan.timing);
    let all = windows.covering(round.span);
    let first_open = |frontier: i64| if frontier == i64::MIN { frontier } else { windows.first_holding(frontier) };
    let open = TimeRange::new(first_open(round.frontier), i64::MAX).intersection(all);
    let mut found = Vec::new();
    let due = match timing.is_at_once {
        true => all,
        false => {
            let closed = TimeRange::new(all.first, first_open(round.frontier).saturating_sub(1)).intersection(all);
            let newly_closed = TimeRange::new(round.closed_before.map_or(i64::MIN, first_open), i64::MAX);
            found.push(Stretch { windows: closed.intersection(newly_closed), tables: None });
            found.extend(round.is_overdue.then_some(Stretch { windows: open, tables: None }));
            closed
        }
    };
    for touch in &round.touches {
        let unexpired = TimeRange::new(first_open(touch.expired_before), i64::MAX);
        let touched = windows.covering(touch.range.intersection(round.span));
        let tables = touch.table.clone().map(|table| vec![table]);
        found.push(Stretch { windows: touched.intersection(unexpired).intersection(due), tables });
    }
    found.retain(|stretch| !stretch.windows.is_empty());
    found.sort_by_key(|stretch| stretch.windows.first);
    found.dedup_by(|next, earlier| {
        let overlaps = next.windows.first <= earlier.windows.last;
        if overlaps {
            earlier.windows = earlier.windows.hull(next.windows);
            match (&mut earlier.tables, next.tables.take()) {
                (Some(tables), Some(more)) => tables.extend(more),
                _ => earlier.tables = None,
            }
        }
        overlaps
    });
    found
}

async fn recompute(output: &Output<'_>, stretch: &Stretch) -> Result<()> {
    let (windows, tables) = (&output.plan.windows, stretch.tables.as_deref());
    let (first, last) = (windows.bounds(stretch.windows.first), windows.bounds(stretch.windows.last));
    let keys = match windows {
        Windows::Interval { is_keyed_by_end: true, .. } => TimeRange::new(first.end, last.end),
        _ => TimeRange::new(first.start, last.start),
    };
    let results = output.compute(tables, TimeRange::new(first.start, last.end - 1)).await?;
    // With SLIDING, the windows on either side have seen only some of their rows.
    let times = results.batch.columns[0].ints();
    let whole: Vec<u32> = (0..times.len() as u32).filter(|&row| keys.contains(times[row as usize])).collect();
    output.reconcile(&results, &whole, &[], output.stored(tables, keys).await?).await
}

impl Windows {
    fn first_holding(&self, time: i64) -> i64 {
        if let Self::Interval { grid, .. } = self { grid.first_window(time) } else { time }
    }

    /// The numbers of the windows that hold any of these times.
    fn covering(&self, times: TimeRange) -> TimeRange {
        match self {
            Self::Interval { grid, .. } if !times.is_empty() => {
                TimeRange::new(grid.first_window(times.first), grid.last_window(times.last))
            }
            _ => times,
        }
    }

    fn bounds(&self, window: i64) -> Range<i64> {
        if let Self::Interval { grid, .. } = self { grid.bounds(window) } else { window..window.saturating_add(1) }
    }
}
