//! The names and tags of the children of a stream's target.
//!
//! Invariant: a child's name ends in a mark of its stream, of its lane and of its keys. So a stream can tell from the
//! target alone which rows are its own, and deletes no others.

use tidemill_core::catalog::Supertable;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::schema::{ColumnDef, Role, Schema};
use tidemill_core::{Batch, Column, DataType, Field, Result, Value, Values, bail, limits};
use xxhash_rust::xxh3::xxh3_64;

use super::plan::{Lanes, Plan};
use super::scope::{Lane, Scope};
use super::source::Piece;
use super::syntax::{call, column_name, integer};
use crate::expr::{Expr, hash_text};
use crate::names::TABLE_NAME;
use crate::{Conformer, TableRows, ast};

pub const GROUP_TAG: &str = "group_id";
/// A mark has this many hexadecimal digits for the stream and the lane, and then for the keys.
const LANE_DIGITS: usize = 8 + 16;
const MARK_DIGITS: usize = LANE_DIGITS + 8;

pub struct Naming<'a> {
    plan: &'a Plan,
    stream_digits: String,
    subtable: Option<Expr>,
    tags: Vec<TagSource>,
}

enum TagSource {
    Key(usize),
    GroupId,
    Null,
}

impl<'a> Naming<'a> {
    pub fn new(plan: &'a Plan, target: &Schema) -> Result<Self> {
        let declared = &plan.statement.tags;
        declared.iter().try_for_each(|tag| target.find(Role::Tag, &tag.name).map(drop))?;
        let source = |tag: &ColumnDef| {
            Ok(match (plan.key_named(&tag.name), declared.iter().position(|known| known.name == tag.name)) {
                (Some(key), _) => TagSource::Key(key),
                (None, Some(position)) if declared.len() == plan.keys.len() => TagSource::Key(position),
                (None, _) if tag.name == GROUP_TAG && tag.data_type == DataType::UBigInt => TagSource::GroupId,
                (None, None) => TagSource::Null,
                (None, Some(_)) => {
                    bail!(NO_SUCH_TAG, "tag `{0}` has no value; add `... AS {0}` to PARTITION BY", tag.name)
                }
            })
        };
        let mut resolve = |node: &ast::Expr| match column_name(node).map(|name| (name, plan.key_named(name))) {
            None => Ok(None),
            Some((_, Some(key))) => Ok(Some(Expr::column(key, plan.keys[key].data_type))),
            Some((name, None)) => {
                bail!(NO_SUCH_COLUMN, "SUBTABLE reads only partition keys; add `{name}` to PARTITION BY")
            }
        };
        let subtable = plan.statement.subtable.as_ref().map(|name| plan.binder.bind(name, &mut resolve)).transpose()?;
        if subtable.as_ref().is_some_and(|name| !name.data_type.is_text() || name.is_volatile()) {
            bail!(WRONG_VALUE_TYPE, "SUBTABLE needs text that follows from the keys; use CAST(... AS VARCHAR(64))");
        }
        let stream_digits = format!("{:08x}", xxh3_64(plan.statement.name.text.as_bytes()) as u32);
        Ok(Self { plan, stream_digits, subtable, tags: target.tags.iter().map(source).collect::<Result<_>>()? })
    }

    /// `None` for a child that is not this stream's.
    pub fn lane_of(&self, child: &str) -> Option<Lane> {
        let digits = child.get(child.len().checked_sub(MARK_DIGITS)?..)?.get(..LANE_DIGITS)?;
        let id = u64::from_str_radix(digits.strip_prefix(&self.stream_digits)?, 16).ok()?;
        Some(if self.plan.lanes == Lanes::One { Lane::ONLY } else { Lane::unnamed(id) })
    }

    /// Has a query of the target read little else than the children of these lanes.
    pub fn confine(&self, select: &mut ast::Select, scope: &Scope) {
        let [start, len] = [-(MARK_DIGITS as i64), LANE_DIGITS as i64].map(integer);
        let digits = call("substr", [ast::Expr::column(TABLE_NAME), start, len]);
        let keys = Vec::from_iter((self.plan.lanes != Lanes::One).then_some(digits));
        scope.confine(select, keys, |lane| hash_text(&self.lane_digits(lane.id)));
    }

    fn lane_digits(&self, id: u64) -> String {
        format!("{}{id:016x}", self.stream_digits)
    }

    /// The child for each part, as yet without rows.
    pub async fn children(&self, piece: &Piece, target: &Supertable) -> Result<Vec<TableRows>> {
        let firsts: Vec<u32> = piece.parts.iter().map(|part| part.rows.start as u32).collect();
        let keys = piece.batch.columns[self.plan.columns.len()..][..self.plan.keys.len()].iter();
        let keys = Batch::new(keys.map(|key| key.take(&firsts)).collect(), firsts.len());
        let stems = self.subtable.as_ref().map(|name| name.evaluate(&keys)).transpose()?;
        let mut tags = Vec::new();
        for (source, tag) in self.tags.iter().zip(&target.schema.tags) {
            tags.push(match *source {
                TagSource::Key(key) => {
                    conform(self.plan, keys.columns[key].clone(), self.plan.keys[key].data_type, tag).await?
                }
                TagSource::GroupId => Values::UInt(piece.parts.iter().map(|part| part.group).collect()).into(),
                TagSource::Null => Column::nulls(tag.data_type.physical(), keys.rows),
            });
        }
        // Two targets in one database may be fed, one after the other, by streams of one name.
        let (mut children, of_target) = (Vec::with_capacity(keys.rows), xxh3_64(target.name.as_bytes()));
        for (row, part) in piece.parts.iter().enumerate() {
            let mut name = match stems.as_ref().map(|stems| stems.value(row)) {
                Some(Value::Bytes(stem)) if !stem.is_empty() => {
                    format!("{}_{}", String::from_utf8_lossy(&stem).replace(['.', '`'], "_"), target.name)
                }
                _ => "t".to_owned(),
            };
            name.truncate(name.floor_char_boundary(limits::TABLE_NAME_BYTES_MAX - MARK_DIGITS - 1));
            let lane = if self.plan.lanes == Lanes::One { part.group } else { part.lane.id };
            name += &format!("_{}{:08x}", self.lane_digits(lane), (part.group ^ of_target) as u32);
            children.push(TableRows { name, tags: tags.iter().map(|values| values.value(row)).collect(), rows: 0 });
            yield_if_needed().await;
        }
        Ok(children)
    }
}

/// Converts values for a column or tag of the target, as INSERT does.
pub async fn conform(plan: &Plan, values: Column, own_type: DataType, column: &ColumnDef) -> Result<Column> {
    if own_type == column.data_type {
        return Ok(values);
    }
    let (field, mut converted) = (Field::new(&column.name, column.data_type), Column::new(column.data_type.physical()));
    let mut conformer = Conformer::new(&plan.session.zone, plan.database.options.precision);
    conformer.convert(&(own_type, values), &field, &mut converted).await.map_err(|(_, error)| error)?;
    Ok(converted)
}
