//! The statements on streams and snodes.

use tidemill_core::DnodeId;
use tidemill_core::schema::ColumnSpec;

use super::{Expr, Name, Query, TableName};

#[derive(Debug, Clone, PartialEq)]
pub enum StreamStatement {
    Create(Box<CreateStream>),
    Control { name: Name, if_exists: bool, action: StreamAction },
    CreateSnode(DnodeId),
    DropSnode(DnodeId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StreamAction {
    Drop,
    Pause,
    Resume { skips_untreated: bool },
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateStream {
    pub name: Name,
    pub if_not_exists: bool,
    pub options: StreamOptions,
    pub target: TableName,
    pub columns: Option<Vec<Name>>,
    pub tags: Vec<ColumnSpec>,
    pub subtable: Option<Expr>,
    pub query: Query,
    /// One for each key of PARTITION BY.
    pub aliases: Vec<Option<String>>,
}

/// `None` where the statement is silent.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct StreamOptions {
    pub trigger: Option<Trigger>,
    pub watermark: Option<Expr>,
    pub ignores_expired: Option<bool>,
    pub ignores_updates: Option<bool>,
    pub fills_history: Option<bool>,
    pub delete_mark: Option<Expr>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Trigger {
    AtOnce,
    WindowClose,
    MaxDelay(Expr),
    ForceWindowClose,
    /// With RECALCULATE's period.
    ContinuousWindowClose(Option<Expr>),
}
