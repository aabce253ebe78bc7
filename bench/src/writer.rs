//! One writer thread: generate, encode, send, repeat.

use std::ops::Range;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use tidemill_core::Precision;
use tidemill_net::driver::Prepared;
use tidemill_net::gzip::Deflater;
use tidemill_net::native::Lines;

use crate::Failure;
use crate::arguments::{Arguments, Kind};
use crate::encoder::{self, Keys, TextEncoder};
use crate::generator::{Generator, Row};
use crate::report::Tally;
use crate::sink::{Endpoint, HttpSink, NativeSink, Node, PATIENCE, Setback};
use crate::workload::Workload;

/// In what form rows go where.
pub enum Route<'a> {
    Columns(Node),
    NativeSql(Node, TextEncoder<'a>),
    NativeLines(Node, TextEncoder<'a>),
    Http(Endpoint, TextEncoder<'a>),
}

/// What all writers share.
pub struct Job<'a> {
    pub arguments: &'a Arguments,
    pub workload: &'a Workload,
    pub route: Route<'a>,
    pub progress: ProgressBar,
    /// The first writer that fails stops the others.
    pub failure: OnceLock<Failure>,
}

/// A [`Route`] with one writer's connection and keys.
enum Channel<'a> {
    Columns(NativeSink),
    NativeSql(NativeSink, Text<'a>),
    NativeLines(NativeSink, Text<'a>),
    Http(HttpSink, Text<'a>),
}

struct Text<'a> {
    encoder: &'a TextEncoder<'a>,
    keys: Keys,
    buffer: Vec<u8>,
}

impl Text<'_> {
    fn encode(&mut self, rows: &mut [Row]) -> &mut Vec<u8> {
        self.buffer.clear();
        self.encoder.encode(rows, &self.keys, &mut self.buffer);
        &mut self.buffer
    }

    /// As [`Text::encode`], giving the buffer away.
    fn take(&mut self, rows: &mut [Row]) -> Vec<u8> {
        let next = Vec::with_capacity(self.encode(rows).capacity());
        std::mem::replace(&mut self.buffer, next)
    }
}

pub struct Writer<'a> {
    job: &'a Job<'a>,
    generator: Generator<'a>,
    request_rows: usize,
    channel: Channel<'a>,
    tally: Tally,
}

impl<'a> Writer<'a> {
    pub fn connect(job: &'a Job<'a>, tables: Range<u32>) -> Result<Self, Failure> {
        let text = |encoder: &'a TextEncoder| Text { encoder, keys: encoder.keys(tables.clone()), buffer: Vec::new() };
        let connect = |node: &Node| NativeSink::connect(node.clone());
        let channel = match &job.route {
            Route::Columns(node) => Channel::Columns(connect(node)?),
            Route::NativeSql(node, encoder) => Channel::NativeSql(connect(node)?, text(encoder)),
            Route::NativeLines(node, encoder) => Channel::NativeLines(connect(node)?, text(encoder)),
            Route::Http(endpoint, encoder) => Channel::Http(HttpSink::new(endpoint.clone()), text(encoder)),
        };
        let (request_rows, interlace) = match job.workload.kind {
            Kind::Meters => (30_000, 0),
            Kind::CpuOnly => (10_000, 1),
        };
        let generator = Generator::new(job.workload, tables, job.arguments.interlace.unwrap_or(interlace));
        let request_rows = job.arguments.request_rows.unwrap_or(request_rows) as usize;
        Ok(Self { job, generator, request_rows, channel, tally: Tally::default() })
    }

    pub fn run(mut self) -> Tally {
        let (mut rows, pause) =
            (Vec::with_capacity(self.request_rows), Duration::from_millis(self.job.arguments.interval));
        while !self.generator.is_finished() && self.job.failure.get().is_none() {
            let round_ended = self.generator.fill(&mut rows, self.request_rows);
            let (finished, pausing) = (self.generator.is_finished(), round_ended && !pause.is_zero());
            if (rows.len() == self.request_rows || finished || pausing) && !rows.is_empty() {
                if let Err(failure) = self.send(&mut rows) {
                    self.job.failure.set(failure).ok();
                    break;
                }
                self.tally.rows += rows.len() as u64;
                self.job.progress.inc(rows.len() as u64);
                rows.clear();
            }
            if pausing && !finished {
                std::thread::sleep(pause);
            }
        }
        self.tally
    }

    fn send(&mut self, rows: &mut [Row]) -> Result<(), Failure> {
        let Self { job, channel, tally, .. } = self;
        let (sink, request) = match channel {
            Channel::Http(sink, text) if sink.endpoint().gzip => {
                let body = Deflater::default().finish(text.encode(rows));
                return job.persist(tally, || sink.send(body.len(), &body[..]).map(|()| body.len()));
            }
            Channel::Http(sink, text) if sink.endpoint().is_rest => {
                let body = text.encode(rows);
                return job.persist(tally, || sink.send(body.len(), &body[..]).map(|()| body.len()));
            }
            Channel::Http(sink, text) => {
                return job.persist(tally, || {
                    let (length, lines) = text.encoder.stream_lines(rows, &text.keys);
                    sink.send(length, lines).map(|()| length)
                });
            }
            Channel::Columns(sink) => (sink, Prepared::insert(encoder::columns(job.workload, rows))?),
            Channel::NativeSql(sink, text) => (sink, Prepared::sql(String::from_utf8(text.take(rows))?)?),
            Channel::NativeLines(sink, text) => {
                let (database, text) = (job.arguments.database.clone(), text.take(rows));
                let lines = Lines { database, precision: Precision::Nanos, ttl_days: 0, table_name_key: None, text };
                (sink, Prepared::lines(lines)?)
            }
        };
        job.persist(tally, || sink.send(&request).map(|()| request.size_bytes()))
    }
}

impl Job<'_> {
    /// Sends a request until it is accepted, when `send` gives its size. Its latency includes every wait, as its
    /// sender would feel it.
    fn persist(&self, tally: &mut Tally, mut send: impl FnMut() -> Result<usize, Setback>) -> Result<(), Failure> {
        let (started, mut failures) = (Instant::now(), 0);
        while let Err(setback) = send().map(|bytes| tally.record(bytes, started.elapsed())) {
            let pause = match setback {
                Setback::Busy(pause, _) if started.elapsed().saturating_add(pause) < PATIENCE => pause,
                Setback::Busy(_, cause) => {
                    return Err(format!("the server is busy for over {PATIENCE:?}: {cause}").into());
                }
                Setback::Failed(cause) if failures == self.arguments.retries => return Err(cause.into()),
                Setback::Failed(_) => {
                    failures += 1;
                    Duration::from_millis(self.arguments.retry_pause)
                }
            };
            if self.failure.get().is_some() {
                return Err("another writer has failed".into());
            }
            tally.retries += 1;
            std::thread::sleep(pause);
        }
        Ok(())
    }
}
