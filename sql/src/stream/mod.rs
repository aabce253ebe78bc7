//! Streams: queries whose results are kept up to date in a supertable.
//!
//! Invariant: a stream keeps no partial results. It learns from the log which tables changed in which ranges of time,
//! runs its query over the windows there, and makes the target agree. Doing so twice changes nothing, so a crash before
//! a checkpoint neither loses nor doubles a row's effect.
//!
//! | File | Job |
//! |---|---|
//! | `define` | The statements |
//! | `plan`, `refusals` | What a CREATE STREAM means, and what it may not |
//! | `runner` | One round: reads the logs and moves the frontier |
//! | `grid`, `trails` | What to recompute, for windows that time decides and for those that rows decide |
//! | `scope`, `source`, `syntax` | Parts of the source, and the queries over them |
//! | `naming`, `output` | Name the target's children, write results and delete those that are no more |

mod define;
mod grid;
mod naming;
mod output;
mod plan;
mod refusals;
mod runner;
mod scope;
mod source;
mod syntax;
mod trails;

use rkyv::{Archive, Deserialize, Serialize};
pub use runner::Runner;
use tidemill_core::{LogIndex, SupertableId, TimeRange};

/// The tables that a stream reads.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Watched {
    Children(SupertableId),
    Table(String),
}

/// What a stretch of a vgroup's log did to the watched tables.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Changes {
    /// The last entry of the stretch.
    pub last: LogIndex,
    /// Whether the log no longer had all of it, so that anything may have changed.
    pub is_lost: bool,
    /// Spans the rows that were written, as opposed to deleted.
    pub written: TimeRange,
    /// Each table with the span of its writes and deletes. One that has been dropped since has no name.
    pub tables: Vec<(Option<String>, TimeRange)>,
}
