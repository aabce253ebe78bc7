//! The catalogue as a replica's machine. An entry is one [`Record`], in JSON.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use rkyv::util::AlignedVec;
use tidemill_core::catalog::{Catalog, Record};
use tidemill_core::mutation::Applied;
use tidemill_core::runtime::Turn;
use tidemill_core::{LogIndex, Result, Term, error};
use tidemill_storage::Resources;
use tidemill_storage::catalog_files::Snapshot;
use tidemill_storage::log::{Members, Milestone};

use crate::replica::{Export, Import, Machine, Payload, downcast};

/// A node that is further behind fetches the whole catalogue.
const RECENT_RECORDS: usize = 256;

pub(super) struct Logged {
    json: Vec<u8>,
    record: Record,
}

impl Logged {
    pub fn new(record: Record) -> Self {
        Self { json: serde_json::to_vec(&record).expect("our own types are valid JSON"), record }
    }
}

impl AsRef<[u8]> for Logged {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}

pub(super) struct CatalogMachine {
    resources: Rc<Resources>,
    applied: RefCell<Snapshot>,
    stored: RefCell<Snapshot>,
    /// Those that made the latest versions.
    recent: RefCell<VecDeque<Arc<Logged>>>,
    /// What the log has written, by now and by the time of the snapshot.
    logged_bytes: Cell<(u64, u64)>,
    /// For writing the snapshot.
    turn: Turn,
}

impl CatalogMachine {
    pub async fn open(resources: Rc<Resources>) -> Result<Self> {
        let snapshot = Snapshot::read(&*resources.disk, &resources.settings).await?;
        let (recent, logged_bytes, turn) = Default::default();
        Ok(Self { resources, applied: snapshot.clone().into(), stored: snapshot.into(), recent, logged_bytes, turn })
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.applied.borrow().catalog.clone()
    }

    pub fn applied(&self) -> LogIndex {
        self.applied.borrow().milestone.index
    }

    pub fn unflushed_log_bytes(&self) -> u64 {
        let (logged, flushed) = self.logged_bytes.get();
        logged - flushed
    }

    /// `None` if some are no longer at hand.
    pub fn records_after(&self, version: u64) -> Option<Vec<Vec<u8>>> {
        let (recent, missing) = (self.recent.borrow(), self.catalog().version.saturating_sub(version) as usize);
        Some(recent.range(recent.len().checked_sub(missing)?..).map(|logged| logged.json.clone()).collect())
    }

    async fn store(&self, snapshot: Snapshot) -> Result<()> {
        snapshot.write(&*self.resources.disk, &self.resources.settings).await?;
        self.stored.replace(snapshot);
        Ok(())
    }
}

#[async_trait(?Send)]
impl Machine for CatalogMachine {
    fn decode(&self, json: AlignedVec) -> Result<Payload> {
        let record =
            serde_json::from_slice(&json).map_err(|cause| error!(BAD_MESSAGE, "a record is malformed: {cause}"))?;
        Ok(Arc::new(Logged { json: json.to_vec(), record }))
    }

    fn apply(&self, index: LogIndex, payload: &Payload) -> Result<Applied> {
        let (logged, mut applied, mut recent) =
            (downcast::<Logged>(payload), self.applied.borrow_mut(), self.recent.borrow_mut());
        Arc::make_mut(&mut applied.catalog).apply(logged.record.clone());
        applied.milestone.index = index;
        recent.push_back(logged);
        if recent.len() > RECENT_RECORDS {
            recent.pop_front();
        }
        Ok(Applied::default())
    }

    fn pass(&self, index: LogIndex, term: Term, members: Option<Members>) {
        let milestone = &mut self.applied.borrow_mut().milestone;
        *milestone = Milestone { index, term, members: members.unwrap_or(std::mem::take(&mut milestone.members)) };
    }

    fn settle(&self, logged_bytes: u64) {
        self.logged_bytes.update(|(_, flushed)| (logged_bytes, flushed));
    }

    fn milestone(&self) -> Milestone {
        self.stored.borrow().milestone.clone()
    }

    async fn flush(&self) -> Result<()> {
        let _turn = self.turn.take().await;
        let (snapshot, (flushed, _)) = (self.applied.borrow().clone(), self.logged_bytes.get());
        if snapshot.milestone != self.milestone() {
            self.store(snapshot).await?;
            self.logged_bytes.update(|(logged, _)| (logged, flushed));
        }
        Ok(())
    }

    fn export(&self) -> Box<dyn Export> {
        let json = serde_json::to_vec(&*self.stored.borrow()).expect("our own types are valid JSON");
        Box::new(OnePiece { milestone: self.milestone(), json: Some(json) })
    }

    fn import(self: Rc<Self>) -> Box<dyn Import> {
        Box::new(Restoring { machine: self, snapshot: None })
    }
}

struct OnePiece {
    milestone: Milestone,
    json: Option<Vec<u8>>,
}

#[async_trait(?Send)]
impl Export for OnePiece {
    fn milestone(&self) -> Milestone {
        self.milestone.clone()
    }

    async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        Ok(self.json.take())
    }
}

struct Restoring {
    machine: Rc<CatalogMachine>,
    snapshot: Option<Snapshot>,
}

#[async_trait(?Send)]
impl Import for Restoring {
    async fn push(&mut self, json: &[u8]) -> Result<()> {
        let parsed = serde_json::from_slice(json);
        self.snapshot = Some(parsed.map_err(|cause| error!(BAD_MESSAGE, "a catalogue is malformed: {cause}"))?);
        Ok(())
    }

    fn complete(&self) -> Option<Milestone> {
        self.snapshot.as_ref().map(|snapshot| snapshot.milestone.clone())
    }

    async fn install(&self) -> Result<()> {
        let (machine, snapshot) = (&self.machine, self.snapshot.clone().expect("only a complete import is installed"));
        let _turn = machine.turn.take().await;
        machine.store(snapshot.clone()).await?;
        machine.applied.replace(snapshot);
        machine.recent.take();
        Ok(())
    }
}
