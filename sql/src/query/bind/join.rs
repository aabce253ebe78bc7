//! Joins: sorts their conditions into those for one side, equal keys, nearness in time, and the rest.

use std::ops::Range;

use tidemill_core::{DataType, Result, TimeRange, Value, bail};

use super::relation::{Relation, RelationColumn, Role, Rows};
use super::terms::Terms;
use super::{Columns, Context, Direction, Timeline};
use crate::ast::{self, CompareOp, JoinKind, Side};
use crate::expr::{Binder, Expr, Op};
use crate::query::plan::{Join, Matching, Nearby, Plan, Source};

/// The joined relation's columns are the left's, the right's, and last the number of the driving row.
pub struct JoinedRelations {
    kind: JoinKind,
    driving: Operand,
    other: Operand,
    on: Vec<Expr>,
    /// WINDOW_OFFSET, in ticks.
    window: Option<(i64, i64)>,
    limit: Option<usize>,
    binder: Binder,
}

struct Operand {
    relation: Relation,
    /// Where its columns are among the joined relation's.
    columns: Range<usize>,
}

/// What aggregates need of a WINDOW join, over which they run once for each driving row.
pub struct DrivingRows {
    pub number: Expr,
    pub columns: Range<usize>,
    /// The other side's.
    pub time: Option<Expr>,
}

impl<'a> Context<'a> {
    pub(super) async fn join(self, join: &'a ast::Join) -> Result<Relation> {
        let (left, right) = (self.relation(Some(&join.left)).await?, self.relation(Some(&join.right)).await?);
        joined(self.binder, join, left, right).map_err(|error| self.binder.locate(join.span, error))
    }
}

fn joined(binder: &Binder, join: &ast::Join, left: Relation, right: Relation) -> Result<Relation> {
    let precision = if left.timeline.is_some() { left.precision } else { right.precision };
    if right.timeline.is_some() && right.precision != precision {
        bail!(
            INVALID_OPERATION,
            "the two sides count time in {} and {}; join databases of one precision",
            precision.name(),
            right.precision.name()
        );
    }
    let binder = binder.with_precision(precision);
    let copy = |column: &RelationColumn| RelationColumn {
        table: column.table.clone(),
        name: column.name.clone(),
        is_constant: false,
        ..*column
    };
    let (name, data_type) = (String::new(), DataType::BigInt);
    let number =
        RelationColumn { table: None, name, data_type, role: Role::Data, is_starred: false, is_constant: false };
    let columns: Vec<_> = left.columns.iter().chain(&right.columns).map(copy).chain([number]).collect();
    let left = Operand { columns: 0..left.columns.len(), relation: left };
    let right = Operand { columns: left.columns.end..columns.len() - 1, relation: right };
    let (driving, other) = match join.kind {
        JoinKind::Outer(Side::Right)
        | JoinKind::Semi(Side::Right)
        | JoinKind::Anti(Side::Right)
        | JoinKind::Asof(Side::Right)
        | JoinKind::Window(Side::Right) => (right, left),
        _ => (left, right),
    };
    // The rows of a full join lie on two timelines, neither of which has them all.
    let timeline = driving.relation.timeline.filter(|_| join.kind != JoinKind::Full).map(|timeline| Timeline {
        column: driving.columns.start + timeline.column,
        may_be_null: timeline.may_be_null,
        second_key: timeline.second_key.map(|column| driving.columns.start + column),
        order: None,
    });
    let rows = Rows::Planned(Source::Nothing.into());
    let mut relation = Relation { columns, precision, timeline, filters: Vec::new(), rows };

    let on = join.on.as_ref().map(|on| Terms::new(&binder, &relation).row_condition(on, "ON")).transpose()?;
    let (is_asof, is_window) = (matches!(join.kind, JoinKind::Asof(_)), matches!(join.kind, JoinKind::Window(_)));
    if join.window_offset.is_some() != is_window || (join.jlimit.is_some() && !is_asof && !is_window) {
        bail!(SYNTAX, "a WINDOW join needs WINDOW_OFFSET, which no other takes; JLIMIT is for ASOF and WINDOW joins");
    }
    if (is_asof || is_window) && (driving.time().is_none() || other.time().is_none()) {
        bail!(INVALID_OPERATION, "this join matches rows by time, so both sides need a TIMESTAMP column");
    }
    let ticks = |offset| match binder.duration(offset)?.ticks(precision) {
        Some(ticks) => Ok::<_, tidemill_core::Error>(ticks),
        None => bail!(WRONG_VALUE_TYPE, "WINDOW_OFFSET takes fixed lengths of time, not months or years"),
    };
    let window = join
        .window_offset
        .as_ref()
        .map(|(from, to)| ticks(from).and_then(|from| Ok((from, ticks(to)?))))
        .transpose()?;
    let (on, limit) = (on.map_or_else(Vec::new, Expr::conjuncts), join.jlimit.map(|limit| limit as usize));
    relation.rows =
        Rows::Joined(Box::new(JoinedRelations { kind: join.kind, driving, other, on, window, limit, binder }));
    Ok(relation)
}

