//! The window clauses, and the lengths of time that they take.

use tidemill_core::{DataType, Error, Result, TimeRange, error};

use super::relation::Relation;
use super::terms::Terms;
use super::{Columns, is_not_null};
use crate::ast;
use crate::expr::{Binder, Expr, Op};
use crate::query::grid::{Grid, Interval, Length};
use crate::query::stage::{Window, Windows};
use crate::time::Unit;

/// The most windows that one row can lie in.
const OVERLAP_MAX: u64 = 10_000;
const SECONDS_IN_LONGEST_MONTH: i64 = 31 * 86_400;

pub struct BoundWindow {
    /// Its columns are positions in `exprs`.
    window: Window,
    exprs: Vec<Expr>,
    /// Rows that fail it are in no window.
    pub filter: Option<Expr>,
}

impl BoundWindow {
    pub fn state(&self) -> Option<&Expr> {
        self.exprs.first().filter(|_| matches!(self.window, Window::State { .. }))
    }

    pub fn over(mut self, columns: &mut Columns) -> Window {
        let mut place = |position: &mut usize| *position = columns.add(&self.exprs[*position]);
        match &mut self.window {
            Window::State { state, .. } => place(state),
            Window::Event { start, end, .. } => [start, end].into_iter().for_each(place),
            _ => {}
        }
        self.window
    }
}

fn invalid(binder: &Binder, span: ast::Span, message: &str) -> Error {
    binder.locate(span, error!(INVALID_OPERATION, "{message}"))
}

/// A length of time of at least `least` ticks or months.
pub fn length(binder: &Binder, expr: &ast::Expr, least: i64) -> Result<Length> {
    let duration = binder.duration(expr)?;
    match (duration.ticks(binder.calendar.precision), duration.months()) {
        (Some(ticks), _) if ticks >= least => Ok(Length::Ticks(ticks)),
        (_, Some(months)) if months >= least => Ok(Length::Months(months)),
        _ => {
            let message =
                format!("{duration} is too short here; give at least {least} {}", binder.calendar.precision.name());
            Err(invalid(binder, expr.span, &message))
        }
    }
}

pub fn fixed_length(binder: &Binder, expr: &ast::Expr, least: i64) -> Result<i64> {
    match length(binder, expr, least)? {
        Length::Ticks(ticks) => Ok(ticks),
        Length::Months(_) => {
            Err(invalid(binder, expr.span, "a fixed length is needed here, not months or years; use days"))
        }
    }
}

pub fn bind(
    window: &ast::Window,
    is_streamed: bool,
    terms: &mut Terms<'_>,
    relation: &Relation,
    binder: &Binder,
) -> Result<BoundWindow> {
    let at_least =
        |true_for: &Option<ast::Expr>| true_for.as_ref().map_or(Ok(0), |length| fixed_length(binder, length, 0));
    let (mut exprs, mut filter) = (Vec::new(), None);
    let window = match window {
        ast::Window::Interval(interval) => Window::Interval(windows(interval, relation.time_range(), binder)?),
        ast::Window::Session { column, gap } => {
            if Some(terms.row_expr(column, "SESSION")?) != relation.time() {
                return Err(invalid(binder, column.span, "SESSION's first argument must be the key timestamp"));
            }
            Window::Session { gap_ticks: fixed_length(binder, gap, 1)?, ends_after_gap: is_streamed }
        }
        ast::Window::State { state, true_for } => {
            exprs.push(terms.row_expr(state, "STATE_WINDOW")?);
            let data_type = exprs[0].data_type;
            if !(data_type.is_integer() || data_type.is_text() || data_type == DataType::Bool) {
                let message = format!("a state is an integer, a BOOL or text, not {data_type}; CAST converts");
                return Err(invalid(binder, state.span, &message));
            }
            Window::State { state: 0, ticks_min: at_least(true_for)? }
        }
        ast::Window::Event { start, end, true_for } => {
            exprs = vec![terms.row_condition(start, "START WITH")?, terms.row_condition(end, "END WITH")?];
            Window::Event { start: 0, end: 1, ticks_min: at_least(true_for)? }
        }
        ast::Window::Count { rows, step, columns, span } => {
            let (rows, step) = (*rows, step.unwrap_or(*rows));
            if !(1..=rows).contains(&step) || rows > i32::MAX as u64 || rows / step > OVERLAP_MAX {
                let message = format!(
                    "COUNT_WINDOW takes 1 to {} rows, and a step from 1/{OVERLAP_MAX} of that up to it",
                    i32::MAX
                );
                return Err(invalid(binder, *span, &message));
            }
            let args = columns.iter().map(|column| terms.row_expr(column, "COUNT_WINDOW").map(is_not_null));
            let args = args.collect::<Result<Vec<_>>>()?;
            filter = (!args.is_empty()).then_some(Expr { op: Op::Or, args, data_type: DataType::Bool });
            Window::Count { rows, step }
        }
    };
    Ok(BoundWindow { window, exprs, filter })
}

pub fn grid_of(interval: &ast::Interval, binder: &Binder) -> Result<Grid> {
    Ok(windows(interval, TimeRange::ALL, binder)?.grid())
}

fn windows(ast: &ast::Interval, range: TimeRange, binder: &Binder) -> Result<Windows> {
    let month_ticks = i128::from(SECONDS_IN_LONGEST_MONTH * binder.calendar.precision.ticks_per_second());
    let longest = |length| match length {
        Length::Ticks(ticks) => i128::from(ticks),
        Length::Months(months) => i128::from(months) * month_ticks,
    };
    let (own, local) = (length(binder, &ast.length, 1)?, binder.duration(&ast.length)?.unit >= Unit::Days);
    let mut interval = Interval { length: own, step: own, offset_months: 0, offset_ticks: 0, local };
    let is_alike = |other| matches!((own, other), (Length::Months(_), _) | (_, Length::Ticks(_)));
    if let Some(sliding) = &ast.sliding {
        interval.step = length(binder, sliding, 1)?;
        let step = longest(interval.step);
        if !is_alike(interval.step) || step > longest(own) || step * i128::from(OVERLAP_MAX) < longest(own) {
            let message = format!("SLIDING must lie between 1/{OVERLAP_MAX} of INTERVAL and all of it");
            return Err(invalid(binder, sliding.span, &message));
        }
    }
    let mut windows = Windows { interval, calendar: binder.calendar.clone() };
    match &ast.offset {
        Some(ast::IntervalOffset::Given(expr)) => match length(binder, expr, 0)? {
            Length::Ticks(ticks) if i128::from(ticks) < longest(own) => windows.interval.offset_ticks = ticks,
            offset @ Length::Months(months)
                if matches!(interval.step, Length::Months(_)) && longest(offset) < longest(own) =>
            {
                windows.interval.offset_months = months;
            }
            _ => {
                return Err(invalid(
                    binder,
                    expr.span,
                    "the offset must be shorter than INTERVAL, and in months only if its steps are",
                ));
            }
        },
        Some(ast::IntervalOffset::Auto) if range.first != i64::MIN && !range.is_empty() => {
            (windows.interval.offset_months, windows.interval.offset_ticks) = windows.grid().offset_to(range.first);
        }
        _ => {}
    }
    Ok(windows)
}
