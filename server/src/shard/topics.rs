//! Serves consumers from the log of a vgroup that this core leads.

use std::time::Duration;

use tidemill_core::VgroupId;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::{timeout, yield_if_needed};
use tidemill_sql::topic::{LogReply, LogRequest, Tables};

use super::Shard;
use crate::replica::{Setback, downcast};

/// Of log, for one message. Its rows take several times as much once they are unpacked.
const READ_BYTES: usize = 256 << 10;

impl Shard {
    pub(super) async fn read_log(&self, vgroup: VgroupId, request: LogRequest) -> Result<LogReply, Setback> {
        let vnode = self.replicas.vnode(vgroup)?;
        let (group, store, mut blocks) = (vnode.group(), vnode.store(), Vec::new());
        let last = match request {
            LogRequest::Bounds => group.applied(),
            LogRequest::Await(after, wait_ms) => {
                timeout(self.clock(), Duration::from_millis(wait_ms.into()), group.applied_beyond(after)).await;
                after
            }
            LogRequest::Read(after, plan) => {
                let (feed, catalog) = (group.entries_after(after, READ_BYTES).await?, self.catalog());
                let database = catalog.database_of(vgroup).ok_or_else(|| super::router::dropped(vgroup))?;
                let (by_name, by_id) = (&|name: &str| store.find_table(name), &|id| store.table(id));
                let tables = Tables { catalog: &catalog, database, by_name, by_id };
                for (_, payload) in &feed.entries {
                    plan.extract(&downcast::<Frame<Mutation>>(payload), &tables, &mut blocks)?;
                    yield_if_needed().await;
                }
                feed.last
            }
        };
        Ok(LogReply { begin: group.retained_after(), end: group.applied(), last, blocks })
    }
}
