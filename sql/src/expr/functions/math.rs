//! Numeric functions. A result outside the finite real numbers is NULL.

use tidemill_core::{Column, DataType, Physical, Result, Values};

use super::Param::{Double, Integer, Number};
use super::Returns::Same;
use super::{Call, DOUBLE, Scalar, kernel, rewrite};
use crate::expr::operand::finite;
use crate::expr::{Expr, cast, decimal};

pub(super) const FUNCTIONS: &[Scalar] = &[
    kernel("abs", &[Number], Same, |call| match call.result.physical() {
        Physical::Float => Ok(call.unary(f64::abs)),
        _ => exact(call, |value, _| Some(value.abs())),
    }),
    kernel("sign", &[Number], Same, |call| match call.result.physical() {
        Physical::Float => Ok(call.unary(|value: f64| if value == 0.0 { 0.0 } else { value.signum() })),
        _ => exact(call, |value, _| decimal::rescale(value.signum(), 0, call[0].scale())),
    }),
    kernel("ceil", &[Number], Same, |call| round(call, Rounding::Up)),
    kernel("floor", &[Number], Same, |call| round(call, Rounding::Down)),
    kernel("round", &[Number, Integer], Same, |call| round(call, Rounding::Nearest)).optional(),
    kernel("truncate", &[Number, Integer], Same, |call| round(call, Rounding::TowardsZero)).optional(),
    kernel("sin", &[Double], DOUBLE, |call| real(call, f64::sin)),
    kernel("cos", &[Double], DOUBLE, |call| real(call, f64::cos)),
    kernel("tan", &[Double], DOUBLE, |call| real(call, f64::tan)),
    kernel("asin", &[Double], DOUBLE, |call| real(call, f64::asin)),
    kernel("acos", &[Double], DOUBLE, |call| real(call, f64::acos)),
    kernel("atan", &[Double], DOUBLE, |call| real(call, f64::atan)),
    kernel("sqrt", &[Double], DOUBLE, |call| real(call, f64::sqrt)),
    kernel("exp", &[Double], DOUBLE, |call| real(call, f64::exp)),
    kernel("ln", &[Double], DOUBLE, |call| real(call, f64::ln)),
    kernel("degrees", &[Double], DOUBLE, |call| real(call, f64::to_degrees)),
    kernel("radians", &[Double], DOUBLE, |call| real(call, f64::to_radians)),
    kernel("pow", &[Double; 2], DOUBLE, |call| Ok(finite(call.binary(f64::powf)))),
    kernel("mod", &[Double; 2], DOUBLE, |call| Ok(finite(call.binary(|value: f64, divisor| value % divisor)))),
    kernel("log", &[Double; 2], DOUBLE, |call| match call.len() {
        1 => real(call, f64::ln),
        _ => Ok(finite(call.binary(|value: f64, base| if base > 0.0 { value.ln() / base.ln() } else { f64::NAN }))),
    })
    .optional(),
    rewrite("pi", &[], |_, _| Ok(Expr::constant(tidemill_core::Value::Float(std::f64::consts::PI), DataType::Double))),
    kernel("rand", &[Integer], DOUBLE, random).optional(),
];

#[derive(Clone, Copy)]
enum Rounding {
    Up,
    Down,
    /// Halves go away from zero.
    Nearest,
    TowardsZero,
}

fn real(call: &Call, function: impl Fn(f64) -> f64) -> Result<Column> {
    Ok(finite(call.unary(function)))
}

/// Applies a function to integers or to the digits of decimals. An integer that leaves its type becomes NULL.
fn exact(call: &Call, apply: impl Fn(i128, usize) -> Option<i128>) -> Result<Column> {
    let (min, max) = call.result.integer_range().unwrap_or_default();
    let within = |value: i128, row| apply(value, row).filter(|result| (min..=max).contains(result));
    match call.result {
        DataType::Decimal { precision, .. } => {
            call.try_map(|row| decimal::checked(apply(call[0].get(row), row), precision).map(Some))
        }
        _ if min == 0 => call.map(|row| within(call[0].get::<u64>(row).into(), row).map(|result| result as u64)),
        _ => call.map(|row| within(call[0].get::<i64>(row).into(), row).map(|result| result as i64)),
    }
}

fn round(call: &Call, rounding: Rounding) -> Result<Column> {
    let digits = |row| call.integer_or(1, row, 0).clamp(-400, 400) as i32;
    if call.result.physical() != Physical::Float {
        return exact(call, |value, row| round_digits(value, i32::from(call[0].scale()) - digits(row), rounding));
    }
    let is_float = call.result == DataType::Float;
    let rounded = call.map(|row| Some(round_float(call[0].get(row), digits(row), rounding, is_float)))?;
    Ok(cast::narrowed(finite(rounded), call.result))
}

/// Makes zeros of the last `dropped` digits.
fn round_digits(value: i128, dropped: i32, rounding: Rounding) -> Option<i128> {
    let Some(unit) = 10_i128.checked_pow(dropped.max(0) as u32) else { return Some(0) };
    let rest = value % unit;
    let carry = match rounding {
        Rounding::Up => i128::from(rest > 0),
        Rounding::Down => -i128::from(rest < 0),
        Rounding::Nearest if rest.abs() >= unit - rest.abs() => rest.signum(),
        Rounding::Nearest | Rounding::TowardsZero => 0,
    };
    (value - rest).checked_add(carry * unit)
}

fn round_float(value: f64, digits: i32, rounding: Rounding, is_float: bool) -> f64 {
    let unit = 10_f64.powi(digits.abs().min(f64::MAX_10_EXP));
    let (scaled, unscale): (f64, &dyn Fn(f64) -> f64) =
        if digits < 0 { (value / unit, &|whole| whole * unit) } else { (value * unit, &|whole| whole / unit) };
    // 0.29 times 100 falls just short of 29, yet 0.29 has no third digit to lose.
    let nearest = unscale(scaled.round());
    if scaled.abs() >= (1_u64 << f64::MANTISSA_DIGITS) as f64 || (is_float && nearest as f32 == value as f32) {
        return value;
    }
    match rounding {
        Rounding::Nearest => nearest,
        _ if nearest == value => value,
        Rounding::Up => unscale(scaled.ceil()),
        Rounding::Down => unscale(scaled.floor()),
        Rounding::TowardsZero => unscale(scaled.trunc()),
    }
}

/// A constant seed starts a sequence in each batch; one that varies gives each row the number of its own seed.
fn random(call: &Call) -> Result<Column> {
    let seeded = |row| call.first().filter(|seed| seed.is_valid(row)).map(|seed| seed.get::<i64>(row) as u64);
    let is_constant = call.iter().all(|seed| seed.is_constant);
    let mut sequence =
        is_constant.then(|| seeded(0)).flatten().map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
    let number = |row| match seeded(row).filter(|_| !is_constant) {
        Some(seed) => fastrand::Rng::with_seed(seed).f64(),
        None => sequence.f64(),
    };
    Ok(Values::Float((0..call.rows).map(number).collect()).into())
}
