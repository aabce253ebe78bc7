//! Passwords and tokens in, users out.
//!
//! Invariant: a [`User`] remembers the stored hash that it logged in under, and has no rights once that has changed.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use tidemill_core::catalog::Catalog;
use tidemill_core::catalog::account::{Account, Grant, Object, Privilege, ROOT, RootPassword, UserId};
use tidemill_core::{Result, bail, error};

use super::password::{Fingerprint, Hasher};
use super::rights::Rights;
use super::token::Claim;
use crate::Cluster;

pub const DEFAULT_ROOT_PASSWORD: &str = "taosdata";

/// One core's logins.
pub struct Logins {
    pub(super) cluster: Rc<dyn Cluster>,
    pub(super) hasher: Hasher,
    /// The node's `rootPassword`.
    root_setting: Option<String>,
    /// Of the setting or the default, with the id of the cluster that salts it.
    setting_hash: RefCell<Option<(i64, String)>>,
    /// By name, the last password that was right.
    verified: RefCell<AHashMap<String, Fingerprint>>,
}

/// Someone who has logged in.
#[derive(Clone)]
pub struct User(Rc<Login>);

struct Login {
    logins: Rc<Logins>,
    name: String,
    basis: Basis,
}

/// Why a user has rights.
enum Basis {
    /// Knew the password, or had a token, when this was the stored hash.
    Secret(RefCell<String>),
    /// Reached the line port, which writes to this database.
    LinePort(String),
    /// Made the view that is being read, or the stream that is running. `None` is root.
    Authorship(Option<Arc<Account>>),
}

impl Logins {
    pub fn new(cluster: Rc<dyn Cluster>, hasher: Hasher, root_setting: Option<String>) -> Self {
        Self { cluster, hasher, root_setting, setting_hash: RefCell::default(), verified: RefCell::default() }
    }

    /// The author of a stream, with the rights of this moment. `None` is root.
    pub fn author(self: &Rc<Self>, id: Option<UserId>) -> Result<User> {
        let catalog = self.cluster.catalog();
        match catalog.accounts.users.values().find(|account| Some(account.id) == id) {
            None if id.is_none() => Ok(self.user(ROOT, Basis::Authorship(None))),
            Some(account) if account.is_enabled => {
                Ok(self.user(&account.name, Basis::Authorship(Some(account.clone()))))
            }
            _ => bail!(NOT_PERMITTED, "its author is disabled or dropped; enable the user, or create the stream again"),
        }
    }

    pub fn has_user(&self, name: &str) -> bool {
        stored_hash(&self.cluster.catalog(), name).is_some()
    }

    /// Logs in at once with a password that this core has verified before.
    pub fn recall(self: &Rc<Self>, name: &str, password: &str) -> Option<User> {
        let catalog = self.cluster.catalog();
        let stored = stored_hash(&catalog, name)?;
        let is_known = *self.verified.borrow().get(name)? == self.hasher.fingerprint(stored, password);
        is_known.then(|| self.admit(name, stored).ok())?
    }

    pub async fn verify(self: &Rc<Self>, name: &str, password: &str) -> Result<User> {
        let catalog = self.cluster.catalog();
        let stored = stored_hash(&catalog, name).ok_or_else(|| error!(NO_SUCH_USER, "there is no such user"))?;
        let fingerprint = self.hasher.fingerprint(stored, password);
        let is_right = match self.follows_setting(&catalog, name).await? {
            true => fingerprint == self.hasher.fingerprint(stored, self.setting_or_default()),
            false => self.hasher.matches(password, stored).await?,
        };
        if !is_right {
            bail!(LOGIN_REFUSED, "the password is wrong");
        }
        let mut verified = self.verified.borrow_mut();
        if verified.len() > 2 * catalog.accounts.users.len() {
            verified.retain(|name, _| stored_hash(&catalog, name).is_some());
        }
        verified.insert(name.to_owned(), fingerprint);
        self.admit(name, stored)
    }

    pub async fn issue_token(&self, user: &User, lifetime: Duration) -> Result<String> {
        let key = self.token_key(&user.rights()?.catalog, user.name()).await?;
        let expiry_ms = self.now_ms().saturating_add(lifetime.as_millis().try_into().unwrap_or(i64::MAX));
        Ok(Claim { user: user.name().to_owned(), expiry_ms }.sign(&key))
    }

    pub async fn redeem_token(self: &Rc<Self>, token: &str) -> Result<User> {
        let invalid = || error!(LOGIN_REFUSED, "the token is not valid, or no longer; get one from /rest/login");
        let (catalog, (claim, signature)) = (self.cluster.catalog(), Claim::read(token).ok_or_else(invalid)?);
        let stored = stored_hash(&catalog, &claim.user).ok_or_else(invalid)?;
        if !claim.is_signed(&self.token_key(&catalog, &claim.user).await?, &signature) {
            return Err(invalid());
        }
        if claim.expiry_ms <= self.now_ms() {
            bail!(LOGIN_REFUSED, "the token has expired; get another from /rest/login");
        }
        self.admit(&claim.user, stored)
    }

    /// Whoever reaches the line port, which has no login. They can create `database` and write to it.
    pub fn line_port_user(self: &Rc<Self>, database: &str) -> User {
        self.user("the line port", Basis::LinePort(database.to_owned()))
    }

