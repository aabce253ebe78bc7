//! Restores what refers to tables, once those are there: TTLs, TSMAs, users, views, topics, grants and streams.
//!
//! Invariant: nothing that the cluster has already is changed, but that its users get their grants on what was restored.
//! A view or a stream never passes to another author. What cannot be restored is named, and does not stop the rest.

use futures_util::future::try_join_all;
use tidemill_core::catalog::account::{Account, AccountChange, Accounts, Grant, Object, UserId, UserOption};
use tidemill_core::catalog::stream::{Position, Progress, Stream, StreamChange, StreamDefinition};
use tidemill_core::catalog::topic::{Subject, Topic, TopicChange, TopicDefinition};
use tidemill_core::catalog::{Aggregated, CatalogChange, Tsma, TsmaChange, View};
use tidemill_core::{DatabaseId, Result, SupertableId, bail, error};
use tidemill_net::native::backup::Finish;
use tidemill_sql::Cluster;
use tidemill_sql::stream::Watched;

use super::restore::Restore;
use super::{from_json, malformed};

struct Dependents<'a> {
    cluster: &'a dyn Cluster,
    restores: &'a [Restore],
    /// As the backup has them.
    accounts: Accounts,
}

/// Gives a sentence for each thing that was left out.
pub async fn restore(cluster: &dyn Cluster, restores: &[Restore], finish: Finish) -> Result<Vec<String>> {
    let all = Dependents { cluster, restores, accounts: from_json(&finish.accounts, "users")? };
    let (mut left_out, before) = (Vec::new(), cluster.catalog());
    let mut note = |what: &str, name: &str, outcome: Result<()>| {
        left_out.extend(outcome.err().map(|cause| format!("{what} `{name}`: {}", cause.message)));
    };
    let is_new = |account: &Account| !before.accounts.users.contains_key(&account.name);
    for account in all.accounts.users.values().filter(|account| finish.creates_users && is_new(account)) {
        note("user", &account.name, all.user(account).await);
    }
    for restore in restores {
        restore.set_ttls(cluster).await?;
        for tsma in &restore.old.tsmas {
            note("TSMA", &tsma.name, all.tsma(restore, tsma.clone()).await);
        }
        for (name, view) in &restore.old.views {
            note("view", name, all.view(restore, name, view).await);
        }
    }
    // The names of topics and streams are the cluster's, and their statements name the database.
    let under_own_names = || restores.iter().filter(|restore| restore.old.name == restore.new.name);
    for restore in under_own_names() {
        for topic in restore.old.topics.values() {
            note("topic", &topic.name, all.topic(restore, topic).await);
        }
    }
    for account in all.accounts.users.values() {
        note("the grants of user", &account.name, all.grants(account, is_new(account)).await);
    }
    for restore in under_own_names() {
        for (name, stream) in &restore.old.streams {
            note("stream", name, all.stream(restore, stream).await);
        }
    }
    Ok(left_out)
}

