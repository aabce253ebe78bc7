//! Carries out CREATE, ALTER and DROP USER, GRANT and REVOKE.
//!
//! Invariant: a password is hashed before it leaves this core, and no error here quotes a statement that has one.

use tidemill_core::catalog::account::Privilege::{self, Alter, Read, Subscribe, Write};
use tidemill_core::catalog::account::{AccountChange, Grant, Object, ROOT, UserOption};
use tidemill_core::{Result, bail};

use super::{condition, password};
use crate::ast::{AccountStatement, GrantClause, GrantTarget, Password, UserSettings};
use crate::names::Relation;
use crate::{Session, parser};

const CONDITION_BYTES_MAX: usize = 64 << 10;

impl Session {
    pub(crate) async fn administer(
        &self,
        sql: &str,
        statement: AccountStatement,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        let change = match statement {
            AccountStatement::CreateUser { name, settings: UserSettings { password, switches }, if_not_exists } => {
                let options = options(self.hashed(password).await?, switches);
                AccountChange::CreateUser { name: name.text, options, if_not_exists }
            }
            AccountStatement::AlterUser { name, settings } => return self.alter_user(name.text, settings).await,
            AccountStatement::DropUser { name, .. } if name.text == ROOT => {
                bail!(INVALID_OPERATION, "root cannot be dropped; give it a password that nobody else knows")
            }
            AccountStatement::DropUser { name, if_exists } => AccountChange::DropUser { name: name.text, if_exists },
            AccountStatement::Grant(clause) | AccountStatement::Revoke(clause) if clause.user.text == ROOT => {
                bail!(INVALID_OPERATION, "root always has every right; name another user")
            }
            AccountStatement::Grant(clause) => {
                AccountChange::Grant { grants: self.granted(sql, &clause, warnings).await?, user: clause.user.text }
            }
            AccountStatement::Revoke(clause) => {
                AccountChange::Revoke { grants: self.revoked(&clause, warnings)?, user: clause.user.text }
            }
        };
        self.user.change_accounts(change).await
    }

    async fn hashed(&self, password: Option<Password>) -> Result<Option<String>> {
        let Some(Password(password)) = password else { return Ok(None) };
        password::check_strength(&password)?;
        self.user.logins().hasher.hash(&password, None).await.map(Some)
    }

    async fn alter_user(&self, name: String, UserSettings { password, switches }: UserSettings) -> Result<()> {
        let (is_own, hash) = (name == self.user.name(), self.hashed(password).await?);
        let change = match hash.clone() {
            hash if name != ROOT => AccountChange::AlterUser { name, options: options(hash, switches) },
            Some(hash) if switches.is_empty() => {
                AccountChange::SetRootPassword(self.user.logins().root_password(hash).await?)
            }
            _ => bail!(INVALID_OPERATION, "root is always enabled and has every right; only its PASS can change"),
        };
        self.user.change_accounts(change).await?;
        if let Some(hash) = hash.filter(|_| is_own) {
            self.user.follow_password(hash);
        }
        Ok(())
    }

