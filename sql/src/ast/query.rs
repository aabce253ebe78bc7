//! SELECT and its clauses. Lengths of time stay expressions here, since their meaning needs a database's precision.

use tidemill_core::TimeRange;

use super::{Expr, Span};
use crate::expr::LaneRanges;

#[derive(Debug, Clone, PartialEq)]
pub struct Query {
    pub body: QueryBody,
    /// After a union, these three apply to the whole of it.
    pub order_by: Vec<OrderBy>,
    pub slimit: Option<Limit>,
    pub limit: Option<Limit>,
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq)]
pub enum QueryBody {
    Select(Box<Select>),
    /// The first branch and those that follow, which group leftwards. None follows in `(query) ORDER BY ...`.
    Union(Box<Query>, Vec<Union>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Union {
    pub all: bool,
    pub query: Query,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Select {
    pub distinct: bool,
    /// `SELECT TAGS ...`: one row for each child table.
    pub tags: bool,
    /// The hint `/*+ SKIP_TSMA() */`.
    pub skips_tsma: bool,
    pub items: Vec<SelectItem>,
    pub from: Option<Source>,
    pub filter: Option<Expr>,
    pub partition_by: Vec<Expr>,
    pub range: Option<InterpRange>,
    pub every: Option<Expr>,
    pub window: Option<Window>,
    /// Of the window, or of INTERP.
    pub fill: Option<Fill>,
    pub group_by: Vec<Expr>,
    pub having: Option<Expr>,
    pub streamed: Option<Streamed>,
}

/// Marks a SELECT that a stream runs, which no statement can do. Its sessions end after their gap, and FILL carries
/// nothing into windows that have rows. Where rows decide the windows, HAVING drops none but becomes a last column.
#[derive(Debug, Clone, PartialEq)]
pub struct Streamed {
    /// With any keys, only those rows are read that lie in the range of their lane.
    pub lane_keys: Vec<Expr>,
    pub lanes: LaneRanges,
    /// What FILL covers, whatever WHERE says.
    pub filled: TimeRange,
}

impl Default for Streamed {
    fn default() -> Self {
        Self { lane_keys: Vec::new(), lanes: LaneRanges::default(), filled: TimeRange::ALL }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct SelectItem {
    pub expr: Expr,
    pub alias: Option<String>,
    /// The result column's name: the alias, else a column's own name, else the text as the dialect folds and cuts it.
    pub name: String,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TableName {
    pub database: Option<String>,
    pub name: String,
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    /// A table or a view.
    Table {
        name: TableName,
        alias: Option<String>,
    },
    Subquery {
        query: Box<Query>,
        alias: Option<String>,
    },
    Join(Box<Join>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Join {
    /// `FROM a, b` is an inner join without ON.
    pub kind: JoinKind,
    pub left: Source,
    pub right: Source,
    pub on: Option<Expr>,
    pub window_offset: Option<(Expr, Expr)>,
    pub jlimit: Option<u64>,
    pub span: Span,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Full,
    Outer(Side),
    Semi(Side),
    Anti(Side),
    Asof(Side),
    Window(Side),
}

/// The side that drives a join.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Left,
    Right,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Window {
    Interval(Interval),
    Session { column: Expr, gap: Expr },
    State { state: Expr, true_for: Option<Expr> },
    Event { start: Expr, end: Expr, true_for: Option<Expr> },
    Count { rows: u64, step: Option<u64>, columns: Vec<Expr>, span: Span },
}

#[derive(Debug, Clone, PartialEq)]
pub struct Interval {
    pub length: Expr,
    pub offset: Option<IntervalOffset>,
    pub sliding: Option<Expr>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum IntervalOffset {
    Auto,
    Given(Expr),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Fill {
    pub mode: FillMode,
    pub values: Vec<Expr>,
    pub span: Span,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FillMode {
    None,
    Null,
    /// NULL_F.
    NullForced,
    Value,
    /// VALUE_F.
    ValueForced,
    Prev,
    Next,
    Near,
    Linear,
}

/// `RANGE(start)`, `RANGE(start, end)`, `RANGE(start, radius)` or `RANGE(start, end, radius)`. A second argument that
/// is a duration literal is the radius.
#[derive(Debug, Clone, PartialEq)]
pub struct InterpRange {
    pub start: Expr,
    pub end: Option<Expr>,
    pub radius: Option<Expr>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct OrderBy {
    pub expr: Expr,
    pub descending: bool,
    /// As written, or else so that NULL is the smallest value.
    pub nulls_first: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limit {
    pub count: u64,
    pub offset: u64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Explain {
    pub analyze: bool,
    pub verbose: bool,
    pub query: Query,
}

impl From<Select> for Query {
    fn from(select: Select) -> Self {
        let body = QueryBody::Select(Box::new(select));
        Self { body, order_by: Vec::new(), slimit: None, limit: None, span: Span::default() }
    }
}

impl From<Expr> for SelectItem {
    fn from(expr: Expr) -> Self {
        let name = match &expr.kind {
            super::ExprKind::Column(column) => column.name.clone(),
            _ => String::new(),
        };
        Self { expr, alias: None, name }
    }
}
