//! One stream of lines, from bytes cut anywhere to batches.
//!
//! Invariant: only whole lines are read, so what is stored does not depend on where the bytes were cut.

use ahash::AHashMap;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::{Error, Result};
use tidemill_net::line::{BadLine, Cursor, Fault, LINE_BYTES_MAX, Line, check_encoding};

use super::WriteReport;
use super::batch::{Destination, count_line_ends};
use super::pipeline::Pipeline;
use super::survey::Survey;

/// How much text is read between looks at the time slice, the catalogue and the memory in use.
const SLICE_BYTES: usize = 128 << 10;
/// How far past a line that grows a schema to look for more growth, to be made in the same step.
const SURVEY_BYTES: usize = 256 << 10;

/// One request's or one connection's stream of lines. If it is dropped, uncommitted lines may or may not be stored.
pub struct LineWriter {
    pub(super) pipeline: Pipeline,
    /// The start of a line whose end has not come.
    partial: Vec<u8>,
    /// Whether the bytes up to the next line end belong to a line that was refused for its length.
    skipping: bool,
    /// The number of the next line.
    line: u64,
}

/// What becomes of a line that the batch declined.
enum Verdict {
    Refused { len: usize, error: Error },
    Incomplete,
    NeedsGrowth,
}

impl LineWriter {
    pub(super) fn new(pipeline: Pipeline) -> Self {
        Self { pipeline, partial: Vec::new(), skipping: false, line: 1 }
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
        self.pipeline.hold_input(self.partial.capacity());
        Ok(())
    }

    /// Stores all lines. The last needs no line end.
    pub async fn finish(mut self) -> Result<WriteReport> {
        let partial = std::mem::take(&mut self.partial);
        self.read(&partial, true).await?;
        self.pipeline.commit().await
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
            self.pipeline.report.refuse(self.line, 1, BadLine::new(Fault::LineTooLong, &partial, 0).error);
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
        let (pipeline, mut rest) = (&mut self.pipeline, text);
        while !rest.is_empty() {
            if !pipeline.open_batch().await?.take_lines(&mut rest, &mut self.line, SLICE_BYTES) {
                match judge(rest, is_last, pipeline.destination(), &pipeline.stunted) {
                    Verdict::Incomplete => break,
                    Verdict::Refused { len, error } => {
                        pipeline.report.refuse(self.line, 1, error);
                        self.line += count_line_ends(&rest[..len]);
                        rest = &rest[len..];
                    }
                    Verdict::NeedsGrowth => {
                        pipeline.count_growth(self.line)?;
                        let stunted = survey(rest, pipeline.destination()).await.grow().await?;
                        pipeline.stunted.extend(stunted);
                    }
                }
            }
            pipeline.pause().await?;
        }
        Ok(text.len() - rest.len())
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
    match admit(&mut Survey::new(destination), line).err().or_else(|| obstacle.cloned()) {
        Some(error) => Verdict::Refused { len, error },
        None => Verdict::NeedsGrowth,
    }
}

fn admit(survey: &mut Survey, line: Line) -> Result<()> {
    let Destination { database, times, .. } = survey.destination;
    if let (Some(timestamp), None) = (line.timestamp, times.ticks(line.timestamp)) {
        return Err(times.refusal(timestamp, &database.options));
    }
    survey.admit(line.series.into(), line.fields.iter().map(|(key, value)| (&**key, *value)))
}

/// Surveys the first lines of `text`. The bad ones among them are reported when their turn comes.
async fn survey<'a>(text: &[u8], destination: &'a Destination) -> Survey<'a> {
    let (mut survey, mut rest) = (Survey::new(destination), text);
    while !rest.is_empty() && text.len() - rest.len() < SURVEY_BYTES {
        let len = match Line::parse(rest) {
            Ok(line) => {
                let len = line.len;
                drop(admit(&mut survey, line));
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
