//! One socket's prepared statements. Both generations, stmt and stmt2, are the same steps under other names.
//!
//! Invariant: an execution uses up what was bound before it, whether or not it succeeds, and rows that were bound are
//! never dropped without an error that says so.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use ahash::AHashMap;
use serde_json::{Value, json};
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::runtime::{Clock, Turn};
use tidemill_core::schema::Role;
use tidemill_core::{DataType, Error, Precision, Result, bail, error};
use tidemill_net::ws::reply::{self, BindType};
use tidemill_net::ws::request::{Bound, Step};
use tidemill_net::ws::{TypedColumn, bind};
use tidemill_sql::{BoundTable, Placeholder, Prepared};

use super::client::{Client, Ran};
use super::results::Results;
use crate::front::Connection;

const OPEN_MAX: usize = 1024;
/// What a socket's statements may hold between requests, unless a quarter of the memory for requests is less.
const HELD_BYTES_MAX: usize = 256 << 20;
/// About what a statement takes in memory for each byte of its text.
const PREPARED_WEIGHT: usize = 4;
/// This much is paid for with the connection. A few idle statements then do not keep out a request that needs all of
/// the core's memory.
const PREPAID_BYTES: usize = 8 << 10;
/// Rows are dropped once this many sweeps, which together take the idle time, have found them untouched.
const SWEEPS: u32 = 8;

pub struct Statements {
    connection: Rc<Connection>,
    last_id: Cell<u64>,
    open: RefCell<AHashMap<u64, Rc<Statement>>>,
    /// The socket's part of the memory for requests.
    share: MemoryPool,
    /// What is used of the share, counted for the core.
    charged: RefCell<Reservation>,
}

#[derive(Default)]
struct Statement {
    turn: Turn,
    /// `None` until it is prepared, and while a step has it.
    state: Cell<Option<State>>,
}

struct State {
    prepared: Prepared,
    /// The table that the first generation's binds are for. It outlasts an execution.
    table_name: Option<String>,
    tags: Vec<TypedColumn>,
    /// Tags that rows have used do not pass to the next table.
    tags_are_used: bool,
    bound: Vec<BoundTable>,
    bound_bytes: usize,
    /// How many sweeps have passed since the last step.
    idle_sweeps: u32,
    has_lost_rows: bool,
    /// Of the last execution. Clients leave it to the statement to free.
    result: Option<u64>,
    text_bytes: usize,
    memory: Reservation,
}

impl Statements {
    pub fn new(connection: &Rc<Connection>) -> Self {
        let share = MemoryPool::new("statements", HELD_BYTES_MAX.min(connection.request_memory_limit() / 4));
        let charged = RefCell::new(connection.charge(0));
        Self { connection: connection.clone(), last_id: Cell::new(0), open: RefCell::default(), share, charged }
    }

    pub fn open(&self) -> Result<u64> {
        let mut open = self.open.borrow_mut();
        if open.len() == OPEN_MAX {
            bail!(INVALID_OPERATION, "this socket has {OPEN_MAX} open statements; close those that are done with");
        }
        self.last_id.update(|last| last + 1);
        open.insert(self.last_id.get(), Rc::default());
        Ok(self.last_id.get())
    }

    pub async fn close(&self, id: u64, results: &Results) {
        let Some(statement) = self.open.borrow_mut().remove(&id) else { return };
        let _turn = statement.turn.take().await;
        statement.state.take().into_iter().for_each(|mut state| state.free_result(results));
        self.settle();
    }

    fn settle(&self) {
        self.charged.borrow_mut().resize(self.share.used().saturating_sub(PREPAID_BYTES));
    }

    /// Takes one step with a statement, after those that were asked for earlier.
    pub async fn take(&self, client: &Client, id: u64, step: Step<'_>) -> Result<Value> {
        let statement = self.open.borrow().get(&id).cloned();
        let statement = statement.ok_or_else(|| error!(INTERNAL, "statement {id} is not open; prepare it anew"))?;
        let _turn = statement.turn.take().await;
        let earlier = statement.state.take();
        let (mut state, outcome) = match (step, earlier) {
            (Step::Prepare { sql, wants_fields }, earlier) => {
                earlier.into_iter().for_each(|mut state| state.free_result(&client.results));
                self.settle();
                let state = self.prepare(client, sql)?;
                let keys = state.summary(client, wants_fields).await?;
                (state, Ok(keys))
            }
            (_, None) => bail!(INVALID_OPERATION, "statement {id} has no SQL; prepare it first"),
            (step, Some(mut state)) => {
                let adds = matches!(step, Step::SetTable(_) | Step::SetTags(_) | Step::Bind(_) | Step::BindTables(_));
                let outcome = match self.check_room() {
                    Err(full) if adds => Err(full),
                    _ => state.take(client, step).await,
                };
                (state, outcome)
            }
        };
        state.idle_sweeps = 0;
        state.count_memory();
        statement.state.set(Some(state));
        self.settle();
        outcome
    }

