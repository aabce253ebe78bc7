//! The messages of `/rest/tmq`, over which TDengine's clients consume topics.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Deserialize;
use serde_json::{Value, json};
use tidemill_core::{Batch, Error, Field, Precision, Result, bail, error, varint};

use super::request::Envelope;
use super::{block, reply, types};

/// What clients take for "no offset yet".
pub const NO_OFFSET: i64 = -2_147_467_247;
const RAW_TYPE_DATA: u16 = 2;

/// The arguments of all actions. Not `Debug`, so that a password cannot end up in a log.
#[derive(Default, Deserialize)]
pub struct Arguments {
    pub message_id: Option<u64>,
    pub blocking_time: Option<i64>,
    pub topic: Option<String>,
    pub vgroup_id: Option<u32>,
    pub offset: Option<i64>,
    pub topic_vgroup_ids: Option<Vec<TopicVgroup>>,
    pub topics: Option<Vec<String>>,
    config: Option<BTreeMap<String, Value>>,
    #[serde(flatten)]
    others: BTreeMap<String, Value>,
}

#[derive(Deserialize)]
pub struct TopicVgroup {
    pub topic: String,
    pub vgroup_id: u32,
}

impl Arguments {
    /// An argument of `subscribe`, by any of its names. `config` takes priority.
    pub fn text(&self, names: &[&str]) -> Option<String> {
        let maps = self.config.iter().chain([&self.others]);
        maps.flat_map(|map| names.iter().filter_map(|&name| map.get(name))).find_map(|value| match value {
            Value::Null => None,
            Value::String(text) => Some(text.clone()).filter(|text| !text.is_empty()),
            other => Some(other.to_string()),
        })
    }

    pub fn flag(&self, names: &[&str]) -> Result<bool> {
        match self.text(names).map(|text| text.to_ascii_lowercase()).as_deref() {
            None | Some("false" | "0") => Ok(false),
            Some("true" | "1") => Ok(true),
            Some(other) => bail!(BAD_PARAMETER, "`{}` is true or false, not {other:.40}", names[0]),
        }
    }

    pub fn millis(&self, names: &[&str], least: u32, default: u32) -> Result<u32> {
        let millis = self.text(names).map_or(Some(default), |text| text.parse().ok()).filter(|&it| it >= least);
        millis.ok_or_else(|| error!(BAD_PARAMETER, "`{}` is {least} to {} milliseconds", names[0], u32::MAX))
    }
}

/// The envelope's `id` is that of the message which the request is about.
pub fn request(text: &str) -> (Envelope, Result<Arguments>) {
    #[derive(Deserialize)]
    struct Message {
        args: Option<Arguments>,
    }
    let envelope = super::request::from_text(text).0;
    match serde_json::from_str::<Message>(text).map(|message| message.args.unwrap_or_default()) {
        Ok(args) => (Envelope { id: args.message_id.unwrap_or(0), ..envelope }, Ok(args)),
        Err(fault) => (envelope, Err(error!(BAD_MESSAGE, "a request is malformed: {:.200}", fault.to_string()))),
    }
}

/// The rows of one message, as a client fetches them: all at once, or block by block.
pub struct Rows {
    bytes: Vec<u8>,
    fields: Vec<Field>,
    precision: Precision,
    blocks: Vec<Listed>,
    /// The block that `fetch` announced last, and the `req_id` of that request.
    announced: Option<(usize, u64)>,
}

struct Listed {
    /// The raw block, within the message.
    bytes: Range<usize>,
    rows: usize,
    table: Option<String>,
}

impl Rows {
    /// A head with nothing in it, which the count of blocks follows.
    const HEAD: [u8; 5] = [100, 0, 0, 0, 0];

    pub fn new(fields: &[Field], precision: Precision, has_table_names: bool) -> Self {
        let bytes = [&Self::HEAD[..], &[0; 4], &[has_table_names.into(), 1]].concat();
        Self { bytes, fields: fields.to_vec(), precision, blocks: Vec::new(), announced: None }
    }

