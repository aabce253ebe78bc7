//! Line protocol over bare TCP, or OpenTSDB's telnet format if the first line is that. No write is answered, so
//! refusals go to the log and the counters.
//!
//! Invariant: a whole line is on its way to the disk within [`COMMIT_DELAY_MAX`] of its arrival. A last line without
//! a line end is stored only if the sender closed the connection in good order.

use std::time::Duration;

use futures_lite::{AsyncReadExt, AsyncWriteExt, FutureExt};
use tidemill_core::runtime::{Socket, timeout, yield_if_needed};
use tidemill_core::{Result, bail};
use tidemill_net::opentsdb::starts_telnet;

use super::connection::{BULK_BUFFER_BYTES, CONNECTION_BYTES};
use super::{Connection, Front};
use crate::ingest::{Format, WriteOptions, WriteReport};
use crate::metrics;

/// A sender that is silent for this long has paused, and its rows are committed.
const PAUSE: Duration = Duration::from_millis(5);
const COMMIT_DELAY_MAX: Duration = Duration::from_millis(200);
/// The answer to telnet's `version`, as TDengine gives it.
const TELNET_VERSION: &[u8] = b"1\n";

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
    let mut buffer = vec![0; CONNECTION_BYTES / 2];
    let (patience, mut is_within_line) = (front.patience(), false);
    let first_line = timeout(clock, patience.unused, read_first_line(connection, socket, &mut buffer)).await;
    let Some((format, length)) = first_line.flatten() else { return Ok(()) };
    if is_http(&buffer[..length]) {
        bail!(BAD_MESSAGE, "it speaks HTTP, as a web page may; send HTTP to the HTTP port");
    }
    let mut writer = front.lines.writer_of(format, &front.line_port_user(), WriteOptions::new(database));
    let (mut unread, mut uncommitted_since, mut is_last_round) = (Some(length), None, false);
    loop {
        let read =
            async { Some(if let Some(length) = unread.take() { Ok(length) } else { socket.read(&mut buffer).await }) };
        let read = if uncommitted_since.is_some() {
            timeout(clock, PAUSE, read).await.flatten()
        } else {
            let silence_max = if is_within_line { patience.idle } else { patience.unused };
            match timeout(clock, silence_max, read.or(connection.interruption())).await {
                Some(read) => read,
                None if is_within_line => bail!(TIMED_OUT, "a line was left unfinished for {silence_max:?}"),
                None => return Ok(()),
            }
        };
        match read {
            Some(Ok(0)) => return writer.finish().await.map(|report| account(front, connection, &report)),
            Some(Err(_)) => return writer.commit().await.map(|report| account(front, connection, &report)),
            Some(Ok(length)) => {
                is_within_line = buffer[length - 1] != b'\n';
                writer.advance_clock();
                writer.push(&buffer[..length]).await?;
                if let asked @ 1.. = writer.take_version_requests() {
                    let answered =
                        timeout(clock, patience.stall, socket.write_all(&TELNET_VERSION.repeat(asked))).await;
                    is_last_round |= answered.is_none();
                }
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

/// Gives the sender's format and how much was read, or `None` if the connection ends before any line does.
async fn read_first_line(
    connection: &Connection,
    socket: &mut dyn Socket,
    buffer: &mut [u8],
) -> Option<(Format, usize)> {
    let reading = async {
        let mut length = 0;
        loop {
            let more = socket.read(&mut buffer[length..]).await.ok()?;
            length += more;
            let line_end = memchr::memchr(b'\n', &buffer[length - more..length]).map(|at| length - more + at);
            if more == 0 || length == buffer.len() || line_end.is_some() {
                let is_telnet = starts_telnet(&buffer[..line_end.unwrap_or(length)]);
                return Some((if is_telnet { Format::Telnet } else { Format::Line }, length));
            }
        }
    };
    reading.or(connection.interruption()).await
}

/// Any web page can make a browser send a request here, and its headers and body may be good lines.
fn is_http(start: &[u8]) -> bool {
    let line_end = memchr::memchr(b'\n', start);
    ["GET /", "HEAD /", "OPTIONS /", "POST /"].iter().any(|opening| start.starts_with(opening.as_bytes()))
        && line_end.is_none_or(|end| memchr::memmem::find(&start[..end], b" HTTP/").is_some())
}

fn account(front: &Front, connection: &Connection, report: &WriteReport) {
    metrics::PORT_STORED_LINES.add(report.stored_lines);
    metrics::PORT_REFUSED_LINES.add(report.refused_lines);
    for (line, error) in report.refusals.iter().take_while(|_| front.refusal_log.admits(front.clock.as_ref())) {
        tracing::warn!(peer = %connection.peer, "line port: refused line {line}: {:?}", error.message);
    }
}
