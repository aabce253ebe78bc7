//! Splits `--memory` between the cores, and each core's part between its purposes.
//!
//! The shares are fixed, so that no purpose can starve another, and they add up to less than the whole: the rest is for
//! code, stacks, the scratch space of flushes and what the allocator keeps.

use std::path::Path;

use tidemill_core::memory::MemoryPool;
use tidemill_storage::Memory;

/// One core's memory.
pub struct Budget {
    pub storage: Memory,
    /// Connections, and rows that are parsed but not yet stored.
    pub requests: MemoryPool,
    pub series_cache: MemoryPool,
}

impl Budget {
    pub const CORE_BYTES_MIN: u64 = 64 << 20;

    pub fn new(core_bytes: u64) -> Self {
        let percent = |share: u64| (core_bytes / 100 * share) as usize;
        Self {
            storage: Memory {
                cache_blocks: MemoryPool::new("rows that are not yet flushed", percent(25)),
                tables: MemoryPool::new("tables and their tags", percent(15)),
                queries: MemoryPool::new("queries", percent(18)),
                read_cache_bytes: percent(8),
            },
            requests: MemoryPool::new("requests", percent(10)),
            series_cache: MemoryPool::new("the series cache", percent(9)),
        }
    }

    /// Half of the machine's memory, or three quarters of the control group's if that is less.
    pub fn default_total_bytes() -> u64 {
        let read = |path: &Path| std::fs::read_to_string(path).unwrap_or_default();
        let meminfo = read(Path::new("/proc/meminfo"));
        let kibibytes =
            meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:")?.trim().strip_suffix(" kB")?.parse().ok());
        let machine_bytes: u64 = kibibytes.unwrap_or(2 << 20) << 10;
        let groups = read(Path::new("/proc/self/cgroup"));
        let limits = groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':')).flat_map(
            |(controllers, group)| {
                let (root, file) =
                    if controllers.is_empty() { ("", "memory.max") } else { ("memory", "memory.limit_in_bytes") };
                let applies = controllers.is_empty() || controllers.split(',').any(|name| name == "memory");
                // A parent's limit holds too, and a container sees its own group as the root.
                let groups = Path::new(group.trim_start_matches('/')).ancestors().filter(move |_| applies);
                groups.filter_map(move |group| {
                    read(&Path::new("/sys/fs/cgroup").join(root).join(group).join(file)).trim().parse().ok()
                })
            },
        );
        limits.map(|bytes: u64| bytes / 4 * 3).fold(machine_bytes / 2, u64::min)
    }
}
