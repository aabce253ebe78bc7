//! One stream of lines, from bytes cut anywhere to stored batches.
//!
//! Invariant: at most one batch is on its way while the next is filled, so batches are applied in their order.

use std::rc::Rc;

use ahash::AHashMap;
use tidemill_core::catalog::{CatalogChange, DatabaseOption};
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Queue, Task, spawn, yield_if_needed};
use tidemill_core::{Error, Precision, Result, bail};
use tidemill_net::line::{BadLine, Cursor, Fault, LINE_BYTES_MAX, Line, check_encoding};

use super::batch::{Batch, Destination, count_line_ends};
use super::survey::Survey;
use super::timestamps::TimeRule;
use super::{LineIngest, WriteOptions, WriteReport};

/// How much text is read between looks at the time slice, the catalogue and the memory in use.
const SLICE_BYTES: usize = 128 << 10;
/// How far past a line that grows a schema to look for more growth, to be made in the same step.
const SURVEY_BYTES: usize = 256 << 10;
/// A line needs growth again only if someone drops what was just added for it.
const GROWTH_ATTEMPTS_MAX: u32 = 8;

/// One request's or one connection's stream of lines. If it is dropped, uncommitted lines may or may not be stored.
pub struct LineWriter {
    ingest: Rc<LineIngest>,
    options: Rc<WriteOptions>,
    /// The start of a line whose end has not come.
    partial: Vec<u8>,
    /// Whether the bytes up to the next line end belong to a line that was refused for its length.
    skipping: bool,
    /// The number of the next line.
    line: u64,
    /// The time of lines without a timestamp. It stands still, so that the lines of a request can make up one point.
    now_nanos: Option<i64>,
    batch: Option<Batch>,
    in_flight: Option<Task<Result<WriteReport>>>,
    /// The supertables that could not grow since the last commit, which are not asked again.
    stunted: AHashMap<String, Error>,
    memory: Reservation,
    report: WriteReport,
}

/// What becomes of a line that the batch declined.
enum Verdict {
    Refused { len: usize, error: Error },
    Incomplete,
    NeedsGrowth,
}

impl LineWriter {
    pub(super) fn new(ingest: Rc<LineIngest>, options: WriteOptions) -> Self {
        Self {
            memory: ingest.request_memory.reservation(),
            ingest,
            options: Rc::new(options),
            partial: Vec::new(),
            skipping: false,
            line: 1,
            now_nanos: None,
            batch: None,
            in_flight: None,
            stunted: AHashMap::new(),
            report: WriteReport::default(),
        }
    }

