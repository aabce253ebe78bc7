//! What follows from making and dropping things: who owns a database, whose a view is, and which grants lapse.

use std::sync::Arc;

use ahash::AHashSet;
use tidemill_core::catalog::account::{AccountChange, Object};
use tidemill_core::catalog::{CatalogChange, DatabaseOption};
use tidemill_core::{Code, Result};

use super::{Rights, User};
use crate::Session;
use crate::ast::{Definition, TableName};

impl User {
    /// Creates a database, which is then the user's. If the node stops in between, it is root's alone.
    pub async fn create_database(&self, name: String, options: Vec<DatabaseOption>, if_not_exists: bool) -> Result<()> {
        let (cluster, rights) = (self.cluster(), self.rights()?);
        rights.require_new_database(&name)?;
        let Some(owner) = rights.account.as_ref().map(|account| account.id) else {
            return cluster.change_catalog(CatalogChange::CreateDatabase { name, options, if_not_exists }).await;
        };
        // Only the error tells whether it was this user who created it.
        let create = CatalogChange::CreateDatabase { name: name.clone(), options, if_not_exists: false };
        match cluster.change_catalog(create).await {
            Err(error) if if_not_exists && error.code == Code::DATABASE_EXISTS => return Ok(()),
            created => created?,
        }
        let database = cluster.catalog().database(&name)?.id;
        self.change_accounts(AccountChange::Own { user: owner, database }).await
    }

    /// Makes a change that was authorised, and records whose its outcome is.
    pub(crate) async fn change_catalog(&self, change: CatalogChange) -> Result<()> {
        match change {
            CatalogChange::CreateDatabase { name, options, if_not_exists } => {
                self.create_database(name, options, if_not_exists).await
            }
            CatalogChange::CreateView { database, name, query, or_replace } => {
                let author = self.rights()?.account.as_ref().map(|account| account.id);
                self.change_accounts(AccountChange::CreateView { database, name, query, or_replace, author }).await
            }
            other => self.cluster().change_catalog(other).await,
        }
    }

    pub(crate) async fn change_accounts(&self, change: AccountChange) -> Result<()> {
        self.cluster().change_catalog(CatalogChange::Account(change)).await
    }
}

impl Session {
    /// Carries out a definition. The grants on what it drops go too, lest a later table of that name inherit them.
    pub(crate) async fn define_and_forget(
        &self,
        sql: &str,
        definition: Definition,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        let lapsing = self.granted_among_dropped(&self.user.rights()?, &definition);
        self.define(sql, definition, warnings).await?;
        if lapsing.is_empty() { Ok(()) } else { self.user.change_accounts(AccountChange::Forget(lapsing)).await }
    }

    fn granted_among_dropped(&self, rights: &Rights, definition: &Definition) -> Vec<Object> {
        let locate =
            |name: &TableName| Some((self.user_database(name.database.as_deref()).ok()?.id, name.name.clone()));
        let mut dropped: Vec<_> = match definition {
            Definition::DropTables { tables, .. } => {
                tables.iter().filter_map(|(name, _)| locate(name)).map(|(id, name)| Object::Table(id, name)).collect()
            }
            Definition::DropView { name, .. } => Vec::from_iter(locate(name).map(|(id, name)| Object::View(id, name))),
            _ => return Vec::new(),
        };
        let accounts = rights.catalog.accounts.users.values().map(Arc::as_ref);
        let granted: AHashSet<_> = accounts.flat_map(|account| &account.grants).map(|grant| &grant.object).collect();
        dropped.retain(|object| granted.contains(object));
        dropped
    }
}
