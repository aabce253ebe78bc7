//! The typing rules: which conversions each operator asks of its operands.
//!
//! Invariant: where a column meets a constant, the constant converts if it can do so without changing the answer.
//! The column then stays bare, for time ranges, block summaries and tag indexes to use.

use tidemill_core::{DataType, Physical, Result, Value, bail, error, geometry};

use super::{ArithmeticOp, Binder, CompareOp, Expr, Op, cast, decimal, functions, text};
use crate::time::Duration;

/// The type that holds the values of both, as the branches of a CASE need.
pub fn common_type(left: DataType, right: DataType) -> Option<DataType> {
    use DataType::*;
    let length = text_length(left).max(text_length(right));
    let one_way = |first: DataType, second: DataType| match (first, second) {
        (Null, other) => Some(other),
        _ if first.same_kind(second) => Some(first.with_length(first.width().max(second.width()))),
        (Blob, VarBinary(_) | VarChar(_)) => Some(Blob),
        (VarBinary(_), VarChar(_)) => Some(VarBinary(first.width().max(second.width()))),
        (VarBinary(_) | Blob | Geometry(_), _) | (_, VarBinary(_) | Blob | Geometry(_) | Null) => None,
        (NChar(_), _) => Some(NChar(length)),
        (VarChar(_), other) if !matches!(other, NChar(_)) => Some(VarChar(length)),
        (Bool, other) if other.is_numeric() => Some(other),
        (Timestamp, other) if other.is_integer() => Some(Timestamp),
        (Float, other) if other.is_integer() => Some(Float),
        (Float | Double, other) if other.is_numeric() || other == Timestamp => Some(Double),
        _ => None,
    };
    one_way(left, right).or_else(|| one_way(right, left)).or_else(|| common_exact_type(left, right))
}

fn common_exact_type(left: DataType, right: DataType) -> Option<DataType> {
    use DataType::*;
    let holds = |wide: DataType, narrow: DataType| {
        wide.integer_range()
            .zip(narrow.integer_range())
            .is_some_and(|(wide, narrow)| wide.0 <= narrow.0 && narrow.1 <= wide.1)
    };
    let integer =
        [left, right, SmallInt, Int, BigInt].into_iter().find(|&wide| holds(wide, left) && holds(wide, right));
    let (left, right) = (decimal::shape_of(left)?, decimal::shape_of(right)?);
    integer.or(Some(decimal::with_digits((left.0 - left.1).max(right.0 - right.1), left.1.max(right.1))))
}

/// A length that holds any value of the type as text.
pub(super) fn text_length(data_type: DataType) -> u32 {
    match data_type {
        DataType::VarChar(_) | DataType::NChar(_) | DataType::Json | DataType::Null => data_type.width(),
        _ if data_type.physical() == Physical::Bytes => text::BYTES_MAX as u32,
        _ => 41,
    }
}

/// Whether arithmetic can read it as a number.
pub(super) fn is_number_like(data_type: DataType) -> bool {
    !matches!(data_type, DataType::VarBinary(_) | DataType::Blob | DataType::Geometry(_))
}

/// The integer that a constant equals, if there is one.
fn exact_integer(value: &Value, data_type: DataType) -> Option<i128> {
    match *value {
        Value::Bool(value) => Some(value.into()),
        Value::Int(value) => Some(value.into()),
        Value::UInt(value) => Some(value.into()),
        Value::Float(value) => (value.fract() == 0.0).then_some(value as i128),
        Value::Bytes(ref text) if data_type.is_text() => str::from_utf8(text).ok()?.trim().parse().ok(),
        _ => None,
    }
}

impl Binder {
    /// Converts by the rules of CAST.
    pub fn cast(&self, expr: Expr, to: DataType) -> Result<Expr> {
        if expr.data_type == to {
            return Ok(expr);
        }
        if !cast::is_possible(expr.data_type, to) {
            bail!(ARGUMENT_TYPE, "{} cannot be converted to {}", expr.data_type.name(), to.name());
        }
        Expr::new(Op::Cast(Box::new(self.calendar.clone())), vec![expr], to).folded()
    }

    /// Converts to `to`, unless the values are held as they would be then.
    pub(super) fn widen(&self, expr: Expr, to: DataType) -> Result<Expr> {
        let is_held_alike = expr.data_type.physical() == to.physical() && expr.data_type != DataType::Json;
        if is_held_alike { Ok(expr) } else { self.cast(expr, to) }
    }

