//! The child tables that this core has written to, so that writing to one again needs no look-up on another core.
//!
//! Invariant: an entry may be stale but is never wrong. Ids are not reused, so a dropped table's is refused, and a
//! child's schema always comes from the catalogue. A normal table's schema lives in its vnode, so none is kept here.

use std::cell::RefCell;

use ahash::AHashMap;
use tidemill_core::{DatabaseId, SupertableId, TableId};

/// Beyond this the cache starts afresh.
const TABLES_MAX: usize = 1 << 18;

#[derive(Debug, Clone, Copy)]
pub(super) struct Child {
    pub supertable: SupertableId,
    pub id: TableId,
}

#[derive(Default)]
struct Known {
    by_database: AHashMap<DatabaseId, AHashMap<Box<str>, Child>>,
    tables: usize,
}

thread_local! {
    static KNOWN: RefCell<Known> = RefCell::default();
}

pub(super) fn get(database: DatabaseId, name: &str) -> Option<Child> {
    KNOWN.with_borrow(|known| known.by_database.get(&database)?.get(name).copied())
}

pub(super) fn learn(database: DatabaseId, name: &str, child: Child) {
    KNOWN.with_borrow_mut(|known| {
        if known.tables == TABLES_MAX {
            *known = Known::default();
        }
        known.tables +=
            usize::from(known.by_database.entry(database).or_default().insert(name.into(), child).is_none());
    });
}

pub(super) fn forget(database: DatabaseId, name: &str) {
    KNOWN.with_borrow_mut(|known| {
        known.tables -=
            usize::from(known.by_database.get_mut(&database).and_then(|tables| tables.remove(name)).is_some());
    });
}

pub(crate) fn forget_all() {
    KNOWN.take();
}
