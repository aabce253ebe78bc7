//! The entry point: one client's settings, and the statements that it runs.

use std::rc::Rc;

use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::tz::{Offset, TimeZone};
use tidemill_core::{Code, Field, Precision, Result, bail, error};

use crate::access::{User, Verdict};
use crate::ast::Statement;
use crate::{BatchStream, Cluster, parser, query, system, time, write};

#[derive(Clone)]
pub struct Session {
    pub cluster: Rc<dyn Cluster>,
    pub user: User,
    /// The client's address.
    pub client: String,
    /// Where unqualified names are looked up. USE sets it.
    pub database: Option<String>,
    /// The zone in which time strings, TODAY and calendar windows are understood.
    pub zone: TimeZone,
}

pub enum Outcome {
    /// Each warning names something that was accepted but has no effect.
    Affected {
        rows: u64,
        warnings: Vec<String>,
    },
    Rows(Rows),
}

pub struct Rows {
    pub fields: Vec<Field>,
    /// The unit of every TIMESTAMP column.
    pub precision: Precision,
    pub batches: BatchStream,
}

impl Session {
    pub fn new(user: User, client: String, zone: TimeZone) -> Self {
        Self { cluster: user.cluster().clone(), user, client, database: None, zone }
    }

    /// Runs one statement. A query is bound and planned here, and does its work as its batches are read.
    pub async fn execute(&mut self, sql: &str) -> Result<Outcome> {
        self.cluster.refresh_catalog().await;
        let statement = parser::parse_statement(sql)?;
        // These ask vgroups for more than can be passed on to the halves of one, and can safely be run twice.
        let is_repeatable = matches!(
            statement,
            Statement::Query(_)
                | Statement::Explain(_)
                | Statement::Show(_)
                | Statement::Delete { .. }
                | Statement::Maintain(_)
        );
        match self.execute_parsed(sql, statement).await {
            Err(cause) if is_repeatable && cause.code == Code::VGROUP_SPLIT => Box::pin(self.execute(sql)).await,
            Ok(Outcome::Rows(rows)) if is_repeatable => Ok(Outcome::Rows(self.repeated_after_split(sql, rows))),
            outcome => outcome,
        }
    }

    /// Plans the statement anew if one of its vgroups turns out to have been split, unless it has given rows by then.
    fn repeated_after_split(&self, sql: &str, Rows { fields, precision, mut batches }: Rows) -> Rows {
        let (mut session, sql, expected) = (self.clone(), sql.to_owned(), fields.clone());
        let begin = async move {
            match batches.next().await {
                Some(Err(cause)) if cause.code == Code::VGROUP_SPLIT => match Box::pin(session.execute(&sql)).await? {
                    Outcome::Rows(again) if again.fields == expected => Ok(again.batches),
                    _ => Err(cause),
                },
                Some(first) => Ok(stream::iter([first]).chain(batches).boxed_local()),
                None => Ok(stream::empty().boxed_local()),
            }
        };
        Rows { fields, precision, batches: stream::once(begin).try_flatten().boxed_local() }
    }

    async fn execute_parsed(&mut self, sql: &str, statement: Statement) -> Result<Outcome> {
        if let Verdict::NothingToDo = self.authorize(&statement).await? {
            return Ok(Outcome::Affected { rows: 0, warnings: Vec::new() });
        }
        Ok(match self.run(sql, statement).await? {
            // A result ends with its login, however slowly it is read.
            Outcome::Rows(rows) => {
                let user = self.user.clone();
                Outcome::Rows(Rows {
                    batches: rows.batches.map(move |batch| user.rights().and(batch)).boxed_local(),
                    ..rows
                })
            }
            affected => affected,
        })
    }

    async fn run(&mut self, sql: &str, statement: Statement) -> Result<Outcome> {
        let mut warnings = Vec::new();
        match statement {
            Statement::Query(query) => return query::select(self, sql, &query).await.map(Outcome::Rows),
            Statement::Explain(explain) => {
                return query::explain(self, sql, &explain.query, explain.analyze, explain.verbose)
                    .await
                    .map(Outcome::Rows);
            }
            Statement::Describe(name) => return self.describe(sql, &name).await.map(Outcome::Rows),
            Statement::Show(show) => return self.show(sql, show).await.map(Outcome::Rows),
            Statement::Insert(targets) => return self.insert_values(sql, &targets).await,
            Statement::InsertQuery(target, query) => return self.insert_query(sql, &target, &query).await,
            Statement::Delete { table, filter } => return self.delete(sql, &table, filter.as_ref()).await,
            Statement::Define(definition) => self.define_and_forget(sql, definition, &mut warnings).await?,
            Statement::Topic(statement) => self.define_topic(sql, statement).await?,
            Statement::Account(statement) => self.administer(sql, statement, &mut warnings).await?,
            Statement::Cluster(statement) => self.manage(statement, &mut warnings).await?,
            Statement::Stream(statement) => self.manage_stream(sql, statement, &mut warnings).await?,
            Statement::Maintain(maintain) => self.maintain(sql, maintain, &mut warnings).await?,
            Statement::Use(name) => {
                if !system::is_database(&name.text) {
                    self.user_database(Some(&name.text))?;
                }
                self.database = Some(name.text);
            }
            Statement::SetTimeZone(name) => self.zone = zone_setting(&name.text)?,
            Statement::KillQuery(id) => self.kill_query(&id.text).await?,
            Statement::ResetQueryCache => write::forget_known_tables(),
        }
        Ok(Outcome::Affected { rows: 0, warnings })
    }

    pub(crate) fn query_id(kill_id: &str) -> Option<u64> {
        u64::from_str_radix(kill_id.split_once(':')?.1.trim_start_matches("0x"), 16).ok()
    }

    async fn kill_query(&self, kill_id: &str) -> Result<()> {
        match Self::query_id(kill_id) {
            Some(id) if self.cluster.kill_query(id).await? => Ok(()),
            _ => bail!(BAD_PARAMETER, "no running query has the kill_id '{kill_id:.40}'; SHOW QUERIES lists them"),
        }
    }
}

/// An IANA name, or an offset with POSIX's sign as in TDengine's settings: `UTC-8` and `-08:00` are east.
fn zone_setting(name: &str) -> Result<TimeZone> {
    let offset = name.strip_prefix("UTC").or(name.strip_prefix("GMT")).unwrap_or(name);
    let fixed = time::parse_offset(offset.as_bytes()).and_then(|west| Offset::from_seconds(-west).ok());
    fixed.map(TimeZone::fixed).or_else(|| TimeZone::get(name).ok()).ok_or_else(|| {
        error!(BAD_PARAMETER, "'{name:.40}' is not a time zone; give a name such as 'Asia/Tokyo', or 'UTC-9'")
    })
}
