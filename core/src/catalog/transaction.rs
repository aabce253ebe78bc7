//! Changes that span vnodes, as logged transactions.
//!
//! Invariant: a transaction stays in the catalogue until all its work is done, so whichever mnode leads after a crash
//! finds it. One that had not committed is rolled back, and one that had is finished.

use serde::{Deserialize, Serialize};

use super::{Catalog, Placement, Record};
use crate::{DnodeId, Result, SupertableId, VgroupId, bail};

/// More than end in the seconds for which a request is repeated.
const FULFILLED_MAX: usize = 128;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Transaction {
    pub id: u64,
    pub created_ms: i64,
    /// Lets a request that is sent again find the transaction that it began.
    pub request: u64,
    pub stage: Stage,
    /// Applied at the commit.
    pub record: Box<Record>,
    pub duty: Duty,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// Dnodes are doing what could fail. Nobody sees the change.
    Preparing,
    Committed,
    RollingBack,
}

/// What is left to do after the commit, besides handing every node the new catalogue.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    Nothing,
    /// Wait until each of the new vgroups has a leader.
    Elect(Vec<VgroupId>),
    DropChildren(SupertableId, Vec<VgroupId>),
    /// Wait until each group has its new members. Meanwhile these dnodes, where it was, keep their replicas.
    Move(Vec<Placement>),
    /// Move all that the dnode holds elsewhere, and then drop it.
    Drain(DnodeId),
    /// Move replicas until the nodes are even.
    Balance,
}

impl Transaction {
    /// The operation as TDengine names it, the database and the supertable.
    pub fn subject(&self) -> (&'static str, &str, &str) {
        match &*self.record {
            Record::AddDatabase(database) => ("create-db", &database.name, ""),
            Record::DropDatabase { database } => ("drop-db", database, ""),
            Record::SetOptions { database, .. } => ("alter-db", database, ""),
            Record::Place { database, .. } => ("move-vgroup", database, ""),
            Record::Move { .. } => ("move-vgroup", "", ""),
            Record::Split { database, .. } => ("split-vgroup", database, ""),
            Record::Drain { .. } => ("drop-dnode", "", ""),
            Record::Balance => ("balance-vgroup", "", ""),
            Record::PutSupertable { database, supertable } => {
                let operation = if supertable.created_ms == self.created_ms { "create-stb" } else { "alter-stb" };
                (operation, database, &supertable.name)
            }
            Record::DropSupertable { database, name } => ("drop-stb", database, name),
            _ => ("alter-mnodes", "", ""),
        }
    }

    /// The vgroups whose folders this transaction is creating.
    pub fn prepared(&self) -> &[super::Vgroup] {
        match &*self.record {
            Record::AddDatabase(database) if self.stage == Stage::Preparing => &database.vgroups,
            Record::Split { halves, .. } if self.stage == Stage::Preparing => halves,
            _ => &[],
        }
    }

    /// Whether it only asks for moves, so that ending it early leaves nothing half done.
    pub fn is_killable(&self) -> bool {
        matches!(self.duty, Duty::Drain(_) | Duty::Balance)
    }

    /// Whether it may take as long as copying replicas does.
    pub fn is_long(&self) -> bool {
        self.is_killable() || matches!(self.duty, Duty::Move(_))
    }

    /// The groups that it moves, and where each was.
    pub(super) fn moves(&self) -> &[Placement] {
        if let Duty::Move(moves) = &self.duty { moves } else { &[] }
    }
}

impl Catalog {
    /// Wraps a planned record in a transaction, if it spans vnodes. Only new vgroups have anything to prepare: vnodes
    /// keep no schemas, so none can refuse a change to one.
    pub fn begin(&self, record: Record, now_ms: i64, request: u64) -> Record {
        let former = |group: VgroupId| (group, self.placement(group).to_vec());
        let duty = match &record {
            Record::AddDatabase(database) => Duty::Elect(database.vgroup_ids().collect()),
            Record::DropSupertable { database, name } => {
                let database = &self.databases[database];
                Duty::DropChildren(database.supertables[name].id, database.vgroup_ids().collect())
            }
            Record::Split { halves, .. } => Duty::Elect(halves.iter().map(|half| half.id).collect()),
            Record::Place { placements, .. } | Record::Move { placements } => {
                Duty::Move(placements.iter().map(|(id, _)| former(*id)).collect())
            }
            Record::Drain { id } => Duty::Drain(*id),
            Record::Balance => Duty::Balance,
            Record::SetMnodes { .. } => Duty::Move(vec![former(VgroupId::MNODE)]),
            Record::SetOptions { .. } | Record::DropDatabase { .. } | Record::PutSupertable { .. } => Duty::Nothing,
            _ => return record,
        };
        let stage = if matches!(duty, Duty::Elect(_)) { Stage::Preparing } else { Stage::Committed };
        let (id, record) = (self.version + 1, Box::new(record));
        Record::Begin(Transaction { id, created_ms: now_ms, request, stage, record, duty })
    }

    pub fn transaction(&self, id: u64) -> Option<&Transaction> {
        self.transactions.iter().find(|transaction| transaction.id == id)
    }

    /// Whether the request has a transaction that committed. Even an mnode that has just been given a snapshot can tell.
    pub fn has_committed(&self, request: u64) -> bool {
        let is_its_own = |open: &Transaction| open.request == request && open.stage == Stage::Committed;
        self.transactions.iter().any(is_its_own) || self.fulfilled.contains(&request)
    }

    pub(super) fn plan_kill(&self, id: u64) -> Result<Record> {
        match self.transaction(id) {
            Some(transaction) if transaction.is_killable() => Ok(Record::End { transaction: id }),
            Some(_) => bail!(
                INVALID_OPERATION,
                "transaction {id} must run to its end; REDISTRIBUTE VGROUP can send a replica that is moving back"
            ),
            None => bail!(BAD_PARAMETER, "transaction {id} is not open; SHOW TRANSACTIONS lists those that are"),
        }
    }

    pub(super) fn open_transaction(&mut self, transaction: Transaction) {
        // Folders may be made under these ids, so they are used up even if it rolls back.
        self.last_vgroup = transaction.prepared().iter().map(|new| new.id).fold(self.last_vgroup, Ord::max);
        match &*transaction.record {
            Record::AddDatabase(database) if transaction.stage == Stage::Preparing => self.use_ids_of(database),
            _ if transaction.stage == Stage::Preparing => {}
            record => self.carry_out(record.clone()),
        }
        self.transactions.push(transaction);
    }

    pub(super) fn end_transaction(&mut self, id: u64) {
        let ended = self.transactions.extract_if(.., |open| open.id == id);
        self.fulfilled.extend(ended.filter(|it| it.stage == Stage::Committed).map(|it| it.request));
        self.fulfilled.drain(..self.fulfilled.len().saturating_sub(FULFILLED_MAX));
    }

    pub(super) fn decide(&mut self, id: u64, stage: Stage) {
        let is_undecided = |found: &&mut Transaction| found.id == id && found.stage == Stage::Preparing;
        if let Some(transaction) = self.transactions.iter_mut().find(is_undecided) {
            transaction.stage = stage;
            if stage == Stage::Committed {
                let record = Record::clone(&transaction.record);
                self.carry_out(record);
            }
        }
    }
}
