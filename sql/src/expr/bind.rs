//! From the syntax tree to typed expressions.

use std::cell::Cell;
use std::rc::Rc;

use tidemill_core::{DataType, Error, Precision, Result, Value, bail, error};

use super::coerce::{exact_decimal, not_a_time};
use super::text::BYTES_MAX;
use super::{ArithmeticOp, CompareOp, Expr, Op, decimal, functions};
use crate::Session;
use crate::ast::{self, ExprKind, Literal, PatternOp, Span};
use crate::time::{Calendar, Duration};

/// BETWEEN, IN, NULLIF and `CASE x` repeat an operand, so nesting them could double a tree at every level.
const REPEATED_NODES_MAX: usize = 200_000;

/// Is offered every node before the binder, from the top down. `None` leaves the node to the binder.
pub type Resolve<'a> = dyn FnMut(&ast::Expr) -> Result<Option<Expr>> + 'a;

/// Binds the expressions of one statement.
#[derive(Clone)]
pub struct Binder {
    pub calendar: Calendar,
    /// NOW, for the whole statement.
    pub now_nanos: i64,
    pub(super) database: Option<String>,
    /// As `user@host`.
    pub(super) user: String,
    sql: Rc<str>,
    repeated_nodes: Cell<usize>,
}

impl Binder {
    pub fn new(session: &Session, sql: &str, precision: Precision) -> Self {
        // Labels may follow the address.
        let address = session.client.split(' ').next().unwrap_or_default();
        let host = address.parse().map(|address: std::net::SocketAddr| address.ip().to_string());
        Self {
            calendar: Calendar::new(precision, &session.zone),
            now_nanos: session.cluster.now_nanos(),
            database: session.database.clone(),
            user: format!("{}@{}", session.user, host.as_ref().unwrap_or(&session.client)),
            sql: sql.into(),
            repeated_nodes: Cell::new(0),
        }
    }

    /// For expressions that need no session.
    #[cfg(test)]
    pub(super) fn standalone(sql: &str) -> Self {
        let zone = crate::time::Zone::Named("CET-1CEST,M3.5.0,M10.5.0/3".to_owned());
        let calendar = Calendar { precision: Precision::Millis, zone };
        Self {
            calendar,
            now_nanos: 0,
            database: None,
            user: String::new(),
            sql: sql.into(),
            repeated_nodes: Cell::new(0),
        }
    }

    pub fn with_precision(&self, precision: Precision) -> Self {
        Self { calendar: Calendar { precision, ..self.calendar.clone() }, ..self.clone() }
    }

    /// For a tree that was parsed from another text, as a view's is.
    pub fn with_sql(&self, sql: &str) -> Self {
        Self { sql: sql.into(), ..self.clone() }
    }

    /// Readies it for one of the many unrelated values of an INSERT.
    pub(crate) fn start_expression(&mut self, precision: Precision, now_nanos: i64) {
        (self.calendar.precision, self.now_nanos) = (precision, now_nanos);
        self.repeated_nodes.set(0);
    }

    /// Adds a place in the statement to an error that has none.
    pub fn locate(&self, span: Span, error: Error) -> Error {
        if span.end == 0 { error } else { span.locate(&self.sql, error) }
    }

    pub fn bind(&self, expr: &ast::Expr, resolve: &mut Resolve) -> Result<Expr> {
        let bound = match resolve(expr) {
            Ok(None) => self.bind_operands(expr, resolve).and_then(|operands| self.bind_node(expr, operands)),
            Ok(Some(bound)) => Ok(bound),
            Err(error) => Err(error),
        };
        bound.map_err(|error| self.locate(expr.span, error))
    }

    /// Binds it as a BOOL: a number holds unless it is 0.
    pub fn condition(&self, expr: &ast::Expr, resolve: &mut Resolve) -> Result<Expr> {
        self.truth(self.bind(expr, resolve)?).map_err(|error| self.locate(expr.span, error))
    }

    /// The value of an expression that names no column.
    pub fn constant(&self, expr: &ast::Expr) -> Result<(Value, DataType)> {
        let bound = self.bind(expr, &mut |node| match &node.kind {
            ExprKind::Column(column) => {
                bail!(WRONG_VALUE_TYPE, "a constant is needed here, not `{}`; put a string in quotes", column.name)
            }
            _ => Ok(None),
        })?;
        Ok((bound.evaluate(&tidemill_core::Batch::new(Vec::new(), 1))?.value(0), bound.data_type))
    }