    /// The last message may overfill the share, so that no single one is too large for it.
    fn check_room(&self) -> Result<()> {
        if !self.share.has_room_for(1) {
            let kibibytes = self.share.limit() >> 10;
            bail!(
                OUT_OF_MEMORY,
                "this socket's statements hold more than {kibibytes} KiB; execute or close some first"
            );
        }
        Ok(())
    }

    fn prepare(&self, client: &Client, sql: String) -> Result<State> {
        self.check_room()?;
        Ok(State {
            text_bytes: PREPARED_WEIGHT * sql.len(),
            prepared: client.session().prepare(sql)?,
            table_name: None,
            tags: Vec::new(),
            tags_are_used: false,
            bound: Vec::new(),
            bound_bytes: 0,
            idle_sweeps: 0,
            has_lost_rows: false,
            result: None,
            memory: self.share.reservation(),
        })
    }

    /// Keeps taking back the memory of rows that were bound and then left.
    pub async fn drop_stale_rows(&self, clock: &dyn Clock) -> ! {
        loop {
            clock.sleep(self.connection.patience().idle / SWEEPS).await;
            for statement in self.open.borrow().values() {
                let Some(mut state) = statement.state.take() else { continue };
                state.idle_sweeps = state.idle_sweeps.saturating_add(1);
                if state.idle_sweeps > SWEEPS && !state.bound.is_empty() {
                    (state.bound, state.bound_bytes, state.has_lost_rows) = (Vec::new(), 0, true);
                    state.count_memory();
                }
                statement.state.set(Some(state));
            }
            self.settle();
        }
    }
}

impl State {
    async fn take(&mut self, client: &Client, step: Step<'_>) -> Result<Value> {
        match step {
            Step::Prepare { .. } => unreachable!("preparing replaces the state"),
            Step::SetTable(name) => {
                if self.tags_are_used && self.table_name.as_ref() != Some(&name) {
                    self.tags.clear();
                }
                self.table_name = Some(name);
            }
            Step::SetTags(tags) => {
                self.tags = self.read(client, tags, Role::Tag).await?;
                self.tags_are_used = false;
            }
            Step::Bind(columns) => {
                let columns = self.read(client, columns, Role::Column).await?;
                self.tags_are_used = true;
                self.add([BoundTable { name: self.table_name.clone(), tags: self.tags.clone(), columns }]);
            }
            Step::BindTables(tables) => {
                self.add(tables.into_iter().map(|bind::Table { name, tags, columns }| BoundTable {
                    name,
                    tags,
                    columns,
                }));
            }
            // Each bind has added its rows already.
            Step::AddBatch => {}
            Step::Execute => return Ok(json!({ "affected": self.execute(client).await? })),
            Step::TagFields => return self.fields(client, |role| role == Some(Role::Tag)).await,
            Step::ColumnFields => return self.fields(client, |role| role == Some(Role::Column)).await,
            Step::CountParameters => {
                let count = match &self.prepared {
                    Prepared::Insert(_) => self.types(client, Role::Column).await?.len(),
                    Prepared::Other(statement) => statement.parameter_count(),
                };
                return Ok(json!({ "num_params": count }));
            }
            Step::DescribeParameter(index) => {
                let types = self.types(client, Role::Column).await?;
                let untyped = || error!(BAD_PARAMETER, "only an INSERT's `?` have types, and it has no column {index}");
                return Ok(reply::parameter(index, *types.get(index).ok_or_else(untyped)?));
            }
            Step::UseResult => return client.results.heading(self.result.ok_or_else(no_result)?),
        }
        Ok(json!({}))
    }

