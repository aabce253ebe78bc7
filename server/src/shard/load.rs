//! Measures the load that a node reports.

use std::cell::Cell;

use tidemill_sql::Load;
use tidemill_storage::Resources;

#[derive(Default)]
pub(super) struct LoadMeter {
    /// When the last sample was taken, and the process's CPU time by then.
    sampled: Cell<Option<(i64, i64)>>,
    load: Cell<Load>,
}

impl LoadMeter {
    pub fn load(&self) -> Load {
        self.load.get()
    }

    pub async fn sample(&self, now_ms: i64, resources: &Resources) {
        let cpu_ms = resources.clock.busy_nanos() / 1_000_000;
        let since = self.sampled.replace(Some((now_ms, cpu_ms))).filter(|(then_ms, _)| now_ms > *then_ms);
        let cpu_percent =
            since.map_or(0, |(then_ms, cpu_then_ms)| 100 * (cpu_ms - cpu_then_ms) / (now_ms - then_ms)) as u32;
        let free = resources.disk.available_bytes(&resources.settings.data_dirs.primary().path).await;
        self.load.set(Load {
            cpu_percent,
            memory_bytes: resident_bytes().unwrap_or(0),
            disk_free_bytes: free.unwrap_or(0),
        });
    }
}

/// The file is the kernel's own, so reading it never waits for a disk.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: u64 =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse().ok())?;
    Some(kibibytes << 10)
}
