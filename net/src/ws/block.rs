//! Raw blocks: the columnar form of results, and of what the first generation of prepared statements binds.
//!
//! ```text
//! u32 version, u32 length, u32 rows, u32 columns, u32 flags, u64 group
//! for each column: u8 type, u32 width
//! for each column: u32 length of its values
//! for each column: a bitmap of NULLs, high bit first, and a value for every row
//!              or: an i32 offset for every row, -1 for NULL, and values that each start with their length
//! ```
//!
//! An NCHAR is UTF-32 here. A block names neither its columns nor the unit of its timestamps.

use tidemill_core::{Batch, ByteStrings, Column, DataType, Physical, Result, Values, bail, limits};

use super::TypedColumn;
use super::cursor::Cursor;
use super::types::{self, Allowance};

const VERSION: u32 = 1;
/// Says that the columns' types follow the header.
const FLAGS: u32 = 1 << 31;
const NULL_OFFSET: [u8; 4] = [0xFF; 4];

/// Appends a block. It fails if a string is too long for the format.
pub fn encode(data_types: &[DataType], batch: &Batch, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    out.reserve(batch.size_bytes());
    let header = [VERSION, 0, batch.rows as u32, data_types.len() as u32, FLAGS, 0, 0];
    out.extend(header.into_iter().flat_map(u32::to_le_bytes));
    for data_type in data_types.iter().copied().map(types::announced) {
        out.push(types::id(data_type));
        out.extend(width(data_type));
    }
    let lengths_at = out.len();
    out.resize(lengths_at + 4 * data_types.len(), 0);
    for (position, (column, &data_type)) in batch.columns.iter().zip(data_types).enumerate() {
        let values_bytes = match &column.values {
            _ if data_type == DataType::Null => {
                out.extend(NULL_OFFSET.repeat(batch.rows));
                0
            }
            Values::Bytes(strings) => encode_strings(data_type, column, strings, out)?,
            _ => encode_fixed(data_type, column, out),
        };
        patch(out, lengths_at + 4 * position, values_bytes);
    }
    let length = out.len() - start;
    patch(out, start + 4, length);
    Ok(())
}

fn patch(out: &mut [u8], at: usize, number: usize) {
    out[at..at + 4].copy_from_slice(&(number as u32).to_le_bytes());
}

pub(super) fn width(data_type: DataType) -> [u8; 4] {
    let own = data_type.width();
    match data_type {
        DataType::Decimal { precision, scale } => [scale, precision, 0, own as u8],
        DataType::NChar(_) => (4 * own + 2).to_le_bytes(),
        _ if data_type.physical() == Physical::Bytes => (own + 2).to_le_bytes(),
        _ => own.to_le_bytes(),
    }
}

fn encode_fixed(data_type: DataType, column: &Column, out: &mut Vec<u8>) -> usize {
    let bits = |rows: &[bool]| rows.iter().zip(0..).fold(0, |byte, (&valid, row)| byte | u8::from(!valid) << (7 - row));
    match &column.valid {
        Some(valid) => out.extend(valid.chunks(8).map(bits)),
        None => out.resize(out.len() + column.len().div_ceil(8), 0),
    }
    types::pack(data_type, &column.values, out);
    column.len() * data_type.width() as usize
}

fn encode_strings(data_type: DataType, column: &Column, strings: &ByteStrings, out: &mut Vec<u8>) -> Result<usize> {
    let (offsets_at, mut wide, mut widened) = (out.len(), Vec::new(), &[][..]);
    out.resize(offsets_at + 4 * strings.len(), 0xFF);
    let values_at = out.len();
    for (row, stored) in strings.iter().enumerate().filter(|&(row, _)| column.is_valid(row)) {
        let mut string = stored;
        if let DataType::NChar(_) = data_type {
            // A tag is the same row after row.
            if std::mem::replace(&mut widened, stored) != stored {
                wide.clear();
                wide.extend(String::from_utf8_lossy(stored).chars().flat_map(|it| u32::from(it).to_le_bytes()));
            }
            string = &wide;
        }
        let offset = out.len() - values_at;
        match (data_type, u16::try_from(string.len())) {
            (DataType::Json, Ok(0)) => continue,
            (DataType::Blob, _) => out.extend((string.len() as u32).to_le_bytes()),
            (_, Ok(length)) => out.extend(length.to_le_bytes()),
            (_, Err(_)) => bail!(
                VALUE_TOO_LONG,
                "a {data_type} value takes {} bytes in a WebSocket result, which allows 65535 (16383 characters of \
                 an NCHAR); CAST it to VARCHAR, or read it over REST",
                string.len()
            ),
        }
        out.extend_from_slice(string);
        patch(out, offsets_at + 4 * row, offset);
    }
    Ok(out.len() - values_at)
}

