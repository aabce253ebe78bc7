//! TSBS's `cpu-only`: hosts with ten tags and ten random walks, and other shapes of the same walks.

use std::sync::LazyLock;

use clap::ValueEnum;
use fastrand::Rng;
use tidemill_core::{DataType, Field, Value};

use super::{Gaps, Model, Pick, Tags, Variable, Workload, normal, one_of};
use crate::Failure;
use crate::generator::{Draw, Levels};

pub const FIELDS: [&str; 10] =
    ["user", "system", "idle", "nice", "iowait", "irq", "softirq", "steal", "guest", "guest_nice"];
const TAGS: [&str; 10] = [
    "hostname",
    "region",
    "datacenter",
    "rack",
    "os",
    "arch",
    "team",
    "service",
    "service_version",
    "service_environment",
];
/// Each region, with the letters of its data centres.
const REGIONS: [(&str, &str); 9] = [
    ("us-east-1", "abce"),
    ("us-west-1", "ab"),
    ("us-west-2", "abc"),
    ("eu-west-1", "abc"),
    ("eu-central-1", "ab"),
    ("ap-southeast-1", "ab"),
    ("ap-southeast-2", "ab"),
    ("ap-northeast-1", "ac"),
    ("sa-east-1", "abc"),
];

/// A walk's level is a fixed-point number with this many bits after the point.
const FRACTION_BITS: u32 = 8;
const LEVEL_MAX: i16 = 100 << FRACTION_BITS;
const STEP_BITS: usize = 12;
const STRING_BYTES_MAX: u32 = 24;

/// Steps from the standard normal distribution. Each comes with its opposite, so that a walk has no drift.
static STEPS: LazyLock<[i16; 1 << STEP_BITS]> = LazyLock::new(|| {
    let (mut rng, mut steps) = (Rng::with_seed(0), [0; 1 << STEP_BITS]);
    for pair in steps.as_chunks_mut::<2>().0 {
        let step = (normal(&mut rng) * f64::from(1 << FRACTION_BITS)).round() as i16;
        *pair = [step, -step];
    }
    steps
});

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Shape {
    /// Fields are floats with two decimals.
    Floats,
    /// Fields are floats with all their digits, as agents print a quotient.
    LongFloats,
    /// Fields are strings of 4 to 24 bytes.
    Strings,
    /// Each row leaves out about half of its fields.
    Sparse,
    /// Each line has its fields in another order.
    ReorderedFields,
    /// Each line has its tags in another order.
    ReorderedTags,
}

pub fn workload(shapes: &[Shape]) -> Result<Workload, Failure> {
    let mut kinds = [Shape::Floats, Shape::LongFloats, Shape::Strings].into_iter().filter(|kind| shapes.contains(kind));
    let (kind, None) = (kinds.next(), kinds.next()) else {
        return Err("a field has one type; give only one of floats, long-floats and strings".into());
    };
    let (data_type, shift) = match kind {
        None => (DataType::BigInt, FRACTION_BITS),
        Some(Shape::Strings) => (DataType::VarChar(STRING_BYTES_MAX), FRACTION_BITS),
        Some(_) => (DataType::Double, 2),
    };
    let value = |position: i16| {
        let (level, mut rng) =
            (f64::from(position << shift) / f64::from(1 << FRACTION_BITS), Rng::with_seed(position as u64));
        match kind {
            None => Value::Int(position.into()),
            Some(Shape::Floats) => Value::Float((level * 100.0).round() / 100.0),
            Some(Shape::LongFloats) => Value::Float((level - rng.f64() / 100.0).abs()),
            Some(_) => (0..rng.u32(4..=STRING_BYTES_MAX)).map(|_| rng.lowercase()).collect::<String>().into(),
        }
    };
    let column = |(slot, name)| {
        let field = Field::new(format!("usage_{name}"), data_type);
        Variable::pooled(field, Pick::Level { slot, shift }, (0..=LEVEL_MAX >> shift).map(value))
    };
    Ok(Workload {
        supertable: "cpu".to_owned(),
        columns: FIELDS.into_iter().enumerate().map(column).collect(),
        tags: TAGS.map(|name| Field::new(name, DataType::VarChar(30))).into(),
        tag_source: Tags::Hosts,
        model: Model::Host,
        gaps: if shapes.contains(&Shape::Sparse) { Gaps::Sparse } else { Gaps::None },
        shuffles_fields: shapes.contains(&Shape::ReorderedFields),
        shuffles_tags: shapes.contains(&Shape::ReorderedTags),
        ..Workload::default()
    })
}

pub fn tag_values(hostname: String, rng: &mut Rng) -> Vec<Value> {
    let (region, letters) = one_of(&REGIONS, rng);
    vec![
        hostname.into(),
        region.into(),
        format!("{region}{}", char::from(one_of(letters.as_bytes(), rng))).into(),
        rng.u8(..100).to_string().into(),
        one_of(&["Ubuntu16.10", "Ubuntu16.04LTS", "Ubuntu15.10"], rng).into(),
        one_of(&["x64", "x86"], rng).into(),
        one_of(&["SF", "NYC", "LON", "CHI"], rng).into(),
        rng.u8(..20).to_string().into(),
        rng.u8(..2).to_string().into(),
        one_of(&["production", "staging", "test"], rng).into(),
    ]
}

pub fn first_levels(rng: &mut Rng) -> Levels {
    std::array::from_fn(|_| rng.i16(0..=LEVEL_MAX).into())
}

/// Gives the levels, and moves them on.
#[inline]
pub fn advance(levels: &mut Levels, rng: &mut Rng) -> Draw {
    let (draw, steps, bits) = (levels.map(|level| level as u16), &*STEPS, rng.u128(..));
    for (field, level) in levels.iter_mut().enumerate() {
        let step = steps[(bits >> (field * STEP_BITS)) as usize % steps.len()];
        *level = (*level + i32::from(step)).clamp(0, LEVEL_MAX.into());
    }
    draw
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_takes_standard_normal_steps_within_its_bounds() {
        let unit = f64::from(1 << FRACTION_BITS);
        let variance = STEPS.iter().map(|&step| (f64::from(step) / unit).powi(2)).sum::<f64>() / STEPS.len() as f64;
        assert!((variance - 1.0).abs() < 0.05, "{variance}");
        let mut rng = tidemill_core::testing::seeded_rng();
        let mut levels = first_levels(&mut rng);
        let seen: Vec<_> = (0..20_000).flat_map(|_| advance(&mut levels, &mut rng)).collect();
        assert_eq!((seen.iter().min(), seen.iter().max()), (Some(&0), Some(&(LEVEL_MAX as u16))));
    }
}
