use tidemill_core::testing::seeded_rng;
use tidemill_core::{Batch, Code, Column, DataType, Value};

use super::request::{self, Action, Setting};
use super::{TypedColumn, bind, block, reply, types};

fn column(data_type: DataType, values: &[Value]) -> TypedColumn {
    let mut column = Column::new(data_type.physical());
    values.iter().for_each(|value| column.push(value));
    (data_type, column)
}

fn encoded(columns: &[TypedColumn]) -> tidemill_core::Result<Vec<u8>> {
    let (data_types, columns): (Vec<_>, Vec<_>) = columns.iter().cloned().unzip();
    let (rows, mut out) = (columns[0].len(), Vec::new());
    block::encode(&data_types, &Batch::new(columns, rows), &mut out).map(|()| out)
}

fn cells(columns: &[TypedColumn]) -> Vec<Vec<Value>> {
    columns.iter().map(|(_, column)| (0..column.len()).map(|row| column.value(row)).collect()).collect()
}

/// Every type, with NULLs on both sides of a bitmap's byte.
fn every_type() -> Vec<TypedColumn> {
    let sample = |data_type: DataType| {
        let integer = data_type.integer_range().map(|(min, max)| if min < 0 { min } else { max });
        let value = match data_type {
            DataType::Bool => Value::Bool(true),
            DataType::Timestamp => Value::Int(-7),
            DataType::Float | DataType::Double => Value::Float(-1.25),
            DataType::Decimal { precision, .. } => Value::Decimal(1 - 10_i128.pow(precision.into())),
            _ => match integer {
                Some(negative @ ..0) => Value::Int(negative as i64),
                Some(positive) => Value::UInt(positive as u64),
                None => "温度 🌊".into(),
            },
        };
        let values: Vec<_> = (0..11).map(|row| if row % 3 == 1 { Value::Null } else { value.clone() }).collect();
        column(data_type, &values)
    };
    (1..=21).filter_map(|id| types::from_id(id).ok()).map(sample).collect()
}

fn bound_tables() -> Vec<bind::Table> {
    let columns: Vec<_> = every_type().into_iter().filter(|(data_type, _)| data_type.name() != "DECIMAL").collect();
    let tags = vec![column(DataType::Int, &[Value::Int(4)])];
    ["a", "é"].map(|name| bind::Table { name: Some(name.into()), tags: tags.clone(), columns: columns.clone() }).into()
}

#[test]
fn a_block_has_the_bytes_that_clients_read() {
    let columns = [
        column(DataType::Timestamp, &[Value::Int(1), Value::Int(2)]),
        column(DataType::Int, &[Value::Int(7), Value::Null]),
        column(DataType::VarChar(8), &["ab".into(), Value::Null]),
    ];
    let wanted = "01000000 5d000000 02000000 03000000 00000080 0000000000000000 0908000000 0404000000 080a000000 \
        10000000 08000000 04000000 00 0100000000000000 0200000000000000 40 07000000 00000000 \
        00000000 ffffffff 0200 6162";
    let spelled: String = encoded(&columns).unwrap().iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(spelled, wanted.replace(' ', ""));
}

#[test]
fn every_type_survives_a_block_and_bind_data() {
    let (columns, tables) = (every_type(), bound_tables());
    assert_eq!(block::decode(&encoded(&columns).unwrap()).unwrap(), (columns, &[][..]));
    assert_eq!(bind::decode(&bind::encode(&tables)).unwrap(), tables);
}

#[test]
fn a_bare_null_goes_as_a_string() {
    let bytes = encoded(&[column(DataType::Null, &[Value::Null])]).unwrap();
    let (columns, _) = block::decode(&bytes).unwrap();
    assert_eq!((columns[0].0.name(), cells(&columns)), ("VARCHAR", vec![vec![Value::Null]]));
}

#[test]
fn a_string_too_long_for_a_block_is_refused() {
    let of_length = |characters| encoded(&[column(DataType::NChar(20_000), &["x".repeat(characters).into()])]);
    assert!(of_length(16_383).is_ok());
    assert_eq!(of_length(16_384).unwrap_err().code, Code::VALUE_TOO_LONG);
}

#[test]
fn rows_cannot_share_a_value() {
    let mut bytes = encoded(&[column(DataType::VarChar(9), &["123456789".into(), Value::Null])]).unwrap();
    bytes[41..45].fill(0);
    assert!(block::decode(&bytes).unwrap_err().message.contains("overlap"));
}

#[test]
fn damaged_messages_are_refused_or_well_formed() {
    let (mut rng, samples) = (seeded_rng(), [encoded(&every_type()).unwrap(), bind::encode(&bound_tables())]);
    for round in 0..4000 {
        let mut bytes = samples[round % 2].clone();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..if round % 3 == 0 { 64 } else { bytes.len() });
            bytes[at] = rng.choice([0, 1, 0x7F, 0xFF, bytes[at] ^ 1]).unwrap();
        }
        let columns = match round % 2 {
            0 => block::decode(&bytes).map(|(columns, _)| columns),
            _ => bind::decode(&bytes).map(|tables| tables.into_iter().flat_map(|table| table.columns).collect()),
        };
        for (data_type, column) in columns.unwrap_or_default() {
            assert_eq!(column.physical(), data_type.physical());
            assert!(Batch { rows: column.len(), columns: vec![column] }.is_well_formed());
        }
        let cut = &samples[round % 2][..rng.usize(..bytes.len())];
        assert!(block::decode(cut).is_err() && bind::decode(cut).is_err());
    }
}

#[test]
fn json_keeps_the_digits_for_a_column_and_the_type_for_a_query() {
    let targets = [DataType::Double, DataType::VarBinary(4), DataType::Json, DataType::Int];
    let tags = bind::tags_from_json(r#"[0.30000000000000004, "[0, 255]", {"k":1}, null]"#, &targets).unwrap();
    let wanted = ["0.30000000000000004".into(), Value::Bytes(vec![0, 255]), r#"{"k":1}"#.into(), Value::Null];
    assert_eq!(cells(&tags).concat(), wanted);
    let parameters = bind::columns_from_json(r#"[[-1], [1.5], [true], ["1"]]"#, &[]).unwrap();
    assert_eq!(cells(&parameters).concat(), [Value::Int(-1), Value::Float(1.5), Value::Bool(true), "1".into()]);
    assert_eq!(bind::columns_from_json("[1]", &[]).unwrap_err().code, Code::BAD_MESSAGE);
}

#[test]
fn a_request_that_fails_is_still_answered_by_its_ids() {
    for req_id in ["18446744073709551615", "-3"] {
        let text = format!(r#"{{"action":"prepare","args":{{"sql":5,"stmt_id":9,"req_id":{req_id}}}}}"#);
        let (envelope, action) = request::from_text(&text);
        let reply = reply::text(&envelope, 1, reply::failure(&envelope, &action.err().unwrap()));
        for part in [&format!(r#""req_id":{req_id}"#), r#""stmt_id":9"#, r#""action":"prepare""#, r#""code":277"#] {
            assert!(reply.contains(part), "{reply}");
        }
    }
}

#[test]
fn arguments_may_be_missing_null_or_unknown() {
    assert!(matches!(request::from_text(r#"{"action":"version"}"#).1, Ok(Action::Version)));
    let text = r#"{"action":"options_connection","args":{"new":[1],"options":[{"option":3,"value":null}],"db":null}}"#;
    let Ok(Action::SetOptions(settings)) = request::from_text(text).1 else { panic!("refused") };
    assert_eq!(settings, [Setting::Label("app", None)]);
}
