//! A socket that has logged in: its session, and what each of its requests does.
//!
//! Invariant: a request works on a copy of the session, so one that overlaps a USE sees all of it or none.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::{Value, json};
use tidemill_core::{DIALECT_VERSION, Result, bail, error};
use tidemill_net::credentials::Credentials;
use tidemill_net::native::find_zone;
use tidemill_net::ws::reply;
use tidemill_net::ws::request::{Action, Login, Schemaless, Setting};
use tidemill_sql::{BoundTable, PreparedInsert, Session, parser};

use super::results::{Results, Started};
use super::statements::Statements;
use super::{Answer, server_status, version};
use crate::front::login::{self, Proof};
use crate::front::{Connection, Front, User};
use crate::ingest::{Format, WriteOptions, nanos_per_unit};

const LABEL_BYTES_MAX: usize = 64;

pub struct Client {
    front: Rc<Front>,
    connection: Rc<Connection>,
    user: User,
    session: RefCell<Session>,
    /// What the client says of itself, for SHOW QUERIES.
    labels: RefCell<BTreeMap<&'static str, String>>,
    pub results: Results,
    pub statements: Statements,
}

/// What running a statement gave.
pub enum Ran {
    Affected { rows: u64, warnings: Vec<String> },
    Result(u64),
}

impl Client {
    pub async fn log_in(front: &Rc<Front>, connection: &Rc<Connection>, login: Login) -> Result<Self> {
        let Login { user, password, token, database, settings } = login;
        let proof = token.map_or_else(|| Credentials::new(user, password).into(), Proof::Token);
        let user = front.log_in(proof, connection).await?;
        let mut session = front.session(user.clone(), connection);
        if let Some(name) = database {
            login::select_database(&mut session, &name).await?;
        }
        let client = Self {
            front: front.clone(),
            connection: connection.clone(),
            user,
            session: RefCell::new(session),
            labels: RefCell::default(),
            results: Results::default(),
            statements: Statements::new(connection),
        };
        client.apply(settings).map(|()| client)
    }

    pub fn session(&self) -> Session {
        self.session.borrow().clone()
    }

    /// `id` is that of a result or a statement.
    pub async fn act(&self, id: u64, action: Action<'_>) -> Result<Answer> {
        Ok(Answer::Keys(match action {
            Action::Version => return Ok(version()),
            Action::ServerStatus(host) => return server_status(&self.front, host),
            Action::Connect(_) => bail!(INTERNAL, "this socket has logged in already; open another for another login"),
            Action::SetOptions(settings) => self.apply(settings).map(|()| json!({}))?,
            Action::CurrentDatabase => json!({ "db": self.session().database.unwrap_or_default() }),
            Action::CurrentUser => json!({ "info": self.user.name() }),
            Action::ServerInfo => json!({ "info": DIALECT_VERSION }),
            Action::Query(sql) => match self.run(sql).await? {
                Ran::Affected { rows, warnings } => reply::affected(rows, &warnings),
                Ran::Result(id) => self.results.heading(id)?,
            },
            Action::Validate(sql) => {
                json!({ "result_code": parser::parse_statement(sql).err().map_or(0, |error| error.code.0) })
            }
            Action::Schemaless(write) => self.write_schemaless(write).await?,
            Action::WriteBlock { table, names, columns } => {
                let insert =
                    PreparedInsert::of_columns(table, names.into_iter().map(Into::into).collect(), columns.len());
                let tables = vec![BoundTable { columns, ..BoundTable::default() }];
                json!({ "affected_rows": self.insert(&insert, tables).await? })
            }
            Action::Fetch => self.results.advance(id).await?,
            Action::FetchBlock => return self.results.current_block(id).await.map(Answer::Block),
            Action::FetchNextBlock => return Ok(Answer::NextBlock(self.results.next_block(id).await)),
            Action::CountFields => json!({ "num_fields": self.results.heading(id)?["fields_count"] }),
            Action::FreeResult => {
                self.results.free(id);
                return Ok(Answer::Silence);
            }
            Action::OpenStatement => json!({ "stmt_id": self.statements.open()? }),
            Action::CloseStatement { is_answered } => {
                self.statements.close(id, &self.results).await;
                return Ok(if is_answered { Answer::Keys(json!({ "stmt_id": id })) } else { Answer::Silence });
            }
            Action::Statement(step) => {
                let mut keys = self.statements.take(self, id, step).await?;
                keys["stmt_id"] = id.into();
                keys
            }
        }))
    }

    pub async fn run(&self, sql: String) -> Result<Ran> {
        let before = self.session();
        match self.results.start(&self.front, &self.connection, before.clone(), sql).await? {
            Started::Result(id) => Ok(Ran::Result(id)),
            Started::Finished { rows, warnings, session: after } => {
                let mut session = self.session.borrow_mut();
                if after.database != before.database {
                    session.database = after.database;
                }
                if after.zone != before.zone {
                    session.zone = after.zone;
                }
                Ok(Ran::Affected { rows, warnings })
            }
        }
    }

    pub async fn insert(&self, insert: &PreparedInsert, tables: Vec<BoundTable>) -> Result<u64> {
        let mut session = self.session();
        let query = self.front.queries.register(self.connection.id, &session, insert.sql());
        query.run(insert.execute(&mut session, tables)).await
    }

    /// Applies all of the settings, or none.
    fn apply(&self, settings: Vec<Setting>) -> Result<()> {
        let (mut session, mut labels, default_zone) =
            (self.session(), self.labels.borrow().clone(), &self.front.settings.zone);
        for setting in settings {
            match setting {
                Setting::Reset => (session.zone, labels) = (default_zone.clone(), BTreeMap::new()),
                Setting::Zone(name) => session.zone = name.map_or(Ok(default_zone.clone()), |name| find_zone(&name))?,
                Setting::Label(name, None) => drop(labels.remove(name)),
                Setting::Label(name, Some(text)) => {
                    labels.insert(name, text[..text.floor_char_boundary(LABEL_BYTES_MAX)].to_owned());
                }
            }
        }
        session.client = self.connection.peer.to_string();
        session.client.extend(labels.iter().map(|(name, text)| format!(" {name}={text}")));
        self.session.replace(session);
        self.labels.replace(labels);
        Ok(())
    }

    async fn write_schemaless(&self, write: Schemaless) -> Result<Value> {
        let Schemaless { protocol, precision, data, ttl_days, table_name_key } = write;
        let format = match protocol {
            1 => Format::Line,
            2 => Format::Telnet,
            3 => Format::Json,
            _ => bail!(
                BAD_PARAMETER,
                "`protocol` is 1 for lines, or 2 and 3 for OpenTSDB's telnet and JSON, not {protocol}"
            ),
        };
        let unit = precision.as_deref().unwrap_or("ns");
        let nanos_per_unit = nanos_per_unit(unit)
            .ok_or_else(|| error!(BAD_PARAMETER, "`precision` must be h, m, s, ms, us or ns, not {unit:.20}"))?;
        let database = self.session().database.ok_or_else(|| {
            error!(NO_DATABASE_SELECTED, "no database is selected; name one when connecting, or run USE db first")
        })?;
        let options = WriteOptions { database, nanos_per_unit, ttl_days, table_name_key };
        let report = self.front.write_schemaless(&self.user, format, options, data.as_bytes()).await?;
        let keys = json!({ "affected_rows": report.stored_lines, "total_rows": report.stored_lines });
        report.failure(format).map_or(Ok(keys), Err)
    }
}