    /// Whether root's password is the one that everybody knows.
    pub fn root_has_default_password(&self) -> bool {
        self.root_setting.is_none() && self.cluster.catalog().accounts.root_password.is_none()
    }

    /// What to store so that `hash` takes over from this node's setting.
    pub(super) async fn root_password(&self, hash: String) -> Result<RootPassword> {
        let replaced_setting = if self.root_setting.is_some() { Some(self.setting_hash().await?) } else { None };
        Ok(RootPassword { hash, replaced_setting })
    }

    fn admit(self: &Rc<Self>, name: &str, stored_hash: &str) -> Result<User> {
        let user = self.user(name, Basis::Secret(stored_hash.to_owned().into()));
        user.rights().map(|_| user)
    }

    fn user(self: &Rc<Self>, name: &str, basis: Basis) -> User {
        User(Rc::new(Login { logins: self.clone(), name: name.to_owned(), basis }))
    }

    /// Whether the user's password is the node's setting, or its default, rather than a stored one.
    async fn follows_setting(&self, catalog: &Catalog, name: &str) -> Result<bool> {
        Ok(match (&catalog.accounts.root_password, &self.root_setting) {
            _ if name != ROOT => false,
            (None, _) => true,
            (Some(_), None) => false,
            (Some(stored), Some(_)) => stored.replaced_setting != Some(self.setting_hash().await?),
        })
    }

    async fn token_key(&self, catalog: &Catalog, name: &str) -> Result<String> {
        let stored = stored_hash(catalog, name).unwrap_or_default();
        Ok(if self.follows_setting(catalog, name).await? { self.setting_hash().await? + stored } else { stored.into() })
    }

    fn setting_or_default(&self) -> &str {
        self.root_setting.as_deref().unwrap_or(DEFAULT_ROOT_PASSWORD)
    }

    /// The same on every node that has the same setting.
    async fn setting_hash(&self) -> Result<String> {
        let cluster_id = self.cluster.node().cluster_id;
        if let Some((_, hash)) = self.setting_hash.borrow().as_ref().filter(|(salted_by, _)| *salted_by == cluster_id) {
            return Ok(hash.clone());
        }
        let salt = [*b"tidemill", cluster_id.to_le_bytes()].concat();
        let hash = self.hasher.hash(self.setting_or_default(), Some(salt)).await?;
        self.setting_hash.replace(Some((cluster_id, hash.clone())));
        Ok(hash)
    }

    fn now_ms(&self) -> i64 {
        self.cluster.now_nanos() / 1_000_000
    }
}

/// `None` if there is no such user. Root's is empty until ALTER USER sets one.
fn stored_hash<'a>(catalog: &'a Catalog, name: &str) -> Option<&'a str> {
    match name {
        ROOT => Some(catalog.accounts.root_password.as_ref().map_or("", |password| &password.hash)),
        _ => catalog.accounts.users.get(name).map(|account| account.password_hash.as_str()),
    }
}

impl User {
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// What the user may do now. It fails if the login no longer holds.
    pub fn rights(&self) -> Result<Rights> {
        let (catalog, name) = (self.cluster().catalog(), self.name());
        let account = match &self.0.basis {
            Basis::Secret(hash) => match (stored_hash(&catalog, name), catalog.accounts.users.get(name)) {
                (None, _) => bail!(LOGIN_REFUSED, "user `{name}` has been dropped; log in as another"),
                (Some(stored), _) if stored != *hash.borrow() => {
                    bail!(LOGIN_REFUSED, "the password of `{name}` has been changed; log in again")
                }
                (_, Some(account)) if !account.is_enabled => {
                    bail!(LOGIN_REFUSED, "user `{name}` is disabled; root can mend that with ALTER USER ... ENABLE 1")
                }
                (_, account) => account.cloned(),
            },
            Basis::LinePort(database) => {
                let write = |id| Grant { privilege: Privilege::Write, object: Object::Database(id), condition: None };
                let grants = Vec::from_iter(catalog.databases.get(database).map(|database| write(database.id)));
                Some(Arc::new(Account { creates_databases: true, grants, ..Account::default() }))
            }
            Basis::Authorship(account) => account.clone(),
        };
        Ok(Rights::new(self.clone(), catalog, account))
    }

    pub(crate) fn cluster(&self) -> &Rc<dyn Cluster> {
        &self.0.logins.cluster
    }

    pub(super) fn logins(&self) -> &Logins {
        &self.0.logins
    }

    /// The author of a view that this user reads.
    pub(super) fn author(&self, account: Option<Arc<Account>>) -> Self {
        let name = account.as_ref().map_or(ROOT, |account| &account.name).to_owned();
        self.0.logins.user(&name, Basis::Authorship(account))
    }

    pub(super) fn is_author(&self) -> bool {
        matches!(self.0.basis, Basis::Authorship(_))
    }

    /// Keeps the connection that changed its own password logged in.
    pub(super) fn follow_password(&self, new_hash: String) {
        if let Basis::Secret(hash) = &self.0.basis {
            hash.replace(new_hash);
        }
    }
}

impl std::fmt::Display for User {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name().fmt(formatter)
    }
}
