//! The messages of the native protocol. `docs/formats/frames.md` describes the conversation.
//!
//! Invariant: the bytes of a released message never change. rkyv finds a frame's root by its size, so every variant
//! of [`Request`] and [`Reply`] is boxed: a later version can then append variants without moving the others. The
//! tests pin these bytes, and with them those of the `core` types inside.

pub mod backup;
pub mod topic;

use jiff::tz::TimeZone;
use rkyv::{Archive, Deserialize, Serialize};
pub use tidemill_core::catalog::DEFAULT_PORT;
use tidemill_core::frame::{Kind, Message};
use tidemill_core::{Batch, Error, Field, Precision, Result, Value, bail, error};

/// The newest version that this build speaks. It speaks all earlier ones too.
pub const PROTOCOL_VERSION: u32 = 3;
/// The body of a request's frame.
pub const REQUEST_BYTES_MAX: usize = 64 << 20;
/// The same, before a login has succeeded.
pub const LOGIN_BYTES_MAX: usize = 4 << 10;

pub fn request_too_long() -> Error {
    error!(STATEMENT_TOO_LONG, "the request is longer than {} MiB; send fewer rows at once", REQUEST_BYTES_MAX >> 20)
}

/// Finds a zone by its IANA name or its POSIX rule.
pub fn find_zone(name: &str) -> Result<TimeZone> {
    let zone = TimeZone::get(name).or_else(|_| TimeZone::posix(name));
    zone.map_err(|_| error!(BAD_PARAMETER, "{name:?} is not a time zone; name one such as Asia/Shanghai"))
}

/// A name for [`find_zone`]. A zone that has none is given by its present offset.
pub fn zone_name(zone: &TimeZone) -> String {
    zone.iana_name().map(str::to_owned).unwrap_or_else(|| {
        let minutes = zone.to_offset(jiff::Timestamp::now()).seconds() / 60;
        // POSIX counts westwards.
        format!("UTC{}{}:{:02}", if minutes > 0 { '-' } else { '+' }, minutes.abs() / 60, minutes.abs() % 60)
    })
}

#[derive(Archive, Serialize, Deserialize)]
pub enum Request {
    /// The first request of a connection, and only the first.
    Login(Box<Login>),
    Sql(Box<Statement>),
    Insert(Box<Insert>),
    WriteLines(Box<Lines>),
    /// Stops the statement that is running, if there is one. It has no reply of its own.
    Cancel,
    /// Since version 2.
    Locate(Box<Locate>),
    /// Since version 2. A node that does not lead every table's vgroup stores nothing, and answers with the placement.
    InsertAtLeader(Box<Insert>),
    /// Since version 3. A call that has nothing to give is answered with [`Reply::End`].
    Consume(Box<topic::Call>),
    /// Since version 3.
    Backup(Box<backup::Call>),
}

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct Locate {
    /// By default the connection's.
    pub database: Option<String>,
}

#[derive(Clone, Archive, Serialize, Deserialize)]
pub struct Login {
    /// The newest version that the client speaks.
    pub version: u32,
    pub user: String,
    pub password: String,
    pub database: Option<String>,
    /// The zone in which SQL is evaluated, for [`find_zone`]. By default the server's.
    pub zone: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct Statement {
    pub sql: String,
}

/// Rows by column. All names are exact: they are not folded to lower case.
#[derive(Debug, Clone, Default, PartialEq, Archive, Serialize, Deserialize)]
pub struct Insert {
    /// By default the connection's.
    pub database: Option<String>,
    /// If given, tables that are missing are created as its children.
    pub supertable: Option<String>,
    /// The names of the columns of `rows`. If empty, all columns in their declared order.
    pub columns: Vec<String>,
    /// Consecutive runs of `rows`.
    pub tables: Vec<TableRows>,
    /// Timestamps are in the database's precision.
    pub rows: Batch,
}

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct TableRows {
    pub name: String,
    /// Used only to create the table: all tags in their declared order, or none for all NULL.
    pub tags: Vec<Value>,
    pub rows: u32,
}

/// InfluxDB line protocol.
#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct Lines {
    /// Created if it is missing.
    pub database: String,
    /// The unit of the lines' timestamps.
    pub precision: Precision,
    /// For the tables that the write creates; 0 keeps them for ever.
    pub ttl_days: u32,
    /// The tag whose value names the child table.
    pub table_name_key: Option<String>,
    pub text: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum Reply {
    Welcome(Box<Welcome>),
    /// Ends any request, also one whose rows have begun.
    Failed(Box<Error>),
    Affected(Box<Affected>),
    /// Begins a result. Batches follow, and then `End` or `Failed`.
    Heading(Box<Heading>),
    Batch(Box<Batch>),
    End,
    Written(Box<Written>),
    /// Since version 2.
    Placement(Box<Placement>),
    /// Since version 3.
    Delivery(Box<topic::Delivery>),
    /// Since version 3.
    Assignment(Box<Vec<topic::Share>>),
    /// Since version 3.
    Backup(Box<backup::Answer>),
}

/// Where a database's leaders are.
#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Placement {
    /// The node that answers.
    pub dnode: u32,
    /// Each node's id and `host:port`.
    pub endpoints: Vec<(u32, String)>,
    /// In ascending order of `first_hash`, which starts at 0.
    pub vgroups: Vec<VgroupLeader>,
}

