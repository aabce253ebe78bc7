//! From a topic's stored statement to the [`Plan`] that vnodes run.

use std::sync::Arc;

use tidemill_core::catalog::Database;
use tidemill_core::catalog::topic::{Subject, Topic, TopicDefinition};
use tidemill_core::schema::{ColumnDef, Role, Schema};
use tidemill_core::{Field, Result, bail, limits};

use super::{Input, Plan};
use crate::ast::{self, ExprKind, QueryBody, Source, Statement, TopicSource, TopicStatement};
use crate::expr::{Binder, Expr, is_scalar_function};
use crate::names::{TABLE_NAME, TABLE_NAME_TYPE, TIME_NAMES};
use crate::time::Zone;
use crate::{Session, parser};

/// A topic that the session's user may read.
pub struct OpenTopic {
    pub database: Arc<Database>,
    pub topic: Arc<Topic>,
}

impl Session {
    /// Ask before each read, so that a REVOKE or a DROP takes effect at once.
    pub fn open_topic(&self, name: &str) -> Result<OpenTopic> {
        let rights = self.user.rights()?;
        let (database, topic) = rights.catalog.topic(name)?;
        rights.require_topic(database, name)?;
        Ok(OpenTopic { database: database.clone(), topic: topic.clone() })
    }
}

impl OpenTopic {
    pub fn plan(&self, session: &Session) -> Result<Plan> {
        plan(session, &self.database, &self.topic.definition)
    }
}

/// The SELECT, its table and the name by which it knows that table, if it does nothing but filter and project.
pub(super) fn plain_select(query: &ast::Query) -> Result<(&ast::Select, &ast::TableName, &str)> {
    if let QueryBody::Select(select) = &query.body
        && let Some(Source::Table { name, alias }) = &select.from
        && (query.order_by.is_empty() && query.limit.is_none() && query.slimit.is_none())
    {
        let ast::Select { items, from, filter, .. } = (**select).clone();
        if **select == (ast::Select { items, from, filter, ..Default::default() }) {
            return Ok((select, name, alias.as_ref().unwrap_or(&name.name)));
        }
    }
    bail!(BAD_TOPIC, "a topic's query sees one row at a time; give it only a select list, one table and WHERE")
}

pub(super) fn plan(session: &Session, database: &Database, definition: &TopicDefinition) -> Result<Plan> {
    let mut plan =
        Plan { subject: definition.subject, cargo: definition.cargo, inputs: Vec::new(), filter: None, outputs: None };
    let Some(schema) = &definition.schema else { return Ok(plan) };
    let Statement::Topic(TopicStatement::Create { source, .. }) = parser::parse_statement(&definition.sql)? else {
        bail!(INTERNAL, "a topic's stored statement is not CREATE TOPIC");
    };
    let mut binder = Binder::new(session, &definition.sql, database.options.precision);
    binder.calendar.zone = Zone::from_stored(&definition.zone);
    let (select, table, filter) = match &source {
        TopicSource::Database(_) => return Ok(plan),
        TopicSource::Supertable(name, filter) => (None, name.name.as_str(), filter),
        TopicSource::Query(query) => {
            plain_select(query).map(|(select, _, table)| (Some(select), table, &select.filter))?
        }
    };
    let mut scope = Scope { schema, table, inputs: Vec::new() };
    plan.filter =
        filter.as_ref().map(|filter| binder.condition(filter, &mut |node| scope.resolve(node))).transpose()?;
    match select {
        Some(select) => plan.outputs = Some(scope.outputs(&binder, select, definition.subject)?),
        None if scope.inputs.iter().any(|input| matches!(input, Input::Column(..))) => {
            bail!(BAD_TOPIC, "the WHERE of AS STABLE takes only tags and tbname; use AS SELECT to filter on columns")
        }
        None => {}
    }
    Ok(Plan { inputs: scope.inputs, ..plan })
}

/// The names that a topic can use, and those that it has used.
struct Scope<'a> {
    schema: &'a Schema,
    table: &'a str,
    inputs: Vec<Input>,
}

impl Scope<'_> {
    fn outputs(&mut self, binder: &Binder, select: &ast::Select, subject: Subject) -> Result<Vec<(Field, Expr)>> {
        let (schema, mut outputs) = (self.schema, Vec::new());
        for item in &select.items {
            if let ExprKind::Star(table) = &item.expr.kind {
                self.check_table(table.as_deref())?;
                let tags = schema.tags.iter().filter(|_| matches!(subject, Subject::Children(_)));
                for ColumnDef { name, data_type, .. } in schema.columns.iter().chain(tags) {
                    outputs.push((Field::new(name, *data_type), self.column(name)?));
                }
            } else {
                let expr = binder.bind(&item.expr, &mut |node| self.resolve(node))?;
                outputs.push((Field::new(&item.name, expr.data_type), expr));
            }
            if outputs.len() > limits::COLUMNS_MAX {
                bail!(TOO_MANY_COLUMNS, "a topic has at most {} columns; select fewer", limits::COLUMNS_MAX);
            }
        }
        Ok(outputs)
    }

    fn resolve(&mut self, node: &ast::Expr) -> Result<Option<Expr>> {
        match &node.kind {
            ExprKind::Column(column) => {
                self.check_table(column.table.as_deref())?;
                self.column(&column.name).map(Some)
            }
            ExprKind::Call(call) if !is_scalar_function(&call.name) => {
                bail!(BAD_TOPIC, "a topic takes only functions of one row, and `{}` is not one", call.name)
            }
            _ => Ok(None),
        }
    }

    fn check_table(&self, table: Option<&str>) -> Result<()> {
        match table {
            Some(table) if table != self.table => bail!(NO_SUCH_COLUMN, "FROM has no table or alias `{table}`"),
            _ => Ok(()),
        }
    }

    fn column(&mut self, name: &str) -> Result<Expr> {
        let stored = |column: &ColumnDef| (Input::Column(column.id, column.data_type.physical()), column.data_type);
        let (input, data_type) = match (self.schema.column(name), self.schema.tag(name), name) {
            (Some(column), ..) => stored(column),
            (_, Some(tag), _) => (Input::Tag(tag.id, tag.data_type.physical()), tag.data_type),
            (.., TABLE_NAME) => (Input::TableName, TABLE_NAME_TYPE),
            _ if TIME_NAMES.contains(&name) => stored(&self.schema.columns[0]),
            _ => stored(self.schema.find(Role::Column, name)?),
        };
        let position = self.inputs.iter().position(|known| *known == input).unwrap_or_else(|| {
            self.inputs.push(input);
            self.inputs.len() - 1
        });
        Ok(Expr::column(position, data_type))
    }
}
