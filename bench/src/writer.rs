//! One writer thread: make a request, wait for its turn, send it, repeat.

use std::sync::Once;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use crate::plan::Load;
use crate::report::Tally;
use crate::requests::{Portion, Requests};
use crate::sink::{PATIENCE, Payload, Setback, Sink};
use crate::threads::{Team, is_interrupted};
use crate::{Failure, warn};

/// What a prepared request is taken to cost beside its bytes.
const REQUEST_OVERHEAD_BYTES: u64 = 256;
/// After this, the user is told once why nothing moves.
const SILENT_WAIT_MAX: Duration = Duration::from_secs(10);
static LONG_WAIT_TOLD: Once = Once::new();

/// What all writers of a load share.
pub struct Shared<'a> {
    pub load: &'a Load,
    pub team: Team,
    pub progress: ProgressBar,
    pub duration: Option<Duration>,
    /// How many have had no request accepted yet.
    pub unanswered_writers: AtomicUsize,
}

/// A writer's part of a fixed rate.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub rows_per_second: f64,
    /// How far into the first request's period it starts, from 0 to 1, so that writers do not send in step.
    pub phase: f64,
}

pub struct Writer<'a> {
    requests: Requests<'a>,
    prepared: Vec<(Portion, Payload<'static>)>,
    sender: Sender<'a>,
}

struct Sender<'a> {
    shared: &'a Shared<'a>,
    sink: Sink<'a>,
    schedule: Option<Schedule>,
    first_request_rows: Option<u64>,
    tally: Tally,
}

impl<'a> Writer<'a> {
    pub fn new(shared: &'a Shared<'a>, requests: Requests<'a>, sink: Sink<'a>, schedule: Option<Schedule>) -> Self {
        let sender = Sender { shared, sink, schedule, first_request_rows: None, tally: Tally::default() };
        Self { requests, prepared: Vec::new(), sender }
    }

    /// Builds all requests, and adds their size to `used`.
    pub fn prepare(&mut self, team: &Team, used: &AtomicU64, bytes_max: u64) -> Result<(), Failure> {
        while !team.is_stopping()
            && let Some(portion) = self.requests.advance()
        {
            let payload = self.requests.build()?;
            let bytes = payload.size_bytes() as u64 + REQUEST_OVERHEAD_BYTES;
            if used.fetch_add(bytes, Ordering::Relaxed) + bytes > bytes_max {
                let limit = indicatif::BinaryBytes(bytes_max);
                return Err(format!("the requests take more than {limit}; raise --prepare=SIZE, or write fewer").into());
            }
            self.prepared.push((portion, payload));
        }
        Ok(())
    }

    pub fn run(&mut self) -> Result<(), Failure> {
        // They are only borrowed, because freeing them would count.
        for (portion, payload) in &self.prepared {
            if !self.sender.send(*portion, payload)? {
                return Ok(());
            }
        }
        while let Some(portion) = self.requests.advance() {
            let streamed = self.requests.stream().map(|stream| self.sender.send(portion, &stream));
            if !streamed.unwrap_or_else(|| self.sender.send(portion, &self.requests.build()?))? {
                break;
            }
        }
        Ok(())
    }

    pub fn into_tally(self) -> Tally {
        self.sender.tally
    }
}

impl Sender<'_> {
    /// Returns whether to go on.
    fn send(&mut self, portion: Portion, payload: &Payload) -> Result<bool, Failure> {
        let Shared { load, team, progress, duration, unanswered_writers } = self.shared;
        if portion.follows_pause {
            team.sleep(load.pause);
        }
        let period_rows = *self.first_request_rows.get_or_insert(portion.rows) as f64;
        let due = self.schedule.map(|Schedule { rows_per_second, phase }| {
            let rows_before = (self.tally.rows + self.tally.failed_rows) as f64 + phase * period_rows;
            Duration::try_from_secs_f64(rows_before / rows_per_second).unwrap_or(Duration::MAX)
        });
        let Some(turn) = team.await_turn(due, *duration) else { return Ok(false) };
        let sent = Instant::now();
        match self.persist(payload) {
            Ok(()) => {
                if self.tally.rows == 0 {
                    unanswered_writers.fetch_sub(1, Ordering::Relaxed);
                }
                let latency = team.started().elapsed().saturating_sub(turn);
                self.tally.record(portion.rows, payload.size_bytes(), latency, sent.elapsed());
            }
            Err(failure) if load.survives_failures || is_interrupted() => {
                self.tally.failed_rows += portion.rows;
                self.tally.first_failure.get_or_insert_with(|| failure.to_string());
            }
            Err(failure) => return Err(failure),
        }
        progress.inc(portion.rows);
        Ok(true)
    }

    /// Sends a request until it is accepted.
    fn persist(&mut self, payload: &Payload) -> Result<(), Failure> {
        let (Shared { load, team, progress, .. }, started, mut failures) = (self.shared, Instant::now(), 0);
        while let Err(setback) = self.sink.send(payload) {
            let pause = match &setback {
                Setback::Busy(pause, _) if started.elapsed().saturating_add(*pause) < PATIENCE => *pause,
                Setback::Busy(_, cause) => {
                    return Err(format!("the server is busy for over {PATIENCE:?}: {cause}").into());
                }
                Setback::Failed(_) if failures == load.retries => return Err(setback.into_failure()),
                Setback::Failed(_) => {
                    failures += 1;
                    load.retry_pause
                }
            };
            if started.elapsed() > SILENT_WAIT_MAX {
                let (Setback::Busy(_, cause) | Setback::Failed(cause)) = &setback;
                LONG_WAIT_TOLD.call_once(|| progress.suspend(|| warn(format!("a request is still put off: {cause}"))));
            }
            if !team.sleep(pause) {
                return Err(setback.into_failure());
            }
            self.tally.retries += 1;
        }
        Ok(())
    }
}