/// The columns of the block that the bytes start with, and what follows it.
pub fn decode(bytes: &[u8]) -> Result<(Vec<TypedColumn>, &[u8])> {
    let mut cursor = Cursor::new(bytes, "raw block");
    // The length is passed over: the Node client counts its message's header into it.
    let (version, _length, rows, columns) = (cursor.u32()?, cursor.u32()?, cursor.u32()?, cursor.u32()?);
    if !(1..=2).contains(&version) {
        return Err(cursor.malformed(&format!("its version is {version}, not 1 or 2")));
    }
    if columns > limits::COLUMNS_MAX {
        return Err(cursor.malformed(&format!("it has more than {} columns", limits::COLUMNS_MAX)));
    }
    let _flags_and_group = cursor.take(12)?;
    let (shapes, lengths) = (cursor.arrays::<5>(columns)?, cursor.arrays::<4>(columns)?);
    let (mut decoded, mut allowance) = (Vec::with_capacity(columns), Allowance::default());
    for (&[id, scale, ..], &length) in shapes.iter().zip(lengths) {
        allowance.spend_on_column(rows)?;
        let length = u32::from_le_bytes(length) as usize;
        let data_type = match types::from_id(id.into())? {
            DataType::Decimal { precision, .. } if scale <= precision => DataType::Decimal { precision, scale },
            DataType::Decimal { .. } => return Err(cursor.malformed("a DECIMAL's scale exceeds its digits")),
            other => other,
        };
        let column = match data_type.physical() {
            Physical::Bytes => decode_strings(data_type, cursor.arrays(rows)?, cursor.part(length)?)?,
            physical => {
                let nulls = cursor.take(rows.div_ceil(8))?;
                let valid = (0..rows).map(|row| nulls[row / 8] & 0x80 >> (row % 8) == 0);
                match data_type {
                    DataType::Null => cursor.take(length).map(|_| Column::nulls(physical, rows))?,
                    _ => {
                        let values = types::unpack(data_type, cursor.take(rows * data_type.width() as usize)?);
                        types::column(values, valid.collect())
                    }
                }
            }
        };
        decoded.push((data_type, column));
    }
    Ok((decoded, cursor.rest()))
}

fn decode_strings(data_type: DataType, offsets: &[[u8; 4]], values: Cursor) -> Result<Column> {
    let (mut strings, mut narrow, mut unread) = (ByteStrings::default(), String::new(), values.rest().len());
    for &offset in offsets {
        if offset == NULL_OFFSET {
            strings.push(&[]);
            continue;
        }
        let mut value = values.clone();
        value.take(u32::from_le_bytes(offset) as usize)?;
        let length = if data_type == DataType::Blob { value.u32()? } else { value.u16()? };
        let mut string = value.take(length)?;
        // Rows that shared one long value would let a small message fill the memory.
        unread = unread.checked_sub(length).ok_or_else(|| values.malformed("its values overlap"))?;
        if let DataType::NChar(_) = data_type {
            let not_utf32 = || values.malformed("an NCHAR is not UTF-32");
            let (units, []) = string.as_chunks() else { return Err(not_utf32()) };
            narrow.clear();
            for &unit in units {
                narrow.push(char::from_u32(u32::from_le_bytes(unit)).ok_or_else(not_utf32)?);
            }
            string = narrow.as_bytes();
        }
        strings.push(string);
    }
    Ok(types::column(Values::Bytes(strings), offsets.iter().map(|&offset| offset != NULL_OFFSET).collect()))
}
