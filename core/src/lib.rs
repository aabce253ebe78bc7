//! What every other crate shares: types, schemas, the catalogue, row batches, frames and the runtime.

pub mod catalog;
mod column;
mod error;
pub mod frame;
pub mod geometry;
mod ids;
pub mod limits;
pub mod memory;
pub mod mutation;
pub mod notice;
pub mod runtime;
pub mod scan;
pub mod schema;
pub mod simd;
pub mod status;
pub mod table;
pub mod testing;
mod time;
mod types;
mod value;
pub mod varint;
pub mod write;

pub use column::{Batch, ByteStrings, Column, Field, Values};
pub use error::{Code, Error, Result, suggestion};
pub use ids::{ColumnId, DatabaseId, DnodeId, LogIndex, SupertableId, TableId, Term, VgroupId};
pub use time::{Precision, TimeRange};
pub use types::{DataType, Physical};
pub use value::Value;

/// The version that TDengine's clients are told. They gate features on it, so it is not Tidemill's own.
pub const DIALECT_VERSION: &str = "3.3.7.0";
