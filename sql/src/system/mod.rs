//! `information_schema` and `performance_schema`: read-only tables whose rows are computed as they are read.
//!
//! Invariant: every row has its table's columns, in order and in their physical types.

mod catalog;
mod cluster;
mod node;
mod streams;
mod topics;
mod tsmas;
mod users;

use std::rc::Rc;
use std::sync::Arc;

pub(crate) use catalog::{keep_text, length_text, retentions_text, span_text};
pub(crate) use cluster::is_serving;
use futures_util::stream::{self, LocalBoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tidemill_core::catalog::Database;
use tidemill_core::status::{ReplicaRole, VnodeStatus};
use tidemill_core::{Batch, Code, DataType, Error, Field, Result, Value, VgroupId, limits};

use crate::access::{Rights, User};
use crate::expr::{CompareOp, Expr, Op};
use crate::{BatchStream, Cluster};

pub const INFORMATION_SCHEMA: &str = "information_schema";
pub const PERFORMANCE_SCHEMA: &str = "performance_schema";
pub const DATABASES: [&str; 2] = [INFORMATION_SCHEMA, PERFORMANCE_SCHEMA];

pub struct SystemTable {
    pub name: &'static str,
    columns: &'static [SystemColumn],
    produce: fn(Scope) -> RowStream,
}

type SystemColumn = (&'static str, DataType);
type Row = Vec<Value>;
type RowStream = LocalBoxStream<'static, Result<Vec<Row>>>;

/// The cluster, and the names to which a query is known to be confined. Rows outside them may be left out.
#[derive(Clone)]
struct Scope {
    cluster: Rc<dyn Cluster>,
    /// Rows on what the reader has no right to must be left out.
    rights: Rc<Rights>,
    database: Option<String>,
    table: Option<String>,
    supertable: Option<String>,
    dnode: Option<i64>,
}

pub fn is_database(name: &str) -> bool {
    DATABASES.contains(&name)
}

fn tables() -> impl Iterator<Item = &'static SystemTable> + Clone {
    [catalog::TABLES, cluster::TABLES, node::TABLES, streams::TABLES, topics::TABLES, tsmas::TABLES, users::TABLES]
        .into_iter()
        .flatten()
}

pub fn table(database: &str, name: &str) -> Result<&'static SystemTable> {
    let known = tables().filter(|table| table.database() == database);
    known.clone().find(|table| table.name == name).ok_or_else(|| {
        let lister = format!("SHOW {database}.TABLES");
        Error::unknown(Code::NO_SUCH_TABLE, "table", name, known.map(|table| table.name), &lister)
    })
}

impl SystemTable {
    pub fn database(&self) -> &'static str {
        if self.name.starts_with("perf_") { PERFORMANCE_SCHEMA } else { INFORMATION_SCHEMA }
    }

    /// Whether only users with SYSINFO 1 may read it. So it is with any new table, until it is listed here.
    pub(crate) fn needs_sysinfo(&self) -> bool {
        const OF_OWN_WORK: [&str; 10] = [
            "ins_user_privileges",
            "ins_functions",
            "ins_topics",
            "ins_subscriptions",
            "ins_streams",
            "ins_tsmas",
            "ins_rsmas",
            "perf_queries",
            "perf_connections",
            "perf_consumers",
        ];
        !OF_OWN_WORK.contains(&self.name) && catalog::TABLES.iter().all(|table| table.name != self.name)
    }

    pub fn fields(&self) -> Vec<Field> {
        self.columns.iter().map(|&(name, data_type)| Field::new(name, data_type)).collect()
    }

    /// All columns, with timestamps in milliseconds. The filter only spares work: rows that fail it may still come.
    pub fn rows(&'static self, reader: User, filter: Option<&Expr>) -> BatchStream {
        let conjuncts = filter.cloned().map(Expr::conjuncts).unwrap_or_default();
        let constant = |column: &str| {
            let term = conjuncts.iter().find(|term| {
                term.op == Op::Compare(CompareOp::Equal)
                    && term.args[0].as_column().is_some_and(|position| self.columns[position].0 == column)
            });
            term?.args[1].as_constant()
        };
        let required = |column: &str| String::from_utf8(constant(column)?.as_bytes()?.to_vec()).ok();
        let dnode = constant("dnode_id").and_then(|id| if let Value::Int(id) = id { Some(*id) } else { None });
        let [database, table, supertable] = ["db_name", "table_name", "stable_name"].map(required);
        let produce = async move {
            let (cluster, rights) = (reader.cluster().clone(), reader.rights()?.into());
            Ok::<_, Error>((self.produce)(Scope { cluster, rights, database, table, supertable, dnode }))
        };
        let to_batch = |rows: Vec<Row>| {
            let mut batch = Batch::empty(self.columns.iter().map(|&(_, data_type)| data_type));
            rows.iter().for_each(|row| batch.push_row(row));
            batch
        };
        let rows = stream::once(produce).try_flatten();
        rows.try_filter(|rows| std::future::ready(!rows.is_empty())).map_ok(to_batch).boxed_local()
    }
}

