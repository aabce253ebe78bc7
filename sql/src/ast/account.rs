//! Statements on users and their rights.

use tidemill_core::catalog::account::{Privilege, UserOption};

use super::{Expr, Name, TableName};

#[derive(Debug, Clone, PartialEq)]
pub enum AccountStatement {
    CreateUser { name: Name, settings: UserSettings, if_not_exists: bool },
    AlterUser { name: Name, settings: UserSettings },
    DropUser { name: Name, if_exists: bool },
    Grant(GrantClause),
    Revoke(GrantClause),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct UserSettings {
    pub password: Option<Password>,
    pub switches: Vec<UserOption>,
}

#[derive(Clone, PartialEq)]
pub struct Password(pub String);

impl std::fmt::Debug for Password {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Password(..)")
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct GrantClause {
    /// `None` stands for ALL.
    pub privileges: Vec<Option<Privilege>>,
    pub on: GrantTarget,
    pub condition: Option<Expr>,
    pub user: Name,
}

#[derive(Debug, Clone, PartialEq)]
pub enum GrantTarget {
    AllDatabases,
    Database(Name),
    /// Or a view.
    Table(TableName),
    Topic(Name),
}
