//! The statements that define topics.

use tidemill_core::catalog::topic::Cargo;

use super::{Expr, Name, Query, TableName};

#[derive(Debug, Clone, PartialEq)]
pub enum TopicStatement {
    Create {
        name: Name,
        cargo: Cargo,
        source: TopicSource,
        if_not_exists: bool,
    },
    /// The topic, or only one of its consumer groups.
    Drop {
        name: Name,
        group: Option<Name>,
        if_exists: bool,
        force: bool,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub enum TopicSource {
    Query(Box<Query>),
    Supertable(TableName, Option<Expr>),
    Database(Name),
}
