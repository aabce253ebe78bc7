//! One value of one series at one time, as OpenTSDB's formats give it. Unlike a line's, its tags have types.

use std::borrow::Cow;

use tidemill_core::varint::{self, Reader};

use crate::line::{FieldValue, Kind, SeriesKey};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Point<'a> {
    pub series: Series<'a>,
    /// Since the Unix epoch. `None` is the server's time.
    pub nanos: Option<i128>,
    pub value: FieldValue,
    /// The value's bytes, if it is a string.
    pub string: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Series<'a> {
    pub supertable: Cow<'a, str>,
    /// In their writer's order.
    pub tags: Vec<Tag<'a>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tag<'a> {
    pub key: Cow<'a, str>,
    /// A string's content, or any other value's spelling. It is never empty.
    pub text: Cow<'a, str>,
    pub value: FieldValue,
}

impl<'a> Tag<'a> {
    pub fn string(key: Cow<'a, str>, kind: Kind, text: Cow<'a, str>) -> Self {
        Self { key, value: FieldValue { kind, word: text.len() as u64 }, text }
    }
}

impl<'a> From<SeriesKey<'a>> for Series<'a> {
    fn from(SeriesKey { supertable, tags }: SeriesKey<'a>) -> Self {
        Self { supertable, tags: tags.into_iter().map(|(key, text)| Tag::string(key, Kind::NChar, text)).collect() }
    }
}

impl<'a> Series<'a> {
    /// Appends bytes that stand for this series and no other. They are for memory only.
    pub fn pack(&self, out: &mut Vec<u8>) {
        varint::put_bytes(out, self.supertable.as_bytes());
        for Tag { key, text, value } in &self.tags {
            varint::put_bytes(out, key.as_bytes());
            varint::put_bytes(out, text.as_bytes());
            out.push(value.kind as u8);
            varint::put(out, value.word);
        }
    }

    /// Reads what [`Series::pack`] wrote.
    pub fn unpack(packed: &'a [u8]) -> Option<Self> {
        let string = |reader: &mut Reader<'a>| str::from_utf8(reader.bytes()?).ok().map(Cow::Borrowed);
        let mut reader = Reader(packed);
        let mut series = Self { supertable: string(&mut reader)?, tags: Vec::new() };
        while !reader.is_empty() {
            let (key, text) = (string(&mut reader)?, string(&mut reader)?);
            let value = FieldValue { kind: Kind::numbered(reader.byte()?)?, word: reader.unsigned()? };
            series.tags.push(Tag { key, text, value });
        }
        Some(series)
    }
}
