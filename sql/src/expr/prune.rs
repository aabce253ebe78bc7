//! What a condition says about time and tags, so that rows and tables can be passed over unread.
//!
//! Invariant: an answer may admit too much, but never leaves out a row for which the condition holds.

use std::ops::Bound;

use tidemill_core::scan::{TagCondition, TagPath};
use tidemill_core::{ColumnId, DataType, TimeRange, Value};

use super::pattern::Like;
use super::{CompareOp, Expr, Op, functions};

/// An input column whose value belongs to the table rather than to the row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TagColumn {
    Tag(ColumnId),
    TableName,
}

/// The tag behind each input column, for those that have one.
type TagOf<'a> = dyn Fn(usize) -> Option<TagColumn> + 'a;

impl Expr {
    /// The smallest range that holds every value of a never-NULL column for which this condition may hold, and
    /// whether the condition says nothing more than that.
    pub fn time_range(&self, column: usize) -> (TimeRange, bool) {
        let is_on_column = self.args.first().is_some_and(|first| first.as_column() == Some(column));
        let parts = self.args.iter().map(|term| term.time_range(column));
        match (&self.op, self.args.get(1).and_then(Self::as_constant)) {
            (Op::Constant(Value::Bool(true)), _) => (TimeRange::ALL, true),
            (Op::Constant(_), _) | (Op::Compare(_), Some(Value::Null)) => (TimeRange::EMPTY, true),
            (Op::Compare(op), Some(&Value::Int(bound))) if is_on_column => {
                let (first, last) = match op {
                    CompareOp::Equal => (Some(bound), Some(bound)),
                    CompareOp::NotEqual => return (TimeRange::ALL, false),
                    CompareOp::Less => (Some(i64::MIN), bound.checked_sub(1)),
                    CompareOp::LessOrEqual => (Some(i64::MIN), Some(bound)),
                    CompareOp::Greater => (bound.checked_add(1), Some(i64::MAX)),
                    CompareOp::GreaterOrEqual => (Some(bound), Some(i64::MAX)),
                };
                (first.zip(last).map_or(TimeRange::EMPTY, |(first, last)| TimeRange::new(first, last)), true)
            }
            (Op::In(values), _) if is_on_column => {
                let times =
                    values.iter().filter_map(|value| if let Value::Int(time) = value { Some(*time) } else { None });
                (TimeRange::spanning(&times.collect::<Vec<_>>()), values.len() == 1)
            }
            (Op::And, _) => {
                parts.fold((TimeRange::ALL, true), |all, part| (all.0.intersection(part.0), all.1 && part.1))
            }
            (Op::Or, _) => (parts.fold(TimeRange::EMPTY, |all, part| all.hull(part.0)), false),
            _ => (TimeRange::ALL, false),
        }
    }

    /// A condition for the tag indexes that every table passes in which this one may hold.
    pub fn tag_condition(&self, tag_of: &TagOf) -> Option<TagCondition> {
        let parts = self.args.iter().map(|term| term.tag_condition(tag_of));
        match self.op {
            Op::And => {
                let mut parts: Vec<_> = parts.flatten().collect();
                if parts.len() > 1 { Some(TagCondition::And(parts)) } else { parts.pop() }
            }
            Op::Or => parts.collect::<Option<_>>().map(TagCondition::Or),
            _ => self.tag_predicate(tag_of),
        }
    }

    fn tag_predicate(&self, tag_of: &TagOf) -> Option<TagCondition> {
        let (subject, constant) = (self.args.first()?, self.args.get(1).and_then(Self::as_constant));
        let listed = match (&self.op, constant) {
            (Op::In(values), _) => Some(&values[..]),
            (Op::Compare(CompareOp::Equal), Some(value)) => Some(std::slice::from_ref(value)),
            _ => None,
        };
        if let Some(values) = listed {
            let values = values.iter().filter(|value| !value.is_null());
            if subject.as_column().and_then(tag_of) == Some(TagColumn::TableName) {
                let name = |value: &Value| String::from_utf8_lossy(value.as_bytes().unwrap_or_default()).into_owned();
                return Some(TagCondition::NameIn(values.map(name).collect()));
            }
            return Some(TagCondition::OneOf(subject.tag_path(tag_of)?, values.cloned().collect()));
        }
        let (path, bound) = (subject.tag_path(tag_of)?, constant.filter(|value| !value.is_null())?.clone());
        let (lower, upper) = match (&self.op, self.as_call()) {
            (Op::Compare(CompareOp::Less), _) => (Bound::Unbounded, Bound::Excluded(bound)),
            (Op::Compare(CompareOp::LessOrEqual), _) => (Bound::Unbounded, Bound::Included(bound)),
            (Op::Compare(CompareOp::Greater), _) => (Bound::Excluded(bound), Bound::Unbounded),
            (Op::Compare(CompareOp::GreaterOrEqual), _) => (Bound::Included(bound), Bound::Unbounded),
            (_, Some((functions::LIKE, _))) => {
                let prefix = Like::new(bound.as_bytes()?).ok()?.prefix();
                return (!prefix.is_empty()).then_some(TagCondition::Prefix(path, prefix));
            }
            _ => return None,
        };
        Some(TagCondition::Between(path, lower, upper))
    }

    fn tag_path(&self, tag_of: &TagOf) -> Option<TagPath> {
        let (column, json_key) = match self.as_call() {
            Some((functions::JSON_AS, [member])) => match member.as_call()? {
                (functions::JSON_KEY, [tag, key]) => {
                    (tag, Some(String::from_utf8_lossy(key.as_constant()?.as_bytes()?).into_owned()))
                }
                _ => return None,
            },
            _ if self.data_type == DataType::Json => return None,
            _ => (self, None),
        };
        match tag_of(column.as_column()?)? {
            TagColumn::Tag(tag) => Some(TagPath { tag, json_key }),
            TagColumn::TableName => None,
        }
    }
}
