//! The server's part in `tidemill backup` and `restore`: it turns vgroups into pieces, and pieces into a database.
//!
//! Invariant: only root is answered. A piece holds rows and not files, so it depends on no cluster's shape.
//! `docs/formats/backup.md` has the layouts.

mod dependents;
mod numbering;
mod restore;
pub mod rows;
pub mod tables;

use std::rc::Rc;
use std::sync::Arc;

use restore::Restore;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tidemill_core::catalog::Database;
use tidemill_core::catalog::account::{Accounts, ROOT};
use tidemill_core::{Error, Result, VgroupId, bail, error};
use tidemill_net::native::backup::{Answer, Call};
use tidemill_sql::{Cluster, Session};

use crate::shard::{OpenImage, Shard};

/// A piece ends with the first table or block that takes it beyond this.
pub(crate) const PIECE_BYTES: usize = 4 << 20;

/// All of a cluster that is not in its vgroups. It is a stored format: a new field needs a default.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Definitions {
    pub cluster_id: i64,
    /// By the server's clock.
    pub now_nanos: i64,
    pub databases: Vec<Database>,
    pub accounts: Accounts,
}

impl Definitions {
    fn of(cluster: &dyn Cluster) -> Self {
        let catalog = cluster.catalog();
        let mut databases: Vec<Database> = catalog.databases.values().map(|it| Database::clone(it)).collect();
        // These are positions in logs, which a backup does not have.
        for topic in databases.iter_mut().flat_map(|database| database.topics.values_mut()).map(Arc::make_mut) {
            (topic.groups, topic.revisions) = Default::default();
        }
        let mut accounts = Accounts::clone(&catalog.accounts);
        accounts.root_password = None;
        Self { cluster_id: cluster.node().cluster_id, now_nanos: cluster.now_nanos(), databases, accounts }
    }

    pub fn database(&self, name: &str) -> Option<&Database> {
        self.databases.iter().find(|database| database.name == name)
    }
}

/// What one connection is backing up or restoring.
#[derive(Default)]
pub(crate) struct Errand {
    image: Option<OpenImage>,
    restores: Vec<Restore>,
}

impl Errand {
    pub async fn answer(&mut self, shard: &Rc<Shard>, session: &Session, call: Call) -> Result<Answer> {
        let cluster = &*session.cluster;
        cluster.refresh_catalog().await;
        session.user.rights()?;
        if session.user.name() != ROOT {
            bail!(NOT_PERMITTED, "permission denied: only root may back up or restore");
        }
        match call {
            Call::Describe => {
                let definitions = serde_json::to_vec(&Definitions::of(cluster)).expect("our own types are valid JSON");
                return Ok(Answer::Definitions(definitions));
            }
            Call::Open { vgroup } => {
                self.close().await;
                let (image, slices) = shard.open_image(VgroupId(vgroup)).await?;
                self.image = Some(image);
                return Ok(Answer::Slices(slices));
            }
            Call::Read { slice } => {
                let image = self.image.as_ref().ok_or_else(|| out_of_order("open a vgroup"))?;
                return Ok(image.read(slice).await?.map_or(Answer::Done, Answer::Piece));
            }
            Call::Rehearse(begin) => restore::rehearse(cluster, &begin).await?,
            Call::Begin(begin) => {
                self.close().await;
                self.restores.push(Restore::begin(cluster, *begin).await?);
            }
            Call::CreateTables { vgroup, piece } => self.restore()?.create_tables(cluster, vgroup, &piece).await?,
            Call::Write(write) => self.restore()?.write(shard, cluster, *write).await?,
            Call::Flush => self.restore()?.flush(cluster).await?,
            Call::Finish(finish) => {
                let restores = std::mem::take(&mut self.restores);
                return dependents::restore(cluster, &restores, *finish).await.map(Answer::LeftOut);
            }
        }
        Ok(Answer::Done)
    }

    /// Lets go of the open vgroup's files.
    pub async fn close(&mut self) {
        if let Some(image) = self.image.take() {
            image.close().await;
        }
    }

    fn restore(&mut self) -> Result<&mut Restore> {
        self.restores.last_mut().ok_or_else(|| out_of_order("begin a restore"))
    }
}

fn out_of_order(step: &str) -> Error {
    error!(INVALID_OPERATION, "this connection has to {step} first")
}

fn malformed(what: &str) -> Error {
    error!(BAD_MESSAGE, "the backup has malformed {what}; restore another")
}

fn from_json<T: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|_| malformed(what))
}
