//! The child table that a series writes to, named as TDengine names it so that queries by `tbname` carry over.

use std::cmp::Ordering;

use md5::{Digest, Md5};
use tidemill_core::catalog::Database;
use tidemill_core::schema::{Role, check_table_name};
use tidemill_core::table::Tags;
use tidemill_core::{Result, bail};
use tidemill_net::line::excerpt;
use tidemill_net::point::{Series, Tag};

use super::measurement::Measurement;

/// Stands in, always NULL, on a line without tags, since a supertable needs one.
pub const NULL_TAG: &str = "_tag_null";

pub(super) struct Child<'a> {
    pub name: String,
    /// Without the one that gave the name. In the line's order.
    pub tags: Vec<Tag<'a>>,
}

impl<'a> Child<'a> {
    pub fn new(series: Series<'a>, table_name_key: Option<&str>, database: &Database) -> Result<Self> {
        let Series { supertable, mut tags } = series;
        let mut sorted: Vec<(&str, &str)> = tags.iter().map(|tag| (&*tag.key, &*tag.text)).collect();
        sort_tags(&mut sorted);
        if let Some(pair) = sorted.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            bail!(BAD_LINE, "tag `{}` is given twice; keep one", excerpt(pair[0].0));
        }
        let Some(position) = tags.iter().position(|tag| Some(&*tag.key) == table_name_key) else {
            return Ok(Self { name: hashed_name(&supertable, &sorted), tags });
        };
        let name = tags.remove(position).text.replace('.', "_");
        check_table_name(&name)?;
        if name == supertable || database.supertables.contains_key(&name) || database.views.contains_key(&name) {
            bail!(TABLE_EXISTS, "`{}` names a supertable or view; give the child table another name", excerpt(name));
        }
        Ok(Self { name, tags })
    }

    /// `None` unless the supertable holds every tag as it stands. A tag of text holds any value's spelling.
    pub fn packed_tags(&self, measurement: &Measurement) -> Option<Tags> {
        if self.tags.is_empty() && measurement.find(NULL_TAG)?.0 != Role::Tag {
            return None;
        }
        let bytes = self.tags.iter().map(|tag| tag.text.len() + 2).sum();
        let mut packed = Tags::from_packed(Vec::with_capacity(bytes));
        for Tag { key, text, value } in &self.tags {
            let (Role::Tag, column) = measurement.find(key)? else { return None };
            match column.data_type.length() {
                _ if !column.data_type.is_text() && !column.data_type.same_kind(value.kind.data_type()) => return None,
                Some(length) if text.len() > length as usize => return None,
                Some(_) => packed.push_bytes(column.id, text.as_bytes()),
                None => packed.push(column.id, &value.to_value()?),
            }
        }
        Some(packed)
    }
}

/// The name that a line with these tags gives its table.
pub fn child_name(supertable: &str, tags: &mut [(&str, &str)]) -> String {
    sort_tags(tags);
    hashed_name(supertable, tags)
}

fn sort_tags(tags: &mut [(&str, &str)]) {
    tags.sort_unstable_by(|(left, _), (right, _)| key_order(left, right));
}

/// The order of tags in the text that names their table.
pub(super) fn key_order(left: &str, right: &str) -> Ordering {
    folded(left).cmp(folded(right)).then_with(|| left.cmp(right))
}

fn folded(key: &str) -> impl Iterator<Item = u8> {
    key.bytes().map(|byte| byte.to_ascii_lowercase())
}

fn hashed_name(supertable: &str, sorted_tags: &[(&str, &str)]) -> String {
    let mut text = String::with_capacity(256) + supertable;
    sorted_tags.iter().for_each(|&(key, value)| text.extend([",", key, "=", value]));
    digest_name(text.as_bytes())
}

pub(super) fn digest_name(text: &[u8]) -> String {
    let hex = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    let digits = <[u8; 16]>::from(Md5::digest(text)).map(|byte| [hex(byte >> 4), hex(byte & 15)]);
    String::from_utf8([b"t_", digits.as_flattened()].concat()).expect("digits are ASCII")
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
