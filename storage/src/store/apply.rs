//! Applies log entries.
//!
//! Invariant: the outcome depends on nothing but the entries before, never on the clock, the catalogue or free memory,
//! so a replay reaches the same state and gives the same table ids.
//!
//! An entry is applied at once, so what it needs from the table files is looked up just before.

use std::rc::Rc;
use std::sync::Arc;

use tidemill_core::frame::{Frame, unarchive};
use tidemill_core::mutation::{Applied, ArchivedMutation, Mutation, sealed, stale_table};
use tidemill_core::table::{ArchivedTableKind, ArchivedTableMeta, TableChange, TableMeta};
use tidemill_core::{LogIndex, Result, SupertableId, TableId, Term, TimeRange, bail};

use super::{State, Store};
use crate::log::Members;
use crate::memtable::sections_of;
use crate::tables::Tombstone;
use crate::version::{Checkpoint, Seal};

/// What an entry needs to know of the tables as they are just before it.
#[derive(Default)]
pub struct Lookups {
    /// For each table that it describes, the one that has the name.
    namesakes: std::vec::IntoIter<Option<TableId>>,
    altered: Option<Rc<TableMeta>>,
}

impl Store {
    /// For the entry that is to be applied next.
    pub async fn look_up(&self, frame: &Frame<Mutation>) -> Result<Lookups> {
        if let ArchivedMutation::AlterTable(id, _) = frame.get() {
            return Ok(Lookups { altered: self.table(unarchive(id)).await?, ..Lookups::default() });
        }
        let names: Vec<&str> = described_names(frame).collect();
        let namesakes = if names.is_empty() { Vec::new() } else { self.find_tables(&names).await? };
        Ok(Lookups { namesakes: namesakes.into_iter(), altered: None })
    }

    pub fn apply(&self, index: LogIndex, frame: &Arc<Frame<Mutation>>, mut lookups: Lookups) -> Result<Applied> {
        let mut state = self.state.borrow_mut();
        assert_eq!(index, state.checkpoint.applied.next(), "entries are applied in order");
        state.checkpoint.applied = index;
        match frame.get() {
            ArchivedMutation::Seal(transaction) => state.checkpoint.seal(transaction.to_native()),
            ArchivedMutation::Unseal(transaction) => state.checkpoint.unseal(transaction.to_native()),
            _ if state.checkpoint.seal.is_some() => return Err(sealed()),
            ArchivedMutation::Write(_) => return state.write(index, frame, lookups),
            ArchivedMutation::CreateTables(tables) => {
                let tables = tables.iter().map(|table| state.find_or_create(&table.0, table.1, &mut lookups)).collect();
                return Ok(Applied { tables });
            }
            ArchivedMutation::AlterTable(id, changes) => {
                let (id, changes): (TableId, Vec<TableChange>) = (unarchive(id), unarchive(changes));
                let altered = lookups.altered.ok_or_else(stale_table)?.altered(&changes)?;
                state.tables.alter(id, &altered);
            }
            ArchivedMutation::DropTables(ids) => state.drop_tables(index, unarchive(ids)),
            ArchivedMutation::DropNamedTables(tables) => {
                state.drop_tables(index, tables.iter().map(|table| unarchive(&table.id)).collect())
            }
            ArchivedMutation::DropChildren(supertable) => {
                let supertable: SupertableId = unarchive(supertable);
                state.checkpoint.dropped_supertables.insert(supertable);
                let children = state.tables.children(supertable);
                state.drop_tables(index, children);
            }
            ArchivedMutation::Delete(ids, range) => state.delete(index, unarchive(ids), unarchive(range)),
        }
        Ok(Applied::default())
    }

    /// Applies an entry of consensus, which starts a term or changes the members.
    pub fn pass(&self, index: LogIndex, term: Term, members: Option<Members>) {
        let checkpoint = &mut self.state.borrow_mut().checkpoint;
        assert_eq!(index, checkpoint.applied.next(), "entries are applied in order");
        (checkpoint.applied, checkpoint.term) = (index, term);
        checkpoint.members = members.unwrap_or(std::mem::take(&mut checkpoint.members));
    }

    /// Whether the mutation describes a table that, as is plain without a read, does not exist yet.
    pub fn would_create_tables(&self, frame: &Frame<Mutation>) -> bool {
        let view = self.view();
        described_names(frame).any(|name| view.surely_lacks(name))
    }
}

