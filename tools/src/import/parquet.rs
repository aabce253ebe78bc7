//! Parquet with flat columns, a few thousand rows at a time.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};

use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type as Stored};
use parquet::column::reader::ColumnReader;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;
use tidemill_core::{DataType, Value};
use tidemill_net::csv::is_alike;

use super::input::progress_bar;
use super::options::Options;
use super::source::{Datum, Header, Row, Source, Visitor};
use crate::Result;
use crate::shape::{LABEL, Shape};

const CELLS_PER_CHUNK: usize = 1 << 18;
const NANOS_PER_DAY: i128 = 86_400_000_000_000;

pub struct Parquet {
    reader: SerializedFileReader<File>,
    header: Header,
    /// `None` for a column that is left out.
    meanings: Vec<Option<Meaning>>,
}

#[derive(Clone, Copy)]
enum Meaning {
    Plain(DataType),
    Time { nanos_per_unit: i128, is_wall_clock: bool },
}

impl Parquet {
    pub fn open(file: File, options: &Options) -> Result<Self> {
        let reader = guarded(|| Ok(SerializedFileReader::new(file)?))?;
        let metadata = reader.metadata().file_metadata();
        let (mut header, mut meanings) =
            (Header { description: "Parquet".to_owned(), ..Header::default() }, Vec::new());
        for column in metadata.schema_descr().columns() {
            let name = &column.path().parts()[0];
            let meaning = match options.ignore.iter().any(|ignored| is_alike(ignored, name)) {
                true => None,
                false => Some(meaning(column).ok_or_else(|| {
                    format!("`{name}` is nested, or of a type that no column has; leave it out with --ignore {name}")
                })?),
            };
            header.names.push(name.clone());
            header.types.push(match meaning {
                Some(Meaning::Plain(data_type)) => data_type,
                Some(Meaning::Time { .. }) => DataType::Timestamp,
                None => DataType::Null,
            });
            meanings.push(meaning);
        }
        // Other programs may have kept the label while they changed the columns.
        let labelled = metadata.key_value_metadata().into_iter().flatten().find(|pair| pair.key == LABEL);
        let fits = |shape: &Shape| shape.members.iter().map(|member| &member.name).eq(&header.names);
        header.shape = labelled.and_then(|pair| serde_json::from_str(pair.value.as_deref()?).ok()).filter(fits);
        Ok(Self { reader, header, meanings })
    }
}

impl Source for Parquet {
    fn header(&self) -> &Header {
        &self.header
    }

    fn read(&self, activity: &'static str, visit: &mut Visitor) -> Result<()> {
        let metadata = self.reader.metadata();
        let (bar, mut number) = (progress_bar(activity, metadata.file_metadata().num_rows() as u64), 0);
        let schema = metadata.file_metadata().schema_descr();
        for (position, group) in metadata.row_groups().iter().enumerate() {
            let mut readers = guarded(|| {
                let group = self.reader.get_row_group(position)?;
                (0..self.meanings.len()).map(|column| Ok(group.get_column_reader(column)?)).collect::<Result<Vec<_>>>()
            })?;
            let mut rows_left = group.num_rows().max(0) as usize;
            while rows_left > 0 {
                let rows = rows_left.min(CELLS_PER_CHUNK.div_ceil(readers.len().max(1)));
                let columns =
                    readers.iter_mut().zip(&self.meanings).zip(schema.columns()).map(|((reader, meaning), column)| {
                        meaning.map_or(Ok(vec![Value::Null; rows]), |it| {
                            read_values(reader, it, column.max_def_level(), rows)
                        })
                    });
                let columns: Vec<_> = guarded(|| columns.collect())?;
                for row in 0..rows {
                    let data =
                        columns.iter().zip(&self.meanings).map(|(values, meaning)| datum(&values[row], *meaning));
                    number += 1;
                    visit(Row { number, written: "", data: Ok(&data.collect::<Vec<_>>()) })?;
                }
                bar.set_position(number);
                rows_left -= rows;
            }
        }
        Ok(())
    }
}

/// The crate panics on some damaged files.
fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let outcome = catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err("it is malformed".into()));
    std::panic::set_hook(hook);
    outcome.map_err(|cause| format!("cannot read it ({cause}); write it again, with snappy, zstd, gzip or LZ4").into())
}