    /// Takes the next bytes, cut anywhere. A bad line is reported later; an error here ends the write.
    pub async fn push(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.partial.is_empty() && !self.skipping {
                let whole = memchr::memrchr(b'\n', bytes).map_or(0, |at| at + 1);
                bytes = &bytes[self.read(&bytes[..whole], false).await?..];
            }
            // One line end completes most partial lines. Inside a string, taking more at once avoids many rescans.
            let from = if self.partial.ends_with(b"\n") { self.partial.len().min(bytes.len()) } else { 0 };
            let len = memchr::memchr(b'\n', &bytes[from..]).map_or(bytes.len(), |at| from + at + 1);
            let piece;
            (piece, bytes) = bytes.split_at(len.min(LINE_BYTES_MAX));
            if self.skipping {
                self.skipping = !piece.ends_with(b"\n");
            } else {
                self.partial.extend_from_slice(piece);
                self.read_partial(piece).await?;
            }
        }
        self.count_memory();
        Ok(())
    }

    /// Gives the lines to come a new time, if they have no timestamp. Without it a stream would overwrite itself.
    pub fn advance_clock(&mut self) {
        let now_nanos = *self.now_nanos.insert(self.ingest.cluster.now_nanos());
        if let Some(Batch { destination, .. }) = &mut self.batch {
            destination.times = TimeRule::new(&destination.database.options, self.options.nanos_per_unit, now_nanos);
        }
    }

    /// Stores the whole lines so far, and reports on those since the last report.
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

    /// As `commit`, with a last line that needs no line end.
    pub async fn finish(mut self) -> Result<WriteReport> {
        let partial = std::mem::take(&mut self.partial);
        self.read(&partial, true).await?;
        self.commit().await
    }

    /// Reads what `piece`, just added to the partial line, has completed.
    async fn read_partial(&mut self, piece: &[u8]) -> Result<()> {
        let mut partial = std::mem::take(&mut self.partial);
        if let Some(at) = memchr::memrchr(b'\n', piece) {
            let len = self.read(&partial[..partial.len() - piece.len() + at + 1], false).await?;
            partial.drain(..len);
        }
        if partial.len() > LINE_BYTES_MAX {
            // No string can close in time any more, and what follows the last line end may be too long by itself.
            let whole = memchr::memrchr(b'\n', &partial).map_or(0, |at| at + 1);
            partial.drain(..self.read(&partial[..whole], true).await?);
        }
        if partial.len() > LINE_BYTES_MAX {
            self.check_start(&partial)?;
            self.report.refuse(self.line, 1, BadLine::new(Fault::LineTooLong, &partial, 0).error);
            (self.line, self.skipping, partial) = (self.line + 1, true, Vec::new());
        }
        self.partial = partial;
        Ok(())
    }

    fn check_start(&self, text: &[u8]) -> Result<()> {
        if self.line == 1 { check_encoding(text) } else { Ok(()) }
    }

    /// Reads whole lines, and gives how many bytes they took. That is all of `text`, unless it ends inside a string
    /// and `is_last` allows for more to come.
    async fn read(&mut self, text: &[u8], is_last: bool) -> Result<usize> {
        self.check_start(text)?;
        let mut rest = text;
        // The line that schemas last grew for, and how often.
        let mut growth = (0, 0);
        while !rest.is_empty() {
            self.open_batch().await?;
            let batch = self.batch.as_mut().expect("a batch was just opened");
            if !batch.take_lines(&mut rest, &mut self.line, SLICE_BYTES) {
                match judge(rest, is_last, &batch.destination, &self.stunted) {
                    Verdict::Incomplete => break,
                    Verdict::Refused { len, error } => {
                        self.report.refuse(self.line, 1, error);
                        self.line += count_line_ends(&rest[..len]);
                        rest = &rest[len..];
                    }
                    Verdict::NeedsGrowth => {
                        growth = (self.line, if growth.0 == self.line { growth.1 + 1 } else { 1 });
                        if growth.1 > GROWTH_ATTEMPTS_MAX {
                            bail!(UNAVAILABLE, "the schema for line {} keeps changing; write it again", self.line);
                        }
                        self.stunted.extend(survey(rest, &batch.destination).await.grow().await?);
                    }
                }
            }
            self.relieve_memory().await?;
            yield_if_needed().await;
        }
        Ok(text.len() - rest.len())
    }

    /// Makes sure of a batch that has room and follows the newest catalogue.
    async fn open_batch(&mut self) -> Result<()> {
        let cluster = Rc::clone(&self.ingest.cluster);
        match &self.batch {
            Some(batch) if !batch.is_full() && batch.destination.catalog.version == cluster.catalog().version => {
                return Ok(());
            }
            Some(_) => self.send_batch().await?,
            None => {}
        }
        if !cluster.catalog().databases.contains_key(&self.options.database) {
            let options = vec![DatabaseOption::Precision(Precision::Nanos), DatabaseOption::NO_EXPIRY];
            let name = self.options.database.clone();
            cluster.change_catalog(CatalogChange::CreateDatabase { name, options, if_not_exists: true }).await?;
        }
        let now_nanos = *self.now_nanos.get_or_insert_with(|| cluster.now_nanos());
        self.batch = Some(Batch::new(Destination::new(&self.ingest, &self.options, now_nanos)?));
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

    /// When memory is short a writer waits for its own rows to be stored, never for another's, so none can deadlock.
    async fn relieve_memory(&mut self) -> Result<()> {
        self.count_memory();
        if !self.ingest.request_memory.has_room_for(0) {
            self.send_batch().await?;
            self.settle().await?;
        }
        Ok(())
    }

    fn count_memory(&mut self) {
        self.memory.resize(self.partial.capacity() + self.batch.as_ref().map_or(0, Batch::size_bytes));
    }
}

fn judge(text: &[u8], is_last: bool, destination: &Destination, stunted: &AHashMap<String, Error>) -> Verdict {
    let line = match Line::parse(text) {
        Ok(line) => line,
        Err(BadLine { fault: Fault::OpenString, .. }) if !is_last && text.len() <= LINE_BYTES_MAX => {
            return Verdict::Incomplete;
        }
        Err(BadLine { len, error, .. }) => return Verdict::Refused { len, error },
    };
    let (len, obstacle) = (line.len, stunted.get(&*line.series.supertable));
    match Survey::new(destination).admit(line).err().or_else(|| obstacle.cloned()) {
        Some(error) => Verdict::Refused { len, error },
        None => Verdict::NeedsGrowth,
    }
}

/// Surveys the first lines of `text`. The bad ones among them are reported when their turn comes.
async fn survey<'a>(text: &[u8], destination: &'a Destination) -> Survey<'a> {
    let (mut survey, mut rest) = (Survey::new(destination), text);
    while !rest.is_empty() && text.len() - rest.len() < SURVEY_BYTES {
        let len = match Line::parse(rest) {
            Ok(line) => {
                let len = line.len;
                drop(survey.admit(line));
                len
            }
            Err(BadLine { fault: Fault::OpenString, .. }) => break,
            Err(bad) => bad.len,
        };
        let mut cursor = Cursor::new(&rest[len..]);
        cursor.skip_filler();
        rest = cursor.rest();
        yield_if_needed().await;
    }
    survey
}
