//! The values that prepared statements bind, other than as [raw blocks](super::block): stmt2's bind data, and the JSON
//! arrays of the first generation.
//!
//! ```text
//! u32 length, tables, tags per table, columns per table, and the offsets of the three parts (0 for none)
//! names:         for each table a u16 length; then each name and a NUL
//! tags, columns: for each table a u32 length; then each table's items
//! an item:       u32 length, type, rows; a byte per row, 1 for NULL; u8 has lengths, and if so a u32 per row;
//!                u32 length, and the values end to end
//! ```
//!
//! An NCHAR is UTF-8 here, a DECIMAL is text, and an item of NULLs alone may have no values.

use serde_json::value::RawValue;
use tidemill_core::{ByteStrings, Column, DataType, Physical, Result, Value, Values, bail, error, limits};

use super::TypedColumn;
use super::cursor::Cursor;
use super::types::{self, Allowance};

const HEADER_BYTES: usize = 28;
/// Each value of an array takes far more memory than text.
const JSON_BYTES_MAX: usize = 8 << 20;
const TEXT: DataType = DataType::VarChar(limits::COLUMN_LENGTH_MAX);

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Table {
    pub name: Option<String>,
    pub tags: Vec<TypedColumn>,
    pub columns: Vec<TypedColumn>,
}

/// Reads stmt2's bind data. The items of a table may differ in length: that is for the statement to judge.
pub fn decode(bytes: &[u8]) -> Result<Vec<Table>> {
    let whole = Cursor::new(bytes, "bind data");
    let mut header = whole.clone();
    let (length, count, tags, columns) = (header.u32()?, header.u32()?, header.u32()?, header.u32()?);
    if length != bytes.len() {
        return Err(whole.malformed(&format!("it announces {length} bytes and has {}", bytes.len())));
    }
    let mut part = |size_bytes: usize| -> Result<_> {
        let (offset, mut rest) = (header.u32()?, whole.clone());
        if offset == 0 {
            return Ok(None);
        }
        rest.take(offset)?;
        Ok(Some((rest.part(count * size_bytes)?, rest)))
    };
    let (mut names, tags_part, columns_part) = (part(2)?, part(4)?, part(4)?);
    if columns_part.is_none() && count > 0 {
        bail!(BAD_PARAMETER, "the bind data has no columns; bind a table's name, tags and columns together");
    }
    let (mut parts, mut allowance) = ([(tags_part, tags), (columns_part, columns)], Allowance::default());
    let table = |_| {
        allowance.spend_on_column(0)?;
        let name = names.as_mut().map(|(lengths, names)| names.padded_text(lengths.u16()?)).transpose()?;
        let [tags, columns] = parts.each_mut().map(|(part, items)| {
            let Some((lengths, rest)) = part else { return Ok(Vec::new()) };
            let mut own = rest.part(lengths.u32()?)?;
            let mut decoded = Vec::with_capacity((*items).min(limits::COLUMNS_MAX));
            (0..*items)
                .try_for_each(|_| decode_item(&mut own, &mut allowance).map(|item| decoded.push(item)))
                .map(|()| decoded)
        });
        Ok(Table { name: name.filter(|name| !name.is_empty()).map(str::to_owned), tags: tags?, columns: columns? })
    };
    (0..count).map(table).collect()
}

fn decode_item(items: &mut Cursor, allowance: &mut Allowance) -> Result<TypedColumn> {
    let length = items.clone().u32()?;
    let mut item = items.part(length)?;
    let (_length, data_type, rows) = (item.u32()?, types::from_id(item.u32()?)?, item.u32()?);
    let marks = item.take(rows)?;
    let with_nulls = |values| {
        let valid = marks.iter().any(|&mark| mark != 0).then(|| marks.iter().map(|&mark| mark == 0).collect());
        Column { values, valid }
    };
    allowance.spend_on_column(rows)?;
    let lengths = (item.array()? != [0]).then(|| item.arrays::<4>(rows)).transpose()?;
    let values_bytes = item.u32()?;
    let mut values = item.part(values_bytes)?;
    if data_type == DataType::Null || !marks.contains(&0) {
        return Ok((DataType::Null, Column::nulls(DataType::Null.physical(), rows)));
    }
    match (data_type.physical(), lengths) {
        (physical @ (Physical::Bytes | Physical::Decimal), Some(lengths)) => {
            let strings = lengths.iter().map(|&length| values.take(u32::from_le_bytes(length) as usize));
            let strings = Values::Bytes(strings.collect::<Result<_>>()?);
            Ok((if physical == Physical::Decimal { TEXT } else { data_type }, with_nulls(strings)))
        }
        (Physical::Bytes | Physical::Decimal, None) => Err(item.malformed("strings come without their lengths")),
        _ => {
            let packed = values.take(rows * data_type.width() as usize)?;
            Ok((data_type, with_nulls(types::unpack(data_type, packed))))
        }
    }
}

