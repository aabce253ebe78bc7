//! The one place where credentials are checked.
//!
//! Invariant: no password is looked at before the throttle has had its say, and none is ever logged.

use tidemill_core::catalog::account::ROOT;
use tidemill_core::{Code, Error, Result};
use tidemill_net::credentials::Credentials;
use tidemill_sql::Session;
use tidemill_sql::expr::text::quoted_name;

use super::throttle::Source;
use super::{Connection, Front, User};
use crate::config::Access;
use crate::metrics;

/// What a client shows to log in.
pub enum Proof {
    Password(Credentials),
    /// From [`Front::token`].
    Token(String),
}

impl From<Credentials> for Proof {
    fn from(credentials: Credentials) -> Self {
        Self::Password(credentials)
    }
}

impl Front {
    pub(super) async fn log_in(&self, proof: impl Into<Proof>, connection: &Connection) -> Result<User> {
        self.cluster.refresh_catalog().await;
        let outcome = match proof.into() {
            Proof::Password(credentials) => self.check_password(credentials, connection).await,
            // No signature can be guessed, so tokens need no throttle.
            Proof::Token(token) => self.logins.redeem_token(&token).await,
        };
        let user = outcome.inspect_err(|error| {
            metrics::FAILED_LOGINS.add(1);
            if self.refusal_log.admits(self.clock.as_ref()) {
                tracing::warn!(peer = %connection.peer, "refused a login: {error}");
            }
        })?;
        if user.name() == ROOT {
            self.check_exposure()?;
        }
        Ok(user)
    }

    async fn check_password(
        &self,
        Credentials { user, password }: Credentials,
        connection: &Connection,
    ) -> Result<User> {
        let Access { throttle, hasher, .. } = &self.settings.access;
        let source = Source::new(connection.peer.ip(), self.logins.has_user(&user).then_some(&user));
        let delay = throttle.delay(&source, self.clock.now_ms())?;
        if !delay.is_zero() {
            self.clock.sleep(delay).await;
            // Others from the same source may have woken first.
            throttle.delay(&source, self.clock.now_ms())?;
        }
        if let Some(known) = self.logins.recall(&user, &password) {
            return Ok(known);
        }
        let was_charged = throttle.charge_if_new(&source, hasher.fingerprint(&user, &password), self.clock.now_ms());
        let outcome = self.logins.verify(&user, &password).await;
        throttle.settle(&source, was_charged, outcome.is_err(), self.clock.now_ms());
        outcome
    }

    /// What the user may show in place of a password.
    pub(super) async fn token(&self, user: &User) -> Result<String> {
        self.logins.issue_token(user, self.settings.access.token_lifetime).await
    }

    pub(super) fn line_port_user(&self) -> User {
        self.logins.line_port_user(&self.settings.line_database)
    }

    pub(super) fn session(&self, user: User, connection: &Connection) -> Session {
        Session::new(user, connection.peer.to_string(), self.settings.zone.clone())
    }

    /// Fails if other machines could log in with the password that everybody knows. Ask once the catalogue is open.
    pub fn check_exposure(&self) -> Result<()> {
        if self.settings.access.is_exposed && self.logins.root_has_default_password() {
            return Err(Error::new(Code::LOGIN_REFUSED, Access::EXPOSED_DEFAULT));
        }
        Ok(())
    }
}

/// Selects the database that a client named as it connected.
pub async fn select_database(session: &mut Session, name: &str) -> Result<()> {
    // USE is what knows every database, the system's own included.
    let name = quoted_name(&database_meant(session, name));
    session.execute(&format!("USE {name}")).await.map(drop)
}

/// The database that a client means by a name given outside SQL. It is exact if such a database exists, as one made
/// by a line write may, and is otherwise read as SQL would read it.
pub fn database_meant(session: &Session, name: &str) -> String {
    match name.strip_prefix('`').and_then(|rest| rest.strip_suffix('`')) {
        Some(quoted) => quoted.to_owned(),
        None if name.bytes().any(|byte| byte.is_ascii_uppercase())
            && session.cluster.catalog().database(name).is_err() =>
        {
            name.to_ascii_lowercase()
        }
        None => name.to_owned(),
    }
}
