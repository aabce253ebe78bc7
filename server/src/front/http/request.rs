//! A request's parameters, credentials and body.

use std::borrow::Cow;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;
use hyper::body::{Body as _, Incoming};
use hyper::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_ENCODING};
use hyper::http::request::Parts;
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Clock, timeout, yield_if_needed};
use tidemill_core::{Code, Error, Result, error};
use tidemill_net::credentials::Credentials;
use tidemill_net::gzip::Inflater;

use super::reply::{Refusal, access_status};
use crate::front::login::Proof;
use crate::front::{Connection, Front, User};

const NO_AUTHORIZATION: Code = Code(0x1105);
const UNKNOWN_SCHEME: Code = Code(0x1122);
const BAD_BASIC: Code = Code(0x1124);
const BAD_TOKEN: Code = Code(0x1125);

/// Memory is set aside for a body that declares its length, so on average it must come at least this fast.
const BYTES_PER_SECOND_MIN: u64 = 256;

pub struct Request {
    pub head: Parts,
    pub body: Body,
}

impl Request {
    pub fn new(request: hyper::Request<Incoming>, clock: Rc<dyn Clock>, stall_max: Duration) -> Self {
        let (head, incoming) = request.into_parts();
        Self {
            head,
            body: Body {
                ended: incoming.is_end_stream(),
                incoming,
                clock,
                stall_max,
                waited: Duration::ZERO,
                received_bytes: 0,
            },
        }
    }

    /// An empty value counts as none.
    pub fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        let mut pairs = form_urlencoded::parse(self.head.uri.query()?.as_bytes());
        pairs.find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value)
    }

    /// `expected` completes "must be ..." in the refusal of a value that `read` does not know.
    pub fn parsed<T>(
        &self,
        name: &str,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Refusal> {
        let refuse = |text: &str| error!(BAD_PARAMETER, "the parameter `{name}` must be {expected}, not {text:?}");
        let value = self.parameter(name).map(|text| read(&text).ok_or_else(|| refuse(&text)));
        value.transpose().map_err(|error| Refusal::new(StatusCode::BAD_REQUEST, error))
    }

    pub fn number<T: FromStr>(&self, name: &str, expected: &str) -> Result<Option<T>, Refusal> {
        self.parsed(name, expected, |text| text.parse().ok())
    }

    pub fn switch(&self, name: &str) -> Result<bool, Refusal> {
        let read = |text: &str| match text {
            "1" | "t" | "T" | "true" | "TRUE" | "True" => Some(true),
            "0" | "f" | "F" | "false" | "FALSE" | "False" => Some(false),
            _ => None,
        };
        Ok(self.parsed(name, "true or false", read)?.unwrap_or(false))
    }

    /// Logs in as agents do: with the parameters `u` and `p`, or else with the header. A wrong login is a 401.
    pub async fn log_in(&self, front: &Front, connection: &Connection) -> Result<User, Refusal> {
        let proof = match (self.parameter("u"), self.parameter("p")) {
            (Some(user), Some(password)) => Credentials::new(user, password).into(),
            _ => self.proof()?,
        };
        front.log_in(proof, connection).await.map_err(|error| match access_status(&error) {
            Some(status) => Refusal::new(status, error),
            None => error.into(),
        })
    }

    /// What the Authorization header holds.
    pub fn proof(&self) -> Result<Proof, Refusal> {
        let refuse = |code, message: &str| Refusal::new(StatusCode::UNAUTHORIZED, Error::new(code, message));
        let Some(header) = self.head.headers.get(AUTHORIZATION) else {
            return Err(refuse(
                NO_AUTHORIZATION,
                "log in with an Authorization header, as `curl -u USER:PASSWORD` does",
            ));
        };
        let header = str::from_utf8(header.as_bytes()).unwrap_or_default();
        let (scheme, value) = header.split_once(' ').map_or((header, ""), |(scheme, value)| (scheme, value.trim()));
        if scheme.eq_ignore_ascii_case("Basic") {
            let message = "Basic must be followed by USER:PASSWORD in base64, neither of them empty";
            return Credentials::from_basic(value).map(Proof::from).ok_or_else(|| refuse(BAD_BASIC, message));
        }
        if !["Taosd", "Bearer", "Token"].iter().any(|known| scheme.eq_ignore_ascii_case(known)) {
            return Err(refuse(UNKNOWN_SCHEME, "the Authorization scheme must be Basic, Taosd, Bearer or Token"));
        }
        // InfluxDB's clients put USER:PASSWORD where a token goes. It is also taken in base64.
        let plain = value.split_once(':').map(|(user, password)| Credentials::new(user, password));
        match plain.or_else(|| Credentials::from_basic(value)) {
            Some(credentials) => Ok(credentials.into()),
            None if value.contains('.') => Ok(Proof::Token(value.to_owned())),
            None => {
                let code = if scheme.eq_ignore_ascii_case("Taosd") { BAD_TOKEN } else { UNKNOWN_SCHEME };
                Err(refuse(code, "the scheme must be followed by USER:PASSWORD or a token from /rest/login"))
            }
        }
    }

    pub fn accepts_gzip(&self) -> bool {
        let headers = self.head.headers.get_all(ACCEPT_ENCODING).into_iter().filter_map(|value| value.to_str().ok());
        headers.flat_map(|value| value.split(',')).any(|choice| {
            let (name, weight) = choice.split_once(';').unwrap_or((choice, ""));
            let declined = weight.trim().strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0));
            name.trim().eq_ignore_ascii_case("gzip") && !declined
        })
    }

    /// The body after inflating, and the memory that it holds.
    pub async fn read_whole(
        &mut self,
        connection: &Connection,
        bytes_max: usize,
        too_long: fn() -> Error,
    ) -> Result<(Vec<u8>, Reservation), Refusal> {
        let declared_bytes = self.body.declared_bytes() as usize;
        let (mut bytes, mut memory) = (Vec::new(), connection.charge(0));
        let gather = async |piece: &[u8]| {
            // All that was declared is taken at once, lest several half-read bodies wait for each other.
            connection.admit(&mut memory, declared_bytes.max(bytes.len() + piece.len())).await?;
            bytes.reserve(memory.bytes() - bytes.len());
            bytes.extend_from_slice(piece);
            Ok(())
        };
        self.read_body(bytes_max, too_long, gather).await?;
        Ok((bytes, memory))
    }

    /// Hands the inflated body to `consume` as it arrives. Success means that all of it came, intact.
    pub async fn read_body(
        &mut self,
        bytes_max: usize,
        too_long: fn() -> Error,
        mut consume: impl AsyncFnMut(&[u8]) -> Result<()>,
    ) -> Result<(), Refusal> {
        let check_length = |bytes: u64| match bytes > bytes_max as u64 {
            true => Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, too_long())),
            false => Ok(()),
        };
        let malformed = |error| Refusal::new(StatusCode::BAD_REQUEST, error);
        let (mut inflater, mut inflated_bytes) = (self.inflater()?, 0);
        check_length(self.body.declared_bytes())?;
        while let Some(chunk) = self.body.next_chunk().await? {
            check_length(self.body.received_bytes)?;
            if let Some(inflater) = &mut inflater {
                let mut input = &chunk[..];
                while let Some(piece) = inflater.inflate(&mut input).map_err(malformed)? {
                    inflated_bytes += piece.len() as u64;
                    check_length(inflated_bytes)?;
                    consume(piece).await?;
                    yield_if_needed().await;
                }
            } else {
                consume(&chunk).await?;
            }
            // hyper reuses its buffer only if no part of it is still held.
            drop(chunk);
            yield_if_needed().await;
        }
        inflater.map_or(Ok(()), |inflater| inflater.finish().map_err(malformed))
    }

    fn inflater(&self) -> Result<Option<Inflater>, Refusal> {
        let encoding = self.head.headers.get(CONTENT_ENCODING).map(|value| value.as_bytes().to_ascii_lowercase());
        match encoding.as_deref() {
            None | Some(b"" | b"identity") => Ok(None),
            Some(b"gzip" | b"x-gzip") => Ok(Some(Inflater::default())),
            Some(_) => {
                let error = error!(UNSUPPORTED, "the Content-Encoding must be gzip or identity");
                Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error))
            }
        }
    }
}

