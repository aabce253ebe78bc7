//! Passes a request for a vgroup that has been split on to its heirs, so that the sender need not know of the split.
//!
//! Invariant: each table's part goes to just one heir, and the answer is the one that the old vgroup would have given.

use std::rc::Rc;

use ahash::AHashMap;
use futures_util::future::{join_all, try_join_all};
use tidemill_core::catalog::Database;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::{Applied, Mutation, stale_table};
use tidemill_core::table::TableMeta;
use tidemill_core::{Code, Result, TableId, VgroupId};

use super::{PATIENCE, Shard};
use crate::request::{OfLeader, Reply, Request};

type Found = Option<(TableId, TableMeta)>;

impl Shard {
    pub(crate) async fn mutate(self: &Rc<Self>, vgroup: VgroupId, frame: Frame<Mutation>) -> Result<Applied> {
        let frame = std::sync::Arc::new(frame);
        match self.mutate_leader(vgroup, &frame).await {
            Err(cause) if cause.code == Code::VGROUP_SPLIT => {
                Box::pin(self.mutate_heirs(vgroup, frame.to_message())).await
            }
            outcome => outcome,
        }
    }

    pub(super) async fn find_tables(self: &Rc<Self>, vgroup: VgroupId, names: Vec<String>) -> Result<Vec<Found>> {
        let request = |_| Request::Leader(vgroup, OfLeader::FindTables(names.clone()));
        match self.ask_leader(vgroup, PATIENCE, request).await {
            Ok(Reply::Tables(tables)) => Ok(tables),
            Err(cause) if cause.code == Code::VGROUP_SPLIT => {
                let ask = async |heir| Box::pin(self.find_tables(heir, names.clone())).await;
                let answers = try_join_all(self.heirs(vgroup)?.1.into_iter().map(&ask)).await?;
                Ok((0..names.len()).map(|at| answers.iter().find_map(|answer| answer[at].clone())).collect())
            }
            other => Err(other?.unexpected()),
        }
    }

    fn heirs(&self, ancestor: VgroupId) -> Result<(std::sync::Arc<Database>, Vec<VgroupId>)> {
        let catalog = self.catalog();
        let heirs: Vec<VgroupId> = catalog.heirs(ancestor).map(|heir| heir.id).collect();
        let database = heirs.first().and_then(|&heir| catalog.database_of(heir));
        Ok((database.ok_or_else(|| super::router::dropped(&catalog, ancestor))?.clone(), heirs))
    }

    async fn mutate_heirs(self: &Rc<Self>, ancestor: VgroupId, mutation: Mutation) -> Result<Applied> {
        let ((database, heirs), ids) = (self.heirs(ancestor)?, mutation.table_ids());
        let owners = self.owners(ancestor, &heirs, &ids).await?;
        // As well as a table that has been dropped, that may be one which was made after the split.
        if !ids.iter().all(|id| owners.contains_key(id)) {
            return Err(stale_table());
        }
        let described: Vec<VgroupId> = mutation.described().map(|table| database.vgroup_of(&table.name)).collect();
        let send = async |&heir: &VgroupId| match mutation
            .share(|id| owners[&id] == heir, |name| database.vgroup_of(name) == heir)
        {
            Some(share) => self.mutate(heir, Frame::new(&share)).await,
            None => Ok(Applied::default()),
        };
        let mut answers = AHashMap::new();
        for (heir, outcome) in heirs.iter().zip(join_all(heirs.iter().map(&send)).await) {
            answers.insert(heir, outcome?.tables.into_iter());
        }
        Ok(Applied { tables: described.iter().filter_map(|heir| answers.get_mut(heir)?.next()).collect() })
    }

    /// The heir that has each table.
    async fn owners(
        self: &Rc<Self>,
        ancestor: VgroupId,
        heirs: &[VgroupId],
        ids: &[TableId],
    ) -> Result<AHashMap<TableId, VgroupId>> {
        let ask = async |&heir: &VgroupId| {
            let request = |_| Request::Leader(heir, OfLeader::Inherited(ancestor, ids.to_vec()));
            match self.ask_leader(heir, PATIENCE, request).await? {
                Reply::Inherited(ids) => Ok(ids.into_iter().map(move |id| (id, heir))),
                other => Err(other.unexpected()),
            }
        };
        Ok(try_join_all(heirs.iter().filter(|_| !ids.is_empty()).map(&ask)).await?.into_iter().flatten().collect())
    }
}
