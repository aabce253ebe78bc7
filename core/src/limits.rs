//! The limits of the data model. `docs/limits.md` lists them for users.

pub const DATABASE_NAME_BYTES_MAX: usize = 64;
pub const TABLE_NAME_BYTES_MAX: usize = 192;
/// Wider than TDengine's 64, which real Prometheus metric names exceed.
pub const COLUMN_NAME_BYTES_MAX: usize = 255;
pub const COMMENT_BYTES_MAX: usize = 1024;
/// Columns and tags together.
pub const COLUMNS_MAX: usize = 4096;
pub const TAGS_MAX: usize = 128;
/// TSMAs and SMA indexes of one supertable or normal table.
pub const TSMAS_MAX: usize = 8;
/// The declared length of a column's string.
pub const COLUMN_LENGTH_MAX: u32 = 65_535;
/// The declared length of a tag's string.
pub const TAG_LENGTH_MAX: u32 = 16_382;
pub const JSON_BYTES_MAX: u32 = 4096;
pub const BLOB_BYTES_MAX: u32 = 4 << 20;
pub const VGROUPS_MAX: u32 = 1024;
/// Of a vgroup, and of the catalogue.
pub const REPLICAS_MAX: usize = 3;
pub const DNODES_MAX: usize = 1024;
