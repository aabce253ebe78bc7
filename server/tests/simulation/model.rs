//! What a vnode should hold, said as plainly as can be.

use std::collections::BTreeMap;
use std::rc::Rc;

use tidemill_core::table::{TableChange, TableMeta};
use tidemill_core::{ColumnId, TableId, TimeRange, Value};

pub type Cells = BTreeMap<ColumnId, Value>;

#[derive(Debug, Clone)]
pub struct Table {
    /// No two tables are created in the same millisecond, so `created_ms` tells namesakes apart.
    pub meta: TableMeta,
    /// By timestamp and second key.
    pub rows: BTreeMap<(i64, Value), Rc<Cells>>,
}

/// A table as a client knows it.
#[derive(Debug, Clone)]
pub struct Known {
    pub id: TableId,
    pub meta: TableMeta,
}

#[derive(Debug, Clone)]
pub enum Target {
    Known(Known),
    Described(TableMeta),
}

#[derive(Debug, Clone)]
pub enum Change {
    Write(Vec<(Target, Vec<(i64, Cells)>)>),
    Create(TableMeta),
    Alter(Known, TableChange),
    Drop(Known),
    Delete(Vec<Known>, TimeRange),
}

#[derive(Debug, Clone, Default)]
pub struct Model {
    pub tables: BTreeMap<String, Rc<Table>>,
}

impl Target {
    pub fn meta(&self) -> &TableMeta {
        match self {
            Self::Known(Known { meta, .. }) | Self::Described(meta) => meta,
        }
    }
}

impl Model {
    /// Whether the change was taken, as opposed to being refused whole.
    pub fn apply(&mut self, change: &Change) -> bool {
        match change {
            Change::Write(targets) => {
                if targets
                    .iter()
                    .any(|(target, _)| matches!(target, Target::Known(known) if self.find(known).is_none()))
                {
                    return false;
                }
                for (target, rows) in targets {
                    let table = self.find_or_create(target.meta());
                    for (time, cells) in rows {
                        let second = cells.get(&ColumnId::SECOND_KEY).filter(|_| table.meta.has_composite_key());
                        let row = table.rows.entry((*time, second.cloned().into())).or_default();
                        Rc::make_mut(row).extend(cells.clone());
                    }
                }
            }
            Change::Create(meta) => _ = self.find_or_create(meta),
            Change::Alter(known, change) => {
                let Some(table) = self.find(known) else { return false };
                let Ok(altered) = table.meta.altered(std::slice::from_ref(change)) else { return false };
                table.meta = altered;
            }
            Change::Drop(known) => {
                if self.find(known).is_some() {
                    self.tables.remove(&known.meta.name);
                }
            }
            Change::Delete(tables, range) => {
                for known in tables {
                    self.find(known)
                        .into_iter()
                        .for_each(|table| table.rows.retain(|(time, _), _| !range.contains(*time)));
                }
            }
        }
        true
    }

    fn find(&mut self, known: &Known) -> Option<&mut Table> {
        self.tables
            .get_mut(&known.meta.name)
            .filter(|table| table.meta.created_ms == known.meta.created_ms)
            .map(Rc::make_mut)
    }

    fn find_or_create(&mut self, meta: &TableMeta) -> &mut Table {
        let empty = || Rc::new(Table { meta: meta.clone(), rows: BTreeMap::new() });
        Rc::make_mut(self.tables.entry(meta.name.clone()).or_insert_with(empty))
    }
}
