//! What clients ask: `{"action": .., "args": {..}}` as text, or `u64 req_id, u64 id, u64 action, ..` as bytes.
//!
//! Invariant: even a request that cannot be understood gives as much of its [`Envelope`] as it has, since a client
//! waits for ever on a reply that does not repeat it.

use serde::Deserialize;
use serde_json::value::RawValue;
use tidemill_core::{Result, bail, error};

use super::cursor::Cursor;
use super::{TypedColumn, bind, block};

/// The size of the C struct that describes a column, and of the name that it starts with.
const FIELD_BYTES: usize = 72;
const FIELD_NAME_BYTES: usize = 65;

/// What a reply repeats of its request.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Envelope {
    pub action: String,
    /// Unsigned for most clients, and signed for Java's.
    pub req_id: i128,
    /// The result or the statement that the request is about.
    pub id: u64,
}

pub enum Action<'a> {
    Version,
    /// With the host that is asked about, if one is named.
    ServerStatus(Option<String>),
    Connect(Box<Login>),
    SetOptions(Vec<Setting>),
    CurrentDatabase,
    CurrentUser,
    ServerInfo,
    Query(String),
    Validate(&'a str),
    Schemaless(Schemaless),
    /// No `names` mean all of the table's columns.
    WriteBlock {
        table: &'a str,
        names: Vec<&'a str>,
        columns: Vec<TypedColumn>,
    },
    /// Moves to the next block and describes it.
    Fetch,
    /// Asks for the block that [`Action::Fetch`] described.
    FetchBlock,
    /// Both at once.
    FetchNextBlock,
    CountFields,
    FreeResult,
    OpenStatement,
    /// The first generation expects no reply.
    CloseStatement {
        is_answered: bool,
    },
    Statement(Step<'a>),
}

/// What is done to an open statement, of either generation.
pub enum Step<'a> {
    Prepare { sql: String, wants_fields: bool },
    SetTable(String),
    SetTags(Bound<'a>),
    Bind(Bound<'a>),
    BindTables(Vec<bind::Table>),
    AddBatch,
    Execute,
    TagFields,
    ColumnFields,
    CountParameters,
    DescribeParameter(usize),
    UseResult,
}

pub enum Bound<'a> {
    Columns(Vec<TypedColumn>),
    /// An array, which can be read only once it is known what its values are for.
    Json(&'a str),
}

/// Not `Debug`, so that it cannot end up in a log.
pub struct Login {
    pub user: String,
    pub password: String,
    pub token: Option<String>,
    pub database: Option<String>,
    pub settings: Vec<Setting>,
}

/// `None` goes back to the default.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Setting {
    Reset,
    Zone(Option<String>),
    /// Shown beside the client's address.
    Label(&'static str, Option<String>),
}

pub struct Schemaless {
    /// 1 is line protocol, 2 OpenTSDB's telnet lines and 3 its JSON.
    pub protocol: u8,
    pub precision: Option<String>,
    pub data: String,
    pub ttl_days: u32,
    pub table_name_key: Option<String>,
}

#[derive(Deserialize)]
struct Message<'a> {
    action: String,
    #[serde(borrow)]
    args: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
struct Ids {
    req_id: Option<i128>,
    id: Option<u64>,
    stmt_id: Option<u64>,
    result_id: Option<u64>,
}

/// The other arguments of all actions. Any may be missing or null.
#[derive(Deserialize)]
struct Arguments<'a> {
    user: Option<String>,
    password: Option<String>,
    bearer_token: Option<String>,
    totp_code: Option<String>,
    db: Option<String>,
    mode: Option<i64>,
    tz: Option<String>,
    app: Option<String>,
    ip: Option<String>,
    connector: Option<String>,
    options: Option<Vec<NumberedOption>>,
    fqdn: Option<String>,
    info: Option<i64>,
    sql: Option<String>,
    protocol: Option<u8>,
    precision: Option<String>,
    data: Option<String>,
    ttl: Option<u32>,
    table_name_key: Option<String>,
    get_fields: Option<bool>,
    name: Option<String>,
    index: Option<usize>,
    #[serde(borrow)]
    tags: Option<&'a RawValue>,
    #[serde(borrow)]
    columns: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct NumberedOption {
    option: i64,
    value: Option<String>,
}

pub fn from_text(text: &str) -> (Envelope, Result<Action<'_>>) {
    let unreadable = |fault: serde_json::Error| {
        error!(BAD_MESSAGE, r#"a request is {{"action":"NAME","args":{{..}}}}: {:.200}"#, fault.to_string())
    };
    let Message { mut action, args } = match serde_json::from_str(text) {
        Ok(message) => message,
        Err(fault) => return (Envelope::default(), Err(unreadable(fault))),
    };
    action.truncate(action.floor_char_boundary(64));
    let args = args.map_or("{}", RawValue::get);
    let ids = serde_json::from_str::<Ids>(args);
    let Ids { req_id, id, stmt_id, result_id } = *ids.as_ref().unwrap_or(&Ids::default());
    let read = ids.and_then(|_| serde_json::from_str(args)).map_err(unreadable).and_then(|args| named(&action, args));
    (Envelope { action, req_id: req_id.unwrap_or(0), id: stmt_id.or(id).or(result_id).unwrap_or(0) }, read)
}

fn given(text: Option<String>) -> Option<String> {
    text.filter(|text| !text.is_empty())
}

fn named<'a>(action: &str, args: Arguments<'a>) -> Result<Action<'a>> {
    let json = |array: Option<&'a RawValue>| Bound::Json(array.map_or("[]", RawValue::get));
    Ok(match action {
        "version" => Action::Version,
        "check_server_status" => Action::ServerStatus(given(args.fqdn)),
        "conn" => Action::Connect(Box::new(login(args)?)),
        "options_connection" => {
            let settings = args.options.into_iter().flatten().filter_map(|option| setting(option).transpose());
            Action::SetOptions(settings.collect::<Result<_>>()?)
        }
        "get_current_db" => Action::CurrentDatabase,
        "get_connection_info" if args.info.unwrap_or(0) == 0 => Action::CurrentUser,
        "get_connection_info" => bail!(UNSUPPORTED, "a connection can only be asked for its user, with `info` 0"),
        "get_server_info" => Action::ServerInfo,
        "query" => Action::Query(args.sql.unwrap_or_default()),
        "insert" => Action::Schemaless(Schemaless {
            protocol: args.protocol.unwrap_or(0),
            precision: given(args.precision),
            data: args.data.unwrap_or_default(),
            ttl_days: args.ttl.unwrap_or(0),
            table_name_key: given(args.table_name_key),
        }),
        "fetch" => Action::Fetch,
        "fetch_block" => Action::FetchBlock,
        "num_fields" => Action::CountFields,
        "free_result" => Action::FreeResult,
        "init" | "stmt2_init" => Action::OpenStatement,
        "close" | "stmt2_close" => Action::CloseStatement { is_answered: action == "stmt2_close" },
        _ => Action::Statement(match action {
            "prepare" | "stmt2_prepare" => {
                Step::Prepare { sql: args.sql.unwrap_or_default(), wants_fields: args.get_fields.unwrap_or(false) }
            }
            "set_table_name" => Step::SetTable(args.name.unwrap_or_default()),
            "set_tags" => Step::SetTags(json(args.tags)),
            "bind" => Step::Bind(json(args.columns)),
            "add_batch" => Step::AddBatch,
            "exec" | "stmt2_exec" => Step::Execute,
            "get_tag_fields" => Step::TagFields,
            "get_col_fields" => Step::ColumnFields,
            "stmt_num_params" => Step::CountParameters,
            "stmt_get_param" => Step::DescribeParameter(args.index.unwrap_or(0)),
            "use_result" | "stmt2_result" => Step::UseResult,
            _ => bail!(INTERNAL, "there is no action {action:?}; check the client that sent it"),
        }),
    })
}

fn login(args: Arguments) -> Result<Login> {
    if args.mode.is_some() {
        bail!(UNSUPPORTED, "BI mode is not supported; connect without it, and select `tbname` by name");
    }
    if given(args.totp_code).is_some() {
        bail!(UNSUPPORTED, "one-time codes are not supported; log in with a password or a token alone");
    }
    let labels = [("app", args.app), ("ip", args.ip), ("connector", args.connector)];
    let labels = labels.map(|(name, label)| Setting::Label(name, given(label)));
    Ok(Login {
        user: args.user.unwrap_or_default(),
        password: args.password.unwrap_or_default(),
        token: given(args.bearer_token),
        database: given(args.db),
        settings: labels.into_iter().chain([Setting::Zone(given(args.tz))]).collect(),
    })
}

/// `None` for an option that asks for what always holds.
fn setting(NumberedOption { option, value }: NumberedOption) -> Result<Option<Setting>> {
    Ok(Some(match (option, given(value)) {
        (-1, _) => Setting::Reset,
        (0, Some(charset)) if !charset.replace('-', "").eq_ignore_ascii_case("utf8") => {
            bail!(UNSUPPORTED, "the character set is always UTF-8; it cannot be set to {charset:.40}")
        }
        (0, _) => return Ok(None),
        (1, zone) => Setting::Zone(zone),
        (2, label) => Setting::Label("ip", label),
        (3, label) => Setting::Label("app", label),
        (4, label) => Setting::Label("connector", label),
        _ => bail!(BAD_PARAMETER, "a connection's options are numbered from -1 to 4, not {option}"),
    }))
}

type Decode = for<'a> fn(Cursor<'a>) -> Result<Action<'a>>;

