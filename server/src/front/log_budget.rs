//! Keeps refused lines, logins and connections from flooding the log.

use std::cell::Cell;

use tidemill_core::runtime::Clock;

/// Of one core.
const ENTRIES_PER_MINUTE: u32 = 100;

#[derive(Default)]
pub struct LogBudget {
    minute: Cell<i64>,
    entries: Cell<u32>,
}

impl LogBudget {
    pub fn admits(&self, clock: &dyn Clock) -> bool {
        let minute = clock.now_ms() / 60_000;
        let before = if self.minute.replace(minute) == minute { self.entries.get() } else { 0 };
        self.entries.set(before.saturating_add(1));
        if before == ENTRIES_PER_MINUTE {
            tracing::warn!("further refusals in this minute are not logged; GET /metrics counts them all");
        }
        before < ENTRIES_PER_MINUTE
    }
}
