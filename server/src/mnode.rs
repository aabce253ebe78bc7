//! The mnode: the catalogue's one writer.
//!
//! Invariant: changes are made one at a time, and each is durable and adopted by every core before it is acknowledged.

use std::rc::Rc;
use std::time::Duration;

use flume::Receiver;
use tidemill_core::Result;
use tidemill_core::catalog::{CatalogChange, Record};
use tidemill_core::runtime::timeout;
use tidemill_storage::{CatalogStore, Resources, Vnode, spare};

use crate::mailbox::{Mailboxes, Order, Reply, ReplyTo};

/// After this long without a change, the log is folded into the snapshot, which is stored twice.
const QUIET_PERIOD: Duration = Duration::from_secs(1);

pub struct Mnode {
    store: CatalogStore,
    resources: Rc<Resources>,
    mailboxes: Mailboxes,
}

impl Mnode {
    /// Returns once every core has the catalogue and has recovered its vnodes.
    pub async fn start(resources: Rc<Resources>, mailboxes: Mailboxes) -> Result<Self> {
        let store = CatalogStore::open(resources.disk.clone(), &resources.settings).await?;
        let catalog = store.catalog().clone();
        for vgroup in Vnode::list(&resources).await?.into_iter().filter(|&vgroup| catalog.has_dropped(vgroup)) {
            Vnode::remove(&resources, vgroup).await?;
        }
        mailboxes.order_all(Order::OpenVnodes(catalog.clone())).await?;
        mailboxes.order_all(Order::Adopt(catalog)).await?;
        Ok(Self { store, resources, mailboxes })
    }

    /// Runs until there is nobody left to ask for changes.
    pub async fn run(mut self, changes: Receiver<(CatalogChange, ReplyTo)>) {
        self.tidy().await;
        loop {
            match timeout(&*self.resources.clock, QUIET_PERIOD, changes.recv_async()).await {
                Some(Ok((change, reply_to))) => reply_to.send(self.change(change).await.map(|()| Reply::Done)),
                Some(Err(_)) => return self.tidy().await,
                None => self.tidy().await,
            }
        }
    }

    async fn change(&mut self, change: CatalogChange) -> Result<()> {
        let (now_ms, cores) = (self.resources.clock.now_ms(), self.mailboxes.cores() as u32);
        let Some(record) = self.store.catalog().plan(change, now_ms, cores)? else { return Ok(()) };
        let new_vgroups = match &record {
            Record::AddDatabase(database) => database.vgroups.clone(),
            _ => Vec::new(),
        };
        for vgroup in &new_vgroups {
            Vnode::create(&self.resources, vgroup.id).await?;
        }
        self.store.commit(record).await?;
        let catalog = self.store.catalog();
        if !new_vgroups.is_empty() {
            self.mailboxes.order_all(Order::OpenVnodes(catalog.clone())).await?;
        }
        self.mailboxes.order_all(Order::Adopt(catalog.clone())).await
    }

    /// Neither step is needed for correctness, and each is tried again soon.
    async fn tidy(&mut self) {
        if self.store.logged_bytes() > 0 {
            self.store.snapshot().await.ok();
        }
        spare::replenish(&*self.resources.disk, &self.resources.settings).await.ok();
    }
}