    pub(super) fn truth(&self, expr: Expr) -> Result<Expr> {
        self.cast(expr, DataType::Bool)
    }

    /// Converts them all to their common type.
    pub(super) fn unify(&self, mut exprs: Vec<Expr>) -> Result<(Vec<Expr>, DataType)> {
        for partner in [DataType::UBigInt, DataType::Timestamp] {
            if exprs.iter().any(|expr| expr.data_type == partner) {
                for expr in exprs.iter_mut().filter(|expr| expr.data_type.is_text() == (partner == DataType::Timestamp))
                {
                    if let (Ok(Some(fitted)), false) = (self.fitted(expr, partner), expr.data_type == DataType::Double)
                    {
                        *expr = fitted;
                    }
                }
            }
        }
        let common = exprs.iter().try_fold(DataType::Null, |common, expr| {
            common_type(common, expr.data_type).ok_or_else(|| {
                error!(ARGUMENT_TYPE, "{} and {} have no common type; CAST one", common.name(), expr.data_type.name())
            })
        })?;
        Ok((exprs.into_iter().map(|expr| self.cast(expr, common)).collect::<Result<_>>()?, common))
    }

    pub(super) fn negate(&self, operand: Expr) -> Result<Expr> {
        let data_type =
            if let DataType::Decimal { .. } = operand.data_type { operand.data_type } else { DataType::Double };
        Expr::new(Op::Negate, vec![self.widen(operand, data_type)?], data_type).folded()
    }

    pub(super) fn arithmetic(&self, op: ArithmeticOp, left: Expr, right: Expr) -> Result<Expr> {
        use ArithmeticOp::*;
        use DataType::{BigInt, Bool, Decimal, Double, Null, Timestamp};
        let types = [left.data_type, right.data_type];
        if let Some(unfit) = types.into_iter().find(|&data_type| !is_number_like(data_type)) {
            bail!(INVALID_OPERATION, "`{}` needs numbers, not {}", op.symbol(), unfit.name());
        }
        let is_ticks = |data_type: DataType| data_type.is_integer() || matches!(data_type, Bool | Null);
        let shapes = decimal::shape_of(types[0]).zip(decimal::shape_of(types[1]));
        let (operand_types, result) = match (op, types, shapes) {
            (BitAnd | BitOr, ..) | (Subtract, [Timestamp, Timestamp], _) => ([BigInt; 2], BigInt),
            (Add | Subtract, [Timestamp, other] | [other, Timestamp], _) if is_ticks(other) => ([BigInt; 2], Timestamp),
            (Add | Subtract, [Timestamp, other] | [other, Timestamp], _) if other == Timestamp || other.is_text() => {
                bail!(
                    INVALID_OPERATION,
                    "`{}` cannot join a TIMESTAMP and a {}; use TIMEDIFF",
                    op.symbol(),
                    other.name()
                )
            }
            (_, [Decimal { .. }, _] | [_, Decimal { .. }], Some((left, right))) => {
                let as_type = |(precision, scale)| Decimal { precision, scale };
                ([as_type(left), as_type(right)], decimal::result_type(op, left, right))
            }
            _ => ([Double; 2], Double),
        };
        let args = vec![self.widen(left, operand_types[0])?, self.widen(right, operand_types[1])?];
        Expr::new(Op::Arithmetic(op), args, result).folded()
    }

    /// A time moved by a duration. A number just gains the duration's ticks.
    pub(super) fn shift(&self, time: Expr, by: Duration) -> Result<Expr> {
        let time = if time.data_type.is_text() { self.time(time)? } else { time };
        match by.ticks(self.calendar.precision) {
            Some(ticks) => self.arithmetic(ArithmeticOp::Add, time, Expr::big_int(ticks)),
            None => {
                let op = Op::AddMonths(by, Box::new(self.calendar.clone()));
                Expr::new(op, vec![self.cast(time, DataType::Timestamp)?], DataType::Timestamp).folded()
            }
        }
    }

    /// As a TIMESTAMP. A constant string must be a time; in a column, one that is not gives NULL.
    pub(super) fn time(&self, expr: Expr) -> Result<Expr> {
        match self.fitted(&expr, DataType::Timestamp)? {
            Some(constant) => Ok(constant),
            None => functions::to_time(self, expr),
        }
    }

