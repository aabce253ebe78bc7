//! Several nodes as real processes: joining, failing, being rebuilt, and being driven by clients.

#[path = "../support/mod.rs"]
pub mod support;

mod clients;
mod failures;
mod formats;
mod growing;
mod joining;
mod partition;
mod qnodes;
mod rebuilding;
mod transactions;
mod writer;
