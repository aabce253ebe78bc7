//! INSERT and DELETE. A vnode checks no type, length or timestamp, so everything is checked here.
//!
//! Invariant: a statement's values are all converted before the first is sent, so a bad one writes nothing and creates
//! no table. After that each vgroup commits on its own.

mod cell;
mod columns;
mod conform;
mod delete;
mod from_query;
mod insert;
mod known_tables;
mod layout;
mod prepared;
mod values;
mod writer;

pub use columns::{ColumnInsert, TableRows};
pub use conform::Conformer;
pub(crate) use known_tables::forget_all as forget_known_tables;
pub use prepared::{BoundTable, Placeholder, PreparedInsert};
pub(crate) use values::ValueReader;