    pub fn compare(&self, op: CompareOp, left: Expr, right: Expr) -> Result<Expr> {
        if left.as_constant().is_some() && right.as_constant().is_none() {
            return self.compare(op.mirrored(), right, left);
        }
        let right = match (right.as_constant(), left.data_type.physical(), op) {
            (
                Some(&Value::Float(bound)),
                Physical::Int | Physical::UInt,
                CompareOp::Less | CompareOp::GreaterOrEqual,
            ) => Expr::constant(Value::Float(bound.ceil()), DataType::Double),
            (
                Some(&Value::Float(bound)),
                Physical::Int | Physical::UInt,
                CompareOp::Greater | CompareOp::LessOrEqual,
            ) => Expr::constant(Value::Float(bound.floor()), DataType::Double),
            _ => right,
        };
        let (left, right) = self.same_physical(left, right)?;
        Expr::new(Op::Compare(op), vec![left, right], DataType::Bool).folded()
    }

    /// Converts both so that equal values are held alike, as the keys of a join must be.
    pub fn comparable(&self, left: Expr, right: Expr) -> Result<(Expr, Expr)> {
        let (left, right) = self.same_physical(left, right)?;
        match common_type(left.data_type, right.data_type) {
            Some(common @ DataType::Decimal { .. }) => Ok((self.cast(left, common)?, self.cast(right, common)?)),
            _ => Ok((left, right)),
        }
    }

    fn same_physical(&self, left: Expr, right: Expr) -> Result<(Expr, Expr)> {
        use DataType::{Decimal, Double, Json, Timestamp};
        let (left_type, right_type) = (left.data_type, right.data_type);
        match (left_type, right_type) {
            (Json, Json) => return Ok((left.for_ordering(), right.for_ordering())),
            (Json, other) => return self.same_physical(functions::json_as(left, other)?, right),
            (other, Json) => return self.same_physical(left, functions::json_as(right, other)?),
            _ => {}
        }
        // Of two constants the string converts, as it would beside a column.
        if !(left_type.is_text() && left.as_constant().is_some())
            && let Some(fitted) = self.fitted(&right, left_type)?
        {
            return Ok((left, fitted));
        }
        if let Some(fitted) = self.fitted(&left, right_type)? {
            return Ok((fitted, right));
        }
        match (left_type, right_type, decimal::shape_of(left_type).zip(decimal::shape_of(right_type))) {
            _ if left_type.physical() == right_type.physical() => Ok((left, right)),
            (Timestamp, text, _) | (text, Timestamp, _) if text.is_text() => Ok((self.time(left)?, self.time(right)?)),
            _ if !is_number_like(left_type) || !is_number_like(right_type) => {
                bail!(INVALID_OPERATION, "{} cannot be compared with {}", left_type.name(), right_type.name())
            }
            (.., Some((left_shape, right_shape))) => {
                let as_type = |(precision, scale)| Decimal { precision, scale };
                Ok((self.widen(left, as_type(left_shape))?, self.widen(right, as_type(right_shape))?))
            }
            _ => Ok((self.widen(left, Double)?, self.widen(right, Double)?)),
        }
    }

