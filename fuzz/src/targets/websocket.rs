//! What WebSocket clients send. A column that is accepted is of its type, and can be read to its last cell.

use tidemill_core::{Batch, Column, DataType, Physical, Value};
use tidemill_net::ws::{TypedColumn, bind, block, request, tmq};

use super::{Target, seeds};

/// Bind data and raw blocks.
pub const BIND: Target = Target { seeds: bind_seeds, check: bound };
/// Requests as text and as bytes, and values bound as JSON.
pub const WEBSOCKET: Target = Target { seeds: request_seeds, check: requested };

const TYPES: [DataType; 12] = [
    DataType::Timestamp,
    DataType::Bool,
    DataType::TinyInt,
    DataType::UBigInt,
    DataType::Float,
    DataType::Double,
    DataType::VarChar(8),
    DataType::NChar(8),
    DataType::VarBinary(8),
    DataType::Json,
    DataType::Blob,
    DataType::Decimal { precision: 20, scale: 2 },
];

fn sample(data_type: DataType) -> TypedColumn {
    let value = match data_type.physical() {
        Physical::Bool => Value::Bool(true),
        Physical::Int => Value::Int(-7),
        Physical::UInt => Value::UInt(7),
        Physical::Float => Value::Float(1.25),
        Physical::Decimal => Value::Decimal(125),
        Physical::Bytes => "潮".into(),
    };
    let mut column = Column::repeated(data_type.physical(), &value, 2);
    column.push(&Value::Null);
    (data_type, column)
}

fn blocks() -> [Vec<u8>; TYPES.len()] {
    TYPES.map(|data_type| {
        let (types, mut out) = ([DataType::Timestamp, data_type], Vec::new());
        block::encode(&types, &Batch::new(types.map(|data_type| sample(data_type).1).into(), 3), &mut out).unwrap();
        out
    })
}

/// A DECIMAL is bound as text.
fn bind_data() -> impl Iterator<Item = Vec<u8>> {
    TYPES.into_iter().filter(|data_type| data_type.physical() != Physical::Decimal).map(|data_type| {
        let table =
            bind::Table { name: Some("t".into()), tags: vec![sample(data_type)], columns: vec![sample(data_type)] };
        bind::encode(&[table.clone(), table])
    })
}

fn bind_seeds() -> Vec<Vec<u8>> {
    bind_data().chain(blocks()).collect()
}

fn bound(input: &[u8]) {
    if let Ok((columns, _)) = block::decode(input) {
        columns.iter().for_each(read);
    }
    // Bind data starts with its own length, which no mutation would keep right.
    let mut data = input.to_vec();
    data.first_chunk_mut().into_iter().for_each(|length| *length = (input.len() as u32).to_le_bytes());
    for table in bind::decode(input).or_else(|_| bind::decode(&data)).unwrap_or_default() {
        table.tags.iter().chain(&table.columns).for_each(read);
    }
}

fn read((data_type, column): &TypedColumn) {
    assert_eq!(data_type.physical(), column.physical());
    assert!(Batch::new(vec![column.clone()], column.len()).is_well_formed());
    (0..column.len()).for_each(|row| drop(column.value(row)));
}

fn request_seeds() -> Vec<Vec<u8>> {
    let binary = |action: u64, parts: &[&[u8]]| [&[0; 16], &action.to_le_bytes()[..], &parts.concat()].concat();
    let mut all = seeds::literals(&["net/src/ws/tests.rs", "net/src/ws/request.rs"]);
    all.extend(bind_data().map(|data| binary(9, &[b"\x01\0\xff\xff\xff\xff", &data])));
    all.extend(blocks().iter().map(|block| binary(2, &[block])));
    all.push(binary(5, &[b"\x03\0\0\0\x01\0t", &blocks()[1], &[0; 144]]));
    all.push(binary(6, &[b"\x01\0\x08\0\0\0SELECT 1"]));
    all
}

fn requested(input: &[u8]) {
    drop(request::from_binary(input));
    let Ok(text) = str::from_utf8(input) else { return };
    drop(request::from_text(text));
    drop(tmq::request(text));
    for targets in [&TYPES[..], &TYPES[8..], &[]] {
        bind::tags_from_json(text, targets).iter().flatten().for_each(read);
        bind::columns_from_json(text, targets).iter().flatten().for_each(read);
    }
}
