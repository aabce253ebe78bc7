//! The child table that a series writes to, named as TDengine names it so that queries by `tbname` carry over.

use std::borrow::Cow;

use md5::{Digest, Md5};
use tidemill_core::catalog::Database;
use tidemill_core::schema::{Role, check_table_name};
use tidemill_core::table::{TableKind, TableMeta, Tags};
use tidemill_core::{Result, bail};
use tidemill_net::line::{SeriesKey, excerpt};

use super::measurement::Measurement;

/// Stands in, always NULL, on a line without tags, since a supertable needs one.
pub(super) const NULL_TAG: &str = "_tag_null";

pub(super) struct Child<'a> {
    pub name: String,
    /// Without the one that gave the name. In the line's order.
    pub tags: Vec<(Cow<'a, str>, Cow<'a, str>)>,
}

impl<'a> Child<'a> {
    pub fn new(series: SeriesKey<'a>, table_name_key: Option<&str>, database: &Database) -> Result<Self> {
        let SeriesKey { supertable, mut tags } = series;
        let mut sorted: Vec<(&str, &str)> = tags.iter().map(|(key, value)| (&**key, &**value)).collect();
        sorted.sort_unstable_by(|(left, _), (right, _)| folded(left).cmp(folded(right)).then_with(|| left.cmp(right)));
        if let Some(pair) = sorted.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            bail!(BAD_LINE, "tag `{}` is given twice; keep one", excerpt(pair[0].0));
        }
        let Some(position) = tags.iter().position(|(key, _)| Some(&**key) == table_name_key) else {
            return Ok(Self { name: hashed_name(&supertable, &sorted), tags });
        };
        let name = tags.remove(position).1.replace('.', "_");
        check_table_name(&name)?;
        if name == supertable || database.supertables.contains_key(&name) || database.views.contains_key(&name) {
            bail!(TABLE_EXISTS, "`{}` names a supertable or view; give the child table another name", excerpt(name));
        }
        Ok(Self { name, tags })
    }

    /// `None` unless the supertable holds every tag as it stands.
    pub fn into_table(self, measurement: &Measurement, created_ms: i64, ttl_days: u32) -> Option<TableMeta> {
        if self.tags.is_empty() && measurement.find(NULL_TAG)?.0 != Role::Tag {
            return None;
        }
        let bytes = self.tags.iter().map(|(_, value)| value.len() + 2).sum();
        let mut tags = Tags::from_packed(Vec::with_capacity(bytes));
        for (key, value) in &self.tags {
            let (role, tag) = measurement.find(key)?;
            if role != Role::Tag || !tag.data_type.is_text() || value.len() > tag.data_type.width() as usize {
                return None;
            }
            tags.push_bytes(tag.id, value.as_bytes());
        }
        let kind = TableKind::Child { supertable: measurement.supertable.id, composite_key: false, tags };
        Some(TableMeta { name: self.name, created_ms, ttl_days, kind, extras: None })
    }
}

fn folded(key: &str) -> impl Iterator<Item = u8> {
    key.bytes().map(|byte| byte.to_ascii_lowercase())
}

fn hashed_name(supertable: &str, sorted_tags: &[(&str, &str)]) -> String {
    let mut text = String::with_capacity(256) + supertable;
    sorted_tags.iter().for_each(|&(key, value)| text.extend([",", key, "=", value]));
    let hex = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    let mut name = String::with_capacity(34) + "t_";
    name.extend(Md5::digest(text).into_iter().flat_map(|byte| [hex(byte >> 4), hex(byte & 15)]));
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_is_tdengines() {
        let name = hashed_name("st", &[("t1", "3"), ("t2", "4"), ("t3", "t3")]);
        assert_eq!(name, "t_5674733529a38572948e6d500eacb850");
    }
}
