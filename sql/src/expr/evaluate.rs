//! Evaluation, an operator and a batch at a time.
//!
//! Invariant: an operand that can fail is computed only for the rows that need it, so CASE, COALESCE, AND and OR
//! guard it as they would row by row.

use std::borrow::Cow;

use tidemill_core::{Batch, Column, DataType, Physical, Result, Value, Values};

use super::operand::{Operand, Operands};
use super::{CompareOp, Expr, Op, arithmetic, cast, decimal, functions};
use crate::query::rows::{Native, positions};

/// All rows of a batch, or some of them.
#[derive(Clone, Copy)]
struct Input<'a, 'rows> {
    batch: &'a Batch,
    selected: Option<&'rows [u32]>,
}

impl<'a> Input<'a, '_> {
    fn rows(self) -> usize {
        self.selected.map_or(self.batch.rows, <[u32]>::len)
    }

    /// Evaluates over some of these rows, given by ascending position among them.
    fn evaluate_at(self, expr: &Expr, positions: &[u32]) -> Result<Cow<'a, Column>> {
        let operand = match self.selected {
            _ if positions.len() == self.rows() => expr.operand(self),
            None => expr.operand(Input { batch: self.batch, selected: Some(positions) }),
            Some(outer) => {
                let rows: Vec<_> = positions.iter().map(|&position| outer[position as usize]).collect();
                expr.operand(Input { batch: self.batch, selected: Some(&rows) })
            }
        };
        Ok(operand?.into_column(positions.len()))
    }
}

impl Expr {
    /// Reads only the columns that the expression names.
    pub fn evaluate<'a>(&self, batch: &'a Batch) -> Result<Cow<'a, Column>> {
        Ok(self.operand(Input { batch, selected: None })?.into_column(batch.rows))
    }

    /// For each row, whether a BOOL condition holds. NULL does not.
    pub fn mask(&self, batch: &Batch) -> Result<Vec<bool>> {
        Ok(truths(self.evaluate(batch)?.into_owned()))
    }

    /// The rows for which a BOOL condition holds.
    pub fn select(&self, batch: &Batch) -> Result<Vec<u32>> {
        Ok(positions(&self.mask(batch)?))
    }

    fn operand<'a>(&self, input: Input<'a, '_>) -> Result<Operand<'a>> {
        let column = match &self.op {
            Op::Constant(value) => return Ok(Operand::constant(value, self.data_type)),
            Op::Column(position) => {
                let column = &input.batch.columns[*position as usize];
                input.selected.map_or(Cow::Borrowed(column), |rows| Cow::Owned(column.take(rows)))
            }
            _ => Cow::Owned(self.compute(input)?),
        };
        Ok(Operand { column, is_constant: false, data_type: self.data_type })
    }

    fn compute(&self, input: Input) -> Result<Column> {
        match self.op {
            Op::And => self.connective(input, false),
            Op::Or => self.connective(input, true),
            Op::Case => self.case(input),
            Op::Coalesce => self.coalesce(input),
            _ => {
                let mut all = Vec::with_capacity(self.args.len());
                for arg in &self.args {
                    all.push(arg.operand(input)?);
                }
                self.apply(Operands { all: &all, rows: input.rows() })
            }
        }
    }

    fn apply(&self, operands: Operands) -> Result<Column> {
        match &self.op {
            Op::Cast(calendar) => cast::cast(operands, self.data_type, calendar),
            Op::Negate => Ok(arithmetic::negate(operands)),
            Op::Arithmetic(op) => arithmetic::apply(*op, operands, self.data_type),
            Op::AddMonths(duration, calendar) => {
                let mut local = calendar.local_time();
                operands.map(|row| local.add(operands[0].get(row), *duration))
            }
            Op::Compare(op) => compare(*op, operands),
            Op::Not => Ok(operands.unary(|value: bool| !value)),
            Op::IsNull => Ok(Values::Bool((0..operands.rows).map(|row| !operands[0].is_valid(row)).collect()).into()),
            Op::In(values) => is_in(operands, values),
            Op::InLane(ranges) => Ok(ranges.admit(operands)),
            Op::Call(function) => functions::evaluate(function, operands, self.data_type),
            Op::Column(_) | Op::Constant(_) | Op::And | Op::Or | Op::Case | Op::Coalesce => {
                unreachable!("these choose which operands to evaluate")
            }
        }
    }

    /// AND or OR: one term that is `decisive` settles a row, and otherwise one NULL leaves it unknown.
    fn connective(&self, input: Input, decisive: bool) -> Result<Column> {
        let (mut settled, mut unknown) = (vec![false; input.rows()], None);
        for term in &self.args {
            if term.is_costly_or_fallible() {
                let open: Vec<u32> =
                    (0..).zip(&settled).filter(|(_, settled)| !**settled).map(|(row, _)| row).collect();
                let column = input.evaluate_at(term, &open)?;
                for (position, (&row, &value)) in open.iter().zip(bool::slice(&column)).enumerate() {
                    if column.is_valid(position) {
                        settled[row as usize] = value == decisive;
                    } else {
                        unknown.get_or_insert_with(|| vec![false; input.rows()])[row as usize] = true;
                    }
                }
            } else {
                settle(&term.operand(input)?.into_column(input.rows()), decisive, &mut settled, &mut unknown);
            }
            if !settled.contains(&false) {
                break;
            }
        }
        let valid =
            unknown.map(|unknown| settled.iter().zip(unknown).map(|(&settled, unknown)| settled | !unknown).collect());
        settled.iter_mut().for_each(|settled| *settled = *settled == decisive);
        Ok(Column { values: Values::Bool(settled), valid })
    }

    fn is_costly_or_fallible(&self) -> bool {
        matches!(self.op, Op::Call(_))
            || (matches!(self.data_type, DataType::Decimal { .. } | DataType::Geometry(_)) && !self.args.is_empty())
            || self.args.iter().any(Self::is_costly_or_fallible)
    }

    fn case(&self, input: Input) -> Result<Column> {
        let mut pieces = Pieces::new(self.data_type, input.rows());
        for branch in self.args.chunks(2) {
            let (chosen, result) = match branch {
                [condition, result] => {
                    (pieces.choose(&truths(input.evaluate_at(condition, &pieces.open)?.into_owned())), result)
                }
                _ => (std::mem::take(&mut pieces.open), &branch[0]),
            };
            pieces.add(&chosen, input.evaluate_at(result, &chosen)?.as_ref());
            if pieces.open.is_empty() {
                break;
            }
        }
        Ok(pieces.finish())
    }

    fn coalesce(&self, input: Input) -> Result<Column> {
        let mut pieces = Pieces::new(self.data_type, input.rows());
        for arg in &self.args {
            let column = input.evaluate_at(arg, &pieces.open)?;
            pieces.add(&pieces.open.clone(), &column);
            let Some(valid) = &column.valid else { break };
            pieces.choose(valid);
        }
        Ok(pieces.finish())
    }
}