    async fn granted(&self, sql: &str, clause: &GrantClause, warnings: &mut Vec<String>) -> Result<Vec<Grant>> {
        let condition = clause.condition.as_ref().map(|condition| condition.span.text(sql).to_owned());
        let mut takes_condition = false;
        let object = match &clause.on {
            GrantTarget::AllDatabases => Object::AllDatabases,
            GrantTarget::Database(name) => Object::Database(self.user_database(Some(&name.text))?.id),
            GrantTarget::Topic(name) => {
                tidemill_core::schema::check_table_name(&name.text)?;
                if self.cluster.catalog().topic(&name.text).is_err() {
                    warnings
                        .push(format!("the grant is stored, but has no effect until there is a topic `{}`", name.text));
                }
                Object::Topic(name.text.clone())
            }
            GrantTarget::Table(name) => {
                match self.relation(name).await.map_err(|error| name.span.locate(sql, error))? {
                    Relation::Super(database, supertable) => {
                        match &condition {
                            Some(text) if text.len() > CONDITION_BYTES_MAX => bail!(
                                STATEMENT_TOO_LONG,
                                "the condition is longer than {} KiB; split it into several grants",
                                CONDITION_BYTES_MAX >> 10
                            ),
                            Some(text) => drop(condition::bind(&self.user, text, &database, &supertable)?),
                            None => {}
                        }
                        takes_condition = true;
                        Object::Table(database.id, name.name.clone())
                    }
                    Relation::Table(table) => match table.supertable {
                        None => Object::Table(table.database.id, name.name.clone()),
                        Some(supertable) => bail!(
                            INVALID_OPERATION,
                            "`{0}` is a child; grant its supertable `{1}` WITH tbname = '{0}'",
                            name.name,
                            supertable.name
                        ),
                    },
                    Relation::View(database, _) => Object::View(database.id, name.name.clone()),
                    Relation::System(_) => {
                        bail!(INVALID_OPERATION, "system tables follow the other grants, and ALTER USER ... SYSINFO")
                    }
                }
            }
        };
        let privileges = privileges_on(&object, &clause.privileges)?;
        if condition.is_some() && (!takes_condition || privileges.contains(&Alter)) {
            bail!(INVALID_OPERATION, "WITH chooses children to READ or WRITE, so it needs those and a supertable");
        }
        let grant = |privilege| Grant { privilege, object: object.clone(), condition: condition.clone() };
        Ok(privileges.into_iter().map(grant).collect())
    }

    /// Goes by the grants that the user holds, so those on a table that has expired can be revoked too.
    fn revoked(&self, clause: &GrantClause, warnings: &mut Vec<String>) -> Result<Vec<Grant>> {
        let database_id = |name: Option<&str>| self.user_database(name).map(|database| database.id);
        let objects = match &clause.on {
            GrantTarget::AllDatabases => vec![Object::AllDatabases],
            // ALL does not say whether a bare name is a topic's.
            GrantTarget::Database(name) | GrantTarget::Topic(name) => {
                let database = database_id(Some(&name.text)).ok().map(Object::Database);
                database.into_iter().chain([Object::Topic(name.text.clone())]).collect()
            }
            GrantTarget::Table(name) => {
                let id = database_id(name.database.as_deref())?;
                vec![Object::Table(id, name.name.clone()), Object::View(id, name.name.clone())]
            }
        };
        let is_meant = |grant: &&Grant| {
            let condition = || parser::parse_expression(grant.condition.as_ref()?).ok();
            objects.contains(&grant.object)
                && clause.privileges.iter().any(|privilege| privilege.is_none_or(|named| named == grant.privilege))
                && (clause.condition.is_none() || clause.condition == condition())
        };
        let (catalog, user) = (self.cluster.catalog(), &clause.user.text);
        let grants: Vec<_> = catalog.accounts.user(user)?.grants.iter().filter(is_meant).cloned().collect();
        if grants.is_empty() {
            warnings.push(format!("`{user}` has no such grant; SHOW USER PRIVILEGES lists those to revoke"));
        }
        Ok(grants)
    }
}

fn options(password_hash: Option<String>, switches: Vec<UserOption>) -> Vec<UserOption> {
    password_hash.map(UserOption::PasswordHash).into_iter().chain(switches).collect()
}

/// Spells out ALL, and refuses what has no meaning on the object.
fn privileges_on(object: &Object, named: &[Option<Privilege>]) -> Result<Vec<Privilege>> {
    let (kind, all, possible): (_, &[_], &[_]) = match object {
        Object::AllDatabases | Object::Database(_) => ("database", &[Read, Write], &[Read, Write, Alter]),
        Object::Table(..) => ("table", &[Read, Write], &[Read, Write, Alter]),
        Object::View(..) => ("view", &[Read, Alter], &[Read, Alter]),
        Object::Topic(_) => ("topic", &[Subscribe], &[Subscribe]),
    };
    if let Some(odd) = named.iter().flatten().find(|privilege| !possible.contains(privilege)) {
        let names: Vec<_> = possible.iter().map(|privilege| privilege.name()).collect();
        bail!(INVALID_OPERATION, "{} has no meaning on a {kind}, which takes {}", odd.name(), names.join(", "));
    }
    let is_named =
        |privilege: &Privilege| named.contains(&Some(*privilege)) || named.contains(&None) && all.contains(privilege);
    Ok(possible.iter().copied().filter(is_named).collect())
}
