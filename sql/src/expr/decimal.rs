//! DECIMAL numbers: an `i128` that holds the value times ten to the scale.
//!
//! Invariant: intermediate results have 256 bits, so only a result that does not fit its type overflows. Rounding
//! takes halves away from zero.

use std::cmp::Ordering;

use ethnum::I256;
use tidemill_core::{DataType, Result, bail, error};

use super::ArithmeticOp;

pub const PRECISION_MAX: u8 = 38;

/// A value and its scale.
type Scaled = (i128, u8);

/// The precision and scale of a DECIMAL, or of the one that holds an integer type.
pub fn shape_of(data_type: DataType) -> Option<(u8, u8)> {
    match data_type {
        DataType::Decimal { precision, scale } => Some((precision, scale)),
        DataType::Bool | DataType::Null => Some((1, 0)),
        DataType::Timestamp => Some((19, 0)),
        _ => data_type.integer_range().map(|(_, max)| (max.ilog10() as u8 + 1, 0)),
    }
}

pub fn scale_of(data_type: DataType) -> u8 {
    if let DataType::Decimal { scale, .. } = data_type { scale } else { 0 }
}

/// The type with that many digits before and after the point. Past 38 it gives up fraction digits, down to six.
pub(super) fn with_digits(integer_digits: u8, scale: u8) -> DataType {
    if integer_digits + scale <= PRECISION_MAX {
        return DataType::Decimal { precision: (integer_digits + scale).max(1), scale };
    }
    DataType::Decimal {
        precision: PRECISION_MAX,
        scale: PRECISION_MAX.saturating_sub(integer_digits).max(scale.min(6)),
    }
}

pub(super) fn result_type(op: ArithmeticOp, left: (u8, u8), right: (u8, u8)) -> DataType {
    let (left_digits, right_digits, widest_scale) = (left.0 - left.1, right.0 - right.1, left.1.max(right.1));
    match op {
        ArithmeticOp::Multiply => with_digits(left_digits + right_digits + 1, left.1 + right.1),
        ArithmeticOp::Divide => with_digits(left_digits + right.1, (left.1 + right.0 + 1).max(6)),
        ArithmeticOp::Remainder => with_digits(left_digits.min(right_digits), widest_scale),
        _ => with_digits(left_digits.max(right_digits) + 1, widest_scale),
    }
}

/// The result at the given scale; `None` on overflow.
pub(super) fn compute(op: ArithmeticOp, left: Scaled, right: Scaled, scale: u8) -> Result<Option<i128>> {
    if right.0 == 0 && matches!(op, ArithmeticOp::Divide | ArithmeticOp::Remainder) {
        bail!(DIVISION_BY_ZERO, "a DECIMAL was divided by zero; divide by NULLIF(divisor, 0) to get NULL instead");
    }
    let (first, second, common) = aligned(left, right);
    let (exact, exact_scale) = match op {
        ArithmeticOp::Multiply => (I256::new(left.0) * I256::new(right.0), left.1 + right.1),
        ArithmeticOp::Divide => {
            return Ok(scaled_quotient(left.0.into(), right.0.into(), i32::from(scale + right.1) - i32::from(left.1)));
        }
        ArithmeticOp::Remainder => (first % second, common),
        ArithmeticOp::Subtract => (first - second, common),
        _ => (first + second, common),
    };
    Ok(scaled_quotient(exact, I256::ONE, i32::from(scale) - i32::from(exact_scale)))
}

pub(super) fn compare(left: Scaled, right: Scaled) -> Ordering {
    let (left, right, _) = aligned(left, right);
    left.cmp(&right)
}

/// Both at the larger of their scales, and that scale.
fn aligned(left: Scaled, right: Scaled) -> (I256, I256, u8) {
    let scale = left.1.max(right.1);
    let widen = |(value, own): Scaled| I256::new(value) * I256::new(10_i128.pow((scale - own).into()));
    (widen(left), widen(right), scale)
}

