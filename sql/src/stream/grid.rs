//! Updates the results of windows that time alone decides. A query without a window has one for each tick.

use std::collections::BTreeMap;
use std::ops::Range;

use tidemill_core::{Code, Result, TimeRange};

use super::output::{Fate, Output};
use super::plan::{Lanes, Plan, Windows};
use super::runner::Round;
use super::scope::{Lane, Scope};
use super::source::Edge;

/// One round's work. Its ranges are of the numbers of windows.
struct Update<'a> {
    output: &'a Output<'a>,
    plan: &'a Plan,
    /// From the stream's origin to its newest row.
    all: TimeRange,
    /// Those that a change has computed at once.
    due: TimeRange,
}

pub async fn update(output: &Output<'_>, round: &Round) -> Result<()> {
    let (plan, windows) = (output.plan, &output.plan.windows);
    let all = windows.covering(round.span);
    let due = if plan.timing.is_at_once { all } else { all.intersection(windows.closed_at(round.frontier)) };
    let update = Update { output, plan, all, due };
    let mut todo = update.scopes(round);
    while let Some(scope) = todo.pop() {
        let TimeRange { first, last } = scope.hull();
        let is_too_long = match windows {
            _ if first > last => continue,
            Windows::Instants { is_even: false, .. } if first < last => true,
            _ => match update.recompute(&scope).await {
                Err(error) if first < last && matches!(error.code, Code::OUT_OF_MEMORY | Code::TOO_MANY_GROUPS) => true,
                outcome => outcome.map(|()| false)?,
            },
        };
        if is_too_long {
            let middle = first.saturating_add_unsigned(first.abs_diff(last) / 2);
            let halves = [TimeRange::new(middle + 1, last), TimeRange::new(first, middle)];
            todo.extend(halves.map(|half| scope.map(|windows| windows.intersection(half))));
        }
    }
    Ok(())
}

