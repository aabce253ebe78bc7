//! A column's ENCODE, COMPRESS and LEVEL: which names each type takes, and its defaults.

use tidemill_core::catalog::Database;
use tidemill_core::schema::{ColumnCompression, Role};
use tidemill_core::{DataType, Physical, Result, bail};

use super::warn;

const DISABLED: &str = "disabled";
const LEVELS: [&str; 3] = ["medium", "high", "low"];

/// The default comes first.
fn encodings(data_type: DataType) -> &'static [&'static str] {
    match (data_type, data_type.physical()) {
        (DataType::Timestamp, _) => &["delta-i", "simple8b", DISABLED],
        (DataType::BigInt | DataType::UBigInt, _) => &["simple8b", "delta-i", DISABLED],
        (_, Physical::Int | Physical::UInt) => &["simple8b", DISABLED],
        (_, Physical::Float) => &["delta-d", "bss", DISABLED],
        (_, Physical::Bool) => &["bit-packing", DISABLED],
        (_, Physical::Decimal | Physical::Bytes) => &[DISABLED],
    }
}

/// The default comes first.
fn compressors(data_type: DataType) -> &'static [&'static str] {
    match data_type.physical() {
        Physical::Float => &["lz4", "zlib", "zstd", "xz", "tsz", DISABLED],
        Physical::Int | Physical::UInt if data_type.width() <= 2 => &["zlib", "lz4", "zstd", "xz", DISABLED],
        Physical::Int | Physical::UInt => &["lz4", "zlib", "zstd", "xz", DISABLED],
        _ => &["zstd", "lz4", "zlib", "xz", DISABLED],
    }
}

/// ENCODE, COMPRESS and LEVEL as DESCRIBE shows them.
pub(crate) fn shown(compression: &ColumnCompression, data_type: DataType, role: Role) -> [&str; 3] {
    match role {
        Role::Tag => [DISABLED; 3],
        Role::Column => [
            compression.encode.as_deref().unwrap_or(encodings(data_type)[0]),
            compression.compress.as_deref().unwrap_or(compressors(data_type)[0]),
            compression.level.as_deref().unwrap_or(LEVELS[0]),
        ],
    }
}

/// Refuses a name that the type does not take, and spells a level out.
pub(super) fn check(
    compression: &mut ColumnCompression,
    data_type: DataType,
    role: Role,
    database: &Database,
    warnings: &mut Vec<String>,
) -> Result<()> {
    if let Some(level) = LEVELS.iter().find(|level| compression.level.as_deref() == Some(&level[..1])) {
        compression.level = Some((*level).to_owned());
    }
    for (option, given, known) in [
        ("ENCODE", &compression.encode, encodings(data_type)),
        ("COMPRESS", &compression.compress, compressors(data_type)),
        ("LEVEL", &compression.level, &LEVELS[..]),
    ] {
        match given.as_deref() {
            None => {}
            Some(_) if role == Role::Tag => {
                bail!(BAD_TABLE_OPTION, "a tag is stored once a table and takes no {option}")
            }
            Some(given) if !known.contains(&given) => {
                bail!(
                    BAD_TABLE_OPTION,
                    "{option} for {} is one of '{}', not '{given:.32}'",
                    data_type.name(),
                    known.join("', '")
                )
            }
            Some(given) if comp_needed(option, given) > database.options.comp => {
                warn(
                    warnings,
                    format!("{option} '{given}' has no effect while the database has COMP {}", database.options.comp),
                );
            }
            Some(_) => {}
        }
    }
    Ok(())
}

/// A column can ask for less work than its database's COMP allows, but not for more.
fn comp_needed(option: &str, name: &str) -> u32 {
    match (option, name) {
        (_, DISABLED) => 0,
        ("ENCODE", _) | (_, "lz4") => 1,
        _ => 2,
    }
}