/// Of the tables that are created if they are missing, in order.
pub fn described_names(frame: &Frame<Mutation>) -> impl Iterator<Item = &str> {
    let created = if let ArchivedMutation::CreateTables(tables) = frame.get() { &tables[..] } else { &[] };
    let written = sections_of(frame).iter().flat_map(|section| section.described.iter());
    written.chain(created.iter().map(|table| &table.0)).map(|table| table.name.as_str())
}

impl State {
    fn write(&mut self, index: LogIndex, frame: &Arc<Frame<Mutation>>, mut lookups: Lookups) -> Result<Applied> {
        let sections = sections_of(frame);
        let runs = sections.iter().flat_map(|section| section.runs.iter());
        let mut targets: Vec<Option<TableId>> =
            runs.map(|run| run.table.as_ref().map(|id| TableId(id.0.to_native()))).collect();
        if targets.iter().flatten().any(|&id| self.tables.standing(id).is_none() && id != TableId::ELSEWHERE) {
            return Err(stale_table());
        }
        let mut applied = Applied::default();
        let described = sections.iter().flat_map(|section| section.described.iter());
        for (target, table) in targets.iter_mut().filter(|target| target.is_none()).zip(described) {
            // An existing normal table's columns could differ from those that the rows were laid out for.
            let may_exist = matches!(table.kind, ArchivedTableKind::Child { .. });
            let outcome = self.find_or_create(table, may_exist, &mut lookups);
            *target = outcome.as_ref().ok().copied();
            applied.tables.push(outcome);
        }
        targets.iter_mut().for_each(|target| _ = target.take_if(|id| *id == TableId::ELSEWHERE));
        self.active.insert(index, frame, &targets);
        self.latest.forget(targets.into_iter().flatten());
        Ok(applied)
    }

    fn find_or_create(&mut self, table: &ArchivedTableMeta, may_exist: bool, lookups: &mut Lookups) -> Result<TableId> {
        let (name, namesake) = (table.name.as_str(), lookups.namesakes.next().expect("the entry was looked up"));
        let supertable = match &table.kind {
            ArchivedTableKind::Child { supertable, .. } => Some(SupertableId(supertable.0.to_native())),
            ArchivedTableKind::Normal(_) => None,
        };
        if supertable.is_some_and(|id| self.checkpoint.dropped_supertables.contains(&id)) {
            bail!(NO_SUCH_SUPERTABLE, "the supertable of `{name}` was dropped meanwhile; create it again, then retry");
        }
        // The entry itself may have created it since.
        match namesake.or_else(|| self.tables.find_active(name)) {
            None if self.tables.next_id() == TableId::ELSEWHERE => {
                bail!(OUT_OF_RANGE, "this vgroup has used all of its table ids; create `{name}` in a new database")
            }
            None => Ok(self.tables.create(&unarchive(table))),
            Some(_) if !may_exist => bail!(TABLE_EXISTS, "table `{name}` exists already; add IF NOT EXISTS"),
            Some(id) if supertable.is_none() || self.tables.standing(id).and_then(|it| it.supertable) == supertable => {
                Ok(id)
            }
            Some(_) => {
                bail!(WRONG_SUPERTABLE, "table `{name}` exists, but not under this supertable; use another name")
            }
        }
    }

    fn drop_tables(&mut self, index: LogIndex, ids: Vec<TableId>) {
        ids.iter().for_each(|&id| self.tables.remove(id));
        self.note_removal(index, ids);
    }

    fn delete(&mut self, index: LogIndex, mut ids: Vec<TableId>, range: TimeRange) {
        ids.retain(|&id| self.tables.standing(id).is_some() && !range.is_empty());
        for &id in &ids {
            self.tables.add_tombstone(id, Tombstone { index, range });
            self.active.seal(id);
        }
        self.note_removal(index, ids);
    }

    fn note_removal(&mut self, index: LogIndex, ids: Vec<TableId>) {
        if !ids.is_empty() {
            self.checkpoint.last_removal = index;
        }
        self.latest.forget(ids);
    }
}

impl Checkpoint {
    /// An mnode that has been deposed may send a seal long after its transaction was rolled back.
    fn seal(&mut self, transaction: u64) {
        if self.unsealed.max(self.seal.map(|seal| seal.transaction)) < Some(transaction) {
            self.seal = Some(Seal { transaction, index: self.applied, term: self.term });
        }
    }

    fn unseal(&mut self, transaction: u64) {
        self.unsealed = self.unsealed.max(Some(transaction));
        self.seal.take_if(|seal| seal.transaction <= transaction);
    }
}
