//! FILL after INTERVAL, and the constants of any FILL.

use tidemill_core::{DataType, Result, TimeRange, Value, bail, error};

use super::finish::Clauses;
use super::{Columns, rewrite};
use crate::ast::{self, FillMode};
use crate::expr::{Binder, Expr};
use crate::query::plan::Plan;
use crate::query::stage::{FILLED_ROWS_MAX, Fill, Filled, Filling, Output, Stage, Windows};

/// FILL's constants for columns of these types: all of them, or none.
pub fn constants(fill: &ast::Fill, types: &[DataType], is_required: bool, binder: &Binder) -> Result<Vec<Value>> {
    if fill.values.is_empty() && !is_required {
        return Ok(vec![Value::Null; types.len()]);
    }
    if fill.values.len() != types.len() {
        let (wanted, given) = (types.len(), fill.values.len());
        let error =
            error!(WRONG_VALUE_TYPE, "FILL needs one constant for each item that it fills: {wanted}, not {given}");
        return Err(binder.locate(fill.span, error));
    }
    let convert = |(expr, &wanted): (&ast::Expr, &DataType)| {
        let (value, data_type) = binder.constant(expr)?;
        let converted =
            binder.cast(Expr::constant(value, data_type), wanted).map_err(|error| binder.locate(expr.span, error))?;
        Ok(converted.as_constant().cloned().unwrap_or_default())
    };
    fill.values.iter().zip(types).map(convert).collect()
}

/// FILL after an aggregation whose first three outputs are the window's start, end and duration.
pub struct Filler<'a> {
    pub ast: &'a ast::Fill,
    pub windows: Windows,
    pub range: TimeRange,
    pub keeps_nulls: bool,
    pub outputs: &'a [Output],
    pub partition: Option<usize>,
    pub binder: &'a Binder,
}

impl Filler<'_> {
    /// Fills whole select items, and rewrites the clauses over the result. Returns its width and partition column.
    pub fn apply(self, plan: &mut Plan, clauses: &mut Clauses<'_>) -> Result<(usize, Option<usize>)> {
        let (filling, takes_constants) = match self.ast.mode {
            FillMode::Value | FillMode::ValueForced => (Filling::Constant, true),
            _ if !self.ast.values.is_empty() => {
                bail!(SYNTAX, "after INTERVAL only FILL(VALUE) and FILL(VALUE_F) take constants")
            }
            FillMode::Prev => (Filling::Previous, false),
            FillMode::Next => (Filling::Next, false),
            FillMode::Linear => (Filling::Linear, false),
            FillMode::Near => bail!(SYNTAX, "FILL(NEAR) is for INTERP; after INTERVAL use PREV, NEXT or LINEAR"),
            FillMode::None | FillMode::Null | FillMode::NullForced => (Filling::Constant, false),
        };
        let grid = self.windows.grid();
        if self.range.first != i64::MIN && self.range.last != i64::MAX && !self.range.is_empty() {
            let count = grid.last_window(self.range.last).abs_diff(grid.first_window(self.range.first));
            if count >= FILLED_ROWS_MAX {
                bail!(
                    BAD_FILL_RANGE,
                    "FILL would give more than {FILLED_ROWS_MAX} windows; narrow the time range or lengthen INTERVAL"
                );
            }
        }

        let edge_types = [DataType::Timestamp, DataType::Timestamp, DataType::BigInt];
        let mut columns =
            Columns(edge_types.into_iter().enumerate().map(|(edge, kind)| Expr::column(edge, kind)).collect());
        let partition = self.partition.map(|column| columns.push(Expr::column(column, DataType::BigInt)));
        let is_filled =
            |expr: &Expr| expr.columns().iter().any(|&output| matches!(self.outputs[output], Output::Result { .. }));
        let types: Vec<DataType> =
            clauses.items.iter().filter(|item| is_filled(item)).map(|item| item.data_type).collect();
        let mut constants = constants(self.ast, &types, takes_constants, self.binder)?.into_iter();
        let (item_count, mut filled) = (clauses.items.len(), Vec::new());
        for (position, expr) in clauses.exprs().enumerate() {
            if position < item_count && is_filled(expr) {
                let (column, constant) = (columns.push(expr.clone()), constants.next().unwrap_or_default());
                filled.push(Filled { column, data_type: expr.data_type, constant });
                *expr = Expr::column(column, expr.data_type);
                continue;
            }
            rewrite(expr, &mut |node| {
                if node.as_column().is_some() && is_filled(node) && !columns.0.contains(node) {
                    filled.push(Filled { column: columns.0.len(), data_type: node.data_type, constant: Value::Null });
                }
                Ok((node.as_column().is_some() || columns.0.contains(node)).then(|| columns.pass(node)))
            })?;
        }
        let is_forced = matches!(self.ast.mode, FillMode::NullForced | FillMode::ValueForced) && partition.is_none();
        let (forced, width) = (is_forced.then(|| columns.types()), columns.0.len());
        plan.project(columns.0);
        plan.push(Stage::Fill(Box::new(Fill {
            windows: self.windows,
            range: self.range,
            filling,
            keeps_nulls: self.keeps_nulls,
            filled,
            partition,
            forced,
        })));
        Ok((width, partition))
    }
}
