//! Time-range pre-aggregation: the TSMAs and SMA indexes of a supertable.
//!
//! Invariant: every column and base that a TSMA names exists for as long as it does.

use serde::{Deserialize, Serialize};

use super::{Catalog, Database, Record, Supertable};
use crate::schema::check_name;
use crate::{ColumnId, Result, SupertableId, bail, error, limits};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Tsma {
    pub name: String,
    pub created_ms: i64,
    /// Whether CREATE SMA INDEX made it.
    pub is_index: bool,
    /// The TSMA whose functions a recursive one took.
    pub base: Option<String>,
    /// As it was written, such as `1h`.
    pub interval: String,
    /// Each function's name, and its column.
    pub calls: Vec<(String, ColumnId)>,
    pub buckets: Buckets,
}

/// What vnodes work out for a TSMA: these columns' summaries, for each child and each stretch of `length` ticks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Buckets {
    pub supertable: SupertableId,
    pub length: i64,
    /// Where one of them starts.
    pub offset: i64,
    /// Ascending, and without the key timestamp.
    pub columns: Vec<ColumnId>,
}

impl Buckets {
    /// How far a time lies into its bucket.
    pub fn position_of(&self, time: i64) -> i64 {
        (i128::from(time) - i128::from(self.offset)).rem_euclid(self.length.into()) as i64
    }

    /// The last tick of a time's bucket.
    pub fn end_of(&self, time: i64) -> i64 {
        time.saturating_add(self.length - 1 - self.position_of(time))
    }

    pub fn has_column(&self, column: ColumnId) -> bool {
        column == ColumnId::TIMESTAMP || self.columns.contains(&column)
    }
}

#[derive(Debug, Clone, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum TsmaChange {
    Create { tsma: Box<Tsma>, if_not_exists: bool },
    Drop { name: String, if_exists: bool },
}

impl Database {
    /// The TSMA or SMA index of this name, and its supertable.
    pub fn tsma(&self, name: &str) -> Option<(&Supertable, &Tsma)> {
        self.supertables.values().find_map(|owner| Some((&**owner, owner.tsmas.iter().find(|tsma| tsma.name == name)?)))
    }

    pub fn require_tsma(&self, name: &str) -> Result<(&Supertable, &Tsma)> {
        let found = self.tsma(name).filter(|(_, tsma)| !tsma.is_index);
        found.ok_or_else(|| error!(INVALID_OPERATION, "TSMA `{name}` does not exist; SHOW TSMAS lists those that do"))
    }
}

impl Catalog {
    pub(super) fn plan_tsma(&self, database: String, change: TsmaChange, now_ms: i64) -> Result<Option<Record>> {
        let owner = self.database(&database)?;
        let record = match change {
            TsmaChange::Create { tsma, if_not_exists } => {
                let name = &tsma.name;
                check_name(if tsma.is_index { "index" } else { "TSMA" }, name, limits::TABLE_NAME_BYTES_MAX)?;
                match owner.tsma(name).is_some() || owner.indexed_by(name).is_some() {
                    true if if_not_exists => return Ok(None),
                    true => bail!(INVALID_OPERATION, "a TSMA or index `{name}` exists already; choose another name"),
                    false => tsma.base.iter().try_for_each(|base| owner.require_tsma(base).map(drop))?,
                }
                let Some(supertable) = owner.supertable_by_id(tsma.buckets.supertable) else {
                    bail!(NO_SUCH_SUPERTABLE, "the supertable was dropped meanwhile; SHOW STABLES lists the others")
                };
                if supertable.tsmas.len() == limits::TSMAS_MAX {
                    let most = limits::TSMAS_MAX;
                    bail!(INVALID_OPERATION, "a supertable has at most {most} TSMAs and SMA indexes; drop one first");
                }
                self.edited(database, &supertable.name, now_ms, |supertable| {
                    supertable.tsmas.push(Tsma { created_ms: now_ms, ..*tsma });
                    supertable.check_tsma_columns()
                })?
            }
            TsmaChange::Drop { name, if_exists: true } if owner.require_tsma(&name).is_err() => return Ok(None),
            TsmaChange::Drop { name, .. } => {
                let (supertable, _) = owner.require_tsma(&name)?;
                if let Some(built) = supertable.tsmas.iter().find(|tsma| tsma.base.as_ref() == Some(&name)) {
                    bail!(INVALID_OPERATION, "TSMA `{}` is built on `{name}`; drop it first", built.name);
                }
                self.edited(database, &supertable.name, now_ms, |supertable| {
                    supertable.tsmas.retain(|tsma| tsma.name != name);
                    Ok(())
                })?
            }
        };
        Ok(Some(record))
    }
}

impl Supertable {
    pub(super) fn check_tsma_columns(&self) -> Result<()> {
        let is_bereft = |tsma: &&Tsma| tsma.calls.iter().any(|(_, column)| self.schema.column_by_id(*column).is_none());
        let Some(Tsma { name, is_index, .. }) = self.tsmas.iter().find(is_bereft) else { return Ok(()) };
        let kind = if *is_index { "INDEX" } else { "TSMA" };
        bail!(INVALID_OPERATION, "`{name}` aggregates the column that is being dropped; DROP {kind} first")
    }
}
