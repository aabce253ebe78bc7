//! The dnode: one shard on each core, with its replicas and its connections. The first also speaks for the node.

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
pub mod metrics;
pub mod mnode;
mod node;
pub mod objects;
pub mod peer;
pub mod replica;
mod request;
mod shard;
pub mod tls;
pub mod vnode;

pub use budget::Budget;
pub use data_lock::DataLock;
pub use hosted::HostedNode;
pub use node::{Node, StartError};