impl Operand {
    fn owns(&self, expr: &Expr) -> bool {
        let columns = expr.columns();
        !columns.is_empty() && columns.iter().all(|column| self.columns.contains(column)) && !expr.is_volatile()
    }

    fn local(&self, expr: Expr) -> Expr {
        expr.map_columns(&mut |column| column - self.columns.start)
    }

    fn time(&self) -> Option<Expr> {
        Some(self.relation.time()?.map_columns(&mut |column| column + self.columns.start))
    }

    /// Whether the expression is its timeline, or a time computed from that alone.
    fn times(&self, expr: &Expr) -> bool {
        expr.data_type == DataType::Timestamp && self.time().is_some_and(|time| time.columns() == expr.columns())
    }

    /// Takes on those of the conditions that concern it alone.
    fn absorb(&mut self, conditions: &mut Vec<Expr>) {
        let own: Vec<Expr> = conditions.extract_if(.., |condition| self.owns(condition)).collect();
        let own: Vec<Expr> = own.into_iter().map(|condition| self.local(condition)).collect();
        self.relation.filters.extend(own);
    }

    fn confine(&mut self, range: TimeRange, binder: &Binder) -> Result<()> {
        for (op, bound) in [(CompareOp::GreaterOrEqual, range.first), (CompareOp::LessOrEqual, range.last)] {
            if let Some(time) = self.relation.time().filter(|_| bound != i64::MIN && bound != i64::MAX) {
                self.relation.filters.push(binder.compare(
                    op,
                    time,
                    Expr::constant(Value::Int(bound), DataType::Timestamp),
                )?);
            }
        }
        Ok(())
    }

    fn plan(self, columns: Columns) -> Result<(Plan, Option<Direction>)> {
        let exprs = columns.0.into_iter().map(|expr| self.local(expr)).collect();
        self.relation.plan(exprs)
    }
}

impl JoinedRelations {
    pub fn driving_rows(&self) -> Option<DrivingRows> {
        let number = Expr::column(self.driving.columns.end.max(self.other.columns.end), DataType::BigInt);
        self.window.map(|_| DrivingRows { number, columns: self.driving.columns.clone(), time: self.other.time() })
    }

    fn matching(&self) -> Matching {
        match self.kind {
            JoinKind::Inner => Matching::Inner,
            JoinKind::Full => Matching::Full,
            JoinKind::Outer(_) | JoinKind::Asof(_) | JoinKind::Window(_) => Matching::Outer,
            JoinKind::Semi(_) => Matching::Semi,
            JoinKind::Anti(_) => Matching::Anti,
        }
    }

    /// A comparison of something of the driving side with something of the other, in that order.
    fn across(&self, condition: &Expr) -> Option<(CompareOp, Expr, Expr)> {
        let (&Op::Compare(op), [left, right]) = (&condition.op, condition.args.as_slice()) else { return None };
        let both = [(op, left, right), (op.mirrored(), right, left)];
        let (op, driving, other) =
            both.into_iter().find(|(_, driving, other)| self.driving.owns(driving) && self.other.owns(other))?;
        Some((op, driving.clone(), other.clone()))
    }

