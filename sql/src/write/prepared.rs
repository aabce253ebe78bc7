//! A prepared INSERT. Its bound columns reach [`Session::insert_columns`] without ever being text.
//!
//! Invariant: a bound value means what it would mean if it were written in the place of its `?`.

use std::sync::Arc;

use ahash::AHashMap;
use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::schema::{ColumnDef, Role};
use tidemill_core::{Batch, Code, Column, DataType, Error, Field, Precision, Result, Value, bail, error};

use super::layout::Layout;
use super::{ColumnInsert, Conformer, TableRows, ValueReader};
use crate::Session;
use crate::ast::{Expr, Span, TableName};
use crate::names::{Relation, TABLE_NAME, TABLE_NAME_TYPE, Table};
use crate::parser::template::{InsertTemplate, List};

pub struct PreparedInsert {
    sql: String,
    template: InsertTemplate,
}

/// What a client bound for one table: a column, with its own type, for each `?` of that role.
#[derive(Debug, Clone, Default)]
pub struct BoundTable {
    pub name: Option<String>,
    /// None of them means that the table exists.
    pub tags: Vec<(DataType, Column)>,
    pub columns: Vec<(DataType, Column)>,
}

/// What a `?` stands for.
#[derive(Debug, Clone)]
pub struct Placeholder {
    /// `None` for the table's name.
    pub role: Option<Role>,
    /// Its type is NULL while the table is not known.
    pub field: Field,
}

/// A template whose names have been looked up.
struct Plan {
    database: Arc<Database>,
    /// Of which missing tables become children.
    supertable: Option<Arc<Supertable>>,
    /// In the statement's order, each with its value unless that is bound.
    slots: Vec<(Placeholder, Option<Value>)>,
}

impl PreparedInsert {
    /// The statement keeps the database that it was prepared in.
    pub(crate) fn new(sql: String, mut template: InsertTemplate, session: &Session) -> Self {
        let of_supertable = template.using.as_ref().and_then(|(supertable, _)| supertable.database.clone());
        template.database = template.database.or(of_supertable).or_else(|| session.database.clone());
        Self { sql, template }
    }

    /// `INSERT INTO table (names) VALUES (?,..)`, where every name is exact.
    pub fn of_columns(table: &str, names: Vec<String>, count: usize) -> Self {
        let columns = List { names, values: vec![None; count] };
        let template = InsertTemplate { table: Some(table.to_owned()), columns, ..InsertTemplate::default() };
        Self { sql: String::new(), template }
    }

    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// Describes each `?` in order, and gives the precision of their timestamps. `bound_name` counts where it alone
    /// tells the columns.
    pub async fn describe(&self, session: &Session, bound_name: Option<&str>) -> Result<(Vec<Placeholder>, Precision)> {
        let (database, table) = self.locate(session, bound_name)?;
        let precision = database.options.precision;
        if table.is_none() && self.template.using.is_none() {
            return Ok((self.untyped_placeholders(), precision));
        }
        let slots = self.plan(session, database, table.as_deref()).await?.slots.into_iter();
        Ok((slots.filter(|(_, constant)| constant.is_none()).map(|(placeholder, _)| placeholder).collect(), precision))
    }

    fn untyped_placeholders(&self) -> Vec<Placeholder> {
        let List { names, values } = &self.template.columns;
        let column = |position: usize| {
            let data_type = if position == 0 && names.is_empty() { DataType::Timestamp } else { DataType::Null };
            let name = names.get(position).cloned().unwrap_or_default();
            Placeholder { role: Some(Role::Column), field: Field::new(name, data_type) }
        };
        let columns = (0..values.len()).filter(|&position| values[position].is_none()).map(column);
        [table_name_placeholder()].into_iter().chain(columns).collect()
    }

    /// Writes the tables' rows, and gives the number of distinct keys. Tables that share a schema make one write.
    pub async fn execute(&self, session: &mut Session, tables: Vec<BoundTable>) -> Result<u64> {
        let mut places = Vec::with_capacity(tables.len());
        for table in &tables {
            places.push(self.locate(session, table.name.as_deref())?);
            yield_if_needed().await;
        }
        let mut found = self.find_tables(session, &places).await?.into_iter();
        let (mut groups, mut group_of) = (Vec::new(), AHashMap::new());
        for (table, (database, name)) in tables.into_iter().zip(places) {
            let schema = found.next().map(|table| table.and_then(|table| table.meta.supertable()).ok_or(name.clone()));
            let group = *group_of.entry((database.id, schema, table.tags.is_empty())).or_insert(groups.len());
            if group == groups.len() {
                let plan = self.plan(session, database, name.as_deref()).await?;
                groups.push(Group::new(plan, session, table.tags.is_empty()));
            }
            groups[group].add(name, table).await?;
            yield_if_needed().await;
        }
        let mut rows = 0;
        for group in groups {
            rows += session.insert_columns(group.insert).await?;
        }
        Ok(rows)
    }

