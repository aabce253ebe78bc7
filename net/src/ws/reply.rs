//! What the server answers.
//!
//! Invariant: a text reply has `code`, `message`, `action`, `req_id` and `timing`, and a failure also has the keys by
//! which clients find who waits for it. Without them a client drops the reply and hangs.

use serde_json::{Value, json};
use tidemill_core::{DataType, Error, Field, Precision, Result};

use super::request::Envelope;
use super::types;

/// What a `?` stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BindType {
    Column = 1,
    Tag = 2,
    TableName = 4,
}

/// A raw block, and how many rows it has.
pub struct Block {
    pub bytes: Vec<u8>,
    pub rows: usize,
}

/// `keys` is an object.
pub fn text(envelope: &Envelope, timing_nanos: u64, mut keys: Value) -> String {
    let is_signed = envelope.req_id < 0;
    keys["req_id"] = if is_signed { json!(envelope.req_id as i64) } else { json!(envelope.req_id as u64) };
    keys["action"] = json!(envelope.action);
    keys["timing"] = json!(timing_nanos);
    if keys["code"].is_null() {
        (keys["code"], keys["message"]) = (json!(0), json!(""));
    }
    keys.to_string()
}

pub fn failure(envelope: &Envelope, error: &Error) -> Value {
    json!({
        "code": error.code.0,
        "message": error.message,
        "id": envelope.id,
        "stmt_id": envelope.id,
        "is_insert": false,
    })
}

/// The keys that announce a result. `use_result` alone calls its id `result_id`.
pub fn heading(id: u64, fields: &[Field], precision: Precision) -> Value {
    let each = |read: fn(DataType) -> u32| -> Value {
        fields.iter().map(|field| read(types::announced(field.data_type))).collect()
    };
    json!({
        "id": id,
        "result_id": id,
        "is_update": false,
        "affected_rows": 0,
        "precision": types::precision_id(precision),
        "fields_count": fields.len(),
        "fields_names": fields.iter().map(|field| field.name.as_str()).collect::<Value>(),
        "fields_types": each(|data_type| types::id(data_type).into()),
        "fields_lengths": each(DataType::width),
        "fields_precisions": each(|data_type| digits(data_type).unwrap_or_default().0.into()),
        "fields_scales": each(|data_type| digits(data_type).unwrap_or_default().1.into()),
    })
}

/// The keys that answer a statement without rows.
pub fn affected(rows: u64, warnings: &[String]) -> Value {
    let mut keys = json!({
        "id": 0,
        "is_update": true,
        "affected_rows": rows,
        "precision": 0,
        "fields_count": 0,
        "fields_names": null,
        "fields_types": null,
        "fields_lengths": null,
        "fields_precisions": null,
        "fields_scales": null,
    });
    if !warnings.is_empty() {
        keys["warnings"] = json!(warnings);
    }
    keys
}

/// Describes a `?`. Clients scale their times by its `precision`, and Node's takes that from whichever comes first.
pub fn placeholder(field: &Field, bind_type: BindType, precision: Precision) -> Value {
    let (precision, scale) = digits(field.data_type).unwrap_or((types::precision_id(precision), 0));
    json!({
        "name": field.name,
        "field_type": types::id(field.data_type),
        "precision": precision,
        "scale": scale,
        "bytes": field.data_type.width(),
        "bind_type": bind_type as u8,
    })
}

/// The keys that answer `stmt_get_param`.
pub fn parameter(index: usize, data_type: DataType) -> Value {
    json!({ "index": index, "data_type": types::id(data_type), "length": data_type.width() })
}

fn digits(data_type: DataType) -> Option<(u8, u8)> {
    if let DataType::Decimal { precision, scale } = data_type { Some((precision, scale)) } else { None }
}

/// The keys that answer `fetch`. No block is the end of the result.
pub fn fetched(id: u64, fields: &[Field], block: Option<&Block>) -> Value {
    let lengths: Value = fields.iter().map(|field| field.data_type.width()).collect();
    json!({ "id": id, "completed": block.is_none(), "rows": block.map_or(0, |block| block.rows), "lengths": lengths })
}

/// The bytes that answer `fetch_block`.
pub fn block(envelope: &Envelope, timing_nanos: u64, block: &Block) -> Vec<u8> {
    [&timing_nanos.to_le_bytes()[..], &envelope.id.to_le_bytes(), &block.bytes].concat()
}

/// How the answers to a query's and to a consumer's binary fetch start.
pub(super) fn binary_head(action: u64, envelope: &Envelope, timing_nanos: u64, failure: Option<&Error>) -> Vec<u8> {
    const MARK: u64 = u64::MAX;
    const VERSION: u16 = 1;
    let (code, message) = failure.map_or((0, ""), |error| (u32::from(error.code.0), &error.message));
    [
        &MARK.to_le_bytes()[..],
        &action.to_le_bytes(),
        &VERSION.to_le_bytes(),
        &timing_nanos.to_le_bytes(),
        &(envelope.req_id as u64).to_le_bytes(),
        &code.to_le_bytes(),
        &(message.len() as u32).to_le_bytes(),
        message.as_bytes(),
        &envelope.id.to_le_bytes(),
    ]
    .concat()
}

/// The bytes that answer the binary fetch: a block, the end of the result, or its failure.
pub fn next_block(envelope: &Envelope, timing_nanos: u64, next: Result<Option<&Block>, &Error>) -> Vec<u8> {
    const ACTION: u64 = 7;
    let (mut out, block) = (binary_head(ACTION, envelope, timing_nanos, next.err()), next.unwrap_or(None));
    out.push(block.is_none().into());
    if let Some(Block { bytes, .. }) = block {
        out.extend((bytes.len() as u32).to_le_bytes());
        out.extend_from_slice(bytes);
    }
    out
}
