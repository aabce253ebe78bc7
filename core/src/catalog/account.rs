//! Users, their passwords' hashes and their grants.
//!
//! Invariant: no plain password gets here. Grants name databases by id, so a new database never inherits those of a
//! dropped one. Root has no [`Account`]: it always exists and may do everything.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, CatalogChange, Database, Record, View};
use crate::schema::check_name;
use crate::{Code, DatabaseId, Error, Result, bail};

pub const ROOT: &str = "root";
const USER_NAME_BYTES_MAX: usize = 64;
const USERS_MAX: usize = 10_000;
const GRANTS_PER_USER_MAX: usize = 4096;

/// The version of the catalogue that added the user, so a new user of an old name is somebody else.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
)]
pub struct UserId(u64);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Accounts {
    pub users: BTreeMap<String, Arc<Account>>,
    /// `None` until ALTER USER gives root a password.
    pub root_password: Option<RootPassword>,
    /// Of the views that root did not make.
    view_authors: BTreeMap<DatabaseId, BTreeMap<String, UserId>>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub id: UserId,
    pub name: String,
    pub created_ms: i64,
    /// In the PHC string format, which names the algorithm, its costs and the salt.
    pub password_hash: String,
    pub is_enabled: bool,
    pub sees_system: bool,
    pub creates_databases: bool,
    /// Those that the user created. Some may have been dropped since, as may those of the grants.
    pub owned: Vec<DatabaseId>,
    pub grants: Vec<Grant>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct RootPassword {
    pub hash: String,
    /// The hash of the node's `rootPassword` setting at the time, which no longer counts. Any other setting does.
    pub replaced_setting: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Grant {
    pub privilege: Privilege,
    pub object: Object,
    /// SQL over a supertable's tags, which narrows the grant to the children that meet it.
    pub condition: Option<String>,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub enum Privilege {
    Read,
    Write,
    Alter,
    Subscribe,
}

#[derive(
    Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub enum Object {
    AllDatabases,
    Database(DatabaseId),
    /// A supertable with its children, or a table that is nobody's child.
    Table(DatabaseId, String),
    View(DatabaseId, String),
    Topic(String),
}

#[derive(Debug, Clone, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum UserOption {
    PasswordHash(String),
    Enabled(bool),
    SeesSystem(bool),
    CreatesDatabases(bool),
}

#[derive(Debug, Clone, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum AccountChange {
    CreateUser {
        name: String,
        options: Vec<UserOption>,
        if_not_exists: bool,
    },
    AlterUser {
        name: String,
        options: Vec<UserOption>,
    },
    DropUser {
        name: String,
        if_exists: bool,
    },
    SetRootPassword(RootPassword),
    Grant {
        user: String,
        grants: Vec<Grant>,
    },
    Revoke {
        user: String,
        grants: Vec<Grant>,
    },
    Own {
        user: UserId,
        database: DatabaseId,
    },
    /// Takes from everybody the grants on tables and views that were dropped.
    Forget(Vec<Object>),
    /// A view is read with its author's rights, so the two change in one step. `None` is root.
    CreateView {
        database: String,
        name: String,
        query: String,
        or_replace: bool,
        author: Option<UserId>,
    },
}

/// A stored format, as [`Record`] is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum AccountRecord {
    PutUsers(Vec<Account>),
    DropUser(String),
    SetRootPassword(RootPassword),
    PutView { database: String, name: String, view: View, author: Option<UserId> },
}

impl Privilege {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "READ",
            Self::Write => "WRITE",
            Self::Alter => "ALTER",
            Self::Subscribe => "SUBSCRIBE",
        }
    }
}

impl Object {
    pub fn database(&self) -> Option<DatabaseId> {
        match *self {
            Self::Database(id) | Self::Table(id, _) | Self::View(id, _) => Some(id),
            Self::AllDatabases | Self::Topic(_) => None,
        }
    }
}

impl Accounts {
    pub fn user(&self, name: &str) -> Result<&Arc<Account>> {
        self.users.get(name).ok_or_else(|| {
            Error::unknown(Code::NO_SUCH_USER, "user", name, self.users.keys().map(String::as_str), "SHOW USERS")
        })
    }

    pub fn user_by_id(&self, id: UserId) -> Option<&Arc<Account>> {
        self.users.values().find(|account| account.id == id)
    }

    /// `None` is root.
    pub fn view_author(&self, database: &Database, view: &str) -> Option<UserId> {
        self.view_authors.get(&database.id)?.get(view).copied()
    }
}

impl Account {
    fn with(mut self, options: Vec<UserOption>) -> Self {
        for option in options {
            match option {
                UserOption::PasswordHash(hash) => self.password_hash = hash,
                UserOption::Enabled(value) => self.is_enabled = value,
                UserOption::SeesSystem(value) => self.sees_system = value,
                UserOption::CreatesDatabases(value) => self.creates_databases = value,
            }
        }
        self
    }
}

