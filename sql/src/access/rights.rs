//! What one user may do under one version of the catalogue. Every rule of access is in this file.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;
use jiff::tz::TimeZone;
use tidemill_core::catalog::account::Privilege::{self, Alter, Read, Write};
use tidemill_core::catalog::account::{Account, Grant, Object, ROOT, UserId};
use tidemill_core::catalog::stream::Stream;
use tidemill_core::catalog::{Catalog, Database, Supertable};
use tidemill_core::table::TableMeta;
use tidemill_core::{Code, Error, Result, SupertableId, bail, error};

use super::User;
use super::condition::{self, TagFilter};
use crate::Session;
use crate::expr::text::quoted_name;
use crate::system::SystemTable;

const ON_TABLES: [Privilege; 3] = [Read, Write, Alter];

#[derive(Clone)]
pub struct Rights {
    pub(super) user: User,
    pub(crate) catalog: Arc<Catalog>,
    /// `None` is root.
    pub(super) account: Option<Arc<Account>>,
    /// So that conditions are bound once, however many children are asked about.
    extents: RefCell<AHashMap<(Privilege, SupertableId), Extent>>,
}

/// The children of a supertable that a privilege reaches.
#[derive(Clone)]
pub(super) enum Extent {
    None,
    Where(Rc<TagFilter>),
    All,
}

/// A table that rows are about to be sent to.
pub struct WrittenTable<'a> {
    pub name: &'a str,
    pub supertable: Option<SupertableId>,
    /// What is created if there is no such table.
    pub described: Option<&'a TableMeta>,
}

impl Rights {
    pub(super) fn new(user: User, catalog: Arc<Catalog>, account: Option<Arc<Account>>) -> Self {
        Self { user, catalog, account, extents: RefCell::default() }
    }

    pub(crate) fn is_root(&self) -> bool {
        self.account.is_none()
    }

    /// Whether the grants and the queries of that user are this one's business.
    pub(crate) fn oversees(&self, user: &str) -> bool {
        self.is_root() || self.user.name() == user
    }

    /// `None` is root.
    pub(crate) fn user_id(&self) -> Option<UserId> {
        self.account.as_ref().map(|account| account.id)
    }

    /// Whether the user may see, pause and drop the stream.
    pub(crate) fn controls(&self, stream: &Stream) -> bool {
        self.is_root() || self.user_id() == stream.definition.author
    }

    /// `action` completes "only root may ...".
    pub(crate) fn require_root(&self, action: &str) -> Result<()> {
        if !self.is_root() {
            bail!(NOT_PERMITTED, "permission denied: only root may {action}");
        }
        Ok(())
    }

    pub(super) fn require_system(&self, table: &SystemTable) -> Result<()> {
        if table.needs_sysinfo() && self.account.as_ref().is_some_and(|account| !account.sees_system) {
            return Err(self.lacks_switch("SYSINFO", &format!("read {}", table.name)));
        }
        Ok(())
    }

    // Databases.

    pub(super) fn require_new_database(&self, name: &str) -> Result<()> {
        if self.account.as_ref().is_some_and(|account| !account.creates_databases) {
            return Err(self.lacks_switch("CREATEDB", &format!("create the database `{name:.200}`")));
        }
        Ok(())
    }

    /// A database in which the user has some right.
    pub fn database(&self, name: &str) -> Result<&Arc<Database>> {
        match self.catalog.databases.get(name) {
            Some(database) if self.sees_database(database) => Ok(database),
            Some(_) => Err(self.lacks("READ or WRITE", name, None)),
            None => {
                let seen = self.catalog.databases.values().filter(|database| self.sees_database(database));
                let names = seen.map(|database| database.name.as_str());
                Err(Error::unknown(Code::NO_SUCH_DATABASE, "database", name, names, "SHOW DATABASES"))
            }
        }
    }

    pub(crate) fn sees_database(&self, database: &Database) -> bool {
        let is_within = |object: &Object| *object == Object::AllDatabases || object.database() == Some(database.id);
        self.owns(database) || self.grants().any(|grant| is_within(&grant.object))
    }

    /// Whether the user sees every table, whatever it is called.
    pub(crate) fn sees_all_tables(&self, database: &Database) -> bool {
        ON_TABLES.iter().any(|&privilege| self.covers(privilege, database))
    }

    pub(super) fn require_owner(&self, database: &Database) -> Result<()> {
        if !self.owns(database) {
            bail!(NOT_PERMITTED, "permission denied: only root or its creator may alter or drop `{}`", database.name);
        }
        Ok(())
    }

    /// Whether the privilege holds for all of the database's tables.
    pub fn covers(&self, privilege: Privilege, database: &Database) -> bool {
        let is_whole = |object: &Object| *object == Object::AllDatabases || *object == Object::Database(database.id);
        self.owns(database) || self.grants().any(|grant| grant.privilege == privilege && is_whole(&grant.object))
    }

    pub(super) fn require_all_tables(&self, privilege: Privilege, database: &Database) -> Result<()> {
        self.require(self.covers(privilege, database), privilege, database, None)
    }

