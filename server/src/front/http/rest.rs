//! TDengine's REST interface: `/rest/sql` and `/rest/login`.
//!
//! Invariant: a statement that fails before its first piece is sent gets a plain error reply. One that fails later
//! gets the error as its last bytes, in a body that neither JSON nor HTTP accepts as complete.

use std::rc::Rc;

use futures_lite::StreamExt;
use hyper::StatusCode;
use hyper::header::{CONTENT_ENCODING, HeaderValue};
use jiff::tz::TimeZone;
use percent_encoding::percent_decode_str;
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Clock, Queue, spawn, yield_if_needed};
use tidemill_core::{Batch, Code, DataType, Error, Field, Precision, Result, Values};
use tidemill_net::credentials::Credentials;
use tidemill_net::encoding;
use tidemill_net::gzip::Deflater;
use tidemill_net::json::{self, ResultWriter, RowShape};
use tidemill_sql::{Outcome, Session};

use super::Progress;
use super::reply::{self, Body, Piece, Refusal, Reply};
use super::request::Request;
use crate::front::login::database_meant;
use crate::front::queries::{STATEMENT_BYTES_MAX, statement_too_long};
use crate::front::{Connection, Front};

const LOGIN_FAILED: Code = Code(0x0003);
const EMPTY_BODY: Code = Code(0x1106);
const BLANK_STATEMENT: Code = Code(0x1107);

/// A result below this size is sent whole, in one write.
const PIECE_BYTES: usize = 256 << 10;
/// A streamed result has a piece being written, one in the channel and two with hyper.
const PIECES_HELD: usize = 4;