    /// The keys that answer its preparation.
    async fn summary(&self, client: &Client, wants_fields: bool) -> Result<Value> {
        Ok(match &self.prepared {
            Prepared::Other(statement) => {
                json!({ "is_insert": false, "fields": null, "fields_count": statement.parameter_count() })
            }
            Prepared::Insert(_) if wants_fields => self.fields(client, |_| true).await?,
            Prepared::Insert(_) => json!({ "is_insert": true, "fields": null, "fields_count": 0 }),
        })
    }

    /// Only an INSERT's `?` have names and types.
    async fn placeholders(&self, client: &Client) -> Result<(Vec<Placeholder>, Precision)> {
        match &self.prepared {
            Prepared::Insert(insert) => insert.describe(&client.session(), self.table_name.as_deref()).await,
            Prepared::Other(_) => Ok(Default::default()),
        }
    }

    async fn fields(&self, client: &Client, is_wanted: fn(Option<Role>) -> bool) -> Result<Value> {
        let (placeholders, precision) = self.placeholders(client).await?;
        let describe = |Placeholder { role, field }: &Placeholder| {
            let bind_type = match role {
                Some(Role::Column) => BindType::Column,
                Some(Role::Tag) => BindType::Tag,
                None => BindType::TableName,
            };
            reply::placeholder(field, bind_type, precision)
        };
        let fields: Vec<_> =
            placeholders.iter().filter(|placeholder| is_wanted(placeholder.role)).map(describe).collect();
        let is_insert = matches!(self.prepared, Prepared::Insert(_));
        Ok(json!({ "is_insert": is_insert, "fields_count": fields.len(), "fields": fields }))
    }

    async fn types(&self, client: &Client, role: Role) -> Result<Vec<DataType>> {
        let placeholders = self.placeholders(client).await?.0.into_iter();
        Ok(placeholders.filter(|own| own.role == Some(role)).map(|own| own.field.data_type).collect())
    }

    async fn read(&self, client: &Client, bound: Bound<'_>, role: Role) -> Result<Vec<TypedColumn>> {
        match (bound, role) {
            (Bound::Columns(columns), _) => Ok(columns),
            (Bound::Json(array), Role::Tag) => bind::tags_from_json(array, &self.types(client, role).await?),
            (Bound::Json(array), Role::Column) => bind::columns_from_json(array, &self.types(client, role).await?),
        }
    }

    fn add(&mut self, tables: impl IntoIterator<Item = BoundTable>) {
        for table in tables {
            self.bound_bytes += size_of::<BoundTable>() + table.name.as_ref().map_or(0, String::len);
            self.bound_bytes += size_bytes(&table.tags) + size_bytes(&table.columns);
            self.bound.push(table);
        }
    }

    /// Gives the number of rows written.
    async fn execute(&mut self, client: &Client) -> Result<u64> {
        self.free_result(&client.results);
        let bound = std::mem::take(&mut self.bound);
        self.bound_bytes = 0;
        if std::mem::take(&mut self.has_lost_rows) {
            bail!(TIMED_OUT, "the bound rows waited past --idle-timeout and were dropped; bind them all again");
        }
        let sql = match (&self.prepared, &bound[..]) {
            (Prepared::Insert(_), []) => bail!(INVALID_OPERATION, "no rows are bound; bind some before executing"),
            (Prepared::Insert(insert), _) => return client.insert(insert, bound).await,
            (Prepared::Other(statement), []) => statement.with(&[])?,
            (Prepared::Other(statement), [only]) => statement.with(&only.columns)?,
            (Prepared::Other(_), _) => {
                bail!(BAD_PARAMETER, "only an INSERT takes several sets of values; execute after each")
            }
        };
        match client.run(sql).await? {
            Ran::Affected { rows, .. } => Ok(rows),
            Ran::Result(id) => {
                self.result = Some(id);
                Ok(0)
            }
        }
    }

    fn free_result(&mut self, results: &Results) {
        self.result.take().into_iter().for_each(|id| results.free(id));
    }

    fn count_memory(&mut self) {
        let table_bytes = self.table_name.as_ref().map_or(0, String::len) + size_bytes(&self.tags);
        self.memory.resize(self.text_bytes + table_bytes + self.bound_bytes);
    }
}

fn size_bytes(columns: &[TypedColumn]) -> usize {
    size_of_val(columns) + columns.iter().map(|(_, column)| column.size_bytes()).sum::<usize>()
}

fn no_result() -> Error {
    error!(INVALID_OPERATION, "the statement has no result; execute a query first")
}
