//! Line protocol over bare TCP. Nothing is ever sent back, so refusals go to the log and the counters.
//!
//! Invariant: a whole line is on its way to the disk within [`COMMIT_DELAY_MAX`] of its arrival. A last line without
//! a line end is stored only if the sender closed the connection in good order.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::{AsyncReadExt, FutureExt};
use tidemill_core::Result;
use tidemill_core::runtime::{Clock, Socket, timeout, yield_if_needed};

use super::connection::{BULK_BUFFER_BYTES, CONNECTION_BYTES};
use super::{Connection, Front, metrics};
use crate::ingest::{WriteOptions, WriteReport};

/// A sender that is silent for this long has paused, and its rows are committed.
const PAUSE: Duration = Duration::from_millis(5);
const COMMIT_DELAY_MAX: Duration = Duration::from_millis(200);
const LOG_ENTRIES_PER_MINUTE: u32 = 100;

pub async fn serve(front: &Front, connection: &Connection, mut socket: Box<dyn Socket>) {
    if let Err(error) = receive(front, connection, socket.as_mut()).await {
        // Closing is the only way to tell the sender that its rows are not being stored.
        metrics::PORT_FAILURES.add(1);
        if front.refusal_log.admits(front.clock.as_ref()) {
            tracing::error!(peer = %connection.peer, cause = ?error.message, "closed a line port connection");
        }
    }
}

async fn receive(front: &Front, connection: &Connection, socket: &mut dyn Socket) -> Result<()> {
    let (clock, database) = (front.clock.as_ref(), front.settings.line_database.clone());
    let options = WriteOptions { database, nanos_per_unit: 1, ttl_days: 0, table_name_key: None };
    let mut writer = front.lines.writer(&front.line_port_user(), options);
    let mut buffer = vec![0; CONNECTION_BYTES / 2];
    let (mut uncommitted_since, mut is_last_round) = (None, false);
    loop {
        let read = async { Some(socket.read(&mut buffer).await) };
        let read = if uncommitted_since.is_some() {
            timeout(clock, PAUSE, read).await.flatten()
        } else {
            let closing = async {
                connection.closing().await;
                None
            };
            read.or(closing).await
        };
        match read {
            Some(Ok(0)) => return writer.finish().await.map(|report| account(front, connection, &report)),
            Some(Err(_)) => return writer.commit().await.map(|report| account(front, connection, &report)),
            Some(Ok(length)) => {
                writer.advance_clock();
                writer.push(&buffer[..length]).await?;
                if length == buffer.len() && connection.try_bulk_buffer() {
                    buffer.resize(BULK_BUFFER_BYTES, 0);
                }
                yield_if_needed().await;
                let now = clock.now_nanos();
                if Duration::from_nanos(now.abs_diff(*uncommitted_since.get_or_insert(now))) < COMMIT_DELAY_MAX {
                    continue;
                }
            }
            None => {}
        }
        if uncommitted_since.take().is_some() {
            account(front, connection, &writer.commit().await?);
        }
        if is_last_round {
            return Ok(());
        }
        if connection.is_closing() {
            // One more round takes in what the sender has already sent.
            (uncommitted_since, is_last_round) = (Some(clock.now_nanos()), true);
        }
    }
}

fn account(front: &Front, connection: &Connection, report: &WriteReport) {
    metrics::PORT_STORED_LINES.add(report.stored_lines);
    metrics::PORT_REFUSED_LINES.add(report.refused_lines);
    for (line, error) in report.refusals.iter().take_while(|_| front.refusal_log.admits(front.clock.as_ref())) {
        tracing::warn!(peer = %connection.peer, "line port: refused line {line}: {:?}", error.message);
    }
}

/// Keeps a broken sender from flooding the log.
#[derive(Default)]
pub struct LogBudget {
    minute: Cell<i64>,
    entries: Cell<u32>,
}

impl LogBudget {
    pub fn admits(&self, clock: &dyn Clock) -> bool {
        let minute = clock.now_ms() / 60_000;
        let before = if self.minute.replace(minute) == minute { self.entries.get() } else { 0 };
        self.entries.set(before.saturating_add(1));
        if before == LOG_ENTRIES_PER_MINUTE {
            tracing::warn!("further refusals in this minute are not logged; GET /metrics counts them all");
        }
        before < LOG_ENTRIES_PER_MINUTE
    }
}
