//! Updates the results of session, state, event and count windows, which the rows decide. Each lane is one partition.
//!
//! Invariant: whether a window starts at some time depends on no later row. So after a change, a lane can be computed
//! afresh from the start of any window from before that change. The latest are remembered, and the target has the rest.

use std::collections::{BTreeMap, VecDeque};

use tidemill_core::{Batch, Result, TimeRange, Value};

use super::output::{Fate, Output};
use super::plan::{Cut, Lanes, Plan};
use super::runner::Round;
use super::scope::{Lane, Scope};
use super::source::{Edge, Part};

/// What a runner remembers between rounds. It only saves work: a runner without it finds the same from the target.
pub type Trails = BTreeMap<Lane, Trail>;

#[derive(Default)]
pub struct Trail {
    /// The open windows, and as many before them as a row can lie in.
    windows: VecDeque<Window>,
    /// No window of the lane ends later.
    reach: i64,
}

#[derive(Clone, Copy)]
struct Window {
    start: i64,
    end: i64,
    /// The least frontier that closes it. `i64::MAX` if only further rows can.
    closes_at: i64,
    /// Whether the target shows it as it is.
    is_current: bool,
}

#[derive(Clone, Copy)]
struct Change {
    since: i64,
    expired_before: i64,
}

type Changes = BTreeMap<Lane, Change>;

struct Update<'a> {
    output: &'a Output<'a>,
    plan: &'a Plan,
    cut: &'a Cut,
    round: &'a Round,
    writes_open: bool,
    /// How many windows a row can lie in.
    overlap: usize,
}

pub async fn update(output: &Output<'_>, cut: &Cut, round: &Round, remembered: Option<Trails>) -> Result<Trails> {
    let overlap = if let Cut::Count { rows, step } = cut { rows.div_ceil(*step) as usize } else { 1 };
    let (plan, mut changes) = (output.plan, Changes::new());
    let update = Update { output, plan, cut, round, writes_open: plan.timing.is_at_once || round.is_overdue, overlap };
    let mut trails = match remembered {
        Some(trails) => trails,
        None => update.recover(&mut changes).await?,
    };
    update.note_touches(&mut changes, &trails).await?;
    match cut {
        Cut::Event { .. } => update.drop_endless(&mut changes, &trails).await?,
        Cut::Session | Cut::State { .. } if !update.writes_open => {
            update.drop_growing(&mut changes, &mut trails).await?
        }
        _ => {}
    }
    let mut restarts = update.restarts(changes, &trails).await?;
    for (lane, trail) in &trails {
        if let Some(due) = trail.windows.iter().find(|window| !window.is_current && update.is_due(window)) {
            restarts.entry(lane.clone()).and_modify(|start| *start = due.start.min(*start)).or_insert(due.start);
        }
    }
    update.recompute(restarts, &mut trails).await?;
    Ok(trails)
}

fn note(changes: &mut Changes, lane: Lane, new: Change) {
    let known = changes.entry(lane).or_insert(new);
    *known = Change { since: known.since.min(new.since), expired_before: known.expired_before.min(new.expired_before) };
}

fn from(first: i64) -> TimeRange {
    TimeRange::new(first, i64::MAX)
}

fn before(first: i64, end: i64) -> TimeRange {
    if first < end { TimeRange::new(first, end - 1) } else { TimeRange::EMPTY }
}

