//! The kernels of the arithmetic and bitwise operators.

use tidemill_core::{Column, DataType, Physical, Result};

use super::operand::{Operands, finite};
use super::{ArithmeticOp, decimal};

pub(super) fn negate(operands: Operands) -> Column {
    match operands[0].column.physical() {
        Physical::Decimal => operands.unary(i128::wrapping_neg),
        // Unlike a bare minus, this never gives the zero that prints as -0.
        _ => operands.unary(|value: f64| 0.0 - value),
    }
}

/// A zero divisor or an overflow gives NULL, but in DECIMAL an error.
pub(super) fn apply(op: ArithmeticOp, operands: Operands, result: DataType) -> Result<Column> {
    use ArithmeticOp::*;
    let (left, right) = (&operands[0], &operands[1]);
    Ok(match (result, op) {
        (_, BitAnd) => operands.binary(|left: i64, right| left & right),
        (_, BitOr) => operands.binary(|left: i64, right| left | right),
        (DataType::Decimal { precision, scale }, _) => operands.try_map(|row| {
            let value = decimal::compute(op, (left.get(row), left.scale()), (right.get(row), right.scale()), scale)?;
            decimal::checked(value, precision).map(Some)
        })?,
        (DataType::Double, Add) => finite(operands.binary(|left: f64, right| left + right)),
        (DataType::Double, Subtract) => finite(operands.binary(|left: f64, right| left - right)),
        (_, Multiply) => finite(operands.binary(|left: f64, right| left * right)),
        (_, Divide) => finite(operands.binary(|left: f64, right| left / right)),
        (_, Remainder) => finite(operands.binary(|left: f64, right| left % right)),
        // Saturating keeps a bound such as NOW - 100000w on the right side of every row.
        (_, Add) => operands.binary(i64::saturating_add),
        (_, Subtract) => operands.binary(i64::saturating_sub),
    })
}
