//! Runs one stream, a round at a time.
//!
//! Invariant: progress moves only when a whole round has succeeded, so a failed round is simply made again.

use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::try_join_all;
use tidemill_core::catalog::CatalogChange;
use tidemill_core::catalog::stream::{Position, Progress, Stream, StreamChange};
use tidemill_core::{Error, Result, TimeRange, bail};

use super::output::Output;
use super::plan::{Plan, Windows};
use super::trails::{self, Trails};
use super::{Changes, grid};
use crate::access::Logins;
use crate::ast::{Statement, StreamStatement};
use crate::time::Zone;
use crate::{Cluster, Session, parser};

/// A checkpoint changes the catalogue, so with many streams each makes fewer.
const CHECKPOINT_PERIOD_MS_MIN: u64 = 1000;
const CHECKPOINT_PERIOD_MS_A_STREAM: u64 = 20;

pub struct Runner {
    cluster: Rc<dyn Cluster>,
    logins: Rc<Logins>,
    stream: Arc<Stream>,
    /// With the version of the definitions that it was made under.
    plan: Option<(u64, Rc<Plan>)>,
    progress: Progress,
    /// What the catalogue has, and since when.
    saved: (Progress, i64),
    /// `None` before the first round, and after one that failed.
    trails: Option<Trails>,
    /// Since when some open window may have been out of date.
    unwritten_since_ms: Option<i64>,
}

/// What one round has to bring about.
pub(super) struct Round {
    pub touches: Vec<Touch>,
    /// From the stream's origin to its newest row.
    pub span: TimeRange,
    /// The frontier before this round, and after it.
    pub closed_before: Option<i64>,
    pub frontier: i64,
    /// Whether MAX_DELAY has run out.
    pub is_overdue: bool,
}

/// A range in which rows have changed.
pub(super) struct Touch {
    /// `None` is any.
    pub table: Option<String>,
    pub range: TimeRange,
    /// Windows that end before this are not to be reworked.
    pub expired_before: i64,
}

impl Runner {
    pub fn new(cluster: Rc<dyn Cluster>, logins: Rc<Logins>, stream: Arc<Stream>) -> Self {
        let (progress, now_ms) = (stream.progress.clone(), cluster.now_nanos() / 1_000_000);
        let saved = (progress.clone(), 0);
        Self { cluster, logins, stream, plan: None, progress, saved, trails: None, unwritten_since_ms: Some(now_ms) }
    }

    /// Brings the target up to date with the logs as they are now.
    pub async fn round(&mut self) -> Result<()> {
        let (plan, now_ms) = (self.plan().await?, self.now_ms());
        let mut progress = Progress { failure: None, ..self.progress.clone() };
        let output = Output::new(&plan, &self.stream)?;
        let touches = self.read_logs(&plan, &mut progress).await?;
        let mut newest = progress.positions.iter().filter_map(|position| position.newest).max();
        if plan.timing.is_forced {
            let now = plan.database.options.precision.ticks_from_nanos(self.cluster.now_nanos());
            newest = Some(now);
            progress.origin.get_or_insert(now);
        }
        let (Some(origin), Some(newest)) = (progress.origin, newest) else {
            self.progress = progress;
            return Ok(());
        };
        let since_ms = self.unwritten_since_ms.or((!touches.is_empty()).then_some(now_ms));
        let is_overdue = since_ms.zip(plan.timing.delay_ms).is_some_and(|(since, delay)| now_ms - since >= delay);
        let (closed_before, frontier) = (progress.frontier, newest.saturating_sub(plan.timing.watermark_ticks));
        // The wall clock's frontier moves in steps, so that there is no progress to record in between.
        let frontier = if plan.timing.is_forced { plan.windows.last_close(frontier) } else { frontier };
        let frontier = frontier.max(closed_before.unwrap_or(i64::MIN));
        let span = TimeRange::new(origin.max(plan.live_range().first), newest);
        let round = Round { touches, span, closed_before, frontier, is_overdue };
        match &plan.windows {
            Windows::Rows(cut) => self.trails = Some(trails::update(&output, cut, &round, self.trails.take()).await?),
            _ => grid::update(&output, &round).await?,
        }
        self.progress = Progress { frontier: Some(frontier), ..progress };
        self.unwritten_since_ms = since_ms.filter(|_| !is_overdue);
        Ok(())
    }