impl Dependents<'_> {
    async fn change_accounts(&self, change: AccountChange) -> Result<()> {
        self.cluster.change_catalog(CatalogChange::Account(change)).await
    }

    async fn user(&self, account: &Account) -> Result<()> {
        let options = vec![
            UserOption::PasswordHash(account.password_hash.clone()),
            UserOption::Enabled(account.is_enabled),
            UserOption::SeesSystem(account.sees_system),
            UserOption::CreatesDatabases(account.creates_databases),
        ];
        let name = account.name.clone();
        self.change_accounts(AccountChange::CreateUser { name, options, if_not_exists: false }).await
    }

    /// The cluster's user of the same name. `None` is root.
    fn author(&self, old: Option<UserId>) -> Result<Option<UserId>> {
        let Some(old) = old else { return Ok(None) };
        let Some(account) = self.accounts.user_by_id(old) else {
            bail!(NO_SUCH_USER, "its author had been dropped; create it again")
        };
        match self.cluster.catalog().accounts.users.get(&account.name) {
            Some(namesake) => Ok(Some(namesake.id)),
            None => bail!(NO_SUCH_USER, "its author `{}` is no user here; create both again", account.name),
        }
    }

    async fn tsma(&self, restore: &Restore, mut tsma: Tsma) -> Result<()> {
        let gone = || error!(NO_SUCH_TABLE, "its table or one of its columns had been dropped");
        let numbering = match &mut tsma.buckets.of {
            Aggregated::Table(name) => restore.aggregated.get(name).ok_or_else(gone)?,
            Aggregated::Children(id) => {
                let (supertable, numbering) = restore.supertables.get(id).ok_or_else(gone)?;
                *id = supertable.id;
                numbering
            }
        };
        for column in tsma.buckets.columns.iter_mut().chain(&mut tsma.buckets.detailed) {
            *column = numbering.column(*column).ok_or_else(gone)?;
        }
        if tsma.buckets.length <= 0 {
            return Err(malformed("TSMAs"));
        }
        let change = TsmaChange::Create { tsma: tsma.into(), if_not_exists: false };
        self.cluster.change_catalog(CatalogChange::Tsma { database: restore.new.name.clone(), change }).await
    }

    async fn view(&self, restore: &Restore, name: &str, view: &View) -> Result<()> {
        let author = self.author(self.accounts.view_author(&restore.old, name))?;
        let (database, name, query) = (restore.new.name.clone(), name.to_owned(), view.query.clone());
        self.change_accounts(AccountChange::CreateView { database, name, query, or_replace: false, author }).await
    }

    async fn topic(&self, restore: &Restore, topic: &Topic) -> Result<()> {
        let (old, gone) = (topic.definition.clone(), || error!(NO_SUCH_TABLE, "its table had been dropped"));
        let (subject, numbering) = match old.subject {
            Subject::Database => (Subject::Database, None),
            Subject::Children(id) => {
                let (supertable, numbering) = restore.supertables.get(&id).ok_or_else(gone)?;
                (Subject::Children(supertable.id), Some(numbering))
            }
            Subject::Table(hash, id) => {
                let table = restore.subjects[&(hash, id)].as_ref().ok_or_else(gone)?;
                (Subject::Table(hash, table.id), Some(&table.numbering))
            }
        };
        let schema = numbering.zip(old.schema).map(|(numbering, schema)| numbering.earlier_schema(schema));
        let definition = TopicDefinition { subject, schema, ..old }.into();
        let (database, name) = (restore.new.name.clone(), topic.name.clone());
        let change = TopicChange::Create { database, name, definition, if_not_exists: false };
        self.cluster.change_catalog(CatalogChange::Topic(change)).await
    }

    async fn grants(&self, account: &Account, is_new: bool) -> Result<()> {
        let catalog = self.cluster.catalog();
        let Some(user) = catalog.accounts.users.get(&account.name) else { return Ok(()) };
        let restored = |old: DatabaseId| self.restores.iter().find(|it| it.old.id == old).map(|it| it.new.id);
        let is_restored_topic = |name: &str| {
            catalog.topic(name).is_ok_and(|(owner, _)| self.restores.iter().any(|restore| restore.new.id == owner.id))
        };
        let translate = |grant: &Grant| {
            let object = match &grant.object {
                Object::AllDatabases => is_new.then_some(Object::AllDatabases)?,
                Object::Database(id) => Object::Database(restored(*id)?),
                Object::Table(id, name) => Object::Table(restored(*id)?, name.clone()),
                Object::View(id, name) => Object::View(restored(*id)?, name.clone()),
                Object::Topic(name) => is_restored_topic(name).then(|| Object::Topic(name.clone()))?,
            };
            Some(Grant { object, ..grant.clone() })
        };
        for database in account.owned.iter().filter_map(|&id| restored(id)) {
            self.change_accounts(AccountChange::Own { user: user.id, database }).await?;
        }
        let grants: Vec<Grant> = account.grants.iter().filter_map(translate).collect();
        if grants.is_empty() {
            return Ok(());
        }
        self.change_accounts(AccountChange::Grant { user: account.name.clone(), grants }).await
    }

    /// Its target was copied at another moment than its source, and the log in between is gone. So it goes on as a stream
    /// does that has lost its log: from its checkpoint, by the stored rows.
    async fn stream(&self, restore: &Restore, stream: &Stream) -> Result<()> {
        let (catalog, old) = (self.cluster.catalog(), stream.definition.clone());
        let target_id = catalog.database(&old.target_database)?.supertable(&old.target)?.id;
        let definition = StreamDefinition { author: self.author(old.author)?, target_id, ..old };
        let newest = stream.progress.positions.iter().filter_map(|position| position.newest).min();
        let position = async |vgroup| {
            let end = self.cluster.changes(vgroup, None, Watched::Children(SupertableId::default())).await;
            end.map(|end| Position { vgroup, read: end.last, newest })
        };
        let positions = try_join_all(catalog.database(&restore.new.name)?.vgroup_ids().map(&position)).await?;
        let owes_history = stream.progress.owes_history || newest.is_some();
        let progress = Progress { positions, owes_history, failure: None, ..stream.progress.clone() };
        let name = definition.name.clone();
        let change = StreamChange::Create { definition: definition.into(), progress, if_not_exists: false };
        self.cluster.change_catalog(CatalogChange::Stream(change)).await?;
        match self.cluster.catalog().stream_named(&name).filter(|_| stream.is_paused) {
            Some(created) => self.cluster.change_catalog(CatalogChange::Stream(StreamChange::Pause(created.id))).await,
            None => Ok(()),
        }
    }
}