/// `dividend / divisor` times ten to the `shift`, rounded.
fn scaled_quotient(dividend: I256, divisor: I256, shift: i32) -> Option<i128> {
    if shift == 0 && divisor == I256::ONE {
        return dividend.try_into().ok();
    }
    let power = I256::new(10).checked_pow(shift.unsigned_abs())?;
    let (dividend, divisor) =
        if shift < 0 { (dividend, divisor.checked_mul(power)?) } else { (dividend.checked_mul(power)?, divisor) };
    let (quotient, remainder) = (dividend.checked_div(divisor)?, (dividend % divisor).abs());
    let carry = if remainder >= divisor.abs() - remainder { dividend.signum() * divisor.signum() } else { I256::ZERO };
    (quotient + carry).try_into().ok()
}

/// `dividend / divisor` times ten to the `shift`, rounded. `None` on overflow or for a zero divisor.
pub fn divide(dividend: i128, divisor: i128, shift: u8) -> Option<i128> {
    scaled_quotient(dividend.into(), divisor.into(), shift.into())
}

/// `None` on overflow.
pub fn rescale(value: i128, from: u8, to: u8) -> Option<i128> {
    scaled_quotient(value.into(), I256::ONE, i32::from(to) - i32::from(from))
}

/// Refuses a result that overflowed or has more digits than the precision.
pub fn checked(value: Option<i128>, precision: u8) -> Result<i128> {
    value.filter(|value| value.unsigned_abs() < 10_u128.pow(precision.into())).ok_or_else(|| {
        error!(DECIMAL_OVERFLOW, "a value does not fit a DECIMAL of {precision} digits; use a wider one, or DOUBLE")
    })
}

/// The nearest double.
pub fn to_f64(value: i128, scale: u8) -> f64 {
    // Both operands of the division are then exact, so it rounds once.
    if value.unsigned_abs() < 1 << f64::MANTISSA_DIGITS && scale <= 22 {
        return value as f64 / 10_i128.pow(scale.into()) as f64;
    }
    format!("{value}e-{scale}").parse().expect("digits and an exponent are a number")
}

/// Takes the double for the shortest decimal that it prints as, so that 1.005 rounds up as its writer expects.
pub fn from_f64(value: f64, scale: u8) -> Option<i128> {
    parse(&format!("{value:e}"), scale)
}

/// Reads a whole text as a number, with an optional exponent. `None` if it is none, or overflows.
pub fn parse(text: &str, scale: u8) -> Option<i128> {
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i16>().ok()?),
        None => (text, 0),
    };
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if digits().next().is_none() || !digits().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let Ok(kept) = usize::try_from(whole.len() as i64 + i64::from(exponent) + i64::from(scale)) else { return Some(0) };
    let mut padded = digits().chain(std::iter::repeat(b'0')).map(|digit| i128::from(digit - b'0'));
    let value =
        padded.by_ref().take(kept).try_fold(0_i128, |value, digit| value.checked_mul(10)?.checked_add(digit))?;
    let rounded = value.checked_add(i128::from(padded.next() >= Some(5)))?;
    Some(if mantissa.starts_with('-') { -rounded } else { rounded })
}

/// With exactly `scale` fraction digits.
pub fn to_text(value: i128, scale: u8) -> String {
    let mut text = format!("{:0width$}", value.unsigned_abs(), width = usize::from(scale) + 1);
    if scale > 0 {
        text.insert(text.len() - usize::from(scale), '.');
    }
    if value < 0 {
        text.insert(0, '-');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_round_trips_and_rounds_as_rescaling_does() {
        let mut rng = tidemill_core::testing::seeded_rng();
        for _ in 0..5000 {
            let value = rng.i128(..) % 10_i128.pow(rng.u32(1..=38));
            let (scale, other) = (rng.u8(0..=38), rng.u8(0..=38));
            let text = to_text(value, scale);
            assert_eq!(parse(&text, scale), Some(value), "{text}");
            assert_eq!(parse(&text, other), rescale(value, scale, other), "{text} at scale {other}");
            assert_eq!(to_f64(value, scale), text.parse::<f64>().unwrap(), "{text}");
        }
    }
}
