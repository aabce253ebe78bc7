//! What writers of every format share: the batch that is being filled, and the one that is being stored.
//!
//! Invariant: at most one batch is on its way while the next is filled, so batches are applied in their order.

use std::rc::Rc;

use ahash::AHashMap;
use tidemill_core::catalog::DatabaseOption;
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Queue, Task, note_write, spawn, yield_if_needed};
use tidemill_core::{Error, Precision, Result, bail};

use super::batch::{Batch, Destination, Spelling};
use super::timestamps::TimeRule;
use super::{LineIngest, WriteOptions, WriteReport};
use crate::front::User;

/// A row needs growth again only if someone drops what was just added for it.
const GROWTH_ATTEMPTS_MAX: u32 = 8;

/// If it is dropped, uncommitted rows may or may not be stored.
pub(super) struct Pipeline {
    ingest: Rc<LineIngest>,
    user: User,
    options: Rc<WriteOptions>,
    spelling: Spelling,
    /// The time of rows without a timestamp. It stands still, so that the lines of a request can make up one point.
    now_nanos: Option<i64>,
    batch: Option<Batch>,
    in_flight: Option<Task<Result<WriteReport>>>,
    /// The supertables that could not grow since the last commit, which are not asked again.
    pub stunted: AHashMap<String, Error>,
    /// The line that schemas last grew for, and how often.
    growth: (u64, u32),
    /// What the writer holds of its input.
    input_bytes: usize,
    memory: Reservation,
    pub report: WriteReport,
}

impl Pipeline {
    pub fn new(ingest: &Rc<LineIngest>, user: &User, options: WriteOptions, spelling: Spelling) -> Self {
        Self {
            ingest: Rc::clone(ingest),
            user: user.clone(),
            options: Rc::new(options),
            spelling,
            now_nanos: None,
            batch: None,
            in_flight: None,
            stunted: AHashMap::new(),
            growth: (0, 0),
            input_bytes: 0,
            memory: ingest.request_memory.reservation(),
            report: WriteReport::default(),
        }
    }

    /// Gives a batch that has room and follows the newest catalogue.
    pub async fn open_batch(&mut self) -> Result<&mut Batch> {
        let is_current = |batch: &Batch| {
            batch.destination.catalog.definitions_version() == self.ingest.cluster.catalog().definitions_version()
        };
        if self.batch.as_ref().is_none_or(|batch| batch.is_full() || !is_current(batch)) {
            self.renew_batch().await?;
        }
        Ok(self.batch.as_mut().expect("a batch was just opened"))
    }

    /// Of the batch that was just opened.
    pub fn destination(&self) -> &Destination {
        &self.batch.as_ref().expect("a batch is open").destination
    }

    /// Notes that schemas are about to grow for this line, and fails if that never helps.
    pub fn count_growth(&mut self, line: u64) -> Result<()> {
        self.growth = (line, if self.growth.0 == line { self.growth.1 + 1 } else { 1 });
        if self.growth.1 > GROWTH_ATTEMPTS_MAX {
            bail!(UNAVAILABLE, "the schema for line {line} keeps changing; write it again");
        }
        Ok(())
    }

    /// Gives the rows to come a new time, if they have no timestamp. Without it a stream would overwrite itself.
    pub fn advance_clock(&mut self) {
        let now_nanos = *self.now_nanos.insert(self.ingest.cluster.now_nanos());
        if let Some(Batch { destination, .. }) = &mut self.batch {
            destination.times = TimeRule::new(&destination.database.options, self.options.nanos_per_unit, now_nanos);
        }
    }

    /// Stores the rows so far, and reports on those since the last report.
    pub async fn commit(&mut self) -> Result<WriteReport> {
        self.settle().await?;
        if let Some(batch) = self.batch.take() {
            self.report.absorb(batch.store().await?);
        }
        self.now_nanos = None;
        self.stunted.clear();
        self.count_memory();
        Ok(std::mem::take(&mut self.report))
    }

    /// Counts the input that the writer holds until its next push.
    pub fn hold_input(&mut self, bytes: usize) {
        self.input_bytes = bytes;
        self.count_memory();
    }

    /// Gives way to other tasks, and to memory. When that is short a writer waits for its own rows to be stored,
    /// never for another's, so none can deadlock.
    pub async fn pause(&mut self) -> Result<()> {
        note_write();
        self.count_memory();
        if !self.ingest.request_memory.has_room_for(0) {
            self.send_batch().await?;
            self.settle().await?;
        }
        yield_if_needed().await;
        Ok(())
    }

    async fn renew_batch(&mut self) -> Result<()> {
        if self.batch.is_some() {
            self.send_batch().await?;
        }
        let cluster = &self.ingest.cluster;
        if !cluster.catalog().databases.contains_key(&self.options.database) {
            let options = vec![DatabaseOption::Precision(Precision::Nanos), DatabaseOption::NO_EXPIRY];
            self.user.create_database(self.options.database.clone(), options, true).await?;
        }
        let now_nanos = *self.now_nanos.get_or_insert_with(|| cluster.now_nanos());
        self.batch =
            Some(Batch::new(Destination::new(&self.ingest, &self.user, &self.options, self.spelling, now_nanos)?));
        Ok(())
    }

    /// Starts storing the batch, once the one before it is stored.
    async fn send_batch(&mut self) -> Result<()> {
        self.settle().await?;
        if let Some(batch) = self.batch.take().filter(|batch| !batch.series.is_empty()) {
            let memory = self.ingest.request_memory.charge(batch.size_bytes());
            self.in_flight = Some(spawn(Queue::Ingest, async move {
                let _held_until_stored = memory;
                batch.store().await
            }));
        }
        self.count_memory();
        Ok(())
    }

    async fn settle(&mut self) -> Result<()> {
        if let Some(task) = self.in_flight.take() {
            self.report.absorb(task.await?);
        }
        Ok(())
    }

    fn count_memory(&mut self) {
        self.memory.resize(self.input_bytes + self.batch.as_ref().map_or(0, Batch::size_bytes));
    }
}
