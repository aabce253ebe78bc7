//! `tidemill backup` and `tidemill restore`. `docs/backup.md` is their manual.
//!
//! Invariant: a backup exists from the moment that its manifest does, which is written after all of its pieces. Neither
//! is ever changed, so an interrupted backup leaves the earlier ones as they were.

mod census;
mod link;
mod manifest;
mod place;
mod repository;
pub mod restore;
pub mod save;

use crate::Result;

fn size_text(bytes: u64) -> String {
    match bytes {
        ..0x400 => format!("{bytes} B"),
        0x400..0x10_0000 => format!("{:.1} KiB", bytes as f64 / 1024.0),
        _ => format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)),
    }
}
