//! The one place where credentials are checked.
//!
//! Invariant: a [`Session`] needs a [`User`], and only a successful login makes one.

use tidemill_core::{Result, bail};
use tidemill_net::credentials::Credentials;
use tidemill_sql::Session;

use super::{Connection, Front};

/// Someone who has logged in.
pub struct User {
    name: String,
}

impl Front {
    pub(super) fn log_in(&self, credentials: Credentials) -> Result<User> {
        if credentials.user != "root" {
            bail!(NO_SUCH_USER, "there is no such user; log in as root");
        }
        if !equal_in_constant_time(credentials.password.as_bytes(), self.settings.root_password.as_bytes()) {
            bail!(LOGIN_REFUSED, "the password is wrong");
        }
        Ok(User { name: credentials.user })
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