    /// Looks the tables up if the statement does not tell their schemas, and else gives none.
    async fn find_tables(
        &self,
        session: &Session,
        places: &[(Arc<Database>, Option<String>)],
    ) -> Result<Vec<Option<Table>>> {
        if self.template.table.is_some() || self.template.using.is_some() {
            return Ok(Vec::new());
        }
        let names = places.iter().map(|(database, name)| Ok((database, name.as_deref().ok_or_else(no_table_name)?)));
        session.find_tables(&names.collect::<Result<Vec<_>>>()?).await
    }

    /// The database, and the table that follows INTO.
    fn locate(&self, session: &Session, bound_name: Option<&str>) -> Result<(Arc<Database>, Option<String>)> {
        let (qualifier, table) = match (&self.template.table, bound_name) {
            (None, Some(name)) => {
                let (qualifier, table) = qualified_name(name);
                (qualifier, Some(table))
            }
            (written, _) => (None, written.clone()),
        };
        Ok((session.user_database(qualifier.as_deref().or(self.template.database.as_deref()))?, table))
    }

    async fn plan(&self, session: &Session, database: Arc<Database>, table: Option<&str>) -> Result<Plan> {
        let InsertTemplate { using, columns, .. } = &self.template;
        let name = match using {
            Some((TableName { database: Some(other), .. }, _)) if *other != database.name => {
                bail!(INVALID_OPERATION, "a child lives with its supertable; name it as `{other}`.name")
            }
            Some((supertable, _)) => &database.supertable(&supertable.name)?.name,
            None => table.ok_or_else(no_table_name)?,
        };
        let name = TableName { database: Some(database.name.clone()), name: name.to_owned(), span: Span::default() };
        let relation = session.relation(&name).await?;
        let (schema, supertable) = match &relation {
            Relation::Super(_, supertable) => (&supertable.schema, Some(supertable.clone())),
            Relation::Table(table) => (table.schema(), None),
            _ => bail!(INVALID_OPERATION, "`{}` stores no rows; write to the tables that it reads", name.name),
        };
        let mut reader = ValueReader::new(session, &self.sql, session.cluster.now_nanos());
        let mut slots = Vec::from_iter(self.template.table.is_none().then(|| (table_name_placeholder(), None)));
        let mut add = |role: Role, definitions: &[ColumnDef], values: &[Option<Expr>]| {
            check_count(role, definitions.len(), values.len(), "in the statement")?;
            for (definition, value) in definitions.iter().zip(values) {
                let field = Field::new(&definition.name, definition.data_type);
                let placeholder = match schema.column_by_id(definition.id) {
                    Some(_) => Placeholder { role: Some(Role::Column), field },
                    None if definition.name == TABLE_NAME => table_name_placeholder(),
                    None => Placeholder { role: Some(Role::Tag), field },
                };
                slots.push((
                    placeholder,
                    value.as_ref().map(|expr| reader.constant(expr, definition, &database)).transpose()?,
                ));
            }
            Ok::<_, Error>(())
        };
        if let Some((_, List { names, values })) = using {
            let mut tags: Vec<ColumnDef> = Vec::new();
            for name in names {
                if tags.iter().any(|tag| tag.name == *name) {
                    bail!(DUPLICATE_COLUMN, "tag `{name}` is named twice");
                }
                tags.push(schema.find(Role::Tag, name)?.clone());
            }
            add(Role::Tag, if tags.is_empty() { &schema.tags } else { &tags }, values)?;
        }
        let names_children = supertable.is_some() && using.is_none();
        let layout = Layout::new(schema, columns.names.iter().map(String::as_str), names_children)?;
        add(Role::Column, &layout.fields, &columns.values)?;
        Ok(Plan { database, supertable, slots })
    }
}

/// The tables that go into one write.
struct Group {
    plan: Plan,
    conformer: Conformer,
    /// For each of the plan's tags, its position in the supertable.
    tag_positions: Vec<usize>,
    insert: ColumnInsert,
    /// For what the client did not send: constants for every row, and a full set of tags for every table.
    memory: Reservation,
}

impl Plan {
    fn of_role(&self, role: Option<Role>) -> impl Iterator<Item = (&Field, &Option<Value>)> {
        let slots = self.slots.iter().filter(move |(placeholder, _)| placeholder.role == role);
        slots.map(|(placeholder, constant)| (&placeholder.field, constant))
    }

    fn bound_count(&self, role: Role) -> usize {
        self.of_role(Some(role)).filter(|(_, constant)| constant.is_none()).count()
    }

    /// The table that rows go to, where `target` is the one that follows INTO.
    fn table_name(&self, target: Option<String>, bound: Option<String>) -> Result<String> {
        let names_children = self.supertable.as_ref().is_some_and(|own| target.as_ref() == Some(&own.name));
        match (self.of_role(None).last(), target, bound) {
            (Some((_, Some(Value::Bytes(written)))), ..) => Ok(String::from_utf8_lossy(written).into_owned()),
            // The value of `tbname` is a string, and so keeps its case.
            (Some(_), _, Some(bound)) if names_children => Ok(unquoted(&bound).map_or(bound.clone(), str::to_owned)),
            (None, Some(written), Some(bound)) if qualified_name(&bound).1 != written => {
                bail!(INVALID_OPERATION, "the statement writes to `{written}`; put a `?` there to bind another table")
            }
            (_, Some(target), _) if !names_children => Ok(target),
            _ => Err(no_table_name()),
        }
    }
}