    /// Refuses, before any work, a user who can write to none of the database's tables.
    pub fn require_some_write(&self, database: &Database) -> Result<()> {
        let is_within = |grant: &Grant| grant.privilege == Write && grant.object.database() == Some(database.id);
        self.require(self.covers(Write, database) || self.grants().any(is_within), Write, database, None)
    }

    fn owns(&self, database: &Database) -> bool {
        self.account.as_ref().is_none_or(|account| account.owned.contains(&database.id))
    }

    // Tables.

    pub(super) fn extent(&self, privilege: Privilege, database: &Database, supertable: SupertableId) -> Extent {
        if self.covers(privilege, database) {
            return Extent::All;
        }
        let find = |supertable: &Supertable| {
            if self.covers_table(privilege, database, &supertable.name) {
                return Some(Extent::All);
            }
            // A condition on a tag that has been dropped or renamed no longer binds, and so grants nothing.
            let bind =
                |grant: &Grant| condition::bind(&self.user, grant.condition.as_ref()?, database, supertable).ok();
            let conditions = self.grants_on_table(privilege, database, &supertable.name).filter_map(bind).collect();
            TagFilter::any(conditions, supertable).map(|filter| Extent::Where(Rc::new(filter)))
        };
        let extent = || database.supertable_by_id(supertable).and_then(|found| find(found)).unwrap_or(Extent::None);
        self.extents.borrow_mut().entry((privilege, supertable)).or_insert_with(extent).clone()
    }

    pub(crate) fn reaches(&self, privilege: Privilege, database: &Database, table: &TableMeta) -> bool {
        match table.supertable().map(|supertable| self.extent(privilege, database, supertable)) {
            None => self.covers_table(privilege, database, &table.name),
            Some(Extent::All) => true,
            Some(Extent::Where(filter)) => filter.admits(table),
            Some(Extent::None) => false,
        }
    }

    pub(crate) fn sees_table(&self, database: &Database, table: &TableMeta) -> bool {
        ON_TABLES.iter().any(|&privilege| self.reaches(privilege, database, table))
    }

    pub(crate) fn sees_supertable(&self, database: &Database, supertable: &Supertable) -> bool {
        ON_TABLES.iter().any(|&privilege| !matches!(self.extent(privilege, database, supertable.id), Extent::None))
    }

    pub(crate) fn require_table(&self, privilege: Privilege, database: &Database, table: &TableMeta) -> Result<()> {
        self.require(self.reaches(privilege, database, table), privilege, database, Some(&table.name))
    }

    /// Gives the filter that the children must pass, if there is one.
    pub(super) fn require_children(
        &self,
        privilege: Privilege,
        database: &Database,
        supertable: &Supertable,
    ) -> Result<Option<Rc<TagFilter>>> {
        match self.extent(privilege, database, supertable.id) {
            Extent::All => Ok(None),
            Extent::Where(filter) => Ok(Some(filter)),
            Extent::None => Err(self.lacks(privilege.name(), &database.name, Some(&supertable.name))),
        }
    }

    /// `table` is a supertable, or a table that is nobody's child.
    pub(super) fn require_whole(&self, privilege: Privilege, database: &Database, table: &str) -> Result<()> {
        self.require(self.covers_table(privilege, database, table), privilege, database, Some(table))
    }

    /// The right to change or drop a supertable and its children, or a table that is nobody's child.
    pub fn require_definition(&self, database: &Database, table: &str) -> Result<()> {
        if self.covers_table(Alter, database, table) { Ok(()) } else { self.require_whole(Write, database, table) }
    }

    /// Whoever reads only some children could reach the others by changing their tags.
    pub(super) fn require_retagging(&self, database: &Database, supertable: &Supertable) -> Result<()> {
        let is_narrowed = |privilege| {
            !self.covers_table(privilege, database, &supertable.name)
                && self.grants_on_table(privilege, database, &supertable.name).next().is_some()
        };
        let narrowed = [Read, Write].into_iter().find(|&privilege| is_narrowed(privilege));
        narrowed.map_or(Ok(()), |privilege| self.require_whole(privilege, database, &supertable.name))
    }

    /// A child that exists is judged by its own tags, whatever the write says that they are.
    pub async fn require_writes(
        &self,
        database: &Arc<Database>,
        tables: impl Iterator<Item = WrittenTable<'_>>,
    ) -> Result<()> {
        if self.covers(Write, database) {
            return Ok(());
        }
        let mut doubtful = Vec::new();
        for table in tables {
            match table.supertable.map(|supertable| self.extent(Write, database, supertable)) {
                None => self.require_whole(Write, database, table.name)?,
                Some(Extent::All) => {}
                Some(Extent::Where(_)) => doubtful.push(table),
                Some(Extent::None) => {
                    let supertable = table.supertable.and_then(|id| database.supertable_by_id(id));
                    return Err(self.lacks("WRITE", &database.name, supertable.map(|found| found.name.as_str())));
                }
            }
        }
        let names: Vec<_> = doubtful.iter().map(|table| (database, table.name)).collect();
        let found = Session::new(self.user.clone(), String::new(), TimeZone::UTC).find_tables(&names).await?;
        for (table, existing) in doubtful.iter().zip(&found) {
            let meta = existing.as_ref().map(|existing| &existing.meta).or(table.described);
            if !meta.is_some_and(|meta| self.reaches(Write, database, meta)) {
                bail!(
                    NOT_PERMITTED,
                    "permission denied: the tags of `{}` do not meet the condition under which `{}` may write; \
                     SHOW USER PRIVILEGES lists it",
                    table.name,
                    self.user
                );
            }
        }
        Ok(())
    }

