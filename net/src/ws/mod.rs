//! The messages of TDengine's WebSocket API. Nothing here knows of sockets or sessions.
//!
//! Invariant: any bytes give a message or an error, in time and memory proportional to their length.

pub mod bind;
pub mod block;
mod cursor;
pub mod notices;
pub mod reply;
pub mod request;
#[cfg(test)]
mod tests;
pub mod tmq;
mod types;

use tidemill_core::{Column, DataType};

/// Values with the type that their sender gave them, which need not be that of the column they are meant for.
pub type TypedColumn = (DataType, Column);