pub fn from_binary(bytes: &[u8]) -> (Envelope, Result<Action<'_>>) {
    let mut cursor = Cursor::new(bytes, "binary request");
    let [req_id, id, number] = [(); 3].map(|()| cursor.u64().unwrap_or(0));
    let (action, decode): (&str, Decode) = match number {
        1 => ("set_tags", |body| Ok(Action::Statement(Step::SetTags(Bound::Columns(block::decode(body.rest())?.0))))),
        2 => ("bind", |body| Ok(Action::Statement(Step::Bind(Bound::Columns(block::decode(body.rest())?.0))))),
        3 => ("write_raw", |_| bail!(UNSUPPORTED, "a subscription's raw messages cannot be written; write their rows")),
        4 => ("write_raw_block", |body| write_block(body, false)),
        5 => ("write_raw_block_with_fields", |body| write_block(body, true)),
        6 => ("binary_query", |body| Ok(Action::Query(statement(body)?.to_owned()))),
        7 => ("fetch_raw_block", |body| versioned(body).map(|_| Action::FetchNextBlock)),
        9 => ("stmt2_bind", bind_tables),
        10 => ("validate_sql", |body| statement(body).map(Action::Validate)),
        11 => ("stmt2_bind_exec", |_| bail!(UNSUPPORTED, "stmt2_bind_exec is not supported; bind, then execute")),
        _ => ("unknown", |_| bail!(INTERNAL, "there is no such binary action; check the client that sent it")),
    };
    (Envelope { action: action.to_owned(), req_id: req_id.into(), id }, decode(cursor))
}

