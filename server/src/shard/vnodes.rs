//! The vnodes that one core owns, kept in step with the catalogue. One that cannot be opened fails only its own vgroup.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tidemill_core::catalog::{Catalog, Database};
use tidemill_core::runtime::{Queue, Task, Turn, spawn};
use tidemill_core::scan::VnodeStatus;
use tidemill_core::table::TableMeta;
use tidemill_core::{Code, Error, Result, TableId, VgroupId, error};
use tidemill_storage::{Resources, Vnode};

use crate::mailbox::Mailboxes;

const TICK_PERIOD: Duration = Duration::from_secs(1);
const TICKS_BETWEEN_REOPENINGS: u64 = 5;
/// Enough to keep the core busy while others wait for the disk.
const OPENED_AT_ONCE: usize = 2;

pub struct Vnodes {
    resources: Rc<Resources>,
    core: usize,
    mailboxes: Mailboxes,
    /// The last catalogue that was adopted.
    catalog: RefCell<Arc<Catalog>>,
    hosted: RefCell<BTreeMap<VgroupId, Result<Running>>>,
    /// For opening and closing.
    turn: Turn,
}

struct Running {
    vnode: Rc<Vnode>,
    tasks: [Task<()>; 3],
}

impl Running {
    fn start(vnode: Rc<Vnode>) -> Self {
        let [committer, flusher, keeper] = [(); 3].map(|()| vnode.clone());
        let tasks = [
            spawn(Queue::Commit, async move { committer.run_commits().await }),
            spawn(Queue::Flush, async move { flusher.run_flushes().await }),
            spawn(Queue::Compaction, async move { keeper.run_upkeep().await }),
        ];
        Self { vnode, tasks }
    }

    async fn close(self) {
        self.vnode.close().await;
        futures_util::future::join_all(self.tasks).await;
    }
}

impl Vnodes {
    pub fn new(resources: Rc<Resources>, core: usize, mailboxes: Mailboxes) -> Self {
        Self {
            resources,
            core,
            mailboxes,
            catalog: RefCell::default(),
            hosted: RefCell::default(),
            turn: Turn::default(),
        }
    }

    pub fn get(&self, vgroup: VgroupId) -> Result<Rc<Vnode>> {
        match self.hosted.borrow().get(&vgroup) {
            Some(Ok(running)) => Ok(running.vnode.clone()),
            Some(Err(cause)) => Err(Error::new(cause.code, format!("vgroup {vgroup} is not served: {cause}"))),
            None => Err(error!(NO_SUCH_DATABASE, "the database of vgroup {vgroup} was dropped meanwhile")),
        }
    }

    pub fn find_tables(&self, vgroup: VgroupId, names: &[String]) -> Result<Vec<Option<(TableId, TableMeta)>>> {
        let vnode = self.get(vgroup)?;
        let find = |name: &String| {
            let id = vnode.store().find_table(name)?;
            Some((id, TableMeta::clone(&*vnode.store().table(id)?)))
        };
        Ok(names.iter().map(find).collect())
    }

    pub fn status(&self, vgroup: VgroupId) -> VnodeStatus {
        let failed = |cause: Error| VnodeStatus { fault: Some(cause.message), ..VnodeStatus::default() };
        VnodeStatus { core: self.core as u32, ..self.get(vgroup).map_or_else(failed, |vnode| vnode.status()) }
    }

    /// Fails only for files of a newer format, which an older program had best not run beside.
    pub async fn open_missing(&self, catalog: &Catalog) -> Result<()> {
        let _turn = self.turn.take().await;
        self.open(catalog).await
    }

    async fn open(&self, catalog: &Catalog) -> Result<()> {
        let is_due = |(vgroup, _): &(VgroupId, &Arc<Database>)| {
            self.hosted.borrow().get(vgroup).is_none_or(|found| found.as_ref().is_err_and(Error::is_retryable))
        };
        let open = async |(vgroup, database): (VgroupId, &Arc<Database>)| {
            let opened = Vnode::open(self.resources.clone(), vgroup, database.clone()).await;
            opened.iter().for_each(|vnode| vnode.set_database(database.clone(), catalog.last_supertable()));
            let failure = opened.as_ref().err().cloned();
            let is_first_try = self.hosted.borrow_mut().insert(vgroup, opened.map(Running::start)).is_none();
            match failure {
                Some(cause) if cause.code == Code::UNSUPPORTED => return Err(cause),
                Some(cause) if is_first_try => {
                    tracing::error!("vgroup {vgroup} of `{}` is not served: {cause}", database.name)
                }
                _ => {}
            }
            Ok(())
        };
        let opened =
            futures_util::stream::iter(self.owned(catalog).filter(is_due)).map(open).buffer_unordered(OPENED_AT_ONCE);
        opened.collect::<Vec<Result<()>>>().await.into_iter().collect()
    }

    /// What fails here is tried again: a dropped supertable's children by upkeep, a dropped vnode's folder at the next start.
    pub async fn adopt(&self, catalog: Arc<Catalog>) {
        let _turn = self.turn.take().await;
        let previous = self.catalog.replace(catalog.clone());
        for (vgroup, database) in self.owned(&catalog) {
            let is_unchanged =
                previous.databases.get(&database.name).is_some_and(|before| Arc::ptr_eq(before, database));
            if let Some(vnode) = self.get(vgroup).ok().filter(|_| !is_unchanged) {
                vnode.set_database(database.clone(), catalog.last_supertable());
                vnode.drop_orphans().await.ok();
            }
        }
        let is_dropped =
            |database: &Database| catalog.databases.get(&database.name).is_none_or(|now| now.id != database.id);
        for (vgroup, _) in self.owned(&previous).filter(|(_, database)| is_dropped(database)) {
            let hosted = self.hosted.borrow_mut().remove(&vgroup);
            if let Some(Ok(running)) = hosted {
                running.close().await;
            }
            if let Err(cause) = Vnode::remove(&self.resources, vgroup).await {
                tracing::warn!("the files of dropped vgroup {vgroup} stay until the next start: {cause}");
            }
        }
    }

    pub async fn close_all(&self) {
        let _turn = self.turn.take().await;
        let running: Vec<Running> = self.hosted.take().into_values().flatten().collect();
        futures_util::future::join_all(running.into_iter().map(Running::close)).await;
    }

    /// One timer for all vnodes, so that an idle one costs next to nothing.
    pub async fn run_ticks(self: Rc<Self>) {
        for tick in 1_u64.. {
            self.resources.clock.sleep(TICK_PERIOD).await;
            self.hosted.borrow().values().flatten().for_each(|running| running.vnode.tick());
            if tick.is_multiple_of(TICKS_BETWEEN_REOPENINGS) && self.hosted.borrow().values().any(Result::is_err) {
                self.reopen_failed().await;
            }
        }
    }

    /// A passing fault, such as a lack of file descriptors, should not need a restart.
    async fn reopen_failed(&self) {
        let _turn = self.turn.take().await;
        let catalog = self.catalog.borrow().clone();
        self.open(&catalog).await.ok();
    }

    fn owned<'a>(&self, catalog: &'a Catalog) -> impl Iterator<Item = (VgroupId, &'a Arc<Database>)> {
        let all = catalog
            .databases
            .values()
            .flat_map(|database| database.vgroups.iter().map(move |vgroup| (vgroup.id, database)));
        all.filter(|(vgroup, _)| self.mailboxes.core_of(*vgroup) == self.core)
    }
}
