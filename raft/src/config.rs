//! A replica's timeouts and bounds.

/// A leader sends heartbeats at every tick, so groups that are ticked together have their heartbeats ready together.
///
/// Each bound in bytes lets one entry through when nothing else counts against it, however large the entry is.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// A follower campaigns after one to two times this many ticks without a leader, and a leader steps down after this
    /// many without a majority. At least 2, and the same on all replicas.
    pub election_ticks: u32,
    /// How long a read may wait before it fails.
    pub read_ticks: u32,
    /// The entries of one append.
    pub batch_bytes_max: u64,
    /// The entries sent to one follower that it has not yet reported durable.
    pub window_bytes_max: u64,
    /// The entries that a leader has accepted and not yet handed out to be applied.
    pub backlog_bytes_max: u64,
}

impl Default for Config {
    /// For a tick of 100 ms.
    fn default() -> Self {
        Self {
            election_ticks: 10,
            read_ticks: 50,
            batch_bytes_max: 1 << 20,
            window_bytes_max: 16 << 20,
            backlog_bytes_max: 64 << 20,
        }
    }
}
