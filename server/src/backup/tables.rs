//! Pieces of tables: one record for each child, normal or virtual table.

use tidemill_core::table::{TableKind, TableMeta, Tags};
use tidemill_core::varint::{self, Reader};
use tidemill_core::{Result, SupertableId, TableId};

use super::malformed;

const NORMAL: u8 = 0;
const CHILD: u8 = 1;
const CHILD_WITH_COMPOSITE_KEY: u8 = 2;

pub fn write(piece: &mut Vec<u8>, id: TableId, table: &TableMeta) {
    varint::put(piece, id.0.into());
    varint::put_bytes(piece, table.name.as_bytes());
    varint::put_signed(piece, table.created_ms);
    varint::put(piece, table.ttl_days.into());
    match &table.kind {
        TableKind::Normal(schema) => {
            piece.push(NORMAL);
            varint::put_bytes(piece, &json(schema));
        }
        TableKind::Child { supertable, composite_key, tags } => {
            piece.push(if *composite_key { CHILD_WITH_COMPOSITE_KEY } else { CHILD });
            varint::put(piece, supertable.0);
            varint::put_bytes(piece, tags.packed());
        }
    }
    varint::put_bytes(piece, &table.extras.as_ref().map(json).unwrap_or_default());
}

fn json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("our own types are valid JSON")
}

pub fn read(piece: &[u8]) -> Result<Vec<(TableId, TableMeta)>> {
    let (mut reader, mut tables) = (Reader(piece), Vec::new());
    while !reader.is_empty() {
        tables.push(read_table(&mut reader).ok_or_else(|| malformed("tables"))?);
    }
    Ok(tables)
}

fn read_table(reader: &mut Reader) -> Option<(TableId, TableMeta)> {
    let (id, name) = (TableId(reader.unsigned()?), str::from_utf8(reader.bytes()?).ok()?.to_owned());
    let (created_ms, ttl_days) = (reader.signed()?, reader.unsigned()?);
    let kind = match reader.byte()? {
        NORMAL => TableKind::Normal(serde_json::from_slice(reader.bytes()?).ok()?),
        kind @ (CHILD | CHILD_WITH_COMPOSITE_KEY) => TableKind::Child {
            supertable: SupertableId(reader.unsigned()?),
            composite_key: kind == CHILD_WITH_COMPOSITE_KEY,
            tags: Tags::from_packed(reader.bytes()?.to_vec()),
        },
        _ => return None,
    };
    let extras = match reader.bytes()? {
        [] => None,
        extras => Some(serde_json::from_slice(extras).ok()?),
    };
    Some((id, TableMeta { name, created_ms, ttl_days, kind, extras }))
}
