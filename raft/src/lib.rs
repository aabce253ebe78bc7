//! Raft as a state machine without I/O. Time arrives as ticks and randomness as a seed, so the same inputs always give
//! the same effects.
//!
//! Invariant: [`Replica::poll`] yields an effect only once it is safe to carry out. A vote or an acknowledgement does
//! not come out before the write behind it is reported synced, nor an entry to apply before it is committed, nor a read
//! before the entries that it must see. The driver carries out what it gets, and has no order of its own to get right.
//!
//! Payloads and snapshots never pass through here: the replica knows each entry's term and size, and names entries by
//! their index. `docs/raft.md` has the driver's whole contract.
//!
//! ```
//! use tidemill_raft::{Config, Effect, LogIndex, Membership, Replica, ReplicaId, Stored};
//!
//! let id = ReplicaId(1);
//! let mut replica = Replica::start(id, Config::default(), Stored::founding(Membership::of_voters([id])), 7)?;
//! let proposed = replica.propose(4096)?;
//! let mut applied = LogIndex(0);
//! while let Some(effect) = replica.poll() {
//!     match effect {
//!         Effect::Write(write) => replica.synced(write), // A real driver writes and syncs it first.
//!         Effect::Apply(span) => applied = span.last,
//!         other => unreachable!("a group of one has no need of {other:?}"),
//!     }
//! }
//! assert_eq!(applied, proposed.index);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod config;
mod effect;
mod entry;
mod error;
mod log;
mod membership;
mod message;
mod reads;
mod replica;
mod stored;

pub use config::Config;
pub use effect::{Effect, Keep, SnapshotTransfer, Write};
pub use entry::{Content, Entry, LogIndex, Position, Span, Term};
pub use error::{Refusal, StartError};
pub use membership::{Change, Membership, ReplicaId};
pub use message::{Append, Body, Heartbeat, Message, Round};
pub use reads::ReadId;
pub use replica::{Progress, Replica, Role};
pub use stored::{Snapshot, Stored, Vote};
