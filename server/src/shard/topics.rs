//! Serves consumers from a vgroup that this core leads.

use std::rc::Rc;
use std::time::Duration;

use tidemill_core::VgroupId;
use tidemill_core::catalog::topic::Position;
use tidemill_core::mutation::sealed;
use tidemill_core::runtime::{Queue, spawn, timeout, yield_if_needed};
use tidemill_sql::topic::{LogReply, LogRequest, Part, Plan, Tables};

use super::Shard;
use super::fragment::QueriedVnode;
use crate::replica::{Setback, downcast};
use crate::vnode::Vnode;

/// Of log, for one read. Its rows take several times as much once they are unpacked.
const READ_BYTES: usize = 256 << 10;

impl Shard {
    pub(super) async fn read_log(self: &Rc<Self>, vgroup: VgroupId, request: LogRequest) -> Result<LogReply, Setback> {
        let vnode = self.replicas.vnode(vgroup)?;
        let group = vnode.group();
        let (next, parts) = match request {
            LogRequest::Bounds => (group.applied().into(), Vec::new()),
            LogRequest::Await(after, wait_ms) => {
                timeout(self.clock(), Duration::from_millis(wait_ms.into()), group.applied_beyond(after)).await;
                (after.into(), Vec::new())
            }
            LogRequest::Read(from, plan) => {
                let (shard, vnode) = (self.clone(), vnode.clone());
                spawn(Queue::Query, async move { shard.read_topic(vnode, from, &plan).await }).await?
            }
        };
        let definitions_version = self.catalog().definitions_version();
        Ok(LogReply { begin: group.retained_after(), end: group.applied(), next, parts, definitions_version })
    }

    async fn read_topic(
        &self,
        vnode: Rc<Vnode>,
        from: Position,
        plan: &Plan,
    ) -> Result<(Position, Vec<Part>), Setback> {
        let (vgroup, store, catalog, mut parts) = (vnode.group().id(), vnode.store(), self.catalog(), Vec::new());
        let database = catalog.database_of(vgroup).ok_or_else(sealed)?;
        let (by_name, by_id) = (&|name: &str| store.find_table(name), &|id| store.table(id));
        let tables = Tables { catalog: &catalog, database, vgroup, by_name, by_id };
        if let Some(cursor) = from.stored {
            let queried = QueriedVnode { vnode: vnode.clone(), memory: self.resources.memory.queries.clone() };
            let stored = plan.add_stored(&queried, &tables, cursor, &mut parts).await.map_err(until_current)?;
            return Ok((Position { stored, ..from }, parts));
        }
        let feed = vnode.group().entries_after(from.index, READ_BYTES).await?;
        for (_, payload) in &feed.entries {
            plan.add_entry(&downcast(payload), &tables, &mut parts).map_err(until_current)?;
            yield_if_needed().await;
        }
        Ok((feed.last.into(), parts))
    }
}

/// A write can be a moment ahead of this node's catalogue, so the read is sent again.
fn until_current(cause: tidemill_core::Error) -> Setback {
    if cause.code == tidemill_core::Code::UNAVAILABLE { Setback::declined(cause) } else { cause.into() }
}