impl Group {
    fn new(plan: Plan, session: &Session, lacks_tags: bool) -> Self {
        let creating = plan.supertable.as_ref().filter(|_| !lacks_tags || plan.bound_count(Role::Tag) == 0);
        let position = |field: &Field| creating?.schema.tags.iter().position(|tag| tag.name == field.name);
        let columns = || plan.of_role(Some(Role::Column)).map(|(field, _)| field);
        let insert = ColumnInsert {
            database: Some(plan.database.name.clone()),
            supertable: creating.map(|supertable| supertable.name.clone()),
            columns: columns().map(|field| field.name.clone()).collect(),
            tables: Vec::new(),
            rows: Batch::empty(columns().map(|field| field.data_type)),
        };
        let tag_positions = plan.of_role(Some(Role::Tag)).filter_map(|(field, _)| position(field)).collect();
        let conformer = Conformer::new(&session.zone, plan.database.options.precision);
        Self { plan, conformer, tag_positions, insert, memory: session.cluster.query_memory().reservation() }
    }

    async fn add(&mut self, target: Option<String>, table: BoundTable) -> Result<()> {
        let (name, tags) = (self.plan.table_name(target, table.name)?, self.tags(&table.tags)?);
        check_count(Role::Column, self.plan.bound_count(Role::Column), table.columns.len(), "bound")?;
        let rows = table.columns.first().map_or(1, |(_, column)| column.len());
        if table.columns.iter().any(|(_, column)| column.len() != rows) {
            bail!(
                BAD_PARAMETER,
                "the columns bound for `{name:.200}` differ in length; give each a value for every row"
            );
        }
        let mut bound = table.columns.iter();
        for ((field, constant), out) in self.plan.of_role(Some(Role::Column)).zip(&mut self.insert.rows.columns) {
            match constant {
                Some(value) => {
                    self.memory.try_grow(rows * size_bytes(value))?;
                    out.push_repeated(value, rows);
                }
                None => self.conformer.append(bound.next().expect("they were counted"), field, out).await?,
            }
        }
        self.insert.rows.rows += rows;
        self.insert.tables.push(TableRows { name, tags, rows: rows as u32 });
        Ok(())
    }

    /// A value for each of the supertable's tags.
    fn tags(&mut self, bound: &[(DataType, Column)]) -> Result<Vec<Value>> {
        if !bound.is_empty() {
            check_count(Role::Tag, self.plan.bound_count(Role::Tag), bound.len(), "bound")?;
        }
        let count = self.plan.supertable.as_ref().map_or(0, |supertable| supertable.schema.tags.len());
        let (mut tags, mut bound) = (vec![Value::Null; count], bound.iter());
        for ((field, constant), &position) in self.plan.of_role(Some(Role::Tag)).zip(&self.tag_positions) {
            tags[position] = match constant {
                Some(value) => value.clone(),
                None => {
                    let tag = bound.next().expect("they were counted");
                    if tag.1.is_empty() {
                        bail!(BAD_PARAMETER, "tag `{}` was bound without a value; give one, or NULL", field.name);
                    }
                    // The Node client repeats a tag for every row. As in SQL, the first row's makes the table.
                    self.conformer.first(tag, field)?
                }
            };
        }
        self.memory.try_grow(tags.iter().map(size_bytes).sum()).map(|()| tags)
    }
}

fn size_bytes(value: &Value) -> usize {
    size_of::<Value>() + value.as_bytes().map_or(0, <[u8]>::len)
}

fn table_name_placeholder() -> Placeholder {
    Placeholder { role: None, field: Field::new(TABLE_NAME, TABLE_NAME_TYPE) }
}

fn no_table_name() -> Error {
    error!(BAD_PARAMETER, "the table's name is a `?`, and none was bound; set it before the rows")
}

fn check_count(role: Role, wanted: usize, given: usize, how: &str) -> Result<()> {
    let code = if role == Role::Tag { Code::TAG_COUNT } else { Code::COLUMN_COUNT };
    let message = || format!("{given} values are {how} for {wanted} {}s; give one for each", role.name());
    if given == wanted { Ok(()) } else { Err(Error::new(code, message())) }
}

fn unquoted(name: &str) -> Option<&str> {
    name.strip_prefix('`')?.strip_suffix('`')
}

/// Reads `[database.]table` as SQL would, but without asking for back-quotes around a name such as `pump-1`.
fn qualified_name(text: &str) -> (Option<String>, String) {
    let read = |name: &str| unquoted(name).map_or_else(|| name.to_ascii_lowercase(), |exact| exact.replace("``", "`"));
    let mut is_quoted = false;
    let dot = text.bytes().position(|byte| {
        is_quoted ^= byte == b'`';
        byte == b'.' && !is_quoted
    });
    (dot.map(|dot| read(&text[..dot])), read(&text[dot.map_or(0, |dot| dot + 1)..]))
}
