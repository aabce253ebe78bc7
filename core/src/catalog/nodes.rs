//! The nodes of a cluster, and the rules for adding and dropping them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Catalog, Host, Record};
use crate::{DnodeId, Result, bail, error, limits};

/// Of the native port.
pub const DEFAULT_PORT: u16 = 6030;
const HOST_BYTES_MAX: usize = 253;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nodes {
    /// The greatest id yet given.
    last: DnodeId,
    pub dnodes: BTreeMap<DnodeId, Dnode>,
    /// The dnodes that are to hold a replica of the catalogue.
    pub mnodes: Vec<DnodeId>,
    /// The dnodes that are to run streams, and since when.
    #[serde(default)]
    pub snodes: BTreeMap<DnodeId, i64>,
    /// The dnodes that are to merge, sort and join for queries, and since when.
    #[serde(default)]
    pub qnodes: BTreeMap<DnodeId, i64>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dnode {
    /// Where it was last known to listen.
    pub endpoint: String,
    pub created_ms: i64,
    /// Whether some data folder has taken this id.
    pub has_joined: bool,
    /// As it last said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
}

/// A cluster starts as the node that founds it.
impl Default for Nodes {
    fn default() -> Self {
        let founder = Dnode { has_joined: true, ..Dnode::default() };
        Self {
            last: DnodeId::FOUNDER,
            dnodes: [(DnodeId::FOUNDER, founder)].into(),
            mnodes: vec![DnodeId::FOUNDER],
            snodes: BTreeMap::new(),
            qnodes: BTreeMap::new(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum NodeChange {
    CreateDnode(String),
    DropDnode(DnodeId),
    /// Lets an empty data folder take the place of one that is lost.
    RestoreDnode(DnodeId),
    CreateMnode(DnodeId),
    DropMnode(DnodeId),
    /// Notes where a node says that it listens, and its zone.
    Locate(DnodeId, String, Option<String>),
    CreateQnode(DnodeId),
    DropQnode(DnodeId),
}

impl Nodes {
    /// The ids that were given to nodes which have left since. None is given again.
    pub fn dropped(&self) -> impl Iterator<Item = DnodeId> {
        (1..=self.last.0).map(DnodeId).filter(|id| !self.dnodes.contains_key(id))
    }

    pub fn dnode(&self, id: DnodeId) -> Result<&Dnode> {
        let dnode = self.dnodes.get(&id);
        dnode.ok_or_else(|| error!(NO_SUCH_DNODE, "dnode {id} does not exist; SHOW DNODES lists those that do"))
    }

    pub fn find(&self, endpoint: &str) -> Option<DnodeId> {
        self.dnodes.iter().find(|(_, dnode)| dnode.endpoint == endpoint).map(|(&id, _)| id)
    }

    pub(super) fn put(&mut self, id: DnodeId, dnode: Dnode) {
        self.last = self.last.max(id);
        self.dnodes.insert(id, dnode);
    }
}

impl Catalog {
    pub(super) fn plan_nodes(&self, change: NodeChange, now_ms: i64, hosts: &[Host]) -> Result<Option<Record>> {
        let (nodes, online) = (&self.nodes, Vec::from_iter(hosts.iter().map(|host| host.id)));
        Ok(Some(match change {
            NodeChange::CreateDnode(endpoint) => {
                let endpoint = canonical_endpoint(&endpoint)?;
                if let Some(id) = nodes.find(&endpoint) {
                    bail!(DNODE_EXISTS, "{endpoint} is dnode {id} already");
                }
                if nodes.dnodes.len() >= limits::DNODES_MAX {
                    bail!(OUT_OF_RANGE, "a cluster has at most {} dnodes", limits::DNODES_MAX);
                }
                let dnode = Dnode { endpoint, created_ms: now_ms, has_joined: false, zone: None };
                Record::PutDnode { id: DnodeId(nodes.last.0 + 1), dnode }
            }
            NodeChange::DropDnode(id) => {
                nodes.dnode(id)?;
                if self.groups_on(id).is_empty() {
                    return Ok(Some(Record::DropDnode { id }));
                } else if self.is_draining(id) {
                    bail!(INVALID_OPERATION, "dnode {id} is being dropped already; SHOW TRANSACTIONS follows that");
                }
                self.check_drain(id, hosts)?;
                Record::Drain { id }
            }
            NodeChange::RestoreDnode(id) => {
                if online.contains(&id) {
                    bail!(INVALID_OPERATION, "dnode {id} is online, and rebuilds damaged replicas by itself");
                }
                Record::PutDnode { id, dnode: Dnode { has_joined: false, ..nodes.dnode(id)?.clone() } }
            }
            NodeChange::CreateMnode(id) => {
                nodes.dnode(id)?;
                if nodes.mnodes.contains(&id) {
                    bail!(MNODE_EXISTS, "dnode {id} is an mnode already");
                } else if nodes.mnodes.len() >= limits::REPLICAS_MAX {
                    bail!(OUT_OF_RANGE, "a cluster has at most {} mnodes; DROP MNODE first", limits::REPLICAS_MAX);
                } else if !online.contains(&id) {
                    bail!(TOO_FEW_DNODES, "dnode {id} is offline; start it, then retry");
                } else if self.is_draining(id) {
                    bail!(INVALID_OPERATION, "dnode {id} is being dropped; name another");
                }
                Record::SetMnodes { dnodes: [&nodes.mnodes[..], &[id]].concat() }
            }
            NodeChange::DropMnode(id) => {
                let dnodes: Vec<DnodeId> = nodes.mnodes.iter().copied().filter(|&other| other != id).collect();
                if dnodes.len() == nodes.mnodes.len() {
                    bail!(NO_SUCH_MNODE, "dnode {id} is not an mnode; SHOW MNODES lists those that are");
                } else if dnodes.is_empty() {
                    bail!(INVALID_OPERATION, "dnode {id} is the only mnode; CREATE MNODE on another dnode first");
                } else if let Some(offline) = dnodes.iter().find(|other| !online.contains(other)) {
                    bail!(TOO_FEW_DNODES, "mnode {offline} is offline, so the rest would have no majority; start it");
                }
                Record::SetMnodes { dnodes }
            }
            NodeChange::CreateQnode(id) => match nodes.dnode(id).map(|_| nodes.qnodes.contains_key(&id))? {
                true => bail!(INVALID_OPERATION, "dnode {id} is a qnode already"),
                false => Record::SetQnode { id, created_ms: Some(now_ms) },
            },
            NodeChange::DropQnode(id) if nodes.qnodes.contains_key(&id) => Record::SetQnode { id, created_ms: None },
            NodeChange::DropQnode(id) => {
                bail!(INVALID_OPERATION, "dnode {id} is not a qnode; SHOW QNODES lists those that are")
            }
            NodeChange::Locate(id, endpoint, zone) => {
                let known = nodes.dnode(id)?;
                if known.has_joined && known.endpoint == endpoint && known.zone == zone {
                    return Ok(None);
                }
                Record::PutDnode { id, dnode: Dnode { endpoint, zone, has_joined: true, ..known.clone() } }
            }
        }))
    }
}

/// `host:port` in the one spelling that is compared: in lower case, with the port, and an IPv6 address in brackets.
pub fn canonical_endpoint(text: &str) -> Result<String> {
    let text = text.trim().to_ascii_lowercase();
    if let Ok(address) = text.trim_matches(['[', ']']).parse::<std::net::Ipv6Addr>() {
        return Ok(format!("[{address}]:{DEFAULT_PORT}"));
    }
    if let Some(address) = text.parse::<std::net::SocketAddr>().ok().filter(|address| address.port() > 0) {
        return Ok(address.to_string());
    }
    let (host, port) =
        text.rsplit_once(':').map_or((&*text, Some(DEFAULT_PORT)), |(host, port)| (host, port.parse().ok()));
    let is_name = (1..=HOST_BYTES_MAX).contains(&host.len())
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    match port {
        Some(port @ 1..) if is_name => Ok(format!("{host}:{port}")),
        _ => bail!(BAD_PARAMETER, "{:?} is not an endpoint; give HOST:PORT, such as db2:6030", format!("{text:.80}")),
    }
}

#[cfg(test)]
mod tests {
    use super::canonical_endpoint;

    #[test]
    fn an_endpoint_has_one_spelling() {
        for (given, canonical) in [
            (" DB2.Example:6130 ", "db2.example:6130"),
            ("db2", "db2:6030"),
            ("127.0.0.2:07000", "127.0.0.2:7000"),
            ("0:0::1", "[::1]:6030"),
            ("[0:0::1]:7", "[::1]:7"),
        ] {
            assert_eq!(canonical_endpoint(given).unwrap(), canonical);
        }
        for wrong in ["", ":6030", "db2:", "db2:0", "1.2.3.4:0", "db2:65536", "http://db2:6030", "a b:1"] {
            assert!(canonical_endpoint(wrong).is_err(), "{wrong}");
        }
    }
}
