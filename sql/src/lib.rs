//! The SQL dialect: parser, binder, planner and vectorised executor.
//!
//! It knows nothing of disks or sockets. The server lends it a [`Cluster`] on the coordinating core and a [`Vnode`]
//! on each owning core.
//!
//! [`Session::execute`] takes a statement through `parser`, whose tree is in `ast`, and `access`, and then to:
//!
//! | Module | Statements |
//! |---|---|
//! | `query` | SELECT and EXPLAIN |
//! | `write`, `prepare` | INSERT and DELETE, and any statement with `?` |
//! | `define` | CREATE, ALTER and DROP of databases and what they hold |
//! | `show`, `system` | SHOW and DESCRIBE, and the system tables behind them |
//! | `stream`, `topic` | Streams and subscriptions |
//! | `manage`, `maintain` | Nodes and placement; FLUSH, TRIM and COMPACT |
//!
//! They share `expr` for scalar expressions, `time` for the calendar, and `names` and `listing` to find tables.

pub mod access;
pub mod ast;
mod backend;
mod define;
pub mod expr;
mod listing;
mod maintain;
mod manage;
pub mod names;
pub mod parser;
mod prepare;
mod query;
mod session;
mod show;
pub mod stream;
mod system;
mod time;
pub mod topic;
mod write;

pub use backend::{
    BatchStream, BlockCursor, Cluster, ClusterStatus, DnodeStatus, Edges, Load, Maintenance, NodeInfo, RunningQuery,
    TransactionProgress, Vnode,
};
pub use prepare::{Parameterized, Prepared};
pub use query::{Fragment, Task, execute_fragment, execute_task, function_names};
pub use session::{Outcome, Rows, Session};
pub use write::{BoundTable, ColumnInsert, Conformer, Placeholder, PreparedInsert, TableRows};