    /// A constant time, in ticks.
    pub fn timestamp(&self, expr: &ast::Expr) -> Result<i64> {
        let (value, data_type) = self.constant(expr)?;
        let ticks = self.time(Expr::constant(value, data_type)).and_then(|time| match time.op {
            Op::Constant(Value::Int(ticks)) => Ok(ticks),
            _ => Err(not_a_time(expr.span.text(&self.sql).as_bytes())),
        });
        ticks.map_err(|error| self.locate(expr.span, error))
    }

    /// A duration that is written bare, in quotes, or as a number of ticks.
    pub fn duration(&self, expr: &ast::Expr) -> Result<Duration> {
        let ticks = |count| Duration { count, unit: self.calendar.precision.into() };
        let duration = match &expr.kind {
            ExprKind::Literal(Literal::Duration(duration)) => Some(*duration),
            ExprKind::Literal(Literal::String(text)) => Duration::parse(text).or_else(|| text.parse().ok().map(ticks)),
            ExprKind::Literal(Literal::Integer(count)) => i64::try_from(*count).ok().map(ticks),
            _ => None,
        };
        duration
            .ok_or_else(|| self.locate(expr.span, error!(WRONG_VALUE_TYPE, "a duration such as 10s is needed here")))
    }

    /// A copy of an operand, counted against the statement's allowance.
    pub(super) fn duplicate(&self, expr: &Expr) -> Result<Expr> {
        let size = |node: &Expr| match &node.op {
            Op::In(values) => values.len(),
            Op::Constant(Value::Bytes(bytes)) => 1 + bytes.len() / 64,
            _ => 1,
        };
        self.repeated_nodes.set(self.repeated_nodes.get() + expr.nodes().map(size).sum::<usize>());
        if self.repeated_nodes.get() > REPEATED_NODES_MAX {
            bail!(STATEMENT_TOO_LONG, "the expression is too complex; compute the repeated operand in a subquery");
        }
        Ok(expr.clone())
    }

    /// In the order of [`ast::Expr::children`]. This is the only recursion, so that its frames stay small.
    fn bind_operands(&self, expr: &ast::Expr, resolve: &mut Resolve) -> Result<Vec<Expr>> {
        if let ExprKind::Call(call) = &expr.kind {
            functions::check_call(call)?;
        }
        // A duration in months is no value of its own, so it is left to the node that takes it.
        let time = shift_of(expr).map(|(time, _)| time).or(month_truncation_of(expr).map(|(time, _)| time));
        let mut operands = Vec::new();
        for child in expr.children() {
            if time.is_none_or(|time| std::ptr::eq(time, child)) {
                operands.push(self.bind(child, resolve)?);
            }
        }
        Ok(operands)
    }

    fn bind_node(&self, expr: &ast::Expr, mut operands: Vec<Expr>) -> Result<Expr> {
        keep_digits_beside_decimals(expr, &mut operands);
        let mut operands = operands.into_iter();
        let mut next = || operands.next().expect("each child has been bound");
        match &expr.kind {
            ExprKind::Literal(literal) => self.literal(literal),
            ExprKind::Column(column) => bail!(NO_SUCH_COLUMN, "there is no column `{}` here", column.name),
            ExprKind::Star(_) => {
                bail!(SYNTAX, "`*` stands only as a select item, or in COUNT, FIRST, LAST or LAST_ROW")
            }
            ExprKind::Aliased(..) => bail!(SYNTAX, "only the arguments of COLS take an alias"),
            ExprKind::Call(call) => match month_truncation_of(expr) {
                Some((_, months)) => {
                    functions::bind(self, functions::TRUNCATE_MONTHS, vec![next(), Expr::big_int(months)])
                }
                None => functions::bind(self, &call.name, operands.collect()),
            },
            ExprKind::Cast(_, to) => self.cast(next(), *to),
            ExprKind::Negate(_) => self.negate(next()),
            ExprKind::Arithmetic(op, ..) => match shift_of(expr) {
                Some((_, duration)) => self.shift(next(), duration),
                None => self.arithmetic(*op, next(), next()),
            },
            ExprKind::Compare(op, ..) => self.compare(*op, next(), next()),
            ExprKind::And(_) | ExprKind::Or(_) => {
                let op = if let ExprKind::And(_) = expr.kind { Op::And } else { Op::Or };
                Expr::new(op, operands.map(|term| self.truth(term)).collect::<Result<_>>()?, DataType::Bool).folded()
            }
            ExprKind::Not(_) => self.not(next()),
            ExprKind::IsNull(_) => Expr::new(Op::IsNull, vec![next()], DataType::Bool).folded(),
            ExprKind::Between(_) => {
                let value = next();
                let lower = self.compare(CompareOp::GreaterOrEqual, self.duplicate(&value)?, next())?;
                let upper = self.compare(CompareOp::LessOrEqual, value, next())?;
                Expr::new(Op::And, vec![lower, upper], DataType::Bool).folded()
            }
            ExprKind::In(..) => self.is_in(next(), operands.collect()),
            ExprKind::Pattern(PatternOp::Like, ..) => functions::bind(self, functions::LIKE, operands.collect()),
            ExprKind::Pattern(PatternOp::Match, ..) => functions::bind(self, functions::MATCH, operands.collect()),
            ExprKind::Pattern(PatternOp::Contains, ..) => {
                functions::bind(self, functions::CONTAINS, operands.collect())
            }
            ExprKind::JsonKey(_, key) => functions::bind(self, functions::JSON_KEY, vec![next(), Expr::string(key)]),
            ExprKind::Case(case) => {
                let operand = case.operand.as_ref().map(|_| next());
                let mut branches = Vec::new();
                for _ in &case.branches {
                    let condition = match &operand {
                        Some(operand) => self.compare(CompareOp::Equal, self.duplicate(operand)?, next())?,
                        None => next(),
                    };
                    branches.push((condition, next()));
                }
                self.case(branches, operands.next().unwrap_or(Expr::null(DataType::Null)))
            }
        }
    }

