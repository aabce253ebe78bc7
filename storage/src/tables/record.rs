//! One table's metadata as bytes, whose common fields can be read in place.

use rkyv::rancor;
use rkyv::util::AlignedVec;
use tidemill_core::SupertableId;
use tidemill_core::schema::Schema;
use tidemill_core::table::{TableExtras, TableKind, TableMeta, Tags};
use tidemill_core::varint::{self, Reader};

const MS_PER_DAY: i64 = 24 * 60 * 60 * 1000;

/// What a plain child table lacks.
type Rest = (Option<Box<Schema>>, Option<Box<TableExtras>>);

pub struct Record<'a> {
    pub name: &'a [u8],
    created_ms: i64,
    ttl_days: u32,
    composite_key: bool,
    pub supertable: Option<SupertableId>,
    pub packed_tags: &'a [u8],
    /// An archived [`Rest`], or nothing.
    rest: &'a [u8],
}

impl<'a> Record<'a> {
    pub fn encode(table: &TableMeta, out: &mut Vec<u8>) {
        varint::put_bytes(out, table.name.as_bytes());
        varint::put_signed(out, table.created_ms);
        varint::put(out, table.ttl_days.into());
        out.push(u8::from(table.has_composite_key()));
        varint::put(out, table.supertable().map_or(0, |id| id.0 + 1));
        varint::put_bytes(out, table.packed_tags());
        let schema = if let TableKind::Normal(schema) = &table.kind { Some(schema.clone()) } else { None };
        if schema.is_some() || table.extras.is_some() {
            let rest: Rest = (schema, table.extras.clone());
            out.extend_from_slice(&rkyv::to_bytes::<rancor::Error>(&rest).expect("a table's description is small"));
        }
    }

    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        Some(Self {
            name: reader.bytes()?,
            created_ms: reader.signed()?,
            ttl_days: reader.unsigned()?,
            composite_key: reader.byte()? != 0,
            supertable: reader.unsigned::<u64>()?.checked_sub(1).map(SupertableId),
            packed_tags: reader.bytes()?,
            rest: reader.0,
        })
    }

    /// When its TTL runs out.
    pub fn expiry_ms(&self) -> Option<i64> {
        (self.ttl_days > 0).then(|| self.created_ms.saturating_add(i64::from(self.ttl_days) * MS_PER_DAY))
    }

    pub fn to_meta(&self) -> Option<TableMeta> {
        let Self { created_ms, ttl_days, composite_key, .. } = *self;
        let (schema, extras): Rest = if self.rest.is_empty() {
            (None, None)
        } else {
            let mut archive: AlignedVec = AlignedVec::with_capacity(self.rest.len());
            archive.extend_from_slice(self.rest);
            rkyv::from_bytes::<_, rancor::Failure>(&archive).ok()?
        };
        let kind = match self.supertable {
            Some(supertable) => {
                TableKind::Child { supertable, composite_key, tags: Tags::from_packed(self.packed_tags.to_vec()) }
            }
            None => TableKind::Normal(schema?),
        };
        Some(TableMeta { name: str::from_utf8(self.name).ok()?.to_owned(), created_ms, ttl_days, kind, extras })
    }
}