impl Update<'_> {
    /// The earliest come last.
    fn scopes(&self, round: &Round) -> Vec<Scope> {
        let (windows, mut everywhere, mut by_table) = (&self.plan.windows, Vec::new(), BTreeMap::new());
        let mut reworked = self.due;
        if !self.plan.timing.is_at_once {
            reworked = reworked.intersection(windows.closed_at(round.closed_before.unwrap_or(i64::MIN)));
            everywhere.push(self.due.intersection(windows.open_at(round.closed_before.unwrap_or(i64::MIN))));
            everywhere.extend(round.is_overdue.then(|| self.all.intersection(windows.open_at(round.frontier))));
        }
        for touch in &round.touches {
            let touched = windows.covering(touch.range.intersection(round.span)).intersection(reworked);
            let touched = touched.intersection(windows.open_at(touch.expired_before));
            match (&touch.table, self.plan.lanes) {
                _ if touched.is_empty() => {}
                (Some(table), Lanes::ByTable(_)) => {
                    let known = by_table.entry(Lane::of_table(table)).or_insert(touched);
                    *known = known.hull(touched);
                }
                _ => everywhere.push(touched),
            }
        }
        everywhere.retain(|windows| !windows.is_empty());
        everywhere.sort_by_key(|windows| windows.first);
        everywhere.dedup_by(|next, earlier| {
            let adjoins = next.first <= earlier.last.saturating_add(1);
            *earlier = if adjoins { earlier.hull(*next) } else { *earlier };
            adjoins
        });
        everywhere.into_iter().rev().map(Scope::All).chain([Scope::Lanes(by_table)]).collect()
    }

    async fn recompute(&self, scope: &Scope) -> Result<()> {
        let windows = &self.plan.windows;
        let (read, keys, filled) = match windows {
            Windows::Instants { .. } => {
                let instants = windows.keys_of(scope.hull());
                (Scope::All(TimeRange::ALL), Scope::All(instants), instants)
            }
            Windows::Interval { sees_neighbours: true, is_filled, .. } => {
                self.with_neighbours(scope, *is_filled).await?
            }
            _ => (scope.map(|it| windows.times_of(it)), scope.map(|it| windows.keys_of(it)), TimeRange::ALL),
        };
        if keys.is_empty() {
            return Ok(());
        }
        // With SLIDING, the windows on either side have seen only some of their rows. Their keys leave them out.
        self.output.rewrite(&keys, self.plan.run(&read, filled).await?, |_, _, _| Fate::Written).await
    }

    /// The times to read, which reach each lane's nearest windows with rows, the keys to rewrite, and what to fill.
    async fn with_neighbours(&self, scope: &Scope, is_filled: bool) -> Result<(Scope, Scope, TimeRange)> {
        let (windows, timing) = (&self.plan.windows, &self.plan.timing);
        let lanes = self.lanes_in(scope, is_filled && timing.is_forced).await?;
        // A gap is filled once the window after it is written.
        let TimeRange { first, last } = match timing {
            _ if timing.is_forced => TimeRange::new(windows.times_of(self.all).first, i64::MAX),
            _ if timing.delay_ms.is_some() => windows.times_of(self.all),
            _ => windows.times_of(self.due),
        };
        let earlier = lanes.map(|own| TimeRange::new(first, windows.times_of(own).first.saturating_sub(1)));
        let later = lanes.map(|own| TimeRange::new(windows.times_of(own).last.saturating_add(1), last));
        let before = self.plan.nearest(earlier, Edge::Last, None).await?;
        let after = self.plan.nearest(later, Edge::First, None).await?;

        let (mut read, mut keys) = (BTreeMap::new(), BTreeMap::new());
        for (lane, &own) in lanes.lanes() {
            let before = before.get(lane).map(|&time| windows.covering(TimeRange::new(time, time)).last);
            let after = after.get(lane).map(|&time| windows.covering(TimeRange::new(time, time)).first);
            let between = TimeRange::new(before.map_or(own.first, |it| it + 1), after.map_or(own.last, |it| it - 1));
            let whole = TimeRange::new(before.unwrap_or(own.first), after.unwrap_or(own.last));
            read.insert(lane.clone(), windows.times_of(whole));
            keys.insert(lane.clone(), windows.keys_of(if timing.is_forced { own } else { between }));
        }
        let filled = if timing.is_forced { windows.times_of(scope.hull()) } else { TimeRange::ALL };
        Ok((Scope::Lanes(read), Scope::Lanes(keys), filled))
    }

    /// Those that have or had rows in these windows, and with `counts_silent` those that had any before.
    async fn lanes_in(&self, scope: &Scope, counts_silent: bool) -> Result<Scope> {
        let (&Scope::All(own), windows) = (scope, &self.plan.windows) else { return Ok(scope.map(|own| own)) };
        let times = windows.times_of(TimeRange::new(if counts_silent { self.all.first } else { own.first }, own.last));
        let mut lanes = self.output.keys_from_end(&Scope::All(windows.keys_of(own)), 1).await?;
        // The source's lanes know the names of their tables, so they take the place of the target's.
        let with_rows = self.plan.edges(&Scope::All(times), Edge::Last, None).await?;
        lanes.retain(|lane, _| !with_rows.contains_key(lane));
        Ok(lanes.into_keys().chain(with_rows.into_keys()).map(|lane| (lane, own)).collect())
    }
}

impl Windows {
    /// The numbers of the windows that hold any of these times.
    fn covering(&self, times: TimeRange) -> TimeRange {
        match self {
            Self::Interval { grid, .. } | Self::Instants { grid, .. } if !times.is_empty() => {
                TimeRange::new(grid.first_window(times.first), grid.last_window(times.last))
            }
            _ => times,
        }
    }

    fn open_at(&self, frontier: i64) -> TimeRange {
        let first =
            if frontier == i64::MIN { frontier } else { self.covering(TimeRange::new(frontier, frontier)).first };
        TimeRange::new(first, i64::MAX)
    }

    fn closed_at(&self, frontier: i64) -> TimeRange {
        self.open_at(frontier).first.checked_sub(1).map_or(TimeRange::EMPTY, |last| TimeRange::new(i64::MIN, last))
    }

    /// The least frontier that closes the same windows as this one.
    pub fn last_close(&self, frontier: i64) -> i64 {
        self.bounds(self.closed_at(frontier).last).end
    }

    fn bounds(&self, window: i64) -> Range<i64> {
        match self {
            Self::Interval { grid, .. } | Self::Instants { grid, .. } => grid.bounds(window),
            _ => window..window.saturating_add(1),
        }
    }

    fn times_of(&self, windows: TimeRange) -> TimeRange {
        TimeRange::new(self.bounds(windows.first).start, self.bounds(windows.last).end.saturating_sub(1))
    }

    fn keys_of(&self, windows: TimeRange) -> TimeRange {
        let (first, last) = (self.bounds(windows.first), self.bounds(windows.last));
        match self {
            Self::Instants { .. } => TimeRange::new(first.end, last.end),
            _ => TimeRange::new(first.start, last.start),
        }
    }
}