impl Scope {
    fn databases(&self) -> Vec<Arc<Database>> {
        let is_wanted =
            |database: &&Arc<Database>| self.has_database(&database.name) && self.rights.sees_database(database);
        self.rights.catalog.databases.values().filter(is_wanted).cloned().collect()
    }

    fn has_database(&self, name: &str) -> bool {
        self.database.as_ref().is_none_or(|wanted| wanted == name)
    }

    fn vgroups(&self) -> Vec<(Arc<Database>, VgroupId)> {
        let of = |database: &Arc<Database>| {
            database.vgroups.iter().map(|vgroup| (database.clone(), vgroup.id)).collect::<Vec<_>>()
        };
        self.databases().iter().flat_map(of).collect()
    }

    async fn status(&self, vgroup: VgroupId) -> VnodeStatus {
        foremost(&self.cluster.vnodes(vgroup).await)
    }

    fn now_ms(&self) -> i64 {
        self.cluster.now_nanos() / 1_000_000
    }
}

/// The replica that speaks for a vgroup: its leader, or else the one that has applied most.
fn foremost(vnodes: &[VnodeStatus]) -> VnodeStatus {
    vnodes.iter().max_by_key(|vnode| (vnode.role == ReplicaRole::Leader, vnode.applied)).cloned().unwrap_or_default()
}

fn ready(rows: impl IntoIterator<Item = Row>) -> RowStream {
    stream::iter([Ok(rows.into_iter().collect())]).boxed_local()
}

/// Builds a [`Row`] from anything that is a [`Cell`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($crate::system::Cell::value($cell)),*] };
}
pub(crate) use row;

/// What a system table's cell can be made from. Every integer is signed unless it is wrapped as a [`Value`].
pub(crate) trait Cell {
    fn value(self) -> Value;
}

macro_rules! cells {
    ($($($type:ty),+ => $convert:expr;)*) => {$($(
        impl Cell for $type {
            fn value(self) -> Value {
                $convert(self)
            }
        }
    )+)*};
}

cells! {
    Value, &str, String => Value::from;
    &String => |text: &String| Value::from(text.as_str());
    bool => Value::Bool;
    i64 => Value::Int;
    f64 => Value::Float;
    i32, u32, u64, usize => |integer| Value::Int(integer as i64);
}

impl<T: Cell> Cell for Option<T> {
    fn value(self) -> Value {
        self.map_or(Value::Null, T::value)
    }
}

const NULL: Value = Value::Null;

const fn text(name: &'static str) -> SystemColumn {
    (name, DataType::VarChar(limits::COLUMN_NAME_BYTES_MAX as u32))
}

const fn long_text(name: &'static str) -> SystemColumn {
    (name, DataType::VarChar(limits::COLUMN_LENGTH_MAX))
}

macro_rules! column_types {
    ($($constructor:ident => $data_type:ident),*) => {$(
        const fn $constructor(name: &'static str) -> SystemColumn {
            (name, DataType::$data_type)
        }
    )*};
}

column_types!(time => Timestamp, flag => Bool, tiny => TinyInt, small => SmallInt, int => Int, big => BigInt, unsigned => UBigInt, double => Double);
