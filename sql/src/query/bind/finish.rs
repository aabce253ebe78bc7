//! What every kind of query ends with: HAVING, the select list, DISTINCT, ORDER BY and the limits.

use tidemill_core::{DataType, Field, Precision, Result, bail};

use super::{Columns, Direction, Planned, Timeline};
use crate::ast;
use crate::expr::Expr;
use crate::query::plan::Plan;
use crate::query::rows::SortKey;
use crate::query::stage::{Limits, Slice, Stage};

/// The rows of a query before its last clauses.
pub struct Shaped {
    pub plan: Plan,
    pub width: usize,
    /// The column that numbers the partitions, which then come one after the other.
    pub partition: Option<usize>,
    pub timeline: Option<Timeline>,
}

pub struct Clauses<'a> {
    pub query: &'a ast::Query,
    pub is_distinct: bool,
    /// Whether the rows go to the client, rather than to another query.
    pub is_outermost: bool,
    pub items: Vec<Expr>,
    pub having: Option<Expr>,
    /// One for each key of the query's ORDER BY.
    pub order: Vec<Expr>,
}

fn slice(limit: Option<ast::Limit>) -> Slice {
    limit.map_or(Slice::ALL, |ast::Limit { count, offset }| Slice { offset, count })
}

fn direction(key: &ast::OrderBy) -> Direction {
    if key.descending { Direction::Descending } else { Direction::Ascending }
}

impl Clauses<'_> {
    pub fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.items.iter_mut().chain(&mut self.having).chain(&mut self.order)
    }

    /// ORDER BY and DISTINCT fuse all partitions into one.
    pub fn keeps_partitions(&self) -> bool {
        self.order.is_empty() && !self.is_distinct
    }

    pub fn has_limits(&self) -> bool {
        self.query.limit.is_some() || self.query.slimit.is_some()
    }

    pub fn first_order(&self) -> Option<(&Expr, Direction)> {
        self.order.first().zip(self.query.order_by.first().map(direction))
    }

    /// How many rows are enough for LIMIT, where nothing before it drops any.
    pub fn rows_wanted(&self) -> Option<u64> {
        self.query.limit.filter(|_| self.having.is_none() && !self.is_distinct).map(|limit| slice(Some(limit)).end())
    }

    pub fn check_distinct_order(&self) -> Result<()> {
        fn follows_from(expr: &Expr, items: &[Expr]) -> bool {
            items.contains(expr) || (expr.as_column().is_none() && expr.args.iter().all(|arg| follows_from(arg, items)))
        }
        if !self.order.iter().all(|key| follows_from(key, &self.items) && !key.is_volatile()) {
            bail!(NOT_GROUPED, "with DISTINCT, ORDER BY can use only what is selected");
        }
        Ok(())
    }

    pub fn finish(mut self, shaped: Shaped, fields: Vec<Field>, precision: Precision) -> Result<Planned> {
        let Shaped { mut plan, width, partition, timeline } = shaped;
        plan.filter(self.having.take().into_iter().collect());
        let is_sorted = match (self.first_order(), timeline) {
            (Some((key, direction)), Some(Timeline { column, order, .. })) => {
                self.order.len() == 1
                    && key.as_column() == Some(column)
                    && order == Some(direction)
                    && !timeline.is_some_and(|it| it.may_be_null)
            }
            _ => false,
        };
        let timeline = self.timeline(timeline);
        let partition = partition.filter(|_| self.keeps_partitions() && (self.is_outermost || self.has_limits()));

        let mut columns = Columns(std::mem::take(&mut self.items));
        let sort_key = |(expr, key): (Expr, &ast::OrderBy)| SortKey {
            column: columns.add(&expr.for_ordering()),
            descending: key.descending,
            nulls_first: key.nulls_first,
        };
        let keys: Vec<SortKey> =
            std::mem::take(&mut self.order).into_iter().zip(&self.query.order_by).map(sort_key).collect();
        let partition = partition.map(|column| columns.push(Expr::column(column, DataType::BigInt)));
        let has_more_columns = columns.0.len() > fields.len();
        if !columns.0.iter().map(Expr::as_column).eq((0..width).map(Some)) {
            plan.project(columns.0);
        }

        if self.is_distinct {
            plan.push_on_both_sides(Stage::Distinct, Stage::Distinct, None);
        }
        let limits = Limits { partition, partitions: slice(self.query.slimit), rows: slice(self.query.limit) };
        let sort = |limit| Stage::Sort { keys: keys.clone(), limit };
        match self.query.limit.map(|_| limits.rows.end()) {
            _ if keys.is_empty() || is_sorted => {}
            Some(limit) => plan.push_on_both_sides(sort(Some(limit)), sort(Some(limit)), None),
            None => {
                plan.gather(None);
                plan.push(sort(None));
            }
        }
        if self.has_limits() {
            let from_start = |slice: Slice| Slice { offset: 0, count: slice.end() };
            let enough = Limits { partition, partitions: from_start(limits.partitions), rows: from_start(limits.rows) };
            plan.push_on_both_sides(Stage::Limit(enough), Stage::Limit(limits), partition);
        } else if partition.is_some() {
            plan.gather(partition);
        }
        if has_more_columns {
            plan.project(
                fields.iter().enumerate().map(|(position, field)| Expr::column(position, field.data_type)).collect(),
            );
        }
        Ok(Planned { plan, fields, precision, timeline })
    }

    /// The timeline among the items: the timestamp that they are sorted by, else the one that they came with.
    fn timeline(&self, known: Option<Timeline>) -> Option<Timeline> {
        let item = |column| self.items.iter().position(|item| item.as_column() == Some(column));
        let kept = known.and_then(|known| {
            let order = known.order.filter(|_| self.order.is_empty());
            Some(Timeline { column: item(known.column)?, second_key: known.second_key.and_then(item), order, ..known })
        });
        let sorted =
            self.first_order().filter(|(key, _)| key.data_type == DataType::Timestamp).and_then(|(key, direction)| {
                let column = self.items.iter().position(|item| item == key)?;
                let other = Timeline { column, may_be_null: true, second_key: None, order: None };
                Some(Timeline { order: Some(direction), ..kept.filter(|kept| kept.column == column).unwrap_or(other) })
            });
        sorted.or(kept)
    }
}
