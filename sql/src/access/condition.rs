//! The tag conditions of grants.
//!
//! Invariant: a condition means the same to every session, and one that cannot be evaluated admits nothing.

use jiff::tz::TimeZone;
use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::schema::Role;
use tidemill_core::table::TableMeta;
use tidemill_core::{Batch, ColumnId, DataType, Result, bail};

use super::User;
use crate::ast::ExprKind;
use crate::expr::{Binder, Expr, Op};
use crate::names::{TABLE_NAME, TABLE_NAME_TYPE};
use crate::{Session, parser};

/// Chooses among a supertable's children.
pub(super) struct TagFilter {
    /// Over the tags in their order, followed by the table's name.
    pub condition: Expr,
    tags: Vec<(ColumnId, DataType)>,
}

impl TagFilter {
    /// Admits the children that meet any of the conditions. `None` if there are none.
    pub fn any(mut conditions: Vec<Expr>, supertable: &Supertable) -> Option<Self> {
        let condition = match conditions.len() {
            ..=1 => conditions.pop()?,
            _ => Expr { op: Op::Or, args: conditions, data_type: DataType::Bool },
        };
        Some(Self { condition, tags: supertable.schema.tags.iter().map(|tag| (tag.id, tag.data_type)).collect() })
    }

    pub fn admits(&self, child: &TableMeta) -> bool {
        let mut batch = Batch::empty(self.tags.iter().map(|&(_, data_type)| data_type).chain([TABLE_NAME_TYPE]));
        let row: Vec<_> = self.tags.iter().map(|&(id, _)| child.tag(id)).chain([child.name.as_str().into()]).collect();
        batch.push_row(&row);
        self.condition.select(&batch).is_ok_and(|rows| !rows.is_empty())
    }
}

/// Binds one condition as [`TagFilter::condition`] is laid out.
pub(super) fn bind(user: &User, text: &str, database: &Database, supertable: &Supertable) -> Result<Expr> {
    let (schema, session) = (&supertable.schema, Session::new(user.clone(), String::new(), TimeZone::UTC));
    let resolve = |name: &str| match schema.tags.iter().position(|tag| tag.name == name) {
        Some(position) => Ok(Expr::column(position, schema.tags[position].data_type)),
        None if name == TABLE_NAME => Ok(Expr::column(schema.tags.len(), TABLE_NAME_TYPE)),
        None if schema.column(name).is_some() => {
            bail!(NO_SUCH_TAG, "`{name}` is a column, and a grant chooses whole tables; use tags or tbname")
        }
        None => Err(schema.find(Role::Tag, name).expect_err("no tag has the name")),
    };
    let binder = Binder::new(&session, text, database.options.precision);
    let condition = binder.condition(&parser::parse_expression(text)?, &mut |node| match &node.kind {
        ExprKind::Column(column) => resolve(&column.name).map(Some),
        _ => Ok(None),
    })?;
    if condition.columns().is_empty() || condition.is_volatile() {
        bail!(BAD_PARAMETER, "a grant's condition must depend on tags or tbname, and not on chance");
    }
    Ok(condition)
}
