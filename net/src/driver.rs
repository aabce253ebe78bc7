//! A blocking client of the native protocol.
//!
//! ```no_run
//! use tidemill_net::driver::{Client, Settings};
//!
//! let mut client = Client::connect(&Settings::default())?;
//! client.execute("CREATE DATABASE IF NOT EXISTS power")?;
//! for batch in client.query("SHOW DATABASES")? {
//!     println!("{:?}", batch?.columns[0]);
//! }
//! # Ok::<(), tidemill_core::Error>(())
//! ```
//!
//! Invariant: a client is either in step with the server or closed. It never reconnects or repeats by itself,
//! because only the caller knows whether that is safe.

mod link;

use std::time::Duration;

use tidemill_core::frame::{Frame, HEADER_BYTES};
use tidemill_core::{Batch, Error, Result, bail, error};

use self::link::Link;
use crate::native::{self, Affected, Heading, Insert, Lines, Login, Reply, Request, Statement, Welcome, Written};
use crate::tls::Trust;

#[derive(Clone)]
pub struct Settings {
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: String,
    pub database: Option<String>,
    /// The zone in which SQL is evaluated: an IANA name or a POSIX rule. By default the server's.
    pub zone: Option<String>,
    /// For connecting, and again for logging in.
    pub connect_timeout: Duration,
    /// How long the server may be silent, or accept nothing, before the connection is given up. By default, for ever.
    pub reply_timeout: Option<Duration>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            host: "127.0.0.1".to_owned(),
            port: native::DEFAULT_PORT,
            user: "root".to_owned(),
            password: "taosdata".to_owned(),
            database: None,
            zone: None,
            connect_timeout: Duration::from_secs(10),
            reply_timeout: None,
        }
    }
}

/// A request in its frame, which can be sent again without being built again.
pub struct Prepared(Frame<Request>);

impl Prepared {
    pub fn sql(sql: impl Into<String>) -> Result<Self> {
        let sql = sql.into();
        Self::new(sql.len(), Request::Sql(Statement { sql }.into()))
    }

    pub fn insert(insert: Insert) -> Result<Self> {
        Self::of_insert(insert, Request::Insert)
    }

    pub(crate) fn of_insert(insert: Insert, request: fn(Box<Insert>) -> Request) -> Result<Self> {
        insert.check_shape()?;
        let table_bytes = insert.tables.iter().map(|table| 32 + table.name.len() + 48 * table.tags.len());
        Self::new(insert.rows.size_bytes() + table_bytes.sum::<usize>(), request(insert.into()))
    }

    pub fn lines(lines: Lines) -> Result<Self> {
        Self::new(lines.text.len(), Request::WriteLines(lines.into()))
    }

    pub(crate) fn new(estimated_bytes: usize, request: Request) -> Result<Self> {
        let fits = |bytes| bytes <= native::REQUEST_BYTES_MAX;
        let frame = fits(estimated_bytes / 2).then(|| Frame::with_capacity(&request, estimated_bytes + 1024));
        frame.filter(|frame| fits(frame.as_bytes().len() - HEADER_BYTES)).map(Self).ok_or_else(native::request_too_long)
    }

    pub fn size_bytes(&self) -> usize {
        self.0.as_bytes().len()
    }
}

pub enum Outcome<'a> {
    Affected(Affected),
    Rows(Rows<'a>),
    Written(Written),
}

pub struct Client {
    link: Link,
    welcome: Welcome,
    database: Option<String>,
}

impl Client {
    pub fn connect(settings: &Settings) -> Result<Self> {
        Self::connect_with(settings, None)
    }

    /// With TLS if `trust` is given, in which case the server's certificate must name the settings' host.
    pub fn connect_with(settings: &Settings, trust: Option<&Trust>) -> Result<Self> {
        let mut link = Link::connect(settings, trust)?;
        let Settings { user, password, database, zone, reply_timeout, .. } = settings.clone();
        let login = Login { version: native::PROTOCOL_VERSION, user, password, database: database.clone(), zone };
        link.begin(&Frame::new(&Request::Login(login.into())))?;
        let Reply::Welcome(welcome) = link.receive()? else { return Err(link.out_of_step()) };
        link.timeout = reply_timeout;
        Ok(Self { link, welcome: *welcome, database })
    }

    pub fn welcome(&self) -> &Welcome {
        &self.welcome
    }

