//! What a leader knows of one other member, and what to send it next.
//!
//! Invariant: payloads go out only within the window, and go out again only after the member has said that it lacks
//! them. Doubt is settled by probes, which carry no entries.

use crate::log::Log;
use crate::{Append, Body, Config, Effect, LogIndex, Message, Position, ReplicaId, Round, SnapshotTransfer, Term};

/// What a leader knows of another member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub id: ReplicaId,
    /// Zero until it has answered this leader.
    pub durable: LogIndex,
    /// It was heard within an election timeout.
    pub is_live: bool,
}

pub(super) struct Peer {
    pub id: ReplicaId,
    /// It has the leader's entries up to here, synced.
    pub durable: LogIndex,
    /// The latest that it has replied to.
    pub round: Round,
    pub silent_ticks: u32,
    /// The next append follows this entry.
    sent: LogIndex,
    flow: Flow,
    probe_is_due: bool,
    /// Since `durable` rose or a heartbeat's reply led to a probe.
    stalled_ticks: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flow {
    /// Appends go out without waiting for replies. The window starts at this offset of the log.
    Streaming { window_offset: u64 },
    /// Waiting to hear whether it holds `sent`.
    Probing,
    /// The driver is sending it a snapshot that reaches at least `sent`.
    Snapshot { serial: u64 },
}

/// Two ticks apart, at least one whole tick has passed.
const STALL_TICKS: u32 = 2;

impl Peer {
    /// Takes the member to be up to date, as it usually is, which saves a round trip after an election.
    pub fn new(id: ReplicaId, log: &Log) -> Self {
        let sent = log.last().index;
        Self {
            id,
            durable: LogIndex(0),
            round: Round(0),
            silent_ticks: 0,
            sent,
            flow: Flow::Streaming { window_offset: log.offset(sent) },
            probe_is_due: false,
            stalled_ticks: 0,
        }
    }

    pub fn tick(&mut self) {
        self.silent_ticks = self.silent_ticks.saturating_add(1);
        self.stalled_ticks = self.stalled_ticks.saturating_add(1);
    }

    pub fn is_live(&self, config: &Config) -> bool {
        self.silent_ticks < config.election_ticks
    }

    /// Whether at most one window of committed entries is left for it to sync.
    pub fn is_caught_up(&self, log: &Log, config: &Config) -> bool {
        let lag_bytes = log.offset(log.commit()).saturating_sub(log.offset(self.durable));
        let has_answered = self.durable >= log.base().max(LogIndex(1));
        self.is_live(config) && has_answered && lag_bytes <= config.window_bytes_max
    }

    /// It has no need of the entries up to here.
    pub fn needs_after(&self) -> LogIndex {
        match self.flow {
            Flow::Streaming { .. } => self.durable,
            Flow::Probing | Flow::Snapshot { .. } => self.sent,
        }
    }

    pub fn on_appended(&mut self, held: LogIndex, durable: LogIndex, log: &Log) {
        if durable > self.durable {
            self.durable = durable;
            self.stalled_ticks = 0;
        }
        let synced_offset = log.offset(self.durable);
        let window_offset = match self.flow {
            Flow::Streaming { window_offset } => window_offset.max(synced_offset),
            Flow::Probing | Flow::Snapshot { .. } if held >= self.sent => synced_offset,
            Flow::Probing | Flow::Snapshot { .. } => return,
        };
        self.flow = Flow::Streaming { window_offset };
        self.sent = self.sent.max(held);
    }

    /// Skips at once all that the hint rules out, so that a conflict costs at most a round trip for each term.
    pub fn on_mismatch(&mut self, previous: LogIndex, hint: Position, log: &Log) {
        let is_current = match self.flow {
            Flow::Streaming { .. } => previous <= self.sent,
            Flow::Probing => previous == self.sent,
            Flow::Snapshot { .. } => false,
        };
        if is_current && previous > self.durable {
            let agreed = log.last_possible_match(hint).map_or(LogIndex(0), |position| position.index);
            self.sent = agreed.min(previous.previous()).max(self.durable);
            self.flow = Flow::Probing;
            self.probe_is_due = true;
        }
    }

    /// A member that is alive and behind but makes no progress may have missed an append, or its reply was lost.
    pub fn on_heartbeat_reply(&mut self, round: Round, log: &Log) {
        self.round = self.round.max(round);
        if self.durable < log.last().index && self.stalled_ticks >= STALL_TICKS {
            self.probe_is_due = true;
            self.stalled_ticks = 0;
        }
    }

    /// After a failure the next attempt waits for a stall, so that failing transfers cannot spin.
    pub fn on_snapshot_ended(&mut self, serial: u64, delivered: Option<LogIndex>) {
        if self.flow == (Flow::Snapshot { serial }) {
            self.sent = delivered.unwrap_or(self.sent).max(self.durable);
            self.flow = Flow::Probing;
            self.probe_is_due = delivered.is_some();
            self.stalled_ticks = 0;
        }
    }

    /// `transfers` counts the snapshot transfers of this term.
    pub fn take_effect(&mut self, term: Term, log: &Log, config: &Config, transfers: &mut u64) -> Option<Effect> {
        let probe_is_due = std::mem::take(&mut self.probe_is_due);
        let last = match self.flow {
            Flow::Streaming { window_offset } if self.sent >= log.base() => self.batch_end(window_offset, log, config),
            Flow::Streaming { .. } | Flow::Probing => self.sent,
            Flow::Snapshot { .. } => return None,
        };
        if last == self.sent && !probe_is_due {
            return None;
        }
        let Some(previous) = log.position(self.sent) else {
            *transfers += 1;
            self.flow = Flow::Snapshot { serial: *transfers };
            self.sent = log.base();
            return Some(Effect::SendSnapshot(SnapshotTransfer { to: self.id, term, serial: *transfers }));
        };
        let append = Append { previous, entries: log.entries(self.sent, last), commit: log.commit() };
        self.sent = last;
        Some(Effect::Send { to: self.id, message: Message { term, body: Body::Append(append) } })
    }

    /// The last entry of the next append, or `sent` if there is nothing to send or no room for it.
    fn batch_end(&self, window_offset: u64, log: &Log, config: &Config) -> LogIndex {
        if self.sent == log.last().index {
            return self.sent;
        }
        let (sent_offset, first) = (log.offset(self.sent), self.sent.next());
        let window_end = window_offset.saturating_add(config.window_bytes_max);
        if sent_offset > window_offset && log.offset(first) > window_end {
            return self.sent;
        }
        log.last_within(window_end.min(sent_offset.saturating_add(config.batch_bytes_max))).max(first)
    }
}
