//! `POST /rest/upload`: CSV files for one table, as a form's parts or as the whole body.
//!
//! Invariant: every cell of every file is converted before the first row is sent, so a bad one writes nothing.

use std::borrow::Cow;
use std::convert::Infallible;

use bytes::Bytes;
use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::schema::ColumnDef;
use tidemill_core::{Batch, DataType, Error, Field, Precision, Result, bail, error, limits};
use tidemill_net::csv::{self, DateOrder};
use tidemill_net::encoding;
use tidemill_sql::ast::{Span, TableName};
use tidemill_sql::names::Relation;
use tidemill_sql::{ColumnInsert, Conformer, Session, TableRows};

use super::reply::{Refusal, Reply};
use super::request::Request;
use super::rest::{self, Style};
use crate::front::login::database_meant;
use crate::front::{Connection, Front};

/// After inflating.
const BODY_BYTES_MAX: usize = 64 << 20;
const FILES_MAX: usize = 1024;
const TEXT: DataType = DataType::VarChar(limits::COLUMN_LENGTH_MAX);

/// The table that is written to.
struct Target {
    database: String,
    table: String,
    precision: Precision,
    columns: Vec<Field>,
    /// What a header may name besides: for a supertable, `tbname` and the tags.
    others: Vec<Field>,
}

struct File {
    /// Set if there are several, for errors.
    name: Option<String>,
    bytes: Bytes,
}

pub async fn csv(front: &Front, connection: &Connection, request: &mut Request) -> Reply {
    let started_nanos = front.clock.now_nanos();
    let answering = async {
        let mut session = front.session(front.log_in(request.proof()?, connection).await?, connection);
        let style = Style::requested(request, &mut session, started_nanos)?;
        // Nothing is printed, so `tz` can only mean the zone of the file's times.
        if request.parameter("tz").is_some() {
            session.zone = style.zone.clone();
        }
        let (options, encoding) =
            (options(request)?, request.parsed("encoding", "a name such as gbk or windows-1252", find_encoding)?);
        let [database, table] = ["db", "table"].map(|name| {
            let missing = || error!(BAD_PARAMETER, "name the target with ?db=NAME&table=NAME");
            request.parameter(name).map(Cow::into_owned).ok_or_else(|| Refusal::new(StatusCode::BAD_REQUEST, missing()))
        });
        let (database, table) = (database?, table?);
        let (body, _memory) = request.read_whole(connection, BODY_BYTES_MAX, too_long).await?;
        let files = files(request, body.into()).await.map_err(|error| Refusal::new(StatusCode::BAD_REQUEST, error))?;
        let query = front.queries.register(connection.id, &session, &format!("/rest/upload to {database}.{table}"));
        let storing = async {
            let target = Target::find(&session, &database, &table).await?;
            let (mut inserts, mut memory) = (Vec::new(), session.cluster.query_memory().reservation());
            for File { name, bytes } in files {
                let reading = async { target.read(&session, &decode(&bytes, encoding)?, options, &mut memory).await };
                inserts.push(reading.await.map_err(|error| match name {
                    Some(name) => Error { message: format!("{name:.200}, {error}"), ..error },
                    None => error,
                })?);
            }
            let mut rows = 0;
            for insert in inserts.into_iter().filter(|insert| insert.rows.rows > 0) {
                rows += session.insert_columns(insert).await?;
            }
            Ok(rows)
        };
        Ok(style.affected(front.clock.as_ref(), query.run(storing).await?))
    };
    answering.await.unwrap_or_else(|refusal| rest::refuse(refusal, front.clock.nanos_since(started_nanos)))
}

fn too_long() -> Error {
    error!(BAD_PARAMETER, "the upload is longer than {} MiB; split the file", BODY_BYTES_MAX >> 20)
}

fn find_encoding(label: &str) -> Option<&'static encoding_rs::Encoding> {
    encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
}

