//! The dnode: one shard on each core, with its replicas and its connections. The first also speaks for the node.
//!
//! | Modules | Job |
//! |---|---|
//! | `config`, `budget`, `data_lock`, `join`, `node`, `hosted`, `demo` | From settings to a node that serves |
//! | `front`, `tls`, `ingest`, `backup` | Clients: their connections and protocols, schemaless writes, backups |
//! | `shard` | One core. It joins all the others |
//! | `request`, `mailbox`, `peer` | What cores and nodes ask of each other, and how that travels |
//! | `replica`, `vnode`, `mnode` | Raft's driver, and the two state machines that it drives |
//! | `objects`, `metrics` | The S3 client, and what `/metrics` shows |

pub mod backup;
mod budget;
pub mod config;
mod data_lock;
mod demo;
pub mod front;
mod hosted;
pub mod ingest;
mod join;
mod mailbox;
mod metrics;
pub mod mnode;
mod node;
pub mod objects;
mod peer;
pub mod replica;
mod request;
mod shard;
pub mod tls;
pub mod vnode;

pub use budget::Budget;
pub use data_lock::DataLock;
pub use hosted::HostedNode;
pub use node::{Node, StartError};
