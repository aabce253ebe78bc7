//! The SQL dialect: parser, binder, planner and vectorised executor.
//!
//! It knows nothing of disks or sockets. The server lends it a [`Cluster`] on the coordinating core and a [`Vnode`]
//! on each owning core.

pub mod access;
pub mod ast;
mod backend;
mod define;
pub mod expr;
pub mod listing;
mod manage;
pub mod names;
pub mod parser;
mod prepare;
mod query;
mod session;
mod show;
pub mod stream;
pub mod system;
pub mod time;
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