    fn literal(&self, literal: &Literal) -> Result<Expr> {
        Ok(match literal {
            Literal::Null => Expr::null(DataType::Null),
            Literal::Bool(value) => Expr::boolean(*value),
            Literal::Integer(value) => match i64::try_from(*value) {
                Ok(value) => Expr::big_int(value),
                Err(_) => Expr::constant(Value::UInt(*value as u64), DataType::UBigInt),
            },
            Literal::Number(text) => match text.parse::<f64>() {
                Ok(value) if value.is_finite() => Expr::constant(Value::Float(value), DataType::Double),
                _ => bail!(OUT_OF_RANGE, "the number is too large for a DOUBLE"),
            },
            // A constant may be repeated for every row of a batch.
            Literal::String(text) if text.len() > BYTES_MAX => {
                bail!(VALUE_TOO_LONG, "a string in an expression has at most {BYTES_MAX} bytes, not {}", text.len())
            }
            Literal::String(text) => Expr::string(text),
            Literal::Timestamp(text) => self.time(Expr::string(text))?,
            Literal::Duration(duration) => Expr::big_int(duration.ticks(self.calendar.precision).ok_or_else(|| {
                error!(WRONG_VALUE_TYPE, "{duration} has no fixed length; it can only be added to or taken from a time")
            })?),
        })
    }
}

/// The time and the signed duration, if the expression is one plus or minus the other.
fn shift_of(expr: &ast::Expr) -> Option<(&ast::Expr, Duration)> {
    let ExprKind::Arithmetic(op, left, right) = &expr.kind else { return None };
    match (op, &left.kind, &right.kind) {
        (ArithmeticOp::Add, _, ExprKind::Literal(Literal::Duration(by))) => Some((left, *by)),
        (ArithmeticOp::Add, ExprKind::Literal(Literal::Duration(by)), _) => Some((right, *by)),
        (ArithmeticOp::Subtract, _, ExprKind::Literal(Literal::Duration(by))) => Some((left, by.negated())),
        _ => None,
    }
}

/// The time and the number of months, if the expression truncates one to months or years.
fn month_truncation_of(expr: &ast::Expr) -> Option<(&ast::Expr, i64)> {
    let ExprKind::Call(call) = &expr.kind else { return None };
    match (call.name.as_str(), &call.args[..]) {
        ("timetruncate", [time, ast::Expr { kind: ExprKind::Literal(Literal::Duration(unit)), .. }]) => {
            Some((time, unit.months()?))
        }
        _ => None,
    }
}

/// A number that is compared with a DECIMAL, or cast to one, keeps the digits that a DOUBLE would lose.
fn keep_digits_beside_decimals(expr: &ast::Expr, operands: &mut [Expr]) {
    let is_decimal = |data_type| matches!(data_type, DataType::Decimal { .. });
    let applies = match expr.kind {
        ExprKind::Cast(_, to) => is_decimal(to),
        ExprKind::Compare(..) | ExprKind::Between(_) | ExprKind::In(..) => {
            operands.iter().any(|operand| is_decimal(operand.data_type))
        }
        _ => false,
    };
    for (child, operand) in expr.children().into_iter().zip(operands).filter(|_| applies) {
        if let ExprKind::Literal(Literal::Number(text)) = &child.kind
            && let Some((digits, scale)) = exact_decimal(text)
        {
            let data_type = DataType::Decimal { precision: decimal::PRECISION_MAX, scale };
            *operand = Expr::constant(Value::Decimal(digits), data_type);
        }
    }
}
