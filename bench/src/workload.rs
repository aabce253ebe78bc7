//! What is written: the schema, each table's tags, and the values that a column can take.
//!
//! Every column has a small pool of values, and a row only picks from the pools. The pools are spelled once, so no
//! value is formatted while the clock runs. No generated string needs escaping, in SQL or in line protocol.

use fastrand::Rng;
use tidemill_core::{Column, DataType, Field, Physical, Value};

use crate::Failure;
use crate::arguments::{Arguments, Kind};

pub const CPU_FIELDS: [&str; 10] =
    ["user", "system", "idle", "nice", "iowait", "irq", "softirq", "steal", "guest", "guest_nice"];
const CPU_TAGS: [&str; 10] = [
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
const CITIES: [&str; 10] = [
    "SanFrancisco",
    "LosAngeles",
    "SanDiego",
    "SanJose",
    "PaloAlto",
    "Campbell",
    "MountainView",
    "Sunnyvale",
    "SantaClara",
    "Cupertino",
];
const POOL_VALUES_MAX: usize = 10_000;
/// Wide rows get smaller pools, to stay near this size.
const POOLS_BYTES: usize = 4 << 20;

pub struct Workload {
    pub kind: Kind,
    pub supertable: &'static str,
    /// Without the timestamp.
    pub columns: Vec<Field>,
    pub pools: Vec<Column>,
    pub tags: Vec<Field>,
    random_tags: bool,
    prefix: String,
    seed: u64,
    pub rows_per_table: u32,
    pub start_ms: i64,
    pub step_ms: i64,
    pub late_percent: u8,
    pub late_steps_max: u32,
}

impl Workload {
    pub fn new(arguments: &Arguments) -> Result<Self, Failure> {
        let Arguments { workload: kind, seed, rows: rows_per_table, disorder: late_percent, .. } = *arguments;
        let (supertable, prefix, start_ms, step_ms) = match kind {
            Kind::Meters => ("meters", "d", 1_500_000_000_000, 1),
            Kind::CpuOnly => ("cpu", "host_", 1_451_606_400_000, 10_000),
        };
        let (start_ms, step_ms) = (arguments.start.unwrap_or(start_ms), arguments.step.unwrap_or(step_ms));
        let end_ms = i128::from(start_ms) + i128::from(step_ms) * i128::from(rows_per_table);
        if [start_ms.into(), end_ms].iter().any(|ms| i64::try_from(ms * 1_000_000).is_err()) {
            return Err("the timestamps must lie between the years 1678 and 2262; check -s, -S and -n".into());
        }
        let late_steps_max = arguments.disorder_range.map_or((1000 / step_ms).max(1), |range| range / step_ms);
        if late_steps_max == 0 {
            return Err(format!("a row cannot be late by less than a step; make -R at least {step_ms}").into());
        }
        let (random_columns, random_tags) =
            (!arguments.column_types.is_empty() || arguments.columns.is_some(), !arguments.tag_types.is_empty());
        if kind == Kind::CpuOnly && (random_columns || random_tags) {
            return Err("the cpu-only workload has its own columns and tags; leave out -b, -l and -A".into());
        }
        let (columns, pools) = match kind {
            Kind::CpuOnly => cpu_columns(),
            Kind::Meters if random_columns => custom_columns(arguments),
            Kind::Meters => meter_columns(),
        };
        let tags = match kind {
            Kind::CpuOnly => CPU_TAGS.map(|name| Field::new(name, DataType::VarChar(30))).into(),
            Kind::Meters if random_tags => numbered('t', arguments.tag_types.iter().copied(), arguments.width),
            Kind::Meters => vec![Field::new("groupid", DataType::Int), Field::new("location", DataType::VarChar(24))],
        };
        let prefix = arguments.prefix.as_deref().unwrap_or(prefix).to_owned();
        let late_steps_max = u32::try_from(late_steps_max).unwrap_or(u32::MAX);
        Ok(Self {
            kind,
            supertable,
            columns,
            pools,
            tags,
            random_tags,
            prefix,
            seed,
            rows_per_table,
            start_ms,
            step_ms,
            late_percent,
            late_steps_max,
        })
    }

    pub fn table_name(&self, table: u32) -> String {
        format!("{}{table}", self.prefix)
    }

    /// Random numbers that depend on nothing but the seed, the table and their purpose.
    pub fn rng(&self, table: u32, purpose: Purpose) -> Rng {
        Rng::with_seed(Rng::with_seed(self.seed).u64(..) ^ (u64::from(table) << 2 | purpose as u64)).fork()
    }

    pub fn tag_values(&self, table: u32) -> Vec<Value> {
        let mut rng = self.rng(table, Purpose::Tags);
        if self.random_tags {
            return self.tags.iter().map(|tag| random_value(tag.data_type, &mut rng)).collect();
        }
        if self.kind == Kind::Meters {
            return vec![Value::Int(rng.i64(1..=10)), format!("California.{}", one_of(&CITIES, &mut rng)).into()];
        }
        let (region, letters) = one_of(&REGIONS, &mut rng);
        vec![
            self.table_name(table).into(),
            region.into(),
            format!("{region}{}", char::from(one_of(letters.as_bytes(), &mut rng))).into(),
            rng.u8(..100).to_string().into(),
            one_of(&["Ubuntu16.10", "Ubuntu16.04LTS", "Ubuntu15.10"], &mut rng).into(),
            one_of(&["x64", "x86"], &mut rng).into(),
            one_of(&["SF", "NYC", "LON", "CHI"], &mut rng).into(),
            rng.u8(..20).to_string().into(),
            rng.u8(..2).to_string().into(),
            one_of(&["production", "staging", "test"], &mut rng).into(),
        ]
    }
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Tags,
    Values,
    Lateness,
}

fn one_of<T: Copy>(choices: &[T], rng: &mut Rng) -> T {
    choices[rng.usize(..choices.len())]
}

fn pool(field: Field, values: impl Iterator<Item = Value>) -> (Field, Column) {
    let mut column = Column::new(field.data_type.physical());
    values.for_each(|value| column.push(&value));
    (field, column)
}

/// A walk's level is its position in the pool.
fn cpu_columns() -> (Vec<Field>, Vec<Column>) {
    let column = |name| pool(Field::new(format!("usage_{name}"), DataType::BigInt), (0..=100).map(Value::Int));
    CPU_FIELDS.into_iter().map(column).unzip()
}

fn meter_columns() -> (Vec<Field>, Vec<Column>) {
    let fractions = |numerators: std::ops::Range<u16>, denominator: f32| {
        numerators.map(move |numerator| Value::Float((f32::from(numerator) / denominator).into()))
    };
    let columns = [
        pool(Field::new("current", DataType::Float), fractions(800..1200, 100.0)),
        pool(Field::new("voltage", DataType::Int), (215..225).map(Value::Int)),
        pool(Field::new("phase", DataType::Float), fractions(300..350, 1000.0)),
    ];
    columns.into_iter().unzip()
}

fn custom_columns(arguments: &Arguments) -> (Vec<Field>, Vec<Column>) {
    let given = match &arguments.column_types[..] {
        [] => &[DataType::Float, DataType::Int, DataType::Float],
        given => given,
    };
    let count = arguments.columns.map_or(given.len(), |count| count as usize);
    let fields =
        numbered('c', given.iter().copied().chain(std::iter::repeat(DataType::Int)).take(count), arguments.width);
    let row_bytes: usize = fields.iter().map(|field| field.data_type.width().max(8) as usize).sum();
    let (size, mut rng) = ((POOLS_BYTES / row_bytes).clamp(2, POOL_VALUES_MAX), Rng::with_seed(arguments.seed));
    let fill = |field: Field| {
        let data_type = field.data_type;
        pool(field, (0..size).map(|_| random_value(data_type, &mut rng)))
    };
    fields.into_iter().map(fill).unzip()
}

fn numbered(letter: char, types: impl Iterator<Item = DataType>, width: u32) -> Vec<Field> {
    let sized =
        types.map(|data_type| if data_type.length() == Some(0) { data_type.with_length(width) } else { data_type });
    sized.enumerate().map(|(position, data_type)| Field::new(format!("{letter}{position}"), data_type)).collect()
}

fn random_value(data_type: DataType, rng: &mut Rng) -> Value {
    let (least, greatest) = data_type.integer_range().unwrap_or((1_500_000_000_000, 1_600_000_000_000));
    let thousandths = f64::from(rng.i32(-999_999..1_000_000)) / 1000.0;
    match data_type.physical() {
        Physical::Bool => Value::Bool(rng.bool()),
        Physical::Int => Value::Int(rng.i128(least + 1..=greatest) as i64),
        // Many readers of line protocol take an unsigned value only if it would fit a signed one.
        Physical::UInt => Value::UInt(rng.i128(0..=greatest.min(i64::MAX.into())) as u64),
        Physical::Float if data_type == DataType::Float => Value::Float((thousandths as f32).into()),
        Physical::Float => Value::Float(thousandths),
        Physical::Bytes => (0..data_type.width()).map(|_| rng.alphanumeric()).collect::<String>().into(),
        Physical::Decimal => unreachable!("the command line offers no DECIMAL"),
    }
}
