//! Where the other nodes listen. It is read only to dial, so all cores share one behind a lock.
//!
//! The catalogue has each node's endpoint, but changing that needs a leading mnode, which a node that has moved may be
//! needed to elect. So what nodes say of themselves is remembered too, and tried first.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::DnodeId;
use tidemill_core::catalog::Nodes;

/// What a node says of itself. One that has yet to join has neither id.
#[derive(Debug, Clone, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Card {
    pub cluster_id: i64,
    pub dnode: DnodeId,
    pub endpoint: String,
    /// Of two cards of one node, the later start wins.
    pub started_ms: i64,
}

#[derive(Default)]
pub struct AddressBook(Mutex<Pages>);

#[derive(Default)]
struct Pages {
    listed: BTreeMap<DnodeId, String>,
    heard: BTreeMap<DnodeId, Card>,
}

impl AddressBook {
    pub fn list(&self, nodes: &Nodes) {
        self.pages().listed = nodes.dnodes.iter().map(|(&id, dnode)| (id, dnode.endpoint.clone())).collect();
    }

    pub fn is_listed(&self, dnode: DnodeId) -> bool {
        self.pages().listed.contains_key(&dnode)
    }

    /// From the node itself.
    pub fn meet(&self, card: Card) {
        self.pages().heard.insert(card.dnode, card);
    }

    /// From another node.
    pub fn hear_of(&self, card: Card) {
        let mut pages = self.pages();
        if pages.heard.get(&card.dnode).is_none_or(|known| known.started_ms < card.started_ms) {
            pages.heard.insert(card.dnode, card);
        }
    }

    pub fn cards(&self) -> Vec<Card> {
        self.pages().heard.values().cloned().collect()
    }

    /// In the order in which to try them.
    pub fn endpoints(&self, dnode: DnodeId) -> Vec<String> {
        let pages = self.pages();
        let heard = pages.heard.get(&dnode).map(|card| &card.endpoint);
        heard.into_iter().chain(pages.listed.get(&dnode).filter(|&listed| Some(listed) != heard)).cloned().collect()
    }

    fn pages(&self) -> MutexGuard<'_, Pages> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
