//! Pieces of the queries that a stream makes up.

use tidemill_core::TimeRange;

use crate::ast::{Expr, ExprKind, Literal, Span};
use crate::names::{TABLE_NAME, TIME_NAMES};

pub fn column_name(expr: &Expr) -> Option<&str> {
    if let ExprKind::Column(column) = &expr.kind { Some(&column.name) } else { None }
}

pub fn node(kind: ExprKind) -> Expr {
    Expr { kind, span: Span::default() }
}

pub fn call(name: &str, args: impl Into<Vec<Expr>>) -> Expr {
    Expr::call(name, args.into(), Span::default())
}

pub fn integer(value: i64) -> Expr {
    node(ExprKind::Literal(Literal::Integer(value.into())))
}

pub fn time() -> Expr {
    Expr::column(TIME_NAMES[0])
}

pub fn time_within(range: TimeRange) -> Expr {
    node(ExprKind::Between(Box::new([time(), integer(range.first), integer(range.last)])))
}

pub fn table_among<'a>(names: impl IntoIterator<Item = &'a str>) -> Expr {
    let names = names.into_iter().map(|name| node(ExprKind::Literal(Literal::String(name.to_owned()))));
    node(ExprKind::In(Box::new(Expr::column(TABLE_NAME)), names.collect()))
}

/// Puts a term before the others, so that those see only the rows which meet it.
pub fn restrict(filter: &mut Option<Expr>, term: Expr) {
    *filter = Some(match filter.take() {
        Some(rest) => node(ExprKind::And(vec![term, rest])),
        None => term,
    });
}