fn settle(term: &Column, decisive: bool, settled: &mut [bool], unknown: &mut Option<Vec<bool>>) {
    let (rows, values) = (settled.len(), bool::slice(term));
    let Some(valid) = &term.valid else {
        return settled.iter_mut().zip(values).for_each(|(settled, &value)| *settled |= value == decisive);
    };
    for ((settled, &value), &valid) in settled.iter_mut().zip(values).zip(valid) {
        *settled |= valid & (value == decisive);
    }
    let unknown = unknown.get_or_insert_with(|| vec![false; rows]);
    unknown.iter_mut().zip(valid).for_each(|(unknown, valid)| *unknown |= !valid);
}

/// A result that several expressions compute, each for some of the rows.
struct Pieces {
    /// The rows that have no result yet.
    open: Vec<u32>,
    values: Column,
    /// Where in `values` each row's result is.
    places: Vec<u32>,
}

impl Pieces {
    fn new(data_type: DataType, rows: usize) -> Self {
        Self { open: (0..rows as u32).collect(), values: Column::new(data_type.physical()), places: vec![0; rows] }
    }

    /// Takes the marked rows out of the open ones.
    fn choose(&mut self, marks: &[bool]) -> Vec<u32> {
        let mut marks = marks.iter();
        self.open.extract_if(.., |_| marks.next() == Some(&true)).collect()
    }

    fn add(&mut self, rows: &[u32], results: &Column) {
        (self.values.len() as u32..).zip(rows).for_each(|(place, &row)| self.places[row as usize] = place);
        self.values.extend_from(results, 0..rows.len());
    }

    fn finish(self) -> Column {
        self.values.take(&self.places)
    }
}

fn truths(condition: Column) -> Vec<bool> {
    let Values::Bool(mut values) = condition.values else { panic!("a condition is not BOOL") };
    values.iter_mut().zip(condition.valid.iter().flatten()).for_each(|(value, valid)| *value &= valid);
    values
}

fn compare(op: CompareOp, operands: Operands) -> Result<Column> {
    let (left, right) = (&operands[0], &operands[1]);
    Ok(match left.column.physical() {
        Physical::Bool => compare_by::<bool>(op, operands),
        Physical::Int => compare_by::<i64>(op, operands),
        Physical::UInt => compare_by::<u64>(op, operands),
        Physical::Float => compare_by::<f64>(op, operands),
        Physical::Decimal if left.scale() == right.scale() => compare_by::<i128>(op, operands),
        Physical::Decimal => {
            let scales = (left.scale(), right.scale());
            operands.binary(|left, right| op.accepts(decimal::compare((left, scales.0), (right, scales.1))))
        }
        Physical::Bytes => operands.map(|row| Some(op.accepts(left.bytes(row).cmp(right.bytes(row)))))?,
    })
}

/// One loop for each operator, so that none branches inside.
fn compare_by<T: Native + PartialOrd>(op: CompareOp, operands: Operands) -> Column {
    match op {
        CompareOp::Equal => operands.binary(|left: T, right| left == right),
        CompareOp::NotEqual => operands.binary(|left: T, right| left != right),
        CompareOp::Less => operands.binary(|left: T, right| left < right),
        CompareOp::LessOrEqual => operands.binary(|left: T, right| left <= right),
        CompareOp::Greater => operands.binary(|left: T, right| left > right),
        CompareOp::GreaterOrEqual => operands.binary(|left: T, right| left >= right),
    }
}

fn is_in(operands: Operands, values: &[Value]) -> Result<Column> {
    let (operand, has_null) = (&operands[0], values.first().is_some_and(Value::is_null));
    let has = |value: Value| values.binary_search(&value).is_ok();
    operands.map(|row| {
        let found = match operand.column.physical() {
            Physical::Bool => has(Value::Bool(operand.get(row))),
            Physical::Int => has(Value::Int(operand.get(row))),
            Physical::UInt => has(Value::UInt(operand.get(row))),
            Physical::Float => has(Value::Float(operand.get(row))),
            Physical::Decimal => has(Value::Decimal(operand.get(row))),
            Physical::Bytes => values.binary_search_by(|value| value.as_bytes().cmp(&Some(operand.bytes(row)))).is_ok(),
        };
        (found || !has_null).then_some(found)
    })
}
