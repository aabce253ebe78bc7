//! What is asked of a vnode's tables, and the upkeep of their files.

use std::rc::Rc;
use std::sync::Arc;

use tidemill_core::catalog::Supertable;
use tidemill_core::scan::TableSelection;
use tidemill_core::table::TableMeta;
use tidemill_core::{Result, SupertableId, TableId};

use super::Store;
use super::policy::table_merge_start;
use crate::file::{Failed, Format, PagedWriter};
use crate::segment::Layout;
use crate::tables::{TableFileMeta, View, merge};

impl Store {
    pub fn has_table(&self, id: TableId) -> bool {
        self.state.borrow().tables.standing(id).is_some()
    }

    pub async fn table(&self, id: TableId) -> Result<Option<Rc<TableMeta>>> {
        self.view().get(id).await
    }

    /// Those of the tables that exist. The ids ascend strictly.
    pub async fn describe(&self, ids: &[TableId]) -> Result<Vec<(TableId, Rc<TableMeta>)>> {
        self.view().describe(ids).await
    }

    /// The table of each name.
    pub async fn find_tables(&self, names: &[impl AsRef<str>]) -> Result<Vec<Option<TableId>>> {
        self.view().find(names).await
    }

    /// Those of the names' tables that exist, in ascending order of id.
    pub async fn describe_named(&self, names: &[impl AsRef<str>]) -> Result<Vec<(TableId, Rc<TableMeta>)>> {
        let view = self.view();
        view.describe(&ascending(view.find(names).await?)).await
    }

    /// In ascending order.
    pub async fn tables(&self, selection: &TableSelection) -> Result<Vec<TableId>> {
        match selection {
            TableSelection::All => Ok(self.view().roster.ids_from(TableId(0)).collect()),
            TableSelection::Named(names) => self.find_tables(names).await.map(ascending),
            TableSelection::Children(supertable, None) => Ok(self.state.borrow().tables.children(*supertable)),
            TableSelection::Children(supertable, Some(condition)) => self.view().children(*supertable, condition).await,
        }
    }

    /// The supertables that have children here, ascending.
    pub fn supertables(&self) -> Vec<SupertableId> {
        self.state.borrow().tables.supertables().collect()
    }

    pub fn next_table(&self) -> TableId {
        self.state.borrow().tables.next_id()
    }

    /// Some of the tables whose TTL has run out.
    pub async fn expired_tables(&self, count_max: usize) -> Result<Vec<(TableId, Rc<TableMeta>)>> {
        let view = self.view();
        view.describe(&view.expired(self.resources.clock.now_ms(), count_max).await?).await
    }

    /// Indexes the tags of new tables ahead of any query.
    pub async fn index_new_tables(&self) {
        self.view().index_recent().await;
    }

    /// Merges those that are worth it.
    pub async fn merge_table_files(&self) -> Result<()> {
        let _turn = self.reshape_turn.take().await;
        self.ensure_open()?;
        let (layers, resources) = (self.state.borrow().tables.layers(), &self.resources);
        let files: Vec<&TableFileMeta> = layers.iter().map(|layer| &layer.file.meta).collect();
        if table_merge_start(&files, u64::MAX).is_none() {
            return Ok(());
        }
        let room = resources.disk.available_bytes(&self.home).await.or_cannot("measure", &self.home)?;
        let Some(start) = table_merge_start(&files, room / 4) else { return Ok(()) };
        let out = self.create_table_file(resources.settings.disk_reserve_bytes / 4).await?;
        let merged = merge(&layers[start..], out, resources, |_| true, || self.ensure_open()).await?;
        // Flushes have only added files meanwhile.
        let replaced = start..layers.len();
        self.install(|version| drop(version.table_files.splice(replaced.clone(), [merged.file.clone()]))).await?;
        self.state.borrow_mut().tables.note_merged(replaced, merged);
        Ok(())
    }

    pub(super) async fn create_table_file(&self, spare_bytes: u64) -> Result<PagedWriter> {
        let number = self.new_file_number();
        let file = self.trash.own(self.home.join(TableFileMeta::file_name(number)), number);
        PagedWriter::create(self.resources.disk.clone(), file, Format::TABLES, spare_bytes).await
    }

    pub(super) fn view(&self) -> View {
        self.state.borrow().tables.view()
    }

    /// `None` if the table was dropped. Only a normal table's takes a read.
    pub(super) async fn layout(
        &self,
        id: TableId,
        supertable: impl FnOnce(SupertableId) -> Option<Arc<Supertable>>,
    ) -> Result<Option<Layout>> {
        let parent = self.state.borrow().tables.standing(id).map(|standing| standing.supertable);
        Ok(match parent {
            None => None,
            Some(Some(parent)) => Some(Layout::Child(parent, supertable(parent))),
            Some(None) => Box::pin(self.table(id)).await?.map(Layout::Normal),
        })
    }
}

fn ascending(ids: Vec<Option<TableId>>) -> Vec<TableId> {
    let mut ids: Vec<TableId> = ids.into_iter().flatten().collect();
    ids.sort_unstable();
    ids.dedup();
    ids
}
