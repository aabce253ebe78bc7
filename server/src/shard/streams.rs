//! Runs the streams that the catalogue gives to this core, and moves those whose node has gone.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tidemill_core::catalog::stream::{Stream, StreamChange};
use tidemill_core::catalog::{CatalogChange, table_hash};
use tidemill_core::runtime::{Queue, Task, spawn};
use tidemill_core::{Code, DnodeId, VgroupId, error};
use tidemill_sql::Cluster;
use tidemill_sql::access::Logins;
use tidemill_sql::stream::Runner;

use super::{FIRST_CORE, Shard, ShardCluster};

const SUPERVISION_PERIOD: Duration = Duration::from_millis(250);
/// A stream rests twice as long as its round took, within these bounds, so that under load rounds grow and get cheaper.
const REST_MIN: Duration = Duration::from_millis(100);
const REST_MAX: Duration = Duration::from_secs(2);

impl Shard {
    pub(super) async fn run_streams(self: Rc<Self>, logins: Rc<Logins>) {
        let mut running: BTreeMap<(u64, u64), Task<()>> = BTreeMap::new();
        loop {
            let catalog = self.catalog();
            let is_ours = |stream: &&Arc<Stream>| {
                let core = table_hash(&stream.definition.name);
                !stream.is_paused && stream.runner == Some(self.dnode()) && self.owns(VgroupId(core))
            };
            let mut before = std::mem::take(&mut running);
            for stream in catalog.streams().filter(is_ours) {
                let key = (stream.id, stream.epoch);
                let start = || spawn(Queue::Query, self.clone().run_stream(stream.clone(), logins.clone()));
                running.insert(key, before.remove(&key).unwrap_or_else(start));
            }
            drop(before);
            if self.core == FIRST_CORE && catalog.streams().next().is_some() {
                self.move_streams().await;
            }
            self.clock().sleep(SUPERVISION_PERIOD).await;
        }
    }

    /// The leading mnode's node does this for all. What fails is tried again soon.
    async fn move_streams(self: &Rc<Self>) {
        let cluster = ShardCluster(self.clone());
        if !cluster.leads(VgroupId::MNODE).await {
            return;
        }
        let dnodes = cluster.survey().await.dnodes;
        let online: Vec<DnodeId> = dnodes.iter().filter(|it| it.offline_cause.is_none()).map(|it| it.id).collect();
        for _ in 0..self.catalog().streams().count() {
            if self.catalog().misplaced_stream(&online).is_none()
                || cluster.change_catalog(CatalogChange::Stream(StreamChange::Assign)).await.is_err()
            {
                return;
            }
        }
    }

    async fn run_stream(self: Rc<Self>, stream: Arc<Stream>, logins: Rc<Logins>) {
        let name = stream.definition.name.clone();
        let mut runner = Runner::new(Rc::new(ShardCluster(self.clone())), logins, stream);
        loop {
            let began_ms = self.clock().now_ms();
            let outcome = AssertUnwindSafe(runner.round()).catch_unwind().await;
            let rest = match outcome.unwrap_or_else(|_| Err(error!(INTERNAL, "it met a bug; see the server's log"))) {
                Ok(()) => Duration::from_millis(2 * self.clock().now_ms().abs_diff(began_ms)).clamp(REST_MIN, REST_MAX),
                // The split has given the stream a new runner, which is about to replace this one.
                Err(cause) if cause.code == Code::VGROUP_SPLIT => REST_MAX,
                Err(cause) => {
                    if runner.note_failure(&cause) {
                        tracing::warn!("stream {name:?} failed, and will try again: {:?}", cause.message);
                    }
                    REST_MAX
                }
            };
            // Without a checkpoint, the next runner only has more to do again.
            runner.checkpoint().await.ok();
            self.clock().sleep(rest).await;
        }
    }
}
