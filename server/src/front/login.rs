//! The one place where credentials are checked.
//!
//! Invariant: a [`Session`] needs a [`User`], and only a successful login makes one.

use tidemill_core::{Result, bail, error};
use tidemill_net::credentials::Credentials;
use tidemill_sql::Session;

use super::{Connection, Front};

/// Someone who has logged in.
#[derive(Clone)]
pub struct User {
    name: String,
}

impl User {
    pub fn name(&self) -> &str {
        &self.name
    }
}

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
    pub(super) async fn log_in(&self, proof: impl Into<Proof>, _connection: &Connection) -> Result<User> {
        let credentials = match proof.into() {
            Proof::Password(credentials) => credentials,
            Proof::Token(token) => Credentials::from_basic(&token)
                .ok_or_else(|| error!(LOGIN_REFUSED, "the token is not valid; get one from /rest/login"))?,
        };
        if credentials.user != "root" {
            bail!(NO_SUCH_USER, "there is no such user; log in as root");
        }
        if !equal_in_constant_time(credentials.password.as_bytes(), self.settings.root_password.as_bytes()) {
            bail!(LOGIN_REFUSED, "the password is wrong");
        }
        Ok(User { name: credentials.user })
    }

    /// What the user may show in place of a password.
    pub(super) async fn token(&self, user: &User) -> Result<String> {
        Ok(Credentials::new(user.name(), &self.settings.root_password).to_basic())
    }

    /// Whoever reaches the line port, which has no login.
    pub(super) fn line_port_user(&self) -> User {
        User { name: "root".to_owned() }
    }

    pub(super) fn session(&self, user: User, connection: &Connection) -> Session {
        Session {
            cluster: self.cluster.clone(),
            user: user.name,
            client: connection.peer.to_string(),
            database: None,
            zone: self.settings.zone.clone(),
        }
    }
}

/// Selects the database that a client named as it connected.
pub async fn select_database(session: &mut Session, name: &str) -> Result<()> {
    // USE is what knows every database, the system's own included.
    let name = database_meant(session, name);
    if name.contains('`') {
        bail!(BAD_IDENTIFIER, "a database's name cannot hold a backquote");
    }
    session.execute(&format!("USE `{name}`")).await.map(drop)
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

/// The time taken does not tell how much of a guess was right.
fn equal_in_constant_time(guess: &[u8], secret: &[u8]) -> bool {
    let differences = guess.iter().zip(secret.iter().cycle()).fold(0, |seen, (left, right)| seen | (left ^ right));
    (std::hint::black_box(differences) == 0) & (guess.len() == secret.len())
}