fn meaning(column: &ColumnDescriptor) -> Option<Meaning> {
    use ConvertedType as Legacy;
    let time = |nanos_per_unit, is_wall_clock| Some(Meaning::Time { nanos_per_unit, is_wall_clock });
    if column.max_rep_level() > 0 || column.path().parts().len() > 1 {
        return None;
    }
    if let Some(LogicalType::Timestamp(timestamp)) = column.logical_type_ref() {
        let units = [(TimeUnit::MILLIS, 1_000_000), (TimeUnit::MICROS, 1000), (TimeUnit::NANOS, 1)];
        return time(units.iter().find(|unit| unit.0 == timestamp.unit)?.1, !timestamp.is_adjusted_to_u_t_c);
    }
    Some(Meaning::Plain(match (column.converted_type(), column.physical_type()) {
        (Legacy::TIMESTAMP_MILLIS, _) => return time(1_000_000, false),
        (Legacy::TIMESTAMP_MICROS, _) => return time(1000, false),
        (Legacy::DATE, _) => return time(NANOS_PER_DAY, true),
        (_, Stored::INT96) => return time(1, false),
        (Legacy::DECIMAL, _) if column.type_precision() <= 38 => {
            DataType::Decimal { precision: column.type_precision() as u8, scale: column.type_scale() as u8 }
        }
        (Legacy::DECIMAL, _) => return None,
        _ if column.logical_type_ref() == Some(&LogicalType::Float16) => return None,
        (Legacy::UTF8 | Legacy::ENUM | Legacy::JSON, _) => DataType::VarChar(0),
        (Legacy::INT_8, _) => DataType::TinyInt,
        (Legacy::INT_16, _) => DataType::SmallInt,
        (Legacy::UINT_8, _) => DataType::UTinyInt,
        (Legacy::UINT_16, _) => DataType::USmallInt,
        (Legacy::UINT_32, _) => DataType::UInt,
        (Legacy::UINT_64, _) => DataType::UBigInt,
        (_, Stored::BOOLEAN) => DataType::Bool,
        (_, Stored::INT32) => DataType::Int,
        (_, Stored::INT64) => DataType::BigInt,
        (_, Stored::FLOAT) => DataType::Float,
        (_, Stored::DOUBLE) => DataType::Double,
        (_, Stored::BYTE_ARRAY | Stored::FIXED_LEN_BYTE_ARRAY) => DataType::VarBinary(0),
    }))
}

fn read_values(reader: &mut ColumnReader, meaning: Meaning, defined: i16, rows: usize) -> Result<Vec<Value>> {
    let data_type = if let Meaning::Plain(data_type) = meaning { data_type } else { DataType::Timestamp };
    let integer = |signed: i64, unsigned: u64| match data_type {
        DataType::Decimal { .. } => Value::Decimal(signed.into()),
        DataType::UTinyInt | DataType::USmallInt | DataType::UInt | DataType::UBigInt => Value::UInt(unsigned),
        _ => Value::Int(signed),
    };
    let bytes = |bytes: &[u8]| match data_type {
        DataType::Decimal { .. } => {
            let sign = if bytes.first().is_some_and(|first| *first >= 0x80) { -1 } else { 0 };
            Value::Decimal(bytes.iter().fold(sign, |value, &byte| value << 8 | i128::from(byte)))
        }
        _ => Value::Bytes(bytes.to_vec()),
    };
    let mut levels = Vec::new();
    macro_rules! read {
        ($reader:ident, |$value:ident| $convert:expr) => {{
            let mut values = Vec::new();
            $reader.read_records(rows, Some(&mut levels), None, &mut values)?;
            values.into_iter().map(|$value| $convert).collect::<Vec<_>>()
        }};
    }
    let mut values = match reader {
        ColumnReader::BoolColumnReader(it) => read!(it, |value| Value::Bool(value)),
        ColumnReader::Int32ColumnReader(it) => read!(it, |value| integer(value.into(), (value as u32).into())),
        ColumnReader::Int64ColumnReader(it) => read!(it, |value| integer(value, value as u64)),
        // Its range is wider than 64 bits of nanoseconds.
        ColumnReader::Int96ColumnReader(it) => read!(it, |value| {
            let [low, high, julian_day] = [0, 1, 2].map(|at| i128::from(value.data()[at]));
            Value::Decimal((julian_day - 2_440_588) * NANOS_PER_DAY + (high << 32 | low))
        }),
        ColumnReader::FloatColumnReader(it) => read!(it, |value| Value::Float(value.into())),
        ColumnReader::DoubleColumnReader(it) => read!(it, |value| Value::Float(value)),
        ColumnReader::ByteArrayColumnReader(it) => read!(it, |value| bytes(value.data())),
        ColumnReader::FixedLenByteArrayColumnReader(it) => read!(it, |value| bytes(value.data())),
    };
    if defined > 0 {
        let mut present = values.into_iter();
        values = levels
            .iter()
            .map_while(|&level| if level == defined { present.next() } else { Some(Value::Null) })
            .collect();
    }
    if values.len() == rows { Ok(values) } else { Err("a column ends early".into()) }
}

fn datum(value: &Value, meaning: Option<Meaning>) -> Datum<'_> {
    match (value, meaning) {
        (&Value::Int(units), Some(Meaning::Time { nanos_per_unit, is_wall_clock })) => {
            Datum::Time { nanos: i128::from(units) * nanos_per_unit, is_wall_clock }
        }
        (&Value::Decimal(nanos), Some(Meaning::Time { is_wall_clock, .. })) => Datum::Time { nanos, is_wall_clock },
        (Value::Bytes(bytes), Some(Meaning::Plain(DataType::VarChar(_)))) if let Ok(text) = str::from_utf8(bytes) => {
            Datum::Text(text)
        }
        (value, Some(Meaning::Plain(data_type))) if !value.is_null() => Datum::Typed(value.clone(), data_type),
        _ => Datum::Null,
    }
}
