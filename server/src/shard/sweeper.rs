//! Sweeps the node's objects: at its start, soon after any have fallen out of use, and now and then in case a request
//! that was given up has landed after all.

use std::rc::Rc;
use std::time::Duration;

use tidemill_core::{DnodeId, VgroupId};
use tidemill_storage::objects::sweep;

use super::Shard;

const CHECK_PERIOD: Duration = Duration::from_secs(1);
const RETRY_PERIOD: Duration = Duration::from_secs(5);
const SWEEP_PERIOD_MS: u64 = 6 * 60 * 60 * 1000;
/// A sweep lists all of the node's objects, so it rests this many times as long as it worked.
const REST_PER_WORK: u64 = 5;
const REST_MS_MAX: u64 = 60 * 60 * 1000;

impl Shard {
    pub(super) async fn run_sweeps(self: Rc<Self>) {
        let Some(tier) = self.resources.objects.get() else { return };
        let (clock, mut swept_ms, mut was_failing) = (self.clock(), self.clock().now_ms(), false);
        let mut swept_of: Vec<DnodeId> = Vec::new();
        loop {
            clock.sleep(CHECK_PERIOD).await;
            let catalog = self.catalog();
            let dropped: Vec<DnodeId> =
                catalog.nodes.dropped().filter(|&id| catalog.groups_on(id).is_empty()).collect();
            if !tier.take_garbage_hint() && dropped == swept_of && clock.now_ms().abs_diff(swept_ms) < SWEEP_PERIOD_MS {
                continue;
            }
            let mut hosted = catalog.groups_on(self.dnode());
            hosted.remove(&VgroupId::MNODE);
            swept_ms = clock.now_ms();
            match sweep(&self.resources, &hosted, &dropped).await {
                Ok(_) => (swept_of, was_failing) = (dropped, false),
                Err(cause) => {
                    if !std::mem::replace(&mut was_failing, true) {
                        tracing::warn!("objects that are no longer needed stay for now: {cause}");
                    }
                    tier.hint_at_garbage();
                    clock.sleep(RETRY_PERIOD).await;
                    if cause.is_retryable() {
                        continue;
                    }
                }
            }
            clock
                .sleep(Duration::from_millis(REST_MS_MAX.min(clock.now_ms().abs_diff(swept_ms) * REST_PER_WORK)))
                .await;
        }
    }
}
