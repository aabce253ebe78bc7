//! Describes a new series without parsing it, if it spells its tags as those before it did.
//!
//! Invariant: a shape gives just what [`Child`] would, or nothing.

use std::cell::{Cell, RefCell};

use tidemill_core::ColumnId;
use tidemill_core::table::Tags;

use super::measurement::Measurement;
use super::naming::{Child, digest_name, key_order};

/// A shape is replaced after so many series in a row have missed it, so that ever-changing ones cost little learning.
const MISSES_MAX: u32 = 16;

/// What one supertable's series have looked like.
#[derive(Default)]
pub(super) struct TagShapes {
    latest: RefCell<Option<Shape>>,
    misses: Cell<u32>,
}

struct Shape {
    supertable: String,
    /// In the line's order.
    tags: Vec<ShapedTag>,
    /// Their positions in the order in which they make up the table's name.
    named: Vec<usize>,
    /// Where each one ends in the last series, after where the supertable does.
    ends: Vec<usize>,
    text: Vec<u8>,
}

struct ShapedTag {
    /// `,key=`
    lead: String,
    column: ColumnId,
    bytes_max: usize,
}

impl TagShapes {
    /// The table's name and tags, for a line's `measurement,tags`.
    pub fn describe(&self, raw_series: &[u8]) -> Option<(String, Tags)> {
        self.latest.borrow_mut().as_mut()?.describe(raw_series).inspect(|_| self.misses.set(0))
    }

    /// Notes a series that was not described here, and that no tag names.
    pub fn note_miss(&self, child: &Child, measurement: &Measurement) {
        if self.misses.replace((self.misses.get() + 1) % MISSES_MAX) == 0 {
            self.latest.replace(Shape::of(child, measurement));
        }
    }
}

impl Shape {
    /// The child's tags must fit the supertable. A key that a line has to escape never matches.
    fn of(child: &Child, measurement: &Measurement) -> Option<Self> {
        let shape = |key: &str| {
            let (_, column) = measurement.find(key).filter(|_| !key.contains([',', '=']))?;
            Some(ShapedTag {
                lead: format!(",{key}="),
                column: column.id,
                bytes_max: column.data_type.length()? as usize,
            })
        };
        let tags: Vec<ShapedTag> = child.tags.iter().map(|tag| shape(&tag.key)).collect::<Option<_>>()?;
        let mut named: Vec<usize> = (0..tags.len()).collect();
        named.sort_by(|&left, &right| key_order(&child.tags[left].key, &child.tags[right].key));
        Some(Self { supertable: measurement.supertable.name.clone(), tags, named, ends: Vec::new(), text: Vec::new() })
    }

    fn describe(&mut self, raw: &[u8]) -> Option<(String, Tags)> {
        if memchr::memchr(b'\\', raw).is_some() || str::from_utf8(raw).is_err() {
            return None;
        }
        // The measurement may be spelled with dots.
        let mut rest = &raw[raw.iter().position(|&byte| byte == b',')?..];
        let leads_bytes: usize = self.tags.iter().map(|tag| tag.lead.len() - 2).sum();
        let mut packed = Tags::from_packed(Vec::with_capacity(rest.len().checked_sub(leads_bytes)?));
        self.ends.clear();
        self.ends.push(raw.len() - rest.len());
        for tag in &self.tags {
            rest = rest.strip_prefix(tag.lead.as_bytes())?;
            let len = rest.iter().position(|&byte| byte == b',').unwrap_or(rest.len());
            packed.push_bytes(tag.column, rest.split_off(..len).filter(|_| (1..=tag.bytes_max).contains(&len))?);
            self.ends.push(raw.len() - rest.len());
        }
        self.supertable.as_bytes().clone_into(&mut self.text);
        self.named.iter().for_each(|&at| self.text.extend_from_slice(&raw[self.ends[at]..self.ends[at + 1]]));
        rest.is_empty().then(|| (digest_name(&self.text), packed))
    }
}
