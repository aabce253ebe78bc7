//! taosBenchmark's smart meters, with the columns and tags that its flags choose.

use fastrand::Rng;
use tidemill_core::{DataType, Field, Value};

use super::domain::{self, Domain};
use super::{Pick, Tags, Variable, Workload};
use crate::arguments::Arguments;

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

pub fn workload(arguments: &Arguments) -> Workload {
    let (tags, domains) = if arguments.tag_types.is_empty() {
        let locations = CITIES.map(|city| format!("California.{city}").into());
        (
            vec![Field::new("groupid", DataType::Int), Field::new("location", DataType::VarChar(24))],
            vec![Domain::Between(1.0, 11.0), Domain::OneOf(locations.into())],
        )
    } else {
        let tags = numbered('t', arguments.tag_types.iter().flatten().copied(), arguments.width);
        let domains = vec![Domain::any(arguments.chinese); tags.len()];
        (tags, domains)
    };
    let mut workload = Workload {
        supertable: "meters".to_owned(),
        is_plain: arguments.normal_tables,
        columns: columns(arguments),
        tags,
        tag_source: Tags::Drawn(domains),
        ..Workload::default()
    };
    if let Some(count) = arguments.partial_columns.filter(|&count| count > 0) {
        workload.write_only(count as usize);
    }
    workload
}

fn columns(arguments: &Arguments) -> Vec<Variable> {
    let own = [("current", DataType::Float), ("voltage", DataType::Int), ("phase", DataType::Float)];
    let is_custom = !arguments.column_types.is_empty() || arguments.columns.is_some();
    let fields = if is_custom {
        let mut types = arguments.column_types.concat();
        let count = types.len().max(arguments.columns.unwrap_or(0) as usize);
        if types.is_empty() {
            types.extend(own.map(|(_, data_type)| data_type));
        }
        types.resize(count, DataType::Int);
        numbered('c', types.into_iter(), arguments.width)
    } else {
        own.map(|(name, data_type)| Field::new(name, data_type)).into()
    };
    let (size, mut rng) = (domain::pool_size(&fields, arguments.pool_values), Rng::with_seed(arguments.seed));
    if is_custom || arguments.random {
        return fields
            .into_iter()
            .map(|field| Domain::any(arguments.chinese).variable(field, size, &mut rng))
            .collect();
    }
    let fractions = |numerators: std::ops::Range<u16>, denominator: f32| {
        Vec::from_iter(numerators.map(|numerator| Value::Float((f32::from(numerator) / denominator).into())))
    };
    let pools = [fractions(800..1200, 100.0), (215..225).map(Value::Int).collect(), fractions(300..350, 1000.0)];
    let column = |(field, pool): (_, Vec<_>)| Variable::pooled(field, Pick::Random, pool.into_iter().take(size));
    fields.into_iter().zip(pools).map(column).collect()
}

fn numbered(letter: char, types: impl Iterator<Item = DataType>, width: u32) -> Vec<Field> {
    let sized =
        types.map(|data_type| if data_type.length() == Some(0) { data_type.with_length(width) } else { data_type });
    sized.enumerate().map(|(position, data_type)| Field::new(format!("{letter}{position}"), data_type)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_types_may_hold_a_decimal() {
        let Workload { columns, tags, .. } =
            workload(&Arguments::parse("-b INT,DECIMAL(10,2),BOOL -b DOUBLE -A INT,NCHAR(3)"));
        let decimal = DataType::Decimal { precision: 10, scale: 2 };
        let types = Vec::from_iter(columns.iter().map(|column| column.field.data_type));
        assert_eq!(types, [DataType::Int, decimal, DataType::Bool, DataType::Double]);
        assert_eq!(tags, [Field::new("t0", DataType::Int), Field::new("t1", DataType::NChar(3))]);
    }
}