pub async fn sql(
    front: &Rc<Front>,
    connection: &Rc<Connection>,
    progress: &Rc<Progress>,
    request: &mut Request,
    database: Option<&str>,
) -> Reply {
    let started_nanos = front.clock.now_nanos();
    let answering = async {
        let user = front.log_in(request.proof()?, connection).await?;
        let mut session = front.session(user, connection);
        session.database = database.map(|name| database_meant(&session, &percent_decode_str(name).decode_utf8_lossy()));
        let style = Style::requested(request, &mut session, started_nanos)?;
        let gzip = style.gzip;
        let statement = read_statement(connection, request).await?;

        let (sender, pieces) = flume::bounded(1);
        let producer =
            spawn(Queue::Query, produce(front.clone(), connection.clone(), session, statement, style, sender));
        let body = Body::produced(pieces, producer, progress).await?;
        let mut reply = reply::json(StatusCode::OK, body);
        if gzip {
            reply.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        Ok(reply)
    };
    answering.await.unwrap_or_else(|refusal| refuse(refusal, front.clock.nanos_since(started_nanos)))
}

pub async fn login(front: &Front, connection: &Connection, user: &str, password: &str) -> Reply {
    let [user, password] = [user, password].map(|segment| percent_decode_str(segment).decode_utf8_lossy());
    let token = async { front.token(&front.log_in(Credentials::new(user, password), connection).await?).await };
    match token.await {
        Ok(token) => reply::json(StatusCode::OK, Body::whole(format!(r#"{{"code":0,"desc":"{token}"}}"#))),
        Err(error) if error.is_retryable() => refuse(error.into(), 0),
        Err(error) => refuse(Refusal::new(StatusCode::UNAUTHORIZED, Error::new(LOGIN_FAILED, error.message)), 0),
    }
}

/// Clients throw away the body of any status but 200, so that is what the errors of statements get.
pub fn refuse(refusal: Refusal, timing_nanos: u64) -> Reply {
    let mut body = Vec::new();
    json::error(&refusal.error, timing_nanos, &mut body);
    reply::json(refusal.status.unwrap_or(StatusCode::OK), Body::whole(body))
}

/// How the client wants its result written.
pub struct Style {
    pub zone: TimeZone,
    shape: RowShape,
    gzip: bool,
    timing: bool,
    started_nanos: i64,
}

impl Style {
    /// Also applies the parameters that concern the session.
    pub fn requested(request: &Request, session: &mut Session, started_nanos: i64) -> Result<Self, Refusal> {
        // A `+` that was not escaped arrives as a space, which no zone's name has.
        let find_zone = |name: &str| TimeZone::get(&name.replace(' ', "+")).ok();
        let zone = |parameter| request.parsed(parameter, "an IANA time zone such as Asia/Shanghai", find_zone);
        let (printing_zone, session_zone) = (zone("tz")?, zone("conn_tz")?);
        if let Some(zone) = &session_zone {
            session.zone = zone.clone();
        }
        // These only label the statement in SHOW QUERIES.
        let id = request.number::<i64>("req_id", "a 64-bit integer")?.map(|id| id.to_string().into());
        for (name, label) in [("app", request.parameter("app")), ("ip", request.parameter("ip")), ("req_id", id)] {
            if let Some(label) = label {
                session.client += &format!(" {name}={label:.64}");
            }
        }
        Ok(Self {
            zone: session_zone.or(printing_zone).unwrap_or(TimeZone::UTC),
            shape: if request.switch("row_with_meta")? { RowShape::Object } else { RowShape::Array },
            gzip: request.accepts_gzip(),
            timing: request.switch("timing")?,
            started_nanos,
        })
    }

    /// The whole reply to a write.
    pub fn affected(&self, clock: &dyn Clock, rows: u64) -> Reply {
        let mut body = Vec::new();
        let timing_nanos = self.timing.then(|| clock.nanos_since(self.started_nanos));
        self.begin_affected(rows, &mut body).end(timing_nanos, &[], &mut body);
        reply::json(StatusCode::OK, Body::whole(body))
    }

    fn begin(&self, fields: &[Field], precision: Precision, out: &mut Vec<u8>) -> ResultWriter {
        ResultWriter::begin(fields, precision, self.zone.clone(), self.shape, out)
    }

    fn begin_affected(&self, rows: u64, out: &mut Vec<u8>) -> ResultWriter {
        let mut writer = self.begin(&[Field::new("affected_rows", DataType::Int)], Precision::Millis, out);
        writer.rows(&Batch::new(vec![Values::UInt(vec![rows]).into()], 1), 0, PIECE_BYTES, out);
        writer
    }
}

struct Statement {
    text: String,
    memory: Reservation,
}

async fn read_statement(connection: &Connection, request: &mut Request) -> Result<Statement, Refusal> {
    let (bytes, memory) = request.read_whole(connection, STATEMENT_BYTES_MAX, statement_too_long).await?;
    let bad_request = |error| Refusal::new(StatusCode::BAD_REQUEST, error);
    let text = encoding::decode(&bytes).map_err(bad_request)?.into_owned();
    if text.trim().is_empty() {
        let code = if bytes.is_empty() { EMPTY_BODY } else { BLANK_STATEMENT };
        return Err(bad_request(Error::new(code, "the request's body must be a SQL statement")));
    }
    Ok(Statement { text, memory })
}

/// Runs the statement and sends its result. Returns the error of one that failed before anything was sent.
async fn produce(
    front: Rc<Front>,
    connection: Rc<Connection>,
    mut session: Session,
    statement: Statement,
    style: Style,
    pieces: flume::Sender<Piece>,
) -> Option<Error> {
    let (deflater, memory) = (style.gzip.then(Deflater::default), statement.memory);
    let text = Vec::with_capacity(4 << 10);
    let mut output = Output { text, deflater, pieces, streaming: false, connection: connection.clone(), memory };
    let query = front.queries.register(connection.id, &session, &statement.text);
    let outcome = query.run(write_result(&mut session, &statement.text, &style, &mut output)).await;
    let timing_nanos = front.clock.nanos_since(style.started_nanos);
    match outcome {
        Ok((writer, warnings)) => {
            writer.end(style.timing.then_some(timing_nanos), &warnings, &mut output.text);
            output.finish().await;
        }
        Err(error) if output.streaming => {
            output.text = b"\n".to_vec();
            json::error(&error, timing_nanos, &mut output.text);
            output.send().await;
        }
        Err(error) => return Some(error),
    }
    None
}

/// Writes all of the result but its end, and returns its warnings.
async fn write_result(
    session: &mut Session,
    sql: &str,
    style: &Style,
    output: &mut Output,
) -> Result<(ResultWriter, Vec<String>)> {
    match session.execute(sql).await? {
        Outcome::Affected { rows, warnings } => Ok((style.begin_affected(rows, &mut output.text), warnings)),
        Outcome::Rows(mut rows) => {
            let mut writer = style.begin(&rows.fields, rows.precision, &mut output.text);
            while let Some(batch) = rows.batches.try_next().await? {
                let mut next_row = 0;
                while next_row < batch.rows {
                    next_row = writer.rows(&batch, next_row, PIECE_BYTES, &mut output.text);
                    if output.text.len() >= PIECE_BYTES {
                        output.make_room().await?;
                        output.send().await;
                    }
                }
                yield_if_needed().await;
            }
            Ok((writer, Vec::new()))
        }
    }
}

/// A result's way to its connection. Sending cannot fail while anyone cares: the receiver owns the sending task.
struct Output {
    text: Vec<u8>,
    deflater: Option<Deflater>,
    pieces: flume::Sender<Piece>,
    streaming: bool,
    connection: Rc<Connection>,
    memory: Reservation,
}

impl Output {
    /// Before the first piece, waits for the memory that a streamed result holds.
    async fn make_room(&mut self) -> Result<()> {
        if !self.streaming {
            let bytes = self.memory.bytes() + PIECES_HELD * PIECE_BYTES;
            self.connection.admit(&mut self.memory, bytes).await?;
            self.streaming = true;
        }
        Ok(())
    }

    async fn send(&mut self) {
        // The margin holds the row that crosses the limit.
        let text = std::mem::replace(&mut self.text, Vec::with_capacity(PIECE_BYTES + PIECE_BYTES / 16));
        let bytes = match &mut self.deflater {
            Some(deflater) => deflater.deflate(&text),
            None => text,
        };
        self.pieces.send_async(Piece::More(bytes)).await.ok();
        yield_if_needed().await;
    }

    async fn finish(self) {
        let bytes = match self.deflater {
            Some(deflater) => deflater.finish(&self.text),
            None => self.text,
        };
        self.pieces.send_async(Piece::Last(bytes)).await.ok();
    }
}