    /// Whether that is news.
    pub fn note_failure(&mut self, cause: &Error) -> bool {
        let failure = Some(format!("{:.1000}", cause.message));
        std::mem::replace(&mut self.progress.failure, failure) != self.progress.failure
    }

    /// Records the progress in the catalogue, if there is some and the last time was long enough ago.
    pub async fn checkpoint(&mut self) -> Result<()> {
        let period_ms = CHECKPOINT_PERIOD_MS_A_STREAM * self.cluster.catalog().streams().count() as u64;
        let is_early = self.now_ms().abs_diff(self.saved.1) < period_ms.max(CHECKPOINT_PERIOD_MS_MIN);
        if is_early || self.progress == self.saved.0 {
            return Ok(());
        }
        let (id, epoch, progress) = (self.stream.id, self.stream.epoch, self.progress.clone());
        self.cluster.change_catalog(CatalogChange::Stream(StreamChange::Checkpoint { id, epoch, progress })).await?;
        self.saved = (self.progress.clone(), self.now_ms());
        Ok(())
    }

    fn now_ms(&self) -> i64 {
        self.cluster.now_nanos() / 1_000_000
    }

    /// Binds the statement again whenever a schema or a grant may have changed.
    async fn plan(&mut self) -> Result<Rc<Plan>> {
        let (version, definition) = (self.cluster.catalog().definitions_version(), &self.stream.definition);
        if let Some((_, plan)) = self.plan.as_ref().filter(|(made_under, _)| *made_under == version) {
            return Ok(plan.clone());
        }
        let Statement::Stream(StreamStatement::Create(create)) = parser::parse_statement(&definition.sql)? else {
            bail!(INTERNAL, "the stream's text does not create one");
        };
        let zone = Zone::from_stored(definition.zone.as_deref().unwrap_or_default()).resolve();
        let mut session = Session::new(self.logins.author(definition.author)?, String::new(), zone);
        session.database = Some(definition.source_database.clone());
        let plan = Rc::new(Plan::new(session, &definition.sql, *create).await?);
        Ok(self.plan.insert((version, plan)).1.clone())
    }

    /// Moves the positions and the origin.
    async fn read_logs(&self, plan: &Plan, progress: &mut Progress) -> Result<Vec<Touch>> {
        let (before, is_forced) = (std::mem::take(&mut progress.positions), plan.timing.is_forced);
        let read = async |vgroup| {
            let known = before.iter().find(|position| position.vgroup == vgroup);
            let after = known.map(|position| position.read).filter(|_| !is_forced);
            let changes = self.cluster.changes(vgroup, after, plan.watched.clone()).await?;
            // A vgroup that is new to the stream has rows that were never in its log.
            let newest = known.map_or(before.iter().map(|it| it.newest).min().flatten(), |position| position.newest);
            let is_lost = changes.is_lost || (known.is_none() && !is_forced);
            Result::<_>::Ok((Position { vgroup, read: changes.last, newest }, Changes { is_lost, ..changes }))
        };
        let all = try_join_all(plan.database.vgroup_ids().map(&read)).await?;
        let owes_history = std::mem::take(&mut progress.owes_history);
        let is_unknown = owes_history || all.iter().any(|(_, changes)| changes.is_lost);
        let stored = if is_unknown { plan.stored_span().await? } else { TimeRange::EMPTY };
        let mut touches = Vec::new();
        for (mut position, Changes { is_lost, written, tables, .. }) in all {
            // Each vgroup judges lateness by its own rows, so that none suffers from another's being read first.
            let newest = position.newest.filter(|_| plan.timing.ignores_expired);
            let expired_before = newest.map_or(i64::MIN, |newest| newest.saturating_sub(plan.timing.watermark_ticks));
            touches.extend(tables.into_iter().map(|(table, range)| Touch { table, range, expired_before }));
            let is_unread = is_lost || owes_history;
            touches.extend(is_unread.then_some(Touch { table: None, range: TimeRange::ALL, expired_before }));
            let written = if is_unread { written.hull(stored) } else { written };
            if !written.is_empty() {
                position.newest = position.newest.max(Some(written.last));
                progress.origin = Some(written.first.max(expired_before).min(progress.origin.unwrap_or(i64::MAX)));
            }
            progress.positions.push(position);
        }
        Ok(touches)
    }
}