/// Writes stmt2's bind data as a client would. All tables must be of one shape, and a DECIMAL must be given as text.
pub fn encode(tables: &[Table]) -> Vec<u8> {
    let (mut out, first) = (vec![0; HEADER_BYTES], tables.first().cloned().unwrap_or_default());
    let mut add_part = |is_present: bool, size_bytes: usize, write: fn(&Table) -> Vec<u8>| {
        let (offset, pieces) = (out.len(), tables.iter().filter(|_| is_present).map(write).collect::<Vec<_>>());
        out.extend(pieces.iter().flat_map(|piece| piece.len().to_le_bytes().into_iter().take(size_bytes)));
        out.extend(pieces.concat());
        if is_present { offset } else { 0 }
    };
    let names =
        add_part(first.name.is_some(), 2, |table| table.name.iter().flat_map(|name| name.bytes()).chain([0]).collect());
    let tags = add_part(!first.tags.is_empty(), 4, |table| table.tags.iter().flat_map(encode_item).collect());
    let columns = add_part(true, 4, |table| table.columns.iter().flat_map(encode_item).collect());
    let header = [out.len(), tables.len(), first.tags.len(), first.columns.len(), names, tags, columns];
    out.splice(..HEADER_BYTES, header.into_iter().flat_map(word));
    out
}

fn encode_item((data_type, column): &TypedColumn) -> Vec<u8> {
    let mut item = [word(0), word(types::id(*data_type).into()), word(column.len())].concat();
    item.extend((0..column.len()).map(|row| u8::from(!column.is_valid(row))));
    item.push((column.physical() == Physical::Bytes).into());
    let mut values = Vec::new();
    match &column.values {
        Values::Bytes(strings) => {
            item.extend(strings.iter().flat_map(|string| word(string.len())));
            values.extend_from_slice(strings.joined());
        }
        fixed => types::pack(*data_type, fixed, &mut values),
    }
    item.extend(word(values.len()).into_iter().chain(values));
    item.splice(..4, word(item.len()));
    item
}

fn word(number: usize) -> [u8; 4] {
    (number as u32).to_le_bytes()
}

/// Reads `[tag, ..]`. `targets` are the types of the tags that they are for.
pub fn tags_from_json(array: &str, targets: &[DataType]) -> Result<Vec<TypedColumn>> {
    let tags = elements(array)?.into_iter().enumerate();
    tags.map(|(position, tag)| column_from_json(&[tag], targets.get(position))).collect()
}

/// Reads `[[value, ..], ..]`. A query's parameters have no `targets`.
pub fn columns_from_json(array: &str, targets: &[DataType]) -> Result<Vec<TypedColumn>> {
    let columns = elements(array)?.into_iter().enumerate();
    columns.map(|(position, column)| column_from_json(&elements(column.get())?, targets.get(position))).collect()
}

fn elements(array: &str) -> Result<Vec<&RawValue>> {
    if array.len() > JSON_BYTES_MAX {
        bail!(BAD_PARAMETER, "values bound as JSON take at most {} MiB; bind fewer rows at once", JSON_BYTES_MAX >> 20);
    }
    serde_json::from_str(array).map_err(|_| error!(BAD_MESSAGE, "bound values must come in arrays, not as {array:.40}"))
}

/// Values for a column stay text, for it to read with all their digits.
fn column_from_json(values: &[&RawValue], target: Option<&DataType>) -> Result<TypedColumn> {
    if let ([only], None) = (values, target)
        && let Some((data_type, value)) = parameter_from_json(only.get())
    {
        return Ok((data_type, Column::repeated(data_type.physical(), &value, 1)));
    }
    let is_binary = matches!(target, Some(DataType::VarBinary(_) | DataType::Geometry(_) | DataType::Blob));
    let mut strings = ByteStrings::default();
    for value in values.iter().map(|value| value.get()) {
        let text = match value.starts_with('"') {
            true => serde_json::from_str(value).map_err(|fault| error!(BAD_MESSAGE, "a string is damaged: {fault}"))?,
            false => value.to_owned(),
        };
        // JSON has no bytes. The Rust and Python clients send them as the string "[1, 2]".
        let bytes: Option<Vec<u8>> = is_binary.then(|| serde_json::from_str(&text).ok()).flatten();
        strings.push(bytes.as_deref().unwrap_or(text.as_bytes()));
    }
    Ok((TEXT, types::column(Values::Bytes(strings), values.iter().map(|value| value.get() != "null").collect())))
}

/// Any parameter but a string.
fn parameter_from_json(text: &str) -> Option<(DataType, Value)> {
    (text.parse().ok().map(|value| (DataType::Bool, Value::Bool(value))))
        .or_else(|| text.parse().ok().map(|value| (DataType::BigInt, Value::Int(value))))
        .or_else(|| text.parse().ok().map(|value| (DataType::UBigInt, Value::UInt(value))))
        .or_else(|| text.parse().ok().map(|value| (DataType::Double, Value::Float(value))))
}
