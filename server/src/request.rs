//! What one core or node asks of another, and the answers. Both travel in frames.
//!
//! Between nodes these types are the protocol: changing one needs a new `PROTOCOL_VERSION` in `peer::handshake`.

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::catalog::{CatalogChange, Demand, Placement, Vgroup};
use tidemill_core::frame::{Kind, Message};
use tidemill_core::mutation::Applied;
use tidemill_core::status::VnodeStatus;
use tidemill_core::table::TableMeta;
use tidemill_core::{DnodeId, Error, LogIndex, TableId, VgroupId, error};
use tidemill_sql::stream::{Changes, Watched};
use tidemill_sql::topic::{GroupReply, GroupRequest, LogReply, LogRequest};
use tidemill_sql::{ClusterStatus, DnodeStatus, Maintenance, RunningQuery};

use crate::peer::Card;
use crate::replica::{Attempt, Setback};
use crate::shard::{ImageReply, ImageRequest, QnodeLoad};

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Request {
    /// Only the group's leader answers, once it has confirmed that it leads.
    Leader(VgroupId, OfLeader),
    Replica(VgroupId, OfReplica),
    /// Only the leading mnode answers.
    Mnode(OfMnode),
    Node(OfNode),
    Core(OfCore),
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum OfLeader {
    FindTables(Vec<String>),
    /// Where the voters are, unless the membership is changing.
    Voters,
    HandOver(DnodeId),
    /// Those of the ids, which that vgroup gave out before it was split, whose tables are here.
    Inherited(VgroupId, Vec<TableId>),
    ReadLog(Box<LogRequest>),
    Changes(Option<LogIndex>, Watched),
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum OfReplica {
    WhoLeads,
    Maintain(Maintenance),
    Status,
    Fork(Box<Fork>),
    Image(Box<ImageRequest>),
}

/// A replica's part in a split.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Fork {
    pub transaction: u64,
    pub whole: VgroupId,
    pub halves: Vec<Vgroup>,
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum OfMnode {
    Change(Box<CatalogChange>, Attempt),
    /// A node's sign of life, the version of its catalogue, and what the vgroups that it leads ask of it.
    Report(Box<DnodeStatus>, u64, Vec<(VgroupId, Demand)>),
    Survey,
    /// The id for a new data folder at this endpoint.
    Admit(String),
    Groups(Box<GroupRequest>),
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum OfNode {
    /// Adopt at least this version of the catalogue.
    CatchUp(Edition),
    /// What follows this version.
    FetchCatalog(u64),
    /// Ask the mnode whether the catalogue is current.
    Refresh,
    /// Lay out these new vgroups.
    Prepare(Vec<Placement>),
    Fork(Box<Fork>),
    /// What the node knows, for one that finds no mnode.
    Gossip,
    Describe,
    Variables,
    /// Asks every core.
    Cores(OfCore),
    QnodeLoad,
}

#[derive(Debug, Clone, Copy, Archive, Serialize, Deserialize)]
pub enum OfCore {
    RunningQueries,
    KillQuery(u64),
    Demands,
    /// The vnodes that have been closed while queries still read them.
    Lingering,
}

/// A version of the catalogue, and a node that has it.
#[derive(Debug, Clone, Copy, Archive, Serialize, Deserialize)]
pub struct Edition {
    pub source: DnodeId,
    pub version: u64,
}

/// In JSON, as it is stored.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum CatalogUpdate {
    Records(Vec<Vec<u8>>),
    Whole(Vec<u8>),
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Applied(Applied),
    Tables(Vec<Option<(TableId, TableMeta)>>),
    Inherited(Vec<TableId>),
    Demands(Vec<(VgroupId, Demand)>),
    Lingering(Vec<VgroupId>),
    Voters(Option<Vec<DnodeId>>),
    Leader(Option<DnodeId>),
    Status(Box<VnodeStatus>),
    Edition(Edition),
    Survey(ClusterStatus),
    Admitted(DnodeId, Vec<u8>),
    Catalog(CatalogUpdate),
    Gossip(Edition, Vec<Card>),
    Description(Box<DnodeStatus>),
    Variables(Vec<(String, String)>),
    Queries(Vec<RunningQuery>),
    Killed(bool),
    Setback(Setback),
    Log(Box<LogReply>),
    Groups(Box<GroupReply>),
    Changes(Box<Changes>),
    QnodeLoad(QnodeLoad),
    Image(ImageReply),
}

impl Message for Request {
    const KIND: Kind = Kind::ShardRequest;
}

impl Message for Reply {
    const KIND: Kind = Kind::ShardReply;
}

impl Request {
    /// The group on whose core it is answered. The mnode's is also the core that speaks for the node.
    pub fn group(&self) -> VgroupId {
        match self {
            Self::Leader(group, _) | Self::Replica(group, _) => *group,
            Self::Mnode(_) | Self::Node(_) | Self::Core(_) => VgroupId::MNODE,
        }
    }
}

impl Reply {
    pub fn into_result(self) -> Result<Self, Setback> {
        if let Self::Setback(setback) = self { Err(setback) } else { Ok(self) }
    }

    pub fn unexpected(self) -> Error {
        error!(INTERNAL, "{:.200} answers another request", format!("{self:?}"))
    }
}
