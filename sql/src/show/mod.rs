//! SHOW and DESCRIBE. Most of SHOW is a query over a system table, and is run as one.

mod describe;
mod distribution;
mod lists;

pub(crate) use describe::{definitions, list};
use futures_util::{StreamExt, stream};
use tidemill_core::{Batch, DataType, Field, Precision, Result, Value, bail};

use crate::ast::{Expr, Name, Select, Show, Source, Span, TableName};
use crate::expr::text::quoted;
use crate::names::{Relation, TABLE_NAME};
use crate::{Rows, Session, parser, query};

impl Rows {
    /// A result that is known in full. A VARCHAR is declared as long as its longest value.
    fn ready(columns: &[(&str, DataType)], rows: &[Vec<Value>]) -> Self {
        let field = |(position, &(name, data_type)): (usize, &(&str, DataType))| {
            let longest = rows.iter().filter_map(|row| row[position].as_bytes()).map(<[u8]>::len).max();
            Field::new(name, data_type.with_length(data_type.width().max(longest.unwrap_or(0) as u32)))
        };
        let mut batch = Batch::empty(columns.iter().map(|&(_, data_type)| data_type));
        rows.iter().for_each(|row| batch.push_row(row));
        let fields = columns.iter().enumerate().map(field).collect();
        Self { fields, precision: Precision::Millis, batches: stream::iter([Ok(batch)]).boxed_local() }
    }
}

const TEXT: DataType = DataType::VarChar(64);

impl Session {
    pub(crate) async fn show(&self, sql: &str, show: Show) -> Result<Rows> {
        let relation = async |name: &TableName| self.relation(name).await.map_err(|error| name.span.locate(sql, error));
        match show {
            Show::List { words, database, id, like, span } => {
                let rows = self.show_list(&words, database.map(|name| name.text), id, like).await;
                rows.map_err(|error| span.locate(sql, error))
            }
            Show::CreateDatabase(name) => Ok(describe::create_database(&*self.user_database(Some(&name.text))?)),
            Show::CreateTable(name) => describe::create_table(&name.name, &relation(&name).await?),
            Show::CreateView(name) => {
                describe::create_view(&*self.user_database(name.database.as_deref())?, &name.name)
            }
            Show::Tags(name) => {
                let is_supertable = matches!(relation(&name).await?, Relation::Super(..));
                self.rows_about("ins_tags", if is_supertable { "stable_name" } else { "table_name" }, &name).await
            }
            Show::Indexes(name) => {
                relation(&name).await?;
                self.rows_about("ins_indexes", "table_name", &name).await
            }
            Show::TableTags { table, columns } => self.table_tags(sql, &relation(&table).await?, table, columns).await,
            Show::Distribution(name) => self.distribution(&name.name, &relation(&name).await?).await,
        }
    }

    pub(crate) async fn describe(&self, sql: &str, name: &TableName) -> Result<Rows> {
        let relation = self.relation(name).await.map_err(|error| name.span.locate(sql, error))?;
        Ok(match &relation {
            Relation::Super(_, supertable) => describe::columns(&supertable.schema, None),
            Relation::Table(table) => describe::columns(table.schema(), table.meta.sources()),
            Relation::System(table) => describe::fields(&table.fields()),
            Relation::View(database, view) => {
                let reader = self.within_view(self.reading(&relation, &name.name)?);
                let within = Session { database: Some(database.name.clone()), ..reader };
                describe::fields(&within.select_text(&view.query).await?.fields)
            }
        })
    }

    async fn select_text(&self, sql: &str) -> Result<Rows> {
        query::select(self, sql, &parser::parse_query(sql)?).await
    }

    /// The rows of a system table whose `column` names this table.
    async fn rows_about(&self, system_table: &str, column: &str, name: &TableName) -> Result<Rows> {
        let (database, name) = (quoted(self.database_name(name.database.as_deref())?), quoted(&name.name));
        self.select_text(&format!(
            "SELECT * FROM information_schema.{system_table} WHERE db_name = {database} AND {column} = {name}"
        ))
        .await
    }

    async fn table_tags(&self, sql: &str, relation: &Relation, table: TableName, columns: Vec<Name>) -> Result<Rows> {
        let tags = match relation {
            Relation::Super(_, supertable) => &supertable.schema.tags[..],
            Relation::Table(table) => &table.schema().tags[..],
            _ => &[],
        };
        if tags.is_empty() {
            bail!(INVALID_OPERATION, "`{}` has no tags; only supertables and their children do", table.name);
        }
        let all = std::iter::once(TABLE_NAME).chain(tags.iter().map(|tag| tag.name.as_str()));
        let all = all.map(|name| Name { text: name.to_owned(), span: Span::default() }).collect();
        let item = |name: Name| Expr { span: name.span, ..Expr::column(name.text) }.into();
        let items = if columns.is_empty() { all } else { columns }.into_iter().map(item).collect();
        let select =
            Select { tags: true, items, from: Some(Source::Table { name: table, alias: None }), ..Select::default() };
        query::select(self, sql, &select.into()).await
    }
}