    /// A constant as a value that compares directly with those of `partner`, if it has such a form.
    fn fitted(&self, expr: &Expr, partner: DataType) -> Result<Option<Expr>> {
        let (Some(value), own) = (expr.as_constant(), expr.data_type) else { return Ok(None) };
        let string = value.as_bytes().filter(|_| own.is_text());
        let integer = exact_integer(value, own);
        let fitted = match (partner, string) {
            _ if value.is_null() => Some(Value::Null),
            (DataType::Null, _) => None,
            (DataType::Timestamp, Some(string)) if integer.is_none() => {
                Some(Value::Int(self.calendar.parse(string).ok_or_else(|| not_a_time(string))?))
            }
            (DataType::VarBinary(_) | DataType::Blob, Some(string)) => {
                text::binary(string).map(|bytes| Value::Bytes(bytes.into()))
            }
            (DataType::Geometry(_), Some(string)) => {
                Some(Value::Bytes(geometry::wkb_from_wkt(&String::from_utf8_lossy(string))?))
            }
            (DataType::Bool, Some(string)) if integer.is_none() => {
                str::from_utf8(&string.to_ascii_lowercase()).ok().and_then(|word| word.parse().ok()).map(Value::Bool)
            }
            // 10.3 then equals the FLOAT that was written as 10.3.
            (DataType::Float, _) if own == DataType::Double || string.is_some() => {
                self.cast(expr.clone(), partner)?.as_constant().filter(|value| !value.is_null()).cloned()
            }
            (DataType::Decimal { scale, .. }, _) => {
                let written = text::plain(value, own).unwrap_or_default();
                let (digits, own_scale) = exact_decimal(written.trim()).unzip();
                let shift = own_scale.and_then(|own_scale| scale.checked_sub(own_scale));
                digits.zip(shift).and_then(|(digits, shift)| decimal::rescale(digits, 0, shift)).map(Value::Decimal)
            }
            _ => match partner.physical() {
                Physical::Bool => integer.filter(|integer| (0..=1).contains(integer)).map(|bit| Value::Bool(bit == 1)),
                Physical::Int => integer.and_then(|integer| integer.try_into().ok()).map(Value::Int),
                Physical::UInt => integer.and_then(|integer| integer.try_into().ok()).map(Value::UInt),
                Physical::Float if is_number_like(own) => {
                    self.cast(expr.clone(), DataType::Double)?.as_constant().cloned()
                }
                _ => string.map(|_| value.clone()),
            },
        };
        Ok(fitted.map(|value| Expr::constant(value, partner)))
    }

    /// `value IN (list)`: a search among the constants, and a comparison with each of the rest.
    pub(super) fn is_in(&self, value: Expr, list: Vec<Expr>) -> Result<Expr> {
        let (mut constants, mut terms) = (Vec::new(), Vec::new());
        for item in list {
            let fitted = if value.data_type == DataType::Json { None } else { self.fitted(&item, value.data_type)? };
            match fitted.map(|fitted| fitted.op) {
                Some(Op::Constant(constant)) => constants.push(constant),
                _ => terms.push(self.compare(CompareOp::Equal, self.duplicate(&value)?, item)?),
            }
        }
        if !constants.is_empty() {
            constants.sort_unstable();
            constants.dedup();
            terms.push(Expr::new(Op::In(constants), vec![value], DataType::Bool).folded()?);
        }
        Expr::new(Op::Or, terms, DataType::Bool).folded()
    }

    /// From each condition with its result, and the result for when none holds.
    pub(super) fn case(&self, branches: Vec<(Expr, Expr)>, otherwise: Expr) -> Result<Expr> {
        let (conditions, mut results): (Vec<_>, Vec<_>) = branches.into_iter().unzip();
        results.push(otherwise);
        let (results, data_type) = self.unify(results)?;
        let (mut conditions, mut args) = (conditions.into_iter(), Vec::new());
        for result in results {
            args.extend(conditions.next().map(|condition| self.truth(condition)).transpose()?);
            args.push(result);
        }
        Expr::new(Op::Case, args, data_type).folded()
    }

    /// Pushes the negation into the operand where that is exact, so that pruning sees plain comparisons.
    pub(super) fn not(&self, operand: Expr) -> Result<Expr> {
        let mut operand = self.truth(operand)?;
        match operand.op {
            Op::Compare(op) => Ok(Expr { op: Op::Compare(op.negated()), ..operand }),
            Op::Not => Ok(operand.args.remove(0)),
            _ => Expr::new(Op::Not, vec![operand], DataType::Bool).folded(),
        }
    }
}

/// A number's digits, and the least scale that holds it exactly.
pub(super) fn exact_decimal(text: &str) -> Option<(i128, u8)> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let fraction_digits = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.trim_end_matches('0').len());
    let scale = (fraction_digits as i64 - i64::from(exponent.parse::<i16>().ok()?)).max(0);
    let scale = u8::try_from(scale).ok().filter(|&scale| scale <= decimal::PRECISION_MAX)?;
    Some((decimal::checked(decimal::parse(text, scale), decimal::PRECISION_MAX).ok()?, scale))
}

pub(super) fn not_a_time(text: &[u8]) -> tidemill_core::Error {
    let text = String::from_utf8_lossy(text);
    error!(
        BAD_TIMESTAMP,
        "'{text:.40}' is not a time that the database can hold; write it as '2024-03-01 08:00:00.000'"
    )
}
