//! Serves consumers from a vgroup that this core leads.

use std::rc::Rc;
use std::time::Duration;

use tidemill_core::catalog::topic::Position;
use tidemill_core::frame::{Frame, unarchive};
use tidemill_core::mutation::{ArchivedMutation, Mutation, sealed};
use tidemill_core::runtime::{Queue, spawn, timeout, yield_if_needed};
use tidemill_core::{Result, TableId, VgroupId};
use tidemill_sql::topic::{LogReply, LogRequest, Named, Part, Plan, Tables};
use tidemill_storage::{Store, described_names};

use super::Shard;
use super::queried::QueriedVnode;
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
        let mut tables = Tables { catalog: &catalog, database, vgroup, in_hand: Vec::new() };
        if let Some(cursor) = from.stored {
            let queried = QueriedVnode { vnode: vnode.clone(), memory: self.resources.memory.queries.clone() };
            let stored = plan.add_stored(&queried, &mut tables, cursor, &mut parts).await.map_err(until_current)?;
            return Ok((Position { stored, ..from }, parts));
        }
        let feed = vnode.group().entries_after(from.index, READ_BYTES).await?;
        for (_, payload) in &feed.entries {
            let entry = downcast(payload);
            let (ids, described) = tables_in(store, &entry).await?;
            tables.in_hand = store.describe(&ids).await?;
            plan.add_entry(&entry, &described, &tables, &mut parts).map_err(until_current)?;
            yield_if_needed().await;
        }
        Ok((feed.last.into(), parts))
    }
}

/// All tables that the entry concerns, ascending, and which of them have the names that it describes.
async fn tables_in<'a>(store: &Store, entry: &'a Frame<Mutation>) -> Result<(Vec<TableId>, Named<'a>)> {
    let names: Vec<&str> = described_names(entry).collect();
    let found = store.find_tables(&names).await?;
    let named: Named = names.into_iter().zip(found).filter_map(|(name, id)| Some((name, id?))).collect();
    let mut ids: Vec<TableId> = match entry.get() {
        ArchivedMutation::Write(sections) => {
            let runs = sections.iter().flat_map(|section| section.runs.iter());
            runs.filter_map(|run| run.table.as_ref().map(unarchive)).collect()
        }
        _ => entry.to_message().table_ids(),
    };
    ids.extend(named.values());
    ids.sort_unstable();
    ids.dedup();
    Ok((ids, named))
}

/// A write can be a moment ahead of this node's catalogue, so the read is sent again.
fn until_current(cause: tidemill_core::Error) -> Setback {
    if cause.code == tidemill_core::Code::UNAVAILABLE { Setback::declined(cause) } else { cause.into() }
}