impl Update<'_> {
    fn is_due(&self, window: &Window) -> bool {
        self.writes_open || window.closes_at <= self.round.frontier
    }

    /// A new runner looks at the end of every lane, where windows may be waiting.
    async fn recover(&self, changes: &mut Changes) -> Result<Trails> {
        let everything = Scope::All(from(self.round.span.first));
        if let Some(frontier) = self.round.closed_before {
            for lane in self.plan.edges(&everything, Edge::Last, None).await?.into_keys() {
                note(changes, lane, Change { since: frontier, expired_before: frontier });
            }
        }
        let lanes = self.output.keys_from_end(&everything, 1).await?.into_keys();
        Ok(lanes.map(|lane| (lane, Trail { windows: VecDeque::new(), reach: i64::MAX })).collect())
    }

    async fn note_touches(&self, changes: &mut Changes, trails: &Trails) -> Result<()> {
        let (mut anywhere, mut expired_before) = (TimeRange::EMPTY, i64::MAX);
        for touch in &self.round.touches {
            let change = Change { since: touch.range.first, expired_before: touch.expired_before };
            match (self.plan.lanes, &touch.table) {
                (Lanes::One, _) => note(changes, Lane::ONLY, change),
                (Lanes::ByTable(_), Some(table)) => note(changes, Lane::of_table(table), change),
                _ => {
                    (anywhere, expired_before) = (anywhere.hull(touch.range), expired_before.min(touch.expired_before))
                }
            }
        }
        if !anywhere.is_empty() {
            // The lanes that have rows there, and those that may have lost some.
            let scope = Scope::All(anywhere.intersection(from(self.round.span.first)));
            let reached =
                trails.iter().filter(|(_, trail)| trail.reach >= anywhere.first).map(|(lane, _)| lane.clone());
            for lane in self.plan.edges(&scope, Edge::Last, None).await?.into_keys().chain(reached) {
                note(changes, lane, Change { since: anywhere.first, expired_before });
            }
        }
        Ok(())
    }

    /// Forgets the changes after which no event ends or ended, so that a long event is read only once it is over.
    async fn drop_endless(&self, changes: &mut Changes, trails: &Trails) -> Result<()> {
        let scope = changes.iter().map(|(lane, change)| (lane.clone(), from(change.since))).collect();
        let ends = self.plan.edges(&scope, Edge::Last, self.cut.end_condition()).await?;
        changes.retain(|lane, change| {
            ends.contains_key(lane) || trails.get(lane).is_some_and(|trail| trail.reach >= change.since)
        });
        Ok(())
    }

    /// Forgets the changes that leave the last window open and add no other, so that a long window is read only once it
    /// is over. That shows in the rows from the one before the change on.
    async fn drop_growing(&self, changes: &mut Changes, trails: &mut Trails) -> Result<()> {
        let may_lag = |window: &&Window| !window.is_current || self.plan.timing.delay_ms.is_some();
        let unchanged = changes.iter().filter_map(|(lane, change)| {
            let last = trails.get(lane)?.windows.back().filter(may_lag)?;
            Some((lane.clone(), before(last.start, change.since)))
        });
        let anchors = self.plan.nearest(unchanged.collect(), Edge::Last, None).await?;
        if anchors.is_empty() {
            return Ok(());
        }
        let scope = anchors.iter().map(|(lane, &time)| (lane.clone(), from(time))).collect();
        let mut results = self.plan.run(&scope, TimeRange::ALL).await?;
        while let Some(piece) = results.next().await? {
            for part in piece.parts.iter().filter(|part| part.rows.len() == 1 && part.is_finished) {
                let (tail, _) = self.window(&piece.batch, part, part.rows.start);
                if let Some(trail) = trails.get_mut(&part.lane)
                    && let Some(last) = trail.windows.back_mut()
                    && anchors.get(&part.lane) == Some(&tail.start)
                    && !self.is_due(&tail)
                {
                    *last = Window { start: last.start, ..tail };
                    trail.reach = tail.end;
                    changes.remove(&part.lane);
                }
            }
        }
        Ok(())
    }

    /// The time from which each lane is to be computed.
    async fn restarts(&self, changes: Changes, trails: &Trails) -> Result<BTreeMap<Lane, i64>> {
        let (mut restarts, mut searched, none) = (BTreeMap::new(), Vec::new(), Trail::default());
        for (lane, Change { since, expired_before }) in changes {
            let windows = &trails.get(&lane).unwrap_or(&none).windows;
            let floor = self.after_expired(windows, expired_before);
            let remembered = windows.iter().filter(|window| window.start < since).nth_back(self.overlap - 1);
            let least = floor.max(remembered.map(|window| window.start)).unwrap_or(i64::MIN).max(self.round.span.first);
            match self.cut {
                Cut::Event { .. } => searched.push((lane.clone(), before(least, since))),
                _ if floor.is_some() || remembered.is_some() => {}
                _ => searched.push((lane.clone(), before(least, since.max(expired_before)))),
            }
            restarts.insert(lane, least);
        }
        let searched = Scope::from_iter(searched);
        let (found, ticks_on) = match self.cut.end_condition() {
            // No event outlasts a row that meets END WITH.
            Some(end) => (self.plan.nearest(searched, Edge::Last, Some(end)).await?, 1),
            None => (self.output.keys_from_end(&searched, self.overlap).await?, 0),
        };
        for (lane, time) in found {
            restarts.entry(lane).and_modify(|start| *start = time + ticks_on);
        }
        Ok(restarts)
    }

    /// Where the lane goes on after the windows that are to stay as they are.
    fn after_expired(&self, windows: &VecDeque<Window>, expired_before: i64) -> Option<i64> {
        let count = windows.iter().take_while(|window| window.is_current && window.closes_at <= expired_before).count();
        let last = windows.get(count.checked_sub(1)?)?;
        Some(match (self.cut, windows.get(count)) {
            (Cut::State { .. } | Cut::Count { .. }, Some(next)) => next.start,
            _ => last.end.saturating_add(1),
        })
    }

    async fn recompute(&self, restarts: BTreeMap<Lane, i64>, trails: &mut Trails) -> Result<()> {
        if restarts.is_empty() {
            return Ok(());
        }
        for (lane, &start) in &restarts {
            let mut windows = trails.remove(lane).unwrap_or_default().windows;
            windows.retain(|window| window.start < start);
            trails.insert(lane.clone(), Trail { windows, reach: start.saturating_sub(1) });
        }
        let scope = restarts.into_iter().map(|(lane, start)| (lane, from(start.max(self.round.span.first)))).collect();
        let fate = |batch: &Batch, part: &Part, row| {
            let (mut window, is_wanted) = self.window(batch, part, row);
            window.is_current = self.is_due(&window);
            self.remember(trails.entry(part.lane.clone()).or_default(), window);
            match (window.is_current, is_wanted) {
                (true, true) => Fate::Written,
                // Under MAX_DELAY an open window's row is out of date for a while.
                (false, _) if self.plan.timing.delay_ms.is_some() => Fate::Spared,
                _ => Fate::Withheld,
            }
        };
        self.output.rewrite(&scope, self.plan.run(&scope, TimeRange::ALL).await?, fate).await?;
        trails.retain(|_, trail| !trail.windows.is_empty() || trail.reach >= self.round.span.first);
        Ok(())
    }

    fn remember(&self, trail: &mut Trail, window: Window) {
        trail.reach = trail.reach.max(window.end);
        trail.windows.push_back(window);
        let is_settled = |window: &Window| window.is_current && window.closes_at <= self.round.frontier;
        while trail.windows.get(self.overlap).is_some_and(is_settled) && is_settled(&trail.windows[0]) {
            trail.windows.pop_front();
        }
    }

    /// A row of a result, and whether it meets TRUE_FOR and HAVING.
    fn window(&self, batch: &Batch, part: &Part, row: usize) -> (Window, bool) {
        let hidden = &batch.columns[self.plan.columns.len() + self.plan.keys.len()..];
        let (start, end) = (batch.columns[0].ints()[row], hidden[0].ints()[row]);
        let (closes_at, ticks_min) = match *self.cut {
            Cut::Session => (end.saturating_add(1), 0),
            Cut::State { ticks_min } if part.is_finished && row + 1 == part.rows.end => (i64::MAX, ticks_min),
            Cut::State { ticks_min } | Cut::Event { ticks_min, .. } => (end, ticks_min),
            Cut::Count { rows, .. } => (if hidden[1].ints()[row] < rows as i64 { i64::MAX } else { end }, 0),
        };
        let having = hidden.last().filter(|_| self.plan.select.having.is_some());
        let is_wanted =
            end.saturating_sub(start) >= ticks_min && having.is_none_or(|it| it.value(row) == Value::Bool(true));
        (Window { start, end, closes_at, is_current: false }, is_wanted)
    }
}
