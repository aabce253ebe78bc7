//! Reads a core's gauges off its replicas and pools.

use std::rc::Rc;
use std::time::Duration;

use tidemill_core::runtime::yield_if_needed;

use super::Shard;
use crate::metrics::Gauges;

const PERIOD: Duration = Duration::from_secs(1);

impl Shard {
    pub(super) async fn run_gauges(self: Rc<Self>) {
        loop {
            self.meters().set(&self.gauges().await);
            self.clock().sleep(PERIOD).await;
        }
    }

    async fn gauges(&self) -> Gauges {
        let (memory, work) = (&self.resources.memory, self.resources.work());
        let mut gauges = Gauges {
            log_written_bytes_total: self.replicas.site().logged_bytes.get(),
            cache_block_bytes: memory.cache_blocks.used() as u64,
            cache_block_limit_bytes: memory.cache_blocks.limit() as u64,
            table_memory_bytes: memory.tables.used() as u64,
            table_memory_limit_bytes: memory.tables.limit() as u64,
            query_memory_bytes: memory.queries.used() as u64,
            query_memory_limit_bytes: memory.queries.limit() as u64,
            read_cache_hits_total: work.read_cache_hits,
            read_cache_misses_total: work.read_cache_misses,
            flushed_bytes_total: work.flushed_bytes,
            compacted_bytes_total: work.compacted_bytes,
            ..Gauges::default()
        };
        for group in self.replicas.groups() {
            let raft = group.raft();
            let follower_lag = raft.progress().map(|peer| raft.last().index.0.saturating_sub(peer.durable.0)).max();
            gauges.raft_leaders += u64::from(group.leading().is_some());
            gauges.raft_leaderless += u64::from(raft.leader().is_none());
            gauges.raft_follower_lag_entries = gauges.raft_follower_lag_entries.max(follower_lag.unwrap_or(0));
            gauges.raft_apply_lag_entries += raft.commit().0.saturating_sub(group.applied().0);
        }
        for vnode in self.replicas.vnodes() {
            let status = vnode.status();
            gauges.vnodes += 1;
            gauges.tables += status.tables;
            gauges.log_unflushed_bytes += status.log_bytes;
            gauges.stored_bytes += vnode.store().stored_bytes();
            gauges.segments += status.file_sets.iter().map(|set| u64::from(set.segments)).sum::<u64>();
            gauges.compaction_pending_file_sets +=
                status.file_sets.iter().filter(|set| set.should_compact).count() as u64;
            yield_if_needed().await;
        }
        gauges
    }
}
