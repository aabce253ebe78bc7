//! The dnode: shards, vnodes, the mnode and the listeners.

pub mod front;
pub mod ingest;