/// A body as it travels, before any inflating.
pub struct Body {
    incoming: Incoming,
    clock: Rc<dyn Clock>,
    stall_max: Duration,
    /// For the client, over the whole body.
    waited: Duration,
    received_bytes: u64,
    ended: bool,
}

impl Body {
    pub fn is_read(&self) -> bool {
        self.ended
    }

    pub fn received_bytes(&self) -> u64 {
        self.received_bytes
    }

    /// How much is known to be still to come.
    pub fn declared_bytes(&self) -> u64 {
        self.incoming.size_hint().lower()
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>, Refusal> {
        if self.ended {
            return Ok(None);
        }
        let earned = self.stall_max + Duration::from_secs(self.received_bytes / BYTES_PER_SECOND_MIN);
        let wait_max = match self.declared_bytes() {
            0 => self.stall_max,
            _ => self.stall_max.min(earned.saturating_sub(self.waited)),
        };
        let (frame, began_nanos) =
            (poll_fn(|context| Pin::new(&mut self.incoming).poll_frame(context)), self.clock.now_nanos());
        let frame = timeout(self.clock.as_ref(), wait_max, frame).await;
        self.waited += Duration::from_nanos(self.clock.nanos_since(began_nanos));
        let frame = frame.ok_or_else(|| {
            let error = error!(
                TIMED_OUT,
                "the body stalled for {:?}, or only trickles; check its Content-Length", self.stall_max
            );
            Refusal::new(StatusCode::REQUEST_TIMEOUT, error)
        })?;
        let frame = frame.transpose().map_err(|_| {
            let error = error!(BAD_MESSAGE, "the body is cut off or its chunks are malformed; send it again");
            Refusal::new(StatusCode::BAD_REQUEST, error)
        })?;
        self.ended = frame.is_none() || self.incoming.is_end_stream();
        let chunk = frame.map(|frame| frame.into_data().unwrap_or_default());
        self.received_bytes += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        Ok(chunk)
    }
}