    /// `table` is given exactly if the message has table names.
    pub fn push(&mut self, batch: &Batch, table: Option<&str>) -> Result<()> {
        let (mut block, fields, out) = (vec![0; 17], &self.fields, &mut self.bytes);
        block.push(types::precision_id(self.precision));
        let head_bytes = block.len();
        block::encode(&Vec::from_iter(fields.iter().map(|field| field.data_type)), batch, &mut block)?;
        varint::put_bytes(out, &block);
        let bytes = out.len() - block.len() + head_bytes..out.len();
        self.blocks.push(Listed { bytes, rows: batch.rows, table: table.map(str::to_owned) });
        let put_name = |out: &mut Vec<u8>, name: &str| varint::put_bytes(out, &[name.as_bytes(), &[0]].concat());
        let schema_version = 0;
        varint::put_signed(out, fields.len() as i64);
        varint::put_signed(out, schema_version);
        for (field, column_id) in fields.iter().zip(1..) {
            let (data_type, flags) = (types::announced(field.data_type), 0);
            out.extend([types::id(data_type), flags]);
            varint::put_signed(out, i32::from_le_bytes(block::width(data_type)).into());
            varint::put_signed(out, column_id);
            put_name(out, &field.name);
        }
        table.into_iter().for_each(|table| put_name(out, table));
        out[Self::HEAD.len()..][..4].copy_from_slice(&(self.blocks.len() as u32).to_le_bytes());
        Ok(())
    }

    /// Moves to the next block, and gives the keys that answer `fetch`.
    pub fn announce_next(&mut self, envelope: &Envelope) -> Value {
        let next = self.announced.map_or(0, |(last, _)| last + 1);
        self.announced = Some((next, envelope.req_id as u64));
        let Some(Listed { rows, table, .. }) = self.blocks.get(next) else {
            return json!({ "message_id": envelope.id, "completed": true });
        };
        let mut keys = reply::heading(envelope.id, &self.fields, self.precision);
        (keys["message_id"], keys["completed"]) = (json!(envelope.id), json!(false));
        (keys["rows"], keys["table_name"]) = (json!(rows), json!(table.as_deref().unwrap_or_default()));
        keys
    }

    /// The bytes that answer `fetch_block`.
    pub fn announced_block(&self, envelope: &Envelope) -> Result<Vec<u8>> {
        let Some((block, req_id)) = self.announced.and_then(|(at, req_id)| self.blocks.get(at).zip(Some(req_id)))
        else {
            bail!(INVALID_OPERATION, "message {} has no block in hand; send `fetch` first", envelope.id);
        };
        let head = [0, req_id, envelope.id].map(u64::to_le_bytes);
        Ok([head.as_flattened(), &self.bytes[block.bytes.clone()]].concat())
    }
}

/// The bytes that answer `fetch_raw_data`.
pub fn raw_data(envelope: &Envelope, rows: Result<&Rows, &Error>) -> Vec<u8> {
    const ACTION: u64 = 8;
    let mut out = reply::binary_head(ACTION, envelope, 0, rows.err());
    if let Ok(Rows { bytes, .. }) = rows {
        out.extend(RAW_TYPE_DATA.to_le_bytes());
        out.extend((bytes.len() as u32).to_le_bytes());
        out.extend_from_slice(bytes);
    }
    out
}

/// The bytes that answer `fetch_raw`.
pub fn raw(envelope: &Envelope, Rows { bytes, .. }: &Rows) -> Vec<u8> {
    raw_of_type(envelope, RAW_TYPE_DATA, bytes)
}

/// Clients only pass the raw form of notices on, so their JSON serves.
pub fn raw_notices(envelope: &Envelope, json: &Value) -> Vec<u8> {
    raw_of_type(envelope, 0, json.to_string().as_bytes())
}

fn raw_of_type(envelope: &Envelope, raw_type: u16, bytes: &[u8]) -> Vec<u8> {
    const KIND: u64 = 3;
    let head = [0, envelope.req_id as u64, envelope.id, KIND].map(u64::to_le_bytes);
    [head.as_flattened(), &(bytes.len() as u32).to_le_bytes(), &raw_type.to_le_bytes(), bytes].concat()
}
