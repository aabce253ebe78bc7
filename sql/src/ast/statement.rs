//! Every statement but SELECT.

use tidemill_core::schema::{ColumnSpec, SchemaChange};
use tidemill_core::{DnodeId, VgroupId};

use super::{ColumnRef, Explain, Expr, Literal, Query, Span, TableName};
use crate::time::Duration;

#[derive(Debug, Clone, PartialEq)]
pub enum Statement {
    Query(Query),
    Explain(Explain),
    Insert(Vec<InsertTarget>),
    InsertQuery(InsertTarget, Query),
    Delete { table: TableName, filter: Option<Expr> },
    Define(Definition),
    Account(super::AccountStatement),
    Topic(super::TopicStatement),
    Cluster(ClusterStatement),
    Stream(super::StreamStatement),
    Describe(TableName),
    Show(Show),
    Use(Name),
    SetTimeZone(Name),
    Maintain(Maintain),
    KillQuery(Name),
    ResetQueryCache,
}

impl Statement {
    pub fn gives_rows(&self) -> bool {
        matches!(self, Self::Query(_) | Self::Explain(_) | Self::Describe(_) | Self::Show(_))
    }
}

/// A statement that changes what exists.
#[derive(Debug, Clone, PartialEq)]
pub enum Definition {
    CreateDatabase {
        name: Name,
        options: Vec<Setting>,
        if_not_exists: bool,
    },
    AlterDatabase {
        name: Name,
        options: Vec<Setting>,
    },
    DropDatabase {
        name: Name,
        if_exists: bool,
    },
    CreateTable(CreateTable),
    CreateChildren(Vec<CreateChild>),
    AlterTable {
        kind: TableWord,
        table: TableName,
        action: Alteration,
    },
    /// Each name with its IF EXISTS.
    DropTables {
        kind: TableWord,
        tables: Vec<(TableName, bool)>,
    },
    CreateView {
        name: TableName,
        query: Box<Query>,
        or_replace: bool,
    },
    DropView {
        name: TableName,
        if_exists: bool,
    },
    CreateIndex {
        name: TableName,
        table: TableName,
        tag: Name,
        if_not_exists: bool,
    },
    DropIndex {
        name: TableName,
        if_exists: bool,
    },
    CreateTsma(CreateTsma),
    DropTsma {
        name: TableName,
        if_exists: bool,
    },
    /// `ALTER LOCAL 'querySmaOptimize' '1'`.
    EnableTsmas,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateTsma {
    pub kind: TsmaKind,
    pub name: TableName,
    pub if_not_exists: bool,
    /// A table, or the base of a recursive TSMA.
    pub source: TableName,
    /// Each function with its column, or without one for `*`.
    pub calls: Vec<(Name, Option<Name>)>,
    pub length: Duration,
    pub offset: Option<Duration>,
    pub step: Option<Duration>,
    /// Options that were accepted and change nothing.
    pub ignored: Vec<&'static str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TsmaKind {
    Plain,
    Recursive,
    Index,
}

/// A statement that manages nodes or placement.
#[derive(Debug, Clone, PartialEq)]
pub enum ClusterStatement {
    CreateDnode(String),
    DropDnode { dnode: DnodeName, is_unsafe: bool },
    RestoreDnode(DnodeId),
    CreateMnode(DnodeId),
    DropMnode(DnodeId),
    Redistribute { vgroup: VgroupId, dnodes: Vec<DnodeId> },
    Split(VgroupId),
    Balance,
    KillTransaction(u64),
    BalanceLeaders { vgroup: Option<VgroupId>, database: Option<Name> },
    CreateQnode(DnodeId),
    DropQnode(DnodeId),
}

#[derive(Debug, Clone, PartialEq)]
pub enum DnodeName {
    Id(DnodeId),
    Endpoint(String),
}

/// A name or a string, and where it stands.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name {
    pub text: String,
    pub span: Span,
}

/// How a statement refers to its table. TABLE takes any kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TableWord {
    Table,
    Stable,
    Vtable,
}

/// An option of a database or table: `NAME value,..`.
#[derive(Debug, Clone, PartialEq)]
pub struct Setting {
    /// In upper case.
    pub name: String,
    pub values: Vec<Literal>,
    pub span: Span,
}

/// Where in the statement one or more parenthesised lists of values start. They are read once their types are known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ValuesAt(pub usize);

#[derive(Debug, Clone, PartialEq)]
pub struct InsertTarget {
    pub table: TableName,
    pub using: Option<Box<Using>>,
    pub columns: Option<Vec<Name>>,
    pub rows: ValuesAt,
}

/// `USING supertable [(tag,..)] TAGS (value,..) [option..]`.
#[derive(Debug, Clone, PartialEq)]
pub struct Using {
    pub supertable: TableName,
    pub tags: Option<Vec<Name>>,
    pub values: ValuesAt,
    pub options: Vec<Setting>,
}

/// A normal table, a virtual normal table or, with tags, a supertable.
#[derive(Debug, Clone, PartialEq)]
pub struct CreateTable {
    pub name: TableName,
    pub if_not_exists: bool,
    pub is_virtual: bool,
    pub columns: Vec<ColumnDefinition>,
    pub tags: Vec<ColumnDefinition>,
    pub options: Vec<Setting>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ColumnDefinition {
    pub spec: ColumnSpec,
    pub is_key: bool,
    pub source: Option<SourceColumn>,
    pub span: Span,
}

/// The `[db.]table.column` that a virtual table reads.
#[derive(Debug, Clone, PartialEq)]
pub struct SourceColumn {
    pub column: ColumnRef,
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateChild {
    pub name: TableName,
    pub if_not_exists: bool,
    pub using: Using,
    /// `Some` for a virtual child. A source without a column's name goes by its position.
    pub sources: Option<Vec<(Option<Name>, SourceColumn)>>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Alteration {
    /// With the source of a column that it adds to a virtual table.
    Schema(Vec<SchemaChange>, Option<SourceColumn>),
    SetTags(Vec<(Name, Expr)>),
    SetSource(Name, Option<SourceColumn>),
    Options(Vec<Setting>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Maintain {
    pub work: Work,
    /// `None` is the session's.
    pub database: Option<Name>,
    /// Empty for all of them.
    pub vgroups: Vec<u64>,
    /// Words that were accepted and change nothing.
    pub ignored: Vec<&'static str>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Work {
    Flush,
    Trim,
    Compact { start: Option<Expr>, end: Option<Expr> },
}

#[derive(Debug, Clone, PartialEq)]
pub enum Show {
    /// A listing that is named by its words alone, such as `NORMAL TABLES`.
    List {
        words: String,
        database: Option<Name>,
        id: Option<u64>,
        like: Option<String>,
        span: Span,
    },
    CreateDatabase(Name),
    CreateTable(TableName),
    CreateView(TableName),
    Tags(TableName),
    TableTags {
        table: TableName,
        columns: Vec<Name>,
    },
    Indexes(TableName),
    Distribution(TableName),
}