/// It owns the tables whose [`tidemill_core::catalog::table_hash`] is from `first_hash` up to the next vgroup's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct VgroupLeader {
    pub first_hash: u32,
    pub dnode: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Welcome {
    /// The version that both sides will speak.
    pub version: u32,
    pub server_version: String,
    /// As SHOW QUERIES shows it.
    pub connection: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Affected {
    pub rows: u64,
    pub warnings: Vec<String>,
    /// The connection's database from now on.
    pub database: Option<String>,
    /// The connection's time zone, if the statement changed it.
    pub zone: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Heading {
    pub fields: Vec<Field>,
    /// The unit of every TIMESTAMP column.
    pub precision: Precision,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Written {
    pub stored_lines: u64,
    pub refused_lines: u64,
    pub first_refusals: Vec<RefusedLine>,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct RefusedLine {
    /// Counted from 1.
    pub line: u64,
    pub error: Error,
}

impl Message for Request {
    const KIND: Kind = Kind::ClientRequest;
}

impl Message for Reply {
    const KIND: Kind = Kind::ClientReply;
}

const _: () = assert!(size_of::<ArchivedRequest>() == 8 && size_of::<ArchivedReply>() == 8);

impl Insert {
    /// Checks what a frame's validation cannot: that the parts agree on the number of rows.
    pub fn check_shape(&self) -> Result<()> {
        if self.rows.columns.is_empty() || !self.rows.is_well_formed() {
            bail!(BAD_MESSAGE, "an insert needs columns that each have exactly its {} rows", self.rows.rows);
        }
        let assigned: u64 = self.tables.iter().map(|table| u64::from(table.rows)).sum();
        if assigned != self.rows.rows as u64 {
            bail!(BAD_MESSAGE, "the insert has {} rows, but its tables account for {assigned}", self.rows.rows);
        }
        Ok(())
    }
}

impl Heading {
    /// Whether a batch that came from a socket is safe to read as these fields.
    pub fn describes(&self, batch: &Batch) -> bool {
        let kinds = self.fields.iter().map(|field| field.data_type.physical());
        batch.is_well_formed() && kinds.eq(batch.columns.iter().map(|column| column.physical()))
    }
}

#[cfg(test)]
mod tests {
    use tidemill_core::frame::{Frame, HEADER_BYTES, checksum};
    use tidemill_core::testing::seeded_rng;
    use tidemill_core::{Code, DataType};

    use super::*;
    use crate::spelling;

    fn every_type() -> Vec<DataType> {
        use DataType::*;
        let numbers = [TinyInt, SmallInt, Int, BigInt, UTinyInt, USmallInt, UInt, UBigInt, Float, Double];
        let strings = [VarChar(1), NChar(2), VarBinary(3), Geometry(4), Json, Blob];
        [&[Null, Bool, Timestamp, Decimal { precision: 5, scale: 2 }][..], &numbers, &strings].concat()
    }

    fn every_value() -> Vec<Value> {
        vec![Value::Bool(true), Value::Int(-1), Value::UInt(2), Value::Float(0.5), Value::Decimal(3), "four".into()]
    }

    fn batch() -> Batch {
        let columns = every_value().into_iter().map(|value| tidemill_core::Column::new(value.physical().unwrap()));
        let mut batch = Batch::new(columns.collect(), 0);
        batch.push_row(&every_value());
        batch.push_row(&vec![Value::Null; 6]);
        batch
    }

    fn requests() -> Vec<Request> {
        let name = |text: &str| Some(text.to_owned());
        let (user, password) = ("root".to_owned(), "a long password".to_owned());
        let tables = vec![TableRows { name: "d0".into(), tags: [every_value(), vec![Value::Null]].concat(), rows: 2 }];
        let insert = Insert { database: None, supertable: name("s"), columns: vec!["c".into()], tables, rows: batch() };
        let (database, text) = ("db".to_owned(), b"m v=1".to_vec());
        let lines = Lines { database, precision: Precision::Nanos, ttl_days: 7, table_name_key: name("k"), text };
        vec![
            Request::Login(Login { version: 1, user, password, database: name("db"), zone: name("UTC") }.into()),
            Request::Sql(Statement { sql: "SELECT 1".into() }.into()),
            Request::Insert(insert.into()),
            Request::WriteLines(lines.into()),
            Request::Cancel,
        ]
    }

    fn replies() -> Vec<Reply> {
        let error = Error::new(Code::SYNTAX, "no");
        let fields = every_type().into_iter().map(|data_type| Field::new("c", data_type)).collect();
        let first_refusals = vec![RefusedLine { line: 3, error: error.clone() }];
        vec![
            Reply::Welcome(Welcome { version: 1, server_version: "0.1.0".into(), connection: 9 }.into()),
            Reply::Failed(error.into()),
            Reply::Affected(
                Affected { rows: 1, warnings: vec!["w".into()], database: Some("db".into()), zone: None }.into(),
            ),
            Reply::Heading(Heading { fields, precision: Precision::Micros }.into()),
            Reply::Batch(batch().into()),
            Reply::End,
            Reply::Written(Written { stored_lines: 2, refused_lines: 1, first_refusals }.into()),
        ]
    }

    fn frames() -> Vec<Vec<u8>> {
        let requests = requests().into_iter().map(|request| Frame::new(&request).as_bytes().to_vec());
        requests.chain(replies().iter().map(|reply| Frame::new(reply).as_bytes().to_vec())).collect()
    }

    #[test]
    fn a_zone_without_a_name_keeps_its_offset() {
        for seconds in [-12_600, 0, 20_700] {
            let zone = find_zone(&zone_name(&TimeZone::fixed(jiff::tz::Offset::from_seconds(seconds).unwrap())));
            assert_eq!(zone.unwrap().to_offset(jiff::Timestamp::UNIX_EPOCH).seconds(), seconds);
        }
    }

    /// If this fails, released programs would break. Undo the change, or give it a new variant and version.
    #[test]
    fn the_bytes_of_version_1_are_unchanged() {
        let mut text = Vec::new();
        for frame in frames() {
            spelling::hex(&frame, &mut text);
            text.push(b'\n');
        }
        assert_eq!(String::from_utf8(text).unwrap(), include_str!("native-v1.hex"));
    }

    #[test]
    fn the_bytes_of_version_2_are_unchanged() {
        let Request::Insert(insert) = requests().swap_remove(2) else { unreachable!() };
        let vgroups = vec![VgroupLeader { first_hash: 0, dnode: 2 }];
        let placement = Placement { dnode: 1, endpoints: vec![(2, "db2.example:6030".into())], vgroups };
        let requests =
            [Request::Locate(Locate { database: Some("db".into()) }.into()), Request::InsertAtLeader(insert)];
        let mut sums = Vec::from(requests.map(|request| checksum(&[Frame::new(&request).as_bytes()])));
        sums.push(checksum(&[Frame::new(&Reply::Placement(placement.into())).as_bytes()]));
        assert_eq!(sums, [3_980_819_722, 3_275_566_511, 3_789_511_534]);
    }

    #[test]
    fn the_bytes_of_version_3_are_unchanged() {
        use topic::{Call, Content, Delivery, Seek, Share, Start, Subscribe};
        let name = || "a name".to_owned();
        let subscribe =
            Subscribe { topics: vec![name()], group: Some(name()), client_id: name(), start: Start::Stored };
        let seek = Call::Seek(Seek { topic: name(), vgroup: 1, offset: 2 }.into());
        let calls =
            [Call::Subscribe(subscribe.into()), Call::Poll { wait_ms: 3 }, Call::Commit, seek, Call::Assignment];
        let heading = Heading { fields: vec![Field::new("c", DataType::Int)], precision: Precision::Micros };
        let contents =
            [Content::Rows { heading, rows: batch(), tables: vec![(name(), 2)] }, Content::Statements(vec![name()])];
        let delivery = |content| Delivery { topic: name(), database: name(), vgroup: 1, offset: 2, content };
        let shares = vec![Share { topic: name(), vgroup: 1, offset: 3, begin: 2, end: 4 }];
        let replies = contents.map(|it| Reply::Delivery(delivery(it).into())).into_iter();
        let requests = calls.map(|call| Frame::new(&Request::Consume(call.into())).as_bytes().to_vec());
        let replies = replies.chain([Reply::Assignment(shares.into())]).map(|it| Frame::new(&it).as_bytes().to_vec());
        assert_eq!(checksum(&[&requests.concat(), &replies.flatten().collect::<Vec<_>>()]), 246_679_749);
    }

    #[test]
    fn a_scrambled_frame_under_a_right_checksum_is_refused_or_safe_to_read() {
        let (mut rng, frames, mut refused, mut read) = (seeded_rng(), frames(), 0, 0);
        for _ in 0..20_000 {
            let mut bytes = rng.choice(&frames).unwrap().clone();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(HEADER_BYTES..bytes.len());
                bytes[at] = if rng.bool() { rng.u8(..) } else { rng.u8(..4) };
            }
            let sum = checksum(&[&bytes[4..12], &bytes[HEADER_BYTES..]]);
            bytes[12..HEADER_BYTES].copy_from_slice(&sum.to_le_bytes());
            let request = Frame::<Request>::verify_copy(&bytes).map(|frame| frame.to_message());
            let batch = match (request, Frame::<Reply>::verify_copy(&bytes).map(|frame| frame.to_message())) {
                (Ok(Request::Insert(insert)), _) if insert.check_shape().is_ok() => insert.rows,
                (_, Ok(Reply::Batch(batch))) if batch.is_well_formed() => *batch,
                (request, reply) => {
                    refused += usize::from(request.is_err() && reply.is_err());
                    continue;
                }
            };
            read += (0..batch.rows.min(2)).map(|row| batch.row(row).len()).sum::<usize>();
        }
        assert!(refused > 1000 && read > 1000, "{refused} refused, {read} cells read");
    }
}