impl Catalog {
    pub(super) fn plan_accounts(&self, change: AccountChange, now_ms: i64) -> Result<Option<AccountRecord>> {
        use AccountChange::*;
        let (accounts, put) = (&self.accounts, |account| AccountRecord::PutUsers(vec![account]));
        Ok(Some(match change {
            CreateUser { name, if_not_exists, .. } if name == ROOT || accounts.users.contains_key(&name) => {
                if if_not_exists {
                    return Ok(None);
                }
                bail!(USER_EXISTS, "user `{name}` exists already; change it with ALTER USER, or choose another name")
            }
            CreateUser { name, options, .. } => put(self.new_account(name, now_ms)?.with(options)),
            AlterUser { name, options } => put(self.tidied(accounts.user(&name)?).with(options)),
            DropUser { name, if_exists: true } if !accounts.users.contains_key(&name) => return Ok(None),
            DropUser { name, .. } => AccountRecord::DropUser(accounts.user(&name)?.name.clone()),
            SetRootPassword(password) => AccountRecord::SetRootPassword(password),
            Grant { user, grants } => {
                let mut account = self.tidied(accounts.user(&user)?);
                for grant in grants {
                    if !account.grants.contains(&grant) {
                        account.grants.push(grant);
                    }
                }
                if account.grants.len() > GRANTS_PER_USER_MAX {
                    bail!(INVALID_OPERATION, "a user has at most {GRANTS_PER_USER_MAX} grants; grant whole databases");
                }
                put(account)
            }
            Revoke { user, grants } => {
                let mut account = self.tidied(accounts.user(&user)?);
                account.grants.retain(|held| !grants.contains(held));
                put(account)
            }
            Own { user, database } => {
                let Some(mut account) = accounts.user_by_id(user).map(|account| self.tidied(account)) else {
                    return Ok(None);
                };
                account.owned.push(database);
                put(account)
            }
            Forget(objects) => {
                let is_kept = |grant: &self::Grant| !objects.contains(&grant.object);
                let holders = accounts.users.values().filter(|account| !account.grants.iter().all(is_kept));
                let mut holders: Vec<_> = holders.map(|account| self.tidied(account)).collect();
                holders.iter_mut().for_each(|account| account.grants.retain(is_kept));
                AccountRecord::PutUsers(holders)
            }
            CreateView { database, name, query, or_replace, author } => {
                match self.plan(
                    CatalogChange::CreateView { database, name, query, or_replace },
                    now_ms,
                    Default::default(),
                )? {
                    Some(Record::PutView { database, name, view }) => {
                        AccountRecord::PutView { database, name, view, author }
                    }
                    other => unreachable!("a new view was planned as {other:?}"),
                }
            }
        }))
    }

    pub(super) fn apply_to_accounts(&mut self, record: AccountRecord) {
        let accounts = Arc::make_mut(&mut self.accounts);
        match record {
            AccountRecord::PutUsers(users) => {
                accounts.users.extend(users.into_iter().map(|account| (account.name.clone(), Arc::new(account))));
            }
            AccountRecord::DropUser(name) => drop(accounts.users.remove(&name)),
            AccountRecord::SetRootPassword(password) => accounts.root_password = Some(password),
            AccountRecord::PutView { database, name, view, author } => {
                accounts.view_authors.retain(|id, _| self.databases.values().any(|known| known.id == *id));
                let owner = &self.databases[&database];
                let authors = accounts.view_authors.entry(owner.id).or_default();
                authors.retain(|known, _| *known != name && owner.views.contains_key(known));
                authors.extend(author.map(|author| (name.clone(), author)));
                self.edit(&database).views.insert(name, view);
            }
        }
    }

    fn new_account(&self, name: String, now_ms: i64) -> Result<Account> {
        check_name("user", &name, USER_NAME_BYTES_MAX)?;
        if name.contains(|character: char| character == ':' || character.is_control()) {
            bail!(BAD_IDENTIFIER, "HTTP cannot carry a user name with a colon or a control character; leave it out");
        }
        if self.accounts.users.len() == USERS_MAX {
            bail!(INVALID_OPERATION, "there are {USERS_MAX} users, which is the limit; drop some");
        }
        let id = UserId(self.version + 1);
        Ok(Account { id, name, created_ms: now_ms, is_enabled: true, sees_system: true, ..Account::default() })
    }

    /// The account without what it held in databases that are gone.
    fn tidied(&self, account: &Account) -> Account {
        let (mut account, exists) = (account.clone(), |id| self.database_by_id(id).is_some());
        account.owned.retain(|&id| exists(id));
        account.grants.retain(|grant| grant.object.database().is_none_or(exists));
        account
    }
}
