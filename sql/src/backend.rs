//! What the SQL engine needs from the server.

use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::LocalBoxStream;
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::catalog::{Catalog, CatalogChange};
use tidemill_core::frame::Frame;
use tidemill_core::memory::MemoryPool;
use tidemill_core::mutation::{Applied, Mutation};
use tidemill_core::scan::{BlockInfo, BucketUse, Gist, Latest, ScanColumn, ScanSpec, Summary, TableSelection};
use tidemill_core::status::{ReplicaRole, VnodeStatus};
use tidemill_core::table::TableMeta;
use tidemill_core::{Batch, Column, DnodeId, LogIndex, Result, TableId, TimeRange, VgroupId};

use crate::stream::{Changes, Watched};
use crate::topic::{GroupReply, GroupRequest, LogReply, LogRequest};
use crate::{Fragment, Task};

/// Batches that are computed as they are asked for. Dropping the stream cancels the work behind it.
pub type BatchStream = LocalBoxStream<'static, Result<Batch>>;

/// The whole database, as the core that coordinates a statement sees it.
#[async_trait(?Send)]
pub trait Cluster {
    /// Holds every change that has been acknowledged, if the node is in touch with the mnode.
    fn catalog(&self) -> Arc<Catalog>;

    /// Gets back in touch, if the node has been away and the mnode can be reached. Otherwise it returns at once.
    async fn refresh_catalog(&self);

    fn now_nanos(&self) -> i64;

    /// This core's memory for queries.
    fn query_memory(&self) -> MemoryPool;

    fn node(&self) -> NodeInfo;

    /// Returns once the change is durable and every node has it. Vnodes are opened and removed to match, and a
    /// dropped supertable's children are dropped.
    async fn change_catalog(&self, change: CatalogChange) -> Result<()>;

    /// Looks up child, normal and virtual tables in the vgroup that owns their names.
    async fn find_tables(&self, vgroup: VgroupId, names: Vec<String>) -> Result<Vec<Option<(TableId, TableMeta)>>>;

    /// Asks the vgroup's leader, on behalf of a consumer.
    async fn read_log(&self, vgroup: VgroupId, request: LogRequest) -> Result<LogReply>;

    /// Asks the leading mnode, which keeps the consumer groups.
    async fn ask_groups(&self, request: GroupRequest) -> Result<GroupReply>;

    /// Returns once the mutation is logged and applied.
    async fn mutate(&self, vgroup: VgroupId, mutation: Frame<Mutation>) -> Result<Applied>;

    /// What the entries after this one have changed. Without one, it only says where the log ends.
    async fn changes(&self, vgroup: VgroupId, after: Option<LogIndex>, watched: Watched) -> Result<Changes>;

    /// Returns once every replica that is online has done the work.
    async fn maintain(&self, vgroup: VgroupId, work: Maintenance) -> Result<()>;

    /// The dnode that leads the vgroup, once one does.
    async fn leader(&self, vgroup: VgroupId) -> Result<DnodeId>;

    /// Whether this node believes that it does, without asking any other.
    async fn leads(&self, vgroup: VgroupId) -> bool;

    async fn move_leader(&self, vgroup: VgroupId, to: DnodeId) -> Result<()>;

    /// Each replica, in the order of placement. One that cannot answer has the reason as its fault.
    async fn vnodes(&self, vgroup: VgroupId) -> Vec<VnodeStatus>;

    async fn survey(&self) -> ClusterStatus;

    /// The settings in force on a node, by name.
    async fn variables(&self, dnode: DnodeId) -> Result<Vec<(String, String)>>;

    /// Runs [`crate::execute_fragment`] on the core that leads the vgroup. The work starts on the first poll and then keeps a
    /// few batches ahead of the reader.
    fn run_fragment(&self, vgroup: VgroupId, fragment: Frame<Fragment>) -> BatchStream;

    /// Runs [`crate::execute_task`] on the qnode that is least busy, and returns once that has a first batch or has
    /// ended. `None` if no qnode takes it.
    async fn delegate(&self, task: &Task) -> Result<Option<(DnodeId, BatchStream)>>;

    /// The queries that all nodes are coordinating.
    async fn running_queries(&self) -> Result<Vec<RunningQuery>>;

    /// Whether there was such a query.
    async fn kill_query(&self, id: u64) -> Result<bool>;
}

/// One vnode, on its own core.
#[async_trait(?Send)]
pub trait Vnode {
    /// This core's memory for queries.
    fn query_memory(&self) -> MemoryPool;

    /// In ascending order.
    async fn tables(&self, selection: &TableSelection) -> Result<Vec<TableId>>;

