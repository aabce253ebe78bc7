//! What the replicas on one core share.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use tidemill_core::DnodeId;
use tidemill_core::runtime::Turn;
use tidemill_raft::{Config, ReplicaId};
use tidemill_storage::Resources;

use super::{Network, replica_id};

pub struct Site {
    pub dnode: DnodeId,
    pub resources: Rc<Resources>,
    pub network: Rc<dyn Network>,
    pub raft: Config,
    rng: RefCell<fastrand::Rng>,
    /// Snapshots leave one at a time, which bounds their memory and their share of the disk.
    pub(super) snapshot_turn: Turn,
    /// Whether the disk is about to refuse writes.
    pub is_cramped: Cell<bool>,
    /// By all its replicas together.
    pub logged_bytes: Cell<u64>,
    pub(super) log_observer: OnceCell<Box<dyn Fn(i64)>>,
}

impl Site {
    pub fn new(
        dnode: DnodeId,
        resources: Rc<Resources>,
        network: Rc<dyn Network>,
        raft: Config,
        seed: u64,
    ) -> Rc<Self> {
        let rng = fastrand::Rng::with_seed(seed).into();
        let (snapshot_turn, is_cramped, logged_bytes, log_observer) = Default::default();
        Rc::new(Self { dnode, resources, network, raft, rng, snapshot_turn, is_cramped, logged_bytes, log_observer })
    }

    /// It is told how many nanoseconds each write to a log took.
    pub fn on_log_write(&self, observer: impl Fn(i64) + 'static) {
        self.log_observer.get_or_init(|| Box::new(observer));
    }

    pub fn random(&self) -> u64 {
        self.rng.borrow_mut().u64(..)
    }

    /// An id that no replica has had.
    pub fn new_replica(&self) -> ReplicaId {
        replica_id(self.dnode, self.rng.borrow_mut().u32(1..))
    }

    pub fn now_ms(&self) -> i64 {
        self.resources.clock.now_ms()
    }
}
