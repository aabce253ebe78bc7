//! Updates the results of session, state, event and count windows, which the rows decide.
//!
//! Invariant: whether a window starts at some time depends on no later row. So after a change, a lane can be computed
//! afresh from the start of a window that the target has from before that change.

use std::collections::{BTreeMap, BTreeSet};

use ahash::AHashMap;
use futures_util::TryStreamExt;
use tidemill_core::{Result, TimeRange};

use super::output::{Lane, Output, Results};
use super::plan::{Cut, TABLE_NAME};
use super::runner::Round;
use crate::ast::Expr;

/// A lane by its table's name. Without PARTITION BY tbname there is one, which has none.
type LaneName = Option<String>;

/// The lanes with open windows that the target does not show as they are.
pub type Waiting = BTreeMap<LaneName, Open>;

#[derive(Clone, Copy)]
pub struct Open {
    /// Of the earliest.
    start: i64,
    /// The frontier that closes one of them. `i64::MAX` if only further rows can.
    closes_at: i64,
}

/// `waiting` is `None` if it is not known.
pub async fn update(output: &Output<'_>, cut: Cut, round: &Round, waiting: Option<&Waiting>) -> Result<Waiting> {
    let changed = changed_lanes(output, round, waiting).await?;
    let mut waiting = waiting.cloned().unwrap_or_default();
    waiting.retain(|lane, _| !changed.contains_key(lane));
    for (start, lanes) in restarts(output, cut, round, changed).await? {
        let tables: Option<Vec<String>> = lanes.into_iter().collect();
        let range = TimeRange::new(start, i64::MAX);
        let results = output.compute(tables.as_deref(), range).await?;
        let (mut written, mut open) = (Vec::new(), Vec::new());
        let writes_open = output.plan.timing.is_at_once || round.is_overdue;
        for (row, closes_at) in closing_frontiers(output, cut, &results).into_iter().enumerate() {
            if writes_open || closes_at <= round.frontier {
                written.push(row as u32);
                continue;
            }
            open.push(row as u32);
            let table =
                output.plan.table_key.map(|key| results.batch.columns[output.plan.columns.len() + key].value(row));
            let lane = table.map(|name| String::from_utf8_lossy(name.as_bytes().unwrap_or_default()).into_owned());
            let start = results.batch.columns[0].ints()[row];
            let known = waiting.entry(lane).or_insert(Open { start, closes_at });
            *known = Open { start: known.start.min(start), closes_at: known.closes_at.min(closes_at) };
        }
        // Under MAX_DELAY an open window's row is out of date for a while. Otherwise it should not be there.
        let spared = if output.plan.timing.delay_ms.is_some() { &open[..] } else { &[] };
        output.reconcile(&results, &written, spared, output.stored(tables.as_deref(), range).await?).await?;
    }
    Ok(waiting)
}

/// Each lane that needs work, with the earliest time at which it does.
async fn changed_lanes(
    output: &Output<'_>,
    round: &Round,
    waiting: Option<&Waiting>,
) -> Result<BTreeMap<LaneName, i64>> {
    let (is_by_table, mut changed) = (output.plan.table_key.is_some(), BTreeMap::new());
    let mut note = |lane: LaneName, time: i64| {
        let known = changed.entry(lane).or_insert(time);
        *known = time.min(*known);
    };
    let mut in_all = round.closed_before.filter(|_| waiting.is_none() && !output.plan.timing.is_at_once);
    for touch in &round.touches {
        let time = touch.range.first.max(touch.expired_before);
        match &touch.table {
            Some(table) if is_by_table => note(Some(table.clone()), time),
            _ => in_all = Some(time.min(in_all.unwrap_or(time))),
        }
    }
    for (lane, open) in waiting.into_iter().flatten() {
        if round.is_overdue || open.closes_at <= round.frontier {
            note(lane.clone(), open.start);
        }
    }
    match in_all {
        Some(time) if is_by_table => {
            let mut batches = output.plan.survey(vec![Expr::column(TABLE_NAME)], true).await?.batches;
            while let Some(batch) = batches.try_next().await? {
                for name in (0..batch.rows).map(|row| batch.columns[0].value(row)) {
                    note(name.as_bytes().map(|name| String::from_utf8_lossy(name).into_owned()), time);
                }
            }
        }
        Some(time) => note(None, time),
        None => {}
    }
    // A lane's earlier open windows are computed with it, so that it is known again whether they wait.
    for (lane, time) in &mut changed {
        *time = waiting.and_then(|waiting| waiting.get(lane)).map_or(*time, |open| open.start.min(*time));
    }
    Ok(changed)
}

/// The lanes by the time from which they are to be computed.
async fn restarts(
    output: &Output<'_>,
    cut: Cut,
    round: &Round,
    changed: BTreeMap<LaneName, i64>,
) -> Result<BTreeMap<i64, Vec<LaneName>>> {
    // A row lies in this many windows.
    let overlap = if let Cut::Count { rows, step } = cut { rows.div_ceil(step) } else { 1 };
    let mut starts: AHashMap<Lane, i64> = AHashMap::new();
    // Several partitions in one lane have no start in common but the origin.
    if let Some(&earliest) = changed.values().min().filter(|_| output.plan.has_whole_lanes) {
        let until = earliest.max(round.span.first);
        let mut known: AHashMap<Lane, BTreeSet<i64>> = AHashMap::new();
        let before = output.last_stored(until.saturating_sub(1), overlap).await?;
        let since = output.stored(None, TimeRange::new(until, i64::MAX)).await?;
        for (child, keys) in before.into_iter().chain(since) {
            if let Some(lane) = output.lane_of(&child) {
                known.entry(lane).or_default().extend(keys);
            }
        }
        for (name, &time) in &changed {
            let lane = Lane::of(name.as_deref());
            let start = known.get(&lane).and_then(|keys| keys.range(..time).nth_back(overlap as usize - 1));
            starts.extend(start.map(|&start| (lane, start)));
        }
    }
    let mut restarts: BTreeMap<i64, Vec<LaneName>> = BTreeMap::new();
    for name in changed.into_keys() {
        let start = starts.get(&Lane::of(name.as_deref())).map_or(i64::MIN, |&start| start);
        restarts.entry(start.max(round.span.first)).or_default().push(name);
    }
    Ok(restarts)
}

/// For each window of a result, the least frontier at which it is closed.
fn closing_frontiers(output: &Output<'_>, cut: Cut, results: &Results) -> Vec<i64> {
    let hidden = &results.batch.columns[output.plan.columns.len() + output.plan.keys.len()..];
    let ends = hidden[0].ints();
    let mut last_ends: AHashMap<u32, i64> = AHashMap::new();
    for (&child, &end) in results.child_of.iter().zip(ends) {
        last_ends.entry(child).and_modify(|last| *last = end.max(*last)).or_insert(end);
    }
    let frontier = |(row, &end): (usize, &i64)| match cut {
        Cut::Session { gap_ticks } => end.saturating_add(gap_ticks).saturating_add(1),
        Cut::State if last_ends[&results.child_of[row]] == end => i64::MAX,
        Cut::Count { rows, .. } if hidden[1].ints()[row] < rows as i64 => i64::MAX,
        Cut::State | Cut::Event | Cut::Count { .. } => end,
    };
    ends.iter().enumerate().map(frontier).collect()
}
