//! DELETE: one range of time, from the tables whose tags meet a condition.

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use tidemill_core::catalog::account::Privilege;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::scan::TableSelection;
use tidemill_core::schema::{Role, Schema};
use tidemill_core::table::TableMeta;
use tidemill_core::{
    Batch, Code, DataType, Error, Precision, Result, TableId, TimeRange, Value, VgroupId, bail, error,
};

use crate::ast::{self, ExprKind, TableName};
use crate::expr::{Binder, Expr, TagColumn};
use crate::names::{Relation, TABLE_NAME, TABLE_NAME_TYPE, TIME_NAMES};
use crate::{Outcome, Session, listing};

/// A condition reads the key timestamp, the table's name, and from here on its tags.
const FIRST_TAG: usize = 2;
const TIMESTAMP: usize = 0;
const NAME: usize = 1;

struct Deletion<'a> {
    schema: &'a Schema,
    range: TimeRange,
    tables: Option<Expr>,
}

impl Session {
    pub(crate) async fn delete(&self, sql: &str, name: &TableName, filter: Option<&ast::Expr>) -> Result<Outcome> {
        let relation = self.relation(name).await.map_err(|error| name.span.locate(sql, error))?;
        let (database, schema) = match &relation {
            Relation::Super(database, supertable) if !supertable.is_virtual => (database, &supertable.schema),
            Relation::Table(table) if !table.is_virtual() => (&table.database, table.schema()),
            _ => bail!(INVALID_OPERATION, "`{}` stores no rows of its own, so none can be deleted", name.name),
        };
        let deletion = &Deletion::bind(self, sql, schema, database.options.precision, filter)?;
        let supertable = match &relation {
            Relation::Super(_, supertable) => Some(supertable),
            Relation::Table(table) => table.supertable.as_ref(),
            Relation::View(..) | Relation::System(_) => None,
        };
        if supertable.is_some_and(|it| it.rollup.is_some()) && !deletion.range.is_empty() {
            database.options.check_deletion(deletion.range, self.cluster.now_nanos())?;
        }
        let rows = match &relation {
            _ if deletion.range.is_empty() => 0,
            Relation::Table(table) => {
                self.delete_from(table.vgroup, &[(table.id, table.meta.clone())], deletion).await?
            }
            Relation::Super(_, supertable) => {
                let tag_of = |position: usize| match position {
                    NAME => Some(TagColumn::TableName),
                    _ => Some(TagColumn::Tag(schema.tags.get(position.checked_sub(FIRST_TAG)?)?.id)),
                };
                let condition = deletion.tables.as_ref().and_then(|tables| tables.tag_condition(&tag_of));
                let rights = &self.user.rights()?;
                let vgroups = database.vgroups.iter().map(|vgroup| {
                    let selection = TableSelection::Children(supertable.id, condition.clone());
                    listing::tables(&*self.cluster, vgroup.id, selection).try_fold(0, async |rows, mut tables| {
                        tables.retain(|(_, table)| rights.reaches(Privilege::Write, database, table));
                        Ok(rows + self.delete_from(vgroup.id, &tables, deletion).await?)
                    })
                });
                join_all(vgroups).await.into_iter().sum::<Result<u64>>()?
            }
            Relation::View(..) | Relation::System(_) => unreachable!("these were refused above"),
        };
        Ok(Outcome::Affected { rows, warnings: Vec::new() })
    }

    /// The count is taken just before the deletion. Damaged data can still be deleted, and is then not counted.
    async fn delete_from(
        &self,
        vgroup: VgroupId,
        tables: &[(TableId, TableMeta)],
        deletion: &Deletion<'_>,
    ) -> Result<u64> {
        let (chosen, mut rows) = (deletion.choose(tables)?, 0);
        if chosen.is_empty() {
            return Ok(0);
        }
        match listing::block_rows(&*self.cluster, vgroup, chosen.clone(), deletion.range, |block| rows += block).await {
            Err(error) if error.code != Code::DAMAGED => return Err(error),
            _ => {}
        }
        self.cluster.mutate(vgroup, Frame::new(&Mutation::Delete(chosen, deletion.range))).await?;
        Ok(rows)
    }
}

impl<'a> Deletion<'a> {
    fn bind(
        session: &Session,
        sql: &str,
        schema: &'a Schema,
        precision: Precision,
        filter: Option<&ast::Expr>,
    ) -> Result<Self> {
        let Some(filter) = filter else { return Ok(Self { schema, range: TimeRange::ALL, tables: None }) };
        let condition = Binder::new(session, sql, precision).condition(filter, &mut |node| match &node.kind {
            ExprKind::Column(column) => resolve(schema, &column.name).map(Some),
            _ => Ok(None),
        })?;
        let (times, tables): (Vec<_>, Vec<_>) =
            condition.conjuncts().into_iter().partition(|term| term.columns().contains(&TIMESTAMP));
        match Expr::all(times).map_or((TimeRange::ALL, true), |times| times.time_range(TIMESTAMP)) {
            (range, true) => Ok(Self { schema, range, tables: Expr::all(tables) }),
            _ => Err(filter.span.locate(sql, not_a_range(schema))),
        }
    }

    fn choose(&self, tables: &[(TableId, TableMeta)]) -> Result<Vec<TableId>> {
        let Some(condition) = &self.tables else { return Ok(tables.iter().map(|(id, _)| *id).collect()) };
        let tags = &self.schema.tags;
        let mut batch = Batch::empty(
            [DataType::Timestamp, TABLE_NAME_TYPE].into_iter().chain(tags.iter().map(|tag| tag.data_type)),
        );
        for (_, meta) in tables {
            let own = [Value::Null, meta.name.as_str().into()];
            batch.push_row(&own.into_iter().chain(tags.iter().map(|tag| meta.tag(tag.id))).collect::<Vec<_>>());
        }
        Ok(condition.select(&batch)?.into_iter().map(|row| tables[row as usize].0).collect())
    }
}

fn resolve(schema: &Schema, name: &str) -> Result<Expr> {
    match schema.tags.iter().position(|tag| tag.name == name) {
        Some(position) => Ok(Expr::column(FIRST_TAG + position, schema.tags[position].data_type)),
        None if name == TABLE_NAME => Ok(Expr::column(NAME, TABLE_NAME_TYPE)),
        None if name == schema.columns[0].name || TIME_NAMES.contains(&name) => {
            Ok(Expr::column(TIMESTAMP, DataType::Timestamp))
        }
        None => schema.find(Role::Column, name).and(Err(not_a_range(schema))),
    }
}

fn not_a_range(schema: &Schema) -> Error {
    let key = &schema.columns[0].name;
    error!(BAD_DELETE_RANGE, "DELETE takes one range of `{key}` and conditions on tags, joined by AND")
}