    /// The database that was given at the login, or chosen by USE since.
    pub fn database(&self) -> Option<&str> {
        self.database.as_deref()
    }

    /// Whether the connection is lost, so that every request fails.
    pub fn is_closed(&self) -> bool {
        self.link.is_closed()
    }

    /// Cancels a statement as soon as `interrupted` holds. It is asked at least ten times a second.
    pub fn cancel_when(&mut self, interrupted: impl Fn() -> bool + Send + 'static) {
        self.link.interrupted = Some(Box::new(interrupted));
    }

    /// Runs a statement that gives no rows.
    pub fn execute(&mut self, sql: &str) -> Result<Affected> {
        match self.send(&Prepared::sql(sql)?)? {
            Outcome::Affected(affected) => Ok(affected),
            _ => bail!(INVALID_OPERATION, "the statement gives rows; run it with `query`"),
        }
    }

    pub fn query(&mut self, sql: &str) -> Result<Rows<'_>> {
        match self.send(&Prepared::sql(sql)?)? {
            Outcome::Rows(rows) => Ok(rows),
            _ => bail!(INVALID_OPERATION, "the statement was carried out, but gives no rows; run it with `execute`"),
        }
    }

    /// Returns the number of rows stored.
    pub fn insert(&mut self, insert: Insert) -> Result<u64> {
        match self.send(&Prepared::insert(insert)?)? {
            Outcome::Affected(affected) => Ok(affected.rows),
            _ => Err(unexpected_reply()),
        }
    }

    /// Stores the good lines and reports the bad ones.
    pub fn write_lines(&mut self, lines: Lines) -> Result<Written> {
        match self.send(&Prepared::lines(lines)?)? {
            Outcome::Written(written) => Ok(written),
            _ => Err(unexpected_reply()),
        }
    }

    /// Sends any request.
    pub fn send(&mut self, request: &Prepared) -> Result<Outcome<'_>> {
        self.begin(request)?;
        match self.link.receive()? {
            Reply::Affected(affected) => {
                self.database.clone_from(&affected.database);
                Ok(Outcome::Affected(*affected))
            }
            Reply::Heading(heading) => Ok(Outcome::Rows(Rows { heading: *heading, link: Some(&mut self.link) })),
            Reply::Written(written) => Ok(Outcome::Written(*written)),
            _ => Err(self.link.out_of_step()),
        }
    }

    /// Sends a request without waiting, so that several nodes can work at once.
    pub(crate) fn begin(&mut self, request: &Prepared) -> Result<()> {
        self.link.begin(&request.0)
    }

    pub(crate) fn exchange(&mut self, request: &Prepared) -> Result<Reply> {
        self.begin(request).and_then(|()| self.link.receive())
    }

    /// For a request that has just one reply.
    pub(crate) fn finish(&mut self, silence_max: Duration) -> Result<Reply> {
        let usual = self.link.timeout.replace(silence_max);
        let reply = self.link.receive();
        self.link.timeout = usual;
        reply
    }
}

/// A result's batches, as they arrive. A result that fails midway ends in an error. Dropping it cancels the rest.
pub struct Rows<'a> {
    heading: Heading,
    /// `None` once the result has ended.
    link: Option<&'a mut Link>,
}

impl Rows<'_> {
    pub fn heading(&self) -> &Heading {
        &self.heading
    }

    /// All remaining rows, in one batch.
    pub fn gather(self) -> Result<Batch> {
        let mut all = Batch::empty(self.heading.fields.iter().map(|field| field.data_type));
        for batch in self {
            let batch = batch?;
            all.extend_from(&batch, 0..batch.rows);
        }
        Ok(all)
    }
}

impl Iterator for Rows<'_> {
    type Item = Result<Batch>;

    fn next(&mut self) -> Option<Result<Batch>> {
        let link = self.link.take()?;
        match link.receive() {
            Ok(Reply::Batch(batch)) if self.heading.describes(&batch) => {
                self.link = Some(link);
                Some(Ok(*batch))
            }
            Ok(Reply::End) => None,
            Ok(_) => Some(Err(link.out_of_step())),
            Err(error) => Some(Err(error)),
        }
    }
}

impl Drop for Rows<'_> {
    fn drop(&mut self) {
        if self.link.as_mut().is_some_and(|link| link.cancel().is_ok()) {
            self.for_each(drop);
        }
    }
}

pub(crate) fn unexpected_reply() -> Error {
    error!(BAD_MESSAGE, "the server's reply does not fit the request")
}
