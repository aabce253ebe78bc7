//! Storage: each vnode's log, cache blocks, file sets and tables, and the catalogue's log.
//!
//! It has not heard of SQL, sockets or other cores, and reaches the world only through the runtime's disk and clock,
//! and its own seam for object storage. `docs/storage.md` says how the parts fit together.

mod cache;
pub mod catalog_files;
mod cells;
pub mod check;
pub mod codec;
mod digest;
mod file;
mod folders;
mod identity;
pub mod log;
mod memtable;
pub mod objects;
mod read;
mod resources;
mod rollup;
mod segment;
pub mod spare;
mod store;
mod table_map;
mod tables;
mod version;

pub use file::damaged;
pub use folders::{DataDir, DataDirs, LEVELS, log_folder};
pub use identity::Identity;
pub use resources::{Memory, Resources, Settings, Work};
pub use store::{
    BucketScan, Export, Half, Image, Import, LevelScan, Lookups, Scan, Slice, SliceReader, Store, TableRows,
    described_names,
};
