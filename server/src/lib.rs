//! The dnode: one shard on each core, with its vnodes and its connections, and the mnode on the first.

mod budget;
pub mod config;
mod data_lock;
pub mod front;
pub mod ingest;
mod mailbox;
mod mnode;
mod node;
mod shard;
pub mod tls;

pub use budget::Budget;
pub use data_lock::DataLock;
pub use node::{Node, StartError};