fn options(request: &Request) -> Result<csv::Options, Refusal> {
    fn choice<T: Copy>(request: &Request, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, Refusal> {
        let expected = choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(" or ");
        request.parsed(name, &expected, |text| choices.iter().find(|(word, _)| *word == text).map(|choice| choice.1))
    }
    Ok(csv::Options {
        separator: choice(
            request,
            "separator",
            &[("comma", b','), ("semicolon", b';'), ("tab", b'\t'), ("pipe", b'|')],
        )?,
        quote: choice(request, "quote", &[("double", b'"'), ("single", b'\'')])?,
        decimal_mark: choice(request, "decimal", &[("point", '.'), ("comma", ',')])?,
        date_order: choice(request, "date_order", &[("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)])?,
        skipped_lines: request.number("skip", "a number of lines")?.unwrap_or(0),
        skips_unknown: request.switch("skip_unknown")?,
    })
}

async fn files(request: &Request, body: Bytes) -> Result<Vec<File>> {
    let content_type = request.head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if body.is_empty() {
        bail!(BAD_PARAMETER, "the body is empty; send a file, as `curl -F data=@FILE` does");
    }
    if !content_type.to_ascii_lowercase().starts_with("multipart/") {
        return Ok(vec![File { name: None, bytes: body }]);
    }
    let malformed = |fault: multer::Error| error!(BAD_MESSAGE, "the form cannot be read: {:.200}", fault.to_string());
    let boundary = multer::parse_boundary(content_type).map_err(malformed)?;
    let mut form = multer::Multipart::new(futures_lite::stream::once(Ok::<_, Infallible>(body)), boundary);
    let mut files = Vec::new();
    while let Some(part) = form.next_field().await.map_err(malformed)? {
        if part.name() != Some("data") || files.len() == FILES_MAX {
            bail!(BAD_PARAMETER, "a form has up to {FILES_MAX} parts, all named `data`; give options in the URL");
        }
        let name = part.file_name().map_or_else(|| format!("part {}", files.len() + 1), str::to_owned);
        files.push(File { name: Some(name), bytes: part.bytes().await.map_err(malformed)? });
    }
    if let [only] = &mut files[..] {
        only.name = None;
    }
    Ok(files)
}

fn decode<'a>(bytes: &'a [u8], named: Option<&'static encoding_rs::Encoding>) -> Result<Cow<'a, str>> {
    match named.map(|encoding| encoding.decode(bytes)) {
        _ if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\x1F\x8B") => {
            bail!(BAD_PARAMETER, "the file is a workbook or is compressed; save it as plain CSV")
        }
        Some((text, _, false)) => Ok(text),
        Some((_, used, true)) => bail!(BAD_PARAMETER, "the file is not {}; name its true `encoding`", used.name()),
        None => encoding::decode(bytes)
            .map_err(|error| Error { message: format!("{error}, or name it, as in `encoding=windows-1252`"), ..error }),
    }
}

impl Target {
    /// Each name is looked up as written, and then as SQL would read it.
    async fn find(session: &Session, database: &str, table: &str) -> Result<Self> {
        let database = session.user_database(Some(&database_meant(session, database)))?;
        let mut name = TableName {
            database: Some(database.name.clone()),
            name: table.trim_matches('`').into(),
            span: Span::default(),
        };
        let mut relation = session.relation(&name).await;
        if relation.is_err() && table != table.to_ascii_lowercase() && !table.starts_with('`') {
            name.name.make_ascii_lowercase();
            relation = session.relation(&name).await;
        }
        let fields = |all: &[ColumnDef]| all.iter().map(|own| Field::new(&own.name, own.data_type)).collect::<Vec<_>>();
        let (columns, others) = match relation? {
            Relation::Table(table) => (fields(&table.schema().columns), Vec::new()),
            Relation::Super(_, supertable) => {
                let others = [vec![Field::new("tbname", TEXT)], fields(&supertable.schema.tags)];
                (fields(&supertable.schema.columns), others.concat())
            }
            _ => bail!(INVALID_OPERATION, "`{}` stores no rows; write to the tables that it reads", name.name),
        };
        Ok(Self {
            database: database.name.clone(),
            table: name.name,
            precision: database.options.precision,
            columns,
            others,
        })
    }

    async fn read(
        &self,
        session: &Session,
        text: &str,
        options: csv::Options,
        memory: &mut Reservation,
    ) -> Result<ColumnInsert> {
        let mut reader = csv::Reader::open(text, &self.columns, &self.others, options)?;
        let mut rows = Batch::empty(reader.fields().iter().map(|field| field.data_type));
        let (mut conformer, earlier_bytes) = (Conformer::new(&session.zone, self.precision), memory.bytes());
        while let Some(csv::Chunk { columns, offsets }) = reader.next_chunk()? {
            for ((cells, field), out) in columns.into_iter().zip(reader.fields()).zip(&mut rows.columns) {
                let converted = conformer.convert(&(TEXT, cells), field, out).await;
                converted.map_err(|(row, error)| reader.locate(offsets[row], error))?;
            }
            rows.rows += offsets.len();
            memory.try_resize(earlier_bytes + rows.size_bytes())?;
            yield_if_needed().await;
        }
        Ok(ColumnInsert {
            database: Some(self.database.clone()),
            supertable: None,
            columns: reader.fields().iter().map(|field| field.name.clone()).collect(),
            tables: vec![TableRows { name: self.table.clone(), tags: Vec::new(), rows: rows.rows as u32 }],
            rows,
        })
    }
}