    fn covers_table(&self, privilege: Privilege, database: &Database, table: &str) -> bool {
        self.covers(privilege, database)
            || self.grants_on_table(privilege, database, table).any(|grant| grant.condition.is_none())
    }

    fn grants_on_table(&self, privilege: Privilege, database: &Database, table: &str) -> impl Iterator<Item = &Grant> {
        self.grants().filter(move |grant| {
            grant.privilege == privilege
                && matches!(&grant.object, Object::Table(id, name) if *id == database.id && name == table)
        })
    }

    // Views. A grant on a database does not reach them, since they may read other databases.

    pub(crate) fn sees_view(&self, database: &Database, view: &str) -> bool {
        self.owns(database) || [Read, Alter].iter().any(|&privilege| self.holds_view(privilege, database, view))
    }

    pub(super) fn require_view_change(&self, database: &Database, view: &str) -> Result<()> {
        self.require(self.owns(database) || self.holds_view(Alter, database, view), Alter, database, Some(view))
    }

    /// The user with whose rights the view's query runs.
    pub(super) fn view_reader(&self, database: &Database, view: &str) -> Result<User> {
        if !self.holds_view(Read, database, view) {
            // Creating a database gives no claim on the rights of those who make views in it. Nor may a view that
            // someone else made run with the rights of another view's author.
            let reads_as_self = self.owns(database) && !self.user.is_author();
            return self.require(reads_as_self, Read, database, Some(view)).map(|()| self.user.clone());
        }
        let accounts = &self.catalog.accounts;
        let author = accounts.view_author(database, view).map(|id| accounts.user_by_id(id).cloned().ok_or(()));
        author.transpose().map(|account| self.user.author(account)).map_err(|()| {
            error!(NOT_PERMITTED, "the user who made the view `{view}` was dropped; use CREATE OR REPLACE VIEW on it")
        })
    }

    /// `None` if the user has been dropped.
    pub(crate) fn view_author_name(&self, database: &Database, view: &str) -> Option<&str> {
        let accounts = &self.catalog.accounts;
        accounts.view_author(database, view).map_or(Some(ROOT), |id| Some(&accounts.user_by_id(id)?.name))
    }

    fn holds_view(&self, privilege: Privilege, database: &Database, view: &str) -> bool {
        let Some(account) = &self.account else { return true };
        let is_it = |object: &Object| matches!(object, Object::View(id, name) if *id == database.id && name == view);
        self.catalog.accounts.view_author(database, view) == Some(account.id)
            || self.grants().any(|grant| grant.privilege == privilege && is_it(&grant.object))
    }

    // Topics. A grant on one shows its rows, whatever the user's rights on its tables.

    pub(crate) fn require_topic(&self, database: &Database, topic: &str) -> Result<()> {
        let is_it = |grant: &Grant| matches!(&grant.object, Object::Topic(name) if name == topic);
        if !self.owns(database) && !self.grants().any(is_it) {
            let (user, topic) = (&self.user, quoted_name(topic));
            bail!(NOT_PERMITTED, "permission denied: user `{user}` needs SUBSCRIBE on {topic}; ask root to GRANT it");
        }
        Ok(())
    }

    pub(crate) fn require_topic_change(&self, database: &Database) -> Result<()> {
        if !self.owns(database) {
            bail!(
                NOT_PERMITTED,
                "permission denied: only root or its creator may change the topics of `{}`",
                database.name
            );
        }
        Ok(())
    }

    // Refusals.

    fn grants(&self) -> impl Iterator<Item = &Grant> {
        self.account.iter().flat_map(|account| &account.grants)
    }

    fn require(&self, holds: bool, privilege: Privilege, database: &Database, table: Option<&str>) -> Result<()> {
        if holds { Ok(()) } else { Err(self.lacks(privilege.name(), &database.name, table)) }
    }

    #[cold]
    pub(super) fn lacks(&self, privilege: &str, database: &str, table: Option<&str>) -> Error {
        let (user, object) =
            (&self.user, format!("{}.{}", quoted_name(database), table.map_or("*".into(), quoted_name)));
        error!(NOT_PERMITTED, "permission denied: user `{user}` needs {privilege} on {object}; ask root to GRANT it")
    }

    #[cold]
    fn lacks_switch(&self, switch: &str, action: &str) -> Error {
        let user = &self.user;
        error!(
            NOT_PERMITTED,
            "permission denied: user `{user}` may not {action}; ask root for ALTER USER ... {switch} 1"
        )
    }
}
