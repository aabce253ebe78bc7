//! Statements as they were written. Names are folded to lower case unless back-quoted, and nothing is looked up yet.
//!
//! Invariant: the parser bounds every tree's height, so code that walks one may recurse.

mod account;
mod expr;
mod query;
mod statement;
mod stream;
mod topic;

pub use account::{AccountStatement, GrantClause, GrantTarget, Password, UserSettings};
pub use expr::{ArithmeticOp, Call, Case, ColumnRef, CompareOp, Expr, ExprKind, Literal, PatternOp};
pub use query::{
    Explain, Fill, FillMode, InterpRange, Interval, IntervalOffset, Join, JoinKind, Limit, OrderBy, Query, QueryBody,
    Select, SelectItem, Side, Source, Streamed, TableName, Union, Window,
};
pub use statement::{
    Alteration, ClusterStatement, ColumnDefinition, CreateChild, CreateTable, CreateTsma, Definition, DnodeName,
    InsertTarget, Maintain, Name, Setting, Show, SourceColumn, Statement, TableWord, TsmaKind, Using, ValuesAt, Work,
};
pub use stream::{CreateStream, StreamAction, StreamOptions, StreamStatement, Trigger};
use tidemill_core::Error;
pub use topic::{TopicSource, TopicStatement};

/// A stretch of a statement's text, in bytes. All spans are equal, so that trees compare by what they say.
#[derive(Debug, Clone, Copy, Default, Eq)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

impl PartialEq for Span {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Opens the part of a message that gives its place.
const PLACE: &str = " (line ";
const EXCERPT: &str = ", near \"";
const EXCERPT_CHARS: usize = 32;

impl Span {
    pub fn to(self, last: Self) -> Self {
        Self { start: self.start, end: last.end }
    }

    pub fn text(self, sql: &str) -> &str {
        sql.get(self.start..self.end).unwrap_or_default()
    }

    /// Adds this place in `sql` to an error's message, unless it has a place already.
    #[cold]
    pub fn locate(self, sql: &str, mut error: Error) -> Error {
        let Some((before, after)) = sql.split_at_checked(self.start).filter(|_| !error.message.contains(PLACE)) else {
            return error;
        };
        let line = before.matches('\n').count() + 1;
        let column = before.chars().rev().take_while(|&character| character != '\n').count() + 1;
        let excerpt: String =
            after.chars().take_while(|character| !character.is_control()).take(EXCERPT_CHARS).collect();
        error.message += &match excerpt.trim_end() {
            "" => format!("{PLACE}{line}, column {column})"),
            excerpt => format!("{PLACE}{line}, column {column}{EXCERPT}{excerpt}\")"),
        };
        error
    }

    /// Takes the statement's own text out of an error that [`Span::locate`] has placed.
    pub(crate) fn without_excerpt(mut error: Error) -> Error {
        if let Some(start) = error.message.find(EXCERPT) {
            error.message.replace_range(start.., ")");
        }
        error
    }
}