    /// Those of the tables that have not been dropped since they were listed. The ids ascend strictly.
    async fn describe(&self, ids: &[TableId]) -> Result<Vec<(TableId, Rc<TableMeta>)>>;

    /// The table's rows as of now, with overwrites merged, and deleted and expired rows left out. Blocks follow each
    /// other in key order, and rows of one timestamp may span two. A dropped table has none.
    async fn scan(&self, table: TableId, spec: Rc<ScanSpec>, edges: Edges) -> Result<Box<dyn BlockCursor>>;

    /// As an ascending [`Vnode::scan`], but where a TSMA's buckets are at hand, they stand for their rows. Such a block
    /// lies within the range and one window, has [`BlockCursor::gists`], and cannot be read.
    async fn scan_buckets(
        &self,
        table: TableId,
        spec: Rc<ScanSpec>,
        _how: Rc<BucketUse>,
    ) -> Result<Box<dyn BlockCursor>> {
        self.scan(table, spec, Edges::Whole).await
    }

    /// As [`Vnode::scan`], over the rolled-up rows of a level of RETENTIONS above 0.
    async fn scan_level(&self, _table: TableId, _spec: Rc<ScanSpec>, _level: usize) -> Result<Box<dyn BlockCursor>> {
        Err(tidemill_core::error!(UNSUPPORTED, "rolled-up rows cannot be read here; query the table itself"))
    }

    /// Appends to `out`, which has these columns, a few rows in key order, over which LAST_ROW or LAST gives the same
    /// answer as over the whole table. They come from the last-value cache where the database has one.
    async fn latest(&self, table: TableId, columns: &[ScanColumn], wanted: Latest, out: &mut Batch) -> Result<()>;
}

/// What becomes of a stored block that reaches beyond a scan's range.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Edges {
    Trimmed,
    /// It may come whole, with its summaries and undecoded. The reader must disregard its rows outside the range.
    Whole,
}

/// Walks one table's blocks. Nothing is decoded until it is asked for; `column` is a position in the scan's columns.
#[async_trait(?Send)]
pub trait BlockCursor {
    async fn advance(&mut self) -> Result<Option<BlockInfo>>;

    /// `None` unless the current block is a whole stored one.
    async fn summary(&mut self, column: usize) -> Result<Option<Summary>>;

    /// Read each column of a block at most once: the cursor may give its own copy away.
    async fn read(&mut self, column: usize) -> Result<Column>;

    /// As `read`, for some of the rows, in ascending order.
    async fn pick(&mut self, column: usize, rows: &[u32]) -> Result<Column> {
        Ok(self.read(column).await?.take(rows))
    }

    /// One for each column, if the current block comes from a TSMA. They have every total that their types allow.
    fn gists(&self) -> Option<&[Gist]> {
        None
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Maintenance {
    Flush,
    /// Compacts the file sets that overlap the range.
    Compact(TimeRange),
    /// Applies KEEP, table TTLs and storage tiers now.
    Trim,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct NodeInfo {
    pub id: DnodeId,
    pub cluster_id: i64,
    pub endpoint: String,
    pub created_ms: i64,
    pub started_ms: i64,
    /// The settings in force, by name.
    pub variables: Vec<(String, String)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct RunningQuery {
    /// KILL QUERY names it as `connection:id`, both in hexadecimal.
    pub id: u64,
    pub connection: u64,
    pub user: String,
    pub client: String,
    pub started_ms: i64,
    pub sql: String,
}

/// What the mnode knows beyond the catalogue.
#[derive(Debug, Clone, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ClusterStatus {
    pub dnodes: Vec<DnodeStatus>,
    pub transactions: Vec<TransactionProgress>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct DnodeStatus {
    pub id: DnodeId,
    pub endpoint: String,
    /// `None` while it is online.
    pub offline_cause: Option<String>,
    pub started_ms: Option<i64>,
    pub cores: u32,
    pub zone: Option<String>,
    pub is_compute_only: bool,
    pub load: Load,
    /// The role of its mnode, and since when.
    pub mnode: Option<(ReplicaRole, i64)>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Load {
    /// Of one CPU.
    pub cpu_percent: u32,
    pub memory_bytes: u64,
    pub disk_free_bytes: u64,
    /// Of the requests that it took.
    pub rows_per_second: u64,
    /// Their mean, if there were any.
    pub write_micros: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct TransactionProgress {
    pub id: u64,
    pub failures: u32,
    pub tried_ms: i64,
    /// What it waits for, or why its last try failed.
    pub note: String,
}
