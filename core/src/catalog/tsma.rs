//! Time-range pre-aggregation: the TSMAs and SMA indexes of a database.
//!
//! Invariant: every base and supertable that a TSMA names exists for as long as it does, with the columns named. A
//! normal table is not in the catalogue, so its TSMA goes by its name, and serves whichever table bears that.

use serde::{Deserialize, Serialize};

use super::{Catalog, Database, Record};
use crate::schema::{Schema, check_name};
use crate::{ColumnId, Result, SupertableId, bail, error, limits};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Tsma {
    pub name: String,
    /// A supertable or a normal table.
    pub table: String,
    pub created_ms: i64,
    /// Whether CREATE SMA INDEX made it.
    pub is_index: bool,
    /// The TSMA whose functions a recursive one took.
    pub base: Option<String>,
    /// As it was written, such as `1h`.
    pub interval: String,
    /// Each function's name, and its column's.
    pub calls: Vec<(String, String)>,
    pub buckets: Buckets,
}

/// What vnodes work out for a TSMA: these columns' summaries, for each table and each stretch of `length` ticks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Buckets {
    pub of: Aggregated,
    pub length: i64,
    /// Where one of them starts.
    pub offset: i64,
    /// Ascending, and without the key timestamp.
    pub columns: Vec<ColumnId>,
    /// Those of the columns that get a [`crate::scan::Detail`] as well.
    pub detailed: Vec<ColumnId>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum Aggregated {
    Children(SupertableId),
    Table(String),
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

    pub fn has_detail(&self, column: ColumnId) -> bool {
        column == ColumnId::TIMESTAMP || self.detailed.contains(&column)
    }
}

#[derive(Debug, Clone, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum TsmaChange {
    Create {
        tsma: Box<Tsma>,
        if_not_exists: bool,
    },
    Drop {
        name: String,
        if_exists: bool,
    },
    /// Follows the removal of a normal table.
    DropAllOf {
        table: String,
    },
}

impl Database {
    /// The TSMA or SMA index of this name.
    pub fn tsma(&self, name: &str) -> Option<&Tsma> {
        self.tsmas.iter().find(|tsma| tsma.name == name)
    }

    pub fn require_tsma(&self, name: &str) -> Result<&Tsma> {
        let found = self.tsma(name).filter(|tsma| !tsma.is_index);
        found.ok_or_else(|| error!(INVALID_OPERATION, "TSMA `{name}` does not exist; SHOW TSMAS lists those that do"))
    }

    pub fn tsmas_of(&self, table: &str) -> impl Iterator<Item = &Tsma> {
        self.tsmas.iter().filter(move |tsma| tsma.table == table)
    }

    /// Fails unless the table's TSMAs find their columns in the schema that it is about to get.
    pub fn check_tsmas(&self, table: &str, schema: &Schema) -> Result<()> {
        self.tsmas_of(table).try_for_each(|tsma| tsma.check_columns(schema))
    }

    pub(super) fn without_tsmas(&self, goes: impl Fn(&Tsma) -> bool) -> Record {
        let tsmas = self.tsmas.iter().filter(|tsma| !goes(tsma)).cloned().collect();
        Record::SetTsmas { database: self.name.clone(), tsmas }
    }
}

impl Tsma {
    fn check_columns(&self, schema: &Schema) -> Result<()> {
        let stays = |name: &str| schema.column(name).is_some_and(|column| self.buckets.has_column(column.id));
        let Some((_, column)) = self.calls.iter().find(|(_, column)| !stays(column)) else { return Ok(()) };
        let kind = if self.is_index { "INDEX" } else { "TSMA" };
        bail!(INVALID_OPERATION, "`{}` aggregates the column `{column}`; DROP {kind} first", self.name)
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
                if let Aggregated::Children(id) = tsma.buckets.of {
                    let Some(supertable) = owner.supertable_by_id(id) else {
                        bail!(NO_SUCH_SUPERTABLE, "the supertable was dropped meanwhile; SHOW STABLES lists the others")
                    };
                    tsma.check_columns(&supertable.schema)?;
                }
                if owner.tsmas_of(&tsma.table).count() >= limits::TSMAS_MAX {
                    let most = limits::TSMAS_MAX;
                    bail!(INVALID_OPERATION, "a table has at most {most} TSMAs and SMA indexes; drop one first");
                }
                let tsmas = owner.tsmas.iter().cloned().chain([Tsma { created_ms: now_ms, ..*tsma }]).collect();
                Record::SetTsmas { database, tsmas }
            }
            TsmaChange::Drop { name, if_exists: true } if owner.require_tsma(&name).is_err() => return Ok(None),
            TsmaChange::Drop { name, .. } => {
                owner.require_tsma(&name)?;
                if let Some(built) = owner.tsmas.iter().find(|tsma| tsma.base.as_ref() == Some(&name)) {
                    bail!(INVALID_OPERATION, "TSMA `{}` is built on `{name}`; drop it first", built.name);
                }
                owner.without_tsmas(|tsma| tsma.name == name)
            }
            TsmaChange::DropAllOf { table } => owner.without_tsmas(|tsma| tsma.table == table),
        };
        Ok(Some(record))
    }
}