    /// How an ASOF or WINDOW join matches by time, and the two times. An ASOF join's comparison leaves `on`.
    fn nearness(&mut self) -> Option<(Nearby, Expr, Expr)> {
        let (driving, other) = (self.driving.time()?, self.other.time()?);
        if let Some((from, to)) = self.window {
            return Some((
                Nearby { from: Some(from), to: Some(to), limit: self.limit.unwrap_or(usize::MAX) },
                driving,
                other,
            ));
        }
        let JoinKind::Asof(_) = self.kind else { return None };
        let compares_times = |(op, driving, other): &(CompareOp, Expr, Expr)| {
            *op != CompareOp::NotEqual && self.driving.times(driving) && self.other.times(other)
        };
        let given = self
            .on
            .iter()
            .enumerate()
            .find_map(|(position, on)| Some((position, self.across(on).filter(compares_times)?)));
        let (op, driving, other) = given.map_or((CompareOp::GreaterOrEqual, driving, other), |(position, given)| {
            self.on.remove(position);
            given
        });
        let (from, to) = match op {
            CompareOp::Greater => (None, Some(-1)),
            CompareOp::GreaterOrEqual => (None, Some(0)),
            CompareOp::Less => (Some(1), None),
            CompareOp::LessOrEqual => (Some(0), None),
            CompareOp::Equal | CompareOp::NotEqual => (Some(0), Some(0)),
        };
        Some((Nearby { from, to, limit: self.limit.unwrap_or(1) }, driving, other))
    }

    /// Where partners lie within a distance of the driving row, one side's time range bounds the other's.
    fn share_time_range(&mut self, from: Option<i64>, to: Option<i64>) -> Result<()> {
        let TimeRange { first, last } = self.driving.relation.time_range();
        let first = from.filter(|_| first != i64::MIN).map_or(i64::MIN, |from| first.saturating_add(from));
        let last = to.filter(|_| last != i64::MAX).map_or(i64::MAX, |to| last.saturating_add(to));
        if self.kind == JoinKind::Inner {
            self.driving.confine(self.other.relation.time_range(), &self.binder)?;
        }
        self.other.confine(TimeRange::new(first, last), &self.binder)
    }

    pub fn plan(mut self, mut filters: Vec<Expr>, mut exprs: Vec<Expr>) -> Result<(Plan, Option<Direction>)> {
        let matching = self.matching();
        if matching == Matching::Inner {
            self.on.append(&mut filters);
            self.driving.absorb(&mut self.on);
        }
        if matching != Matching::Full {
            self.driving.absorb(&mut filters);
            self.other.absorb(&mut self.on);
        }
        let (nearness, timelines) = (self.nearness(), self.driving.time().zip(self.other.time()));
        let (mut driving, mut other, mut residual) = (Columns::default(), Columns::default(), Vec::new());
        for condition in std::mem::take(&mut self.on) {
            let Some((CompareOp::Equal, left, right)) = self.across(&condition) else {
                residual.push(condition);
                continue;
            };
            let pair = self.binder.comparable(left, right)?;
            if matching != Matching::Full && Some(&pair) == timelines.as_ref() {
                self.share_time_range(Some(0), Some(0))?;
            }
            driving.push(pair.0);
            other.push(pair.1);
        }
        let (keys, nearby) = (driving.0.len(), nearness.as_ref().map(|(nearby, ..)| *nearby));
        if let Some((Nearby { from, to, limit }, driving_time, other_time)) = nearness {
            if limit != usize::MAX && !residual.is_empty() {
                bail!(
                    INVALID_OPERATION,
                    "beside its one comparison of times, this join's ON takes only equalities; move the rest to WHERE"
                );
            }
            if timelines.is_some_and(|timelines| (&timelines.0, &timelines.1) == (&driving_time, &other_time)) {
                self.share_time_range(from, to)?;
            }
            driving.push(driving_time);
            other.push(other_time);
        }

        let used = residual.iter().chain(&filters).chain(&exprs).flat_map(Expr::nodes);
        for node in used.filter(|node| node.as_column().is_some()) {
            if self.driving.owns(node) {
                driving.add(node);
            } else if self.other.owns(node) {
                other.add(node);
            }
        }
        let outputs: Vec<Option<usize>> = driving.0.iter().chain(&other.0).map(Expr::as_column).collect();
        let mut position = |column| outputs.iter().position(|&output| output == Some(column)).unwrap_or(outputs.len());
        for list in [&mut residual, &mut filters, &mut exprs] {
            *list = std::mem::take(list).into_iter().map(|expr| expr.map_columns(&mut position)).collect();
        }
        let (driving_types, other_types, residual) = (driving.types(), other.types(), Expr::all(residual));
        let ((driving, order), (other, _)) = (self.driving.plan(driving)?, self.other.plan(other)?);
        let join = Join { driving, other, driving_types, other_types, keys, nearby, residual, matching };
        let mut plan = Plan::from(Source::Join(Box::new(join)));
        plan.filter(filters);
        plan.project(exprs);
        Ok((plan, order.filter(|_| matching != Matching::Full)))
    }
}
