//! Measures the load that a node reports.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use tidemill_sql::Load;
use tidemill_storage::Resources;

use crate::metrics::Meters;

#[derive(Default)]
pub(super) struct LoadMeter {
    sampled: Cell<Option<Sample>>,
    load: Cell<Load>,
}

/// Totals since the start.
#[derive(Clone, Copy, Default)]
struct Sample {
    now_ms: i64,
    cpu_ms: u64,
    rows: u64,
    writes: u64,
    write_micros: u64,
}

impl LoadMeter {
    pub fn load(&self) -> Load {
        self.load.get()
    }

    pub async fn sample(&self, now_ms: i64, resources: &Resources, cores: &[Meters]) {
        let mut now = Sample { now_ms, cpu_ms: resources.clock.busy_nanos() as u64 / 1_000_000, ..Sample::default() };
        for (meters, (writes, micros)) in cores.iter().map(|meters| (meters, meters.writes.totals())) {
            now.rows += meters.written_rows.load(Relaxed);
            (now.writes, now.write_micros) = (now.writes + writes, now.write_micros + micros);
        }
        let then = self.sampled.replace(Some(now)).unwrap_or(now);
        let per_second = |amount: u64| 1000 * amount / now_ms.abs_diff(then.now_ms).max(1);
        let free = resources.disk.available_bytes(&resources.settings.data_dirs.primary().path).await;
        self.load.set(Load {
            cpu_percent: (per_second(now.cpu_ms - then.cpu_ms) / 10) as u32,
            rows_per_second: per_second(now.rows - then.rows),
            write_micros: (now.write_micros - then.write_micros).checked_div(now.writes - then.writes),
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
