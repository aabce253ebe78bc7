//! TSBS's IoT workload: trucks that report readings and diagnostics over a link that loses some of them.

use fastrand::Rng;
use tidemill_core::{DataType, Field, Value};

use super::{Gaps, Model, Pick, Source, Tags, Variable, Workload, normal, one_of};
use crate::generator::{Draw, Levels};

/// TSBS loses a tenth of the points, and a hundredth of the batches.
pub const LOST_PERCENT: u64 = 11;
pub const NULL_FIELD_PERCENT: u64 = 10;
pub const LATE_PERCENT: u8 = 30;
pub const FLEETS: [&str; 4] = ["East", "West", "North", "South"];
/// Each with its load capacity, fuel capacity and nominal consumption.
const MODELS: [(&str, [f64; 3]); 3] =
    [("F-150", [2000.0, 200.0, 15.0]), ("G-2000", [5000.0, 300.0, 19.0]), ("H-2", [1500.0, 150.0, 12.0])];
/// A position has five decimals, and takes two slots of a draw.
const PARTS_OF_DEGREE: f64 = 1e5;

pub struct Walk {
    name: &'static str,
    bounds: (f64, f64),
    start: (f64, f64),
    step: Step,
    /// What is reported is a whole number of these parts of a unit.
    parts: f64,
    slot: usize,
}

#[derive(Clone, Copy)]
enum Step {
    /// Up to this far either way.
    Even(f64),
    Normal,
    /// Falls by up to this much, and is refilled when empty.
    Drain(f64),
    /// Starts anew with this probability.
    Redraw(f64),
}

const fn walk(name: &'static str, bounds: (f64, f64), start: (f64, f64), step: Step, parts: f64, slot: usize) -> Walk {
    Walk { name, bounds, start, step, parts, slot }
}

const READINGS: [Walk; 7] = [
    walk("latitude", (-90.0, 90.0), (0.0, 90.0), Step::Even(0.005), PARTS_OF_DEGREE, 0),
    walk("longitude", (-180.0, 180.0), (0.0, 180.0), Step::Even(0.005), PARTS_OF_DEGREE, 2),
    walk("elevation", (0.0, 5000.0), (0.0, 500.0), Step::Even(10.0), 1.0, 4),
    walk("velocity", (0.0, 100.0), (0.0, 0.0), Step::Even(10.0), 1.0, 5),
    walk("heading", (0.0, 360.0), (0.0, 360.0), Step::Even(5.0), 1.0, 6),
    walk("grade", (0.0, 100.0), (0.0, 0.0), Step::Even(5.0), 1.0, 7),
    walk("fuel_consumption", (0.0, 50.0), (25.0, 25.0), Step::Even(5.0), 10.0, 8),
];
const DIAGNOSTICS: [Walk; 3] = [
    walk("fuel_state", (0.0, 1.0), (1.0, 1.0), Step::Drain(0.001), 10.0, 0),
    walk("current_load", (0.0, 5000.0), (0.0, 5000.0), Step::Redraw(0.05), 1.0, 1),
    walk("status", (0.0, 5.0), (0.0, 0.0), Step::Normal, 1.0, 2),
];

impl Walk {
    /// A level is a fixed-point number, about as fine as its bounds allow.
    fn level_unit(&self) -> f64 {
        if self.bounds.1 <= 180.0 { 1e7 } else { 1e5 }
    }

    fn first(&self, rng: &mut Rng) -> f64 {
        self.start.0 + rng.f64() * (self.start.1 - self.start.0)
    }

    fn variable(&self) -> Variable {
        let (slot, positions) = (self.slot, 0..=(self.bounds.1 * self.parts) as i32);
        let (pick, field) = (Pick::Level { slot, shift: 0 }, |data_type| Field::new(self.name, data_type));
        if self.parts == PARTS_OF_DEGREE {
            Variable { field: field(DataType::Double), options: String::new(), source: Source::Degrees { slot } }
        } else if matches!(self.step, Step::Normal) {
            Variable::pooled(field(DataType::BigInt), pick, positions.map(|position| Value::Int(position.into())))
        } else {
            let values = positions.map(|position| Value::Float(f64::from(position) / self.parts));
            Variable::pooled(field(DataType::Double), pick, values)
        }
    }
}

pub fn workloads(prefix: &str) -> Vec<Workload> {
    let texts =
        ["name", "fleet", "driver", "model", "device_version"].map(|name| Field::new(name, DataType::VarChar(30)));
    let numbers =
        ["load_capacity", "fuel_capacity", "nominal_fuel_consumption"].map(|name| Field::new(name, DataType::Double));
    let workload = |supertable: &str, walks: &'static [Walk]| Workload {
        supertable: supertable.to_owned(),
        columns: walks.iter().map(Walk::variable).collect(),
        tags: [&texts[..], &numbers].concat(),
        tag_source: Tags::Trucks { prefix: prefix.to_owned() },
        prefix: format!("{}_{prefix}", &supertable[..1]),
        model: Model::Truck(walks),
        gaps: Gaps::Damaged,
        ..Workload::default()
    };
    vec![workload("readings", &READINGS), workload("diagnostics", &DIAGNOSTICS)]
}

pub fn tag_values(name: String, rng: &mut Rng) -> Vec<Value> {
    let (model, figures) = one_of(&MODELS, rng);
    let driver = one_of(&["Derek", "Rodney", "Albert", "Andy", "Seth", "Trish"], rng);
    let texts = [name.as_str(), one_of(&FLEETS, rng), driver, model, one_of(&["v1.0", "v1.5", "v2.0", "v2.3"], rng)];
    texts.map(Value::from).into_iter().chain(figures.map(Value::Float)).collect()
}

pub fn first_levels(walks: &[Walk], rng: &mut Rng) -> Levels {
    std::array::from_fn(|position| walks.get(position).map_or(0, |walk| (walk.first(rng) * walk.level_unit()) as i32))
}

/// Gives the levels as they are reported, and moves them on.
pub fn advance(walks: &[Walk], levels: &mut Levels, rng: &mut Rng) -> Draw {
    let mut draw = Draw::default();
    for (walk, level) in walks.iter().zip(levels) {
        let value = f64::from(*level) / walk.level_unit();
        let parts = (value * walk.parts) as i32;
        // The next walk overwrites the upper half, unless it was given room.
        (draw[walk.slot], draw[walk.slot + 1]) = (parts as u16, (parts >> 16) as u16);
        let next = match walk.step {
            Step::Even(reach) => value + reach * (2.0 * rng.f64() - 1.0),
            Step::Normal => value + normal(rng),
            Step::Drain(reach) if value > 0.0 => value - reach * rng.f64(),
            Step::Redraw(chance) if rng.f64() >= chance => continue,
            Step::Drain(_) | Step::Redraw(_) => walk.first(rng),
        };
        *level = (next.clamp(walk.bounds.0, walk.bounds.1) * walk.level_unit()) as i32;
    }
    draw
}

pub fn degrees(slots: &[u16]) -> f64 {
    f64::from(i32::from(slots[0]) | i32::from(slots[1]) << 16) / PARTS_OF_DEGREE
}