fn versioned(mut body: Cursor) -> Result<Cursor> {
    match body.u16()? {
        1 => Ok(body),
        version => Err(body.malformed(&format!("its version is {version}, not 1"))),
    }
}

fn statement(body: Cursor<'_>) -> Result<&str> {
    let mut body = versioned(body)?;
    let length = body.u32()?;
    body.text(length)
}

fn bind_tables(body: Cursor) -> Result<Action> {
    let mut body = versioned(body)?;
    if i32::from_le_bytes(body.array()?) != -1 {
        bail!(UNSUPPORTED, "columns cannot be bound one at a time; bind them together, with the index -1");
    }
    Ok(Action::Statement(Step::BindTables(bind::decode(body.rest())?)))
}

fn write_block(mut body: Cursor, has_names: bool) -> Result<Action> {
    let (_rows, name_bytes) = (body.u32()?, body.u16()?);
    let table = body.text(name_bytes)?;
    let (columns, fields) = block::decode(body.rest())?;
    let mut fields = Cursor::new(fields, "list of a block's columns");
    let names = columns.iter().filter(|_| has_names).map(|_| fields.part(FIELD_BYTES)?.padded_text(FIELD_NAME_BYTES));
    Ok(Action::WriteBlock { table, names: names.collect::<Result<_>>()?, columns })
}
