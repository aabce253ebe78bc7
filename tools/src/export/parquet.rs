//! Parquet with zstd, in the logical types that other readers know. A table's shape goes into the file's metadata.

use std::io::Write;
use std::sync::Arc;

use parquet::basic::{Compression, LogicalType, Repetition, TimeUnit, Type as Stored, ZstdLevel};
use parquet::column::writer::ColumnWriter;
use parquet::data_type::{ByteArray, FixedLenByteArray};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;
use tidemill_core::{Batch, Column, DataType, Precision, Values};

use super::{Encoder, utf8};
use crate::Result;
use crate::shape::{LABEL, Member, Shape};

const ROW_GROUP_BYTES: usize = 64 << 20;

pub struct Parquet<'a> {
    shape: Shape,
    group: Batch,
    writer: SerializedFileWriter<&'a mut (dyn Write + Send)>,
}

impl<'a> Parquet<'a> {
    pub fn new(shape: Shape, is_table: bool, out: &'a mut (dyn Write + Send)) -> Result<Self> {
        let mut names = std::collections::HashSet::new();
        if let Some(Member { name, .. }) = shape.members.iter().find(|member| !names.insert(&member.name)) {
            return Err(format!("two columns are named `{name}`; give one another name with AS").into());
        }
        let fields = shape.members.iter().map(|member| parquet_type(member, shape.precision).map(Arc::new));
        let schema = Type::group_type_builder("schema").with_fields(fields.collect::<Result<_>>()?).build()?;
        let metadata = vec![KeyValue::new(LABEL.to_owned(), serde_json::to_string(&shape)?)];
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::try_new(3)?))
            .set_key_value_metadata(is_table.then_some(metadata));
        let writer = SerializedFileWriter::new(out, Arc::new(schema), Arc::new(properties.build()))?;
        Ok(Self { group: Batch::empty(shape.members.iter().map(|member| member.data_type)), shape, writer })
    }

    fn write_group(&mut self) -> Result<()> {
        let empty = self.group.slice(0..0);
        let (group, mut writer) = (std::mem::replace(&mut self.group, empty), self.writer.next_row_group()?);
        for (column, member) in group.columns.iter().zip(&self.shape.members) {
            let mut column_writer = writer.next_column()?.expect("the schema has each member");
            write_column(column, member, column_writer.untyped())?;
            column_writer.close()?;
        }
        writer.close()?;
        Ok(())
    }
}

impl Encoder for Parquet<'_> {
    fn add(&mut self, batch: &Batch) -> Result<()> {
        self.group.extend_from(batch, 0..batch.rows);
        if self.group.size_bytes() >= ROW_GROUP_BYTES { self.write_group() } else { Ok(()) }
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        if self.group.rows > 0 {
            self.write_group()?;
        }
        self.writer.close()?;
        Ok(())
    }
}

fn parquet_type(Member { name, data_type, .. }: &Member, precision: Precision) -> Result<Type> {
    let of = |stored, logical| Type::primitive_type_builder(name, stored).with_logical_type(logical);
    let builder = match *data_type {
        DataType::Bool => of(Stored::BOOLEAN, None),
        DataType::Float => of(Stored::FLOAT, None),
        DataType::Double => of(Stored::DOUBLE, None),
        DataType::Timestamp => {
            let unit = [TimeUnit::MILLIS, TimeUnit::MICROS, TimeUnit::NANOS][precision as usize];
            of(Stored::INT64, Some(LogicalType::timestamp(true, unit)))
        }
        DataType::Decimal { precision, scale } => {
            let logical = LogicalType::decimal(scale.into(), precision.into());
            let builder = of(Stored::FIXED_LEN_BYTE_ARRAY, Some(logical)).with_length(16);
            builder.with_precision(precision.into()).with_scale(scale.into())
        }
        DataType::VarChar(_) | DataType::NChar(_) | DataType::Json => of(Stored::BYTE_ARRAY, Some(LogicalType::String)),
        DataType::VarBinary(_) | DataType::Blob | DataType::Geometry(_) => of(Stored::BYTE_ARRAY, None),
        DataType::Null => of(Stored::INT32, None),
        integer => {
            let is_signed = integer.integer_range().is_some_and(|(least, _)| least < 0);
            let stored = if integer.width() == 8 { Stored::INT64 } else { Stored::INT32 };
            of(stored, Some(LogicalType::integer(8 * integer.width() as i8, is_signed)))
        }
    };
    Ok(builder.with_repetition(Repetition::OPTIONAL).build()?)
}

/// Parquet holds an unsigned number as the signed one with the same bits.
fn write_column(column: &Column, member: &Member, writer: &mut ColumnWriter) -> Result<()> {
    let levels: Vec<i16> = (0..column.len()).map(|row| column.is_valid(row).into()).collect();
    let rows = || (0..column.len()).filter(|&row| column.is_valid(row));
    macro_rules! write {
        ($writer:ident, $value:expr) => {
            $writer.write_batch(&rows().map($value).collect::<Vec<_>>(), Some(&levels), None)?
        };
    }
    match (writer, &column.values) {
        (ColumnWriter::BoolColumnWriter(out), Values::Bool(values)) => write!(out, |row| values[row]),
        (ColumnWriter::Int32ColumnWriter(out), Values::Int(values)) => write!(out, |row| values[row] as i32),
        (ColumnWriter::Int32ColumnWriter(out), Values::UInt(values)) => write!(out, |row| values[row] as i32),
        (ColumnWriter::Int64ColumnWriter(out), Values::Int(values)) => write!(out, |row| values[row]),
        (ColumnWriter::Int64ColumnWriter(out), Values::UInt(values)) => write!(out, |row| values[row] as i64),
        (ColumnWriter::FloatColumnWriter(out), Values::Float(values)) => write!(out, |row| values[row] as f32),
        (ColumnWriter::DoubleColumnWriter(out), Values::Float(values)) => write!(out, |row| values[row]),
        (ColumnWriter::FixedLenByteArrayColumnWriter(out), Values::Decimal(values)) => {
            write!(out, |row| FixedLenByteArray::from(values[row].to_be_bytes().to_vec()))
        }
        (ColumnWriter::ByteArrayColumnWriter(out), Values::Bytes(values)) => {
            if member.data_type.is_text() {
                rows().try_for_each(|row| utf8(values.get(row), member).map(drop))?;
            }
            write!(out, |row| ByteArray::from(values.get(row).to_vec()))
        }
        _ => unreachable!("each column is of its member's type"),
    };
    Ok(())
}
