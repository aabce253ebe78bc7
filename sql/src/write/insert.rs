//! INSERT with VALUES.
//!
//! The parser has only found where each target's rows start. The tables are looked up together, and then the rows are
//! read once, into their frames.

use std::mem::discriminant;
use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;
use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::schema::{Role, Schema};
use tidemill_core::{Error, Result, bail};

use super::ValueReader;
use super::cell::Cell;
use super::layout::Layout;
use super::writer::{self, TableHandle, Writer};
use crate::ast::{InsertTarget, Name};
use crate::define::{TableOptions, describe_child};
use crate::names::Table;
use crate::{Outcome, Session};

/// How many cells are converted between two offers to yield the core.
pub(super) const CELLS_PER_SLICE: usize = 8192;

/// Where a target's rows go.
#[derive(Clone)]
pub(super) enum Destination {
    Child(TableHandle, Arc<Supertable>),
    Normal(TableHandle, Rc<Schema>),
    /// Each row names its child.
    Super(Arc<Supertable>),
}

impl Destination {
    pub fn schema(&self) -> &Schema {
        match self {
            Self::Child(_, supertable) | Self::Super(supertable) => &supertable.schema,
            Self::Normal(_, schema) => schema,
        }
    }

    /// `None` if each row names its own.
    pub fn table(&self) -> Option<TableHandle> {
        match self {
            Self::Child(table, _) | Self::Normal(table, _) => Some(*table),
            Self::Super(_) => None,
        }
    }

    pub fn layout<'a>(&self, names: impl Iterator<Item = &'a str>) -> Result<Rc<Layout>> {
        Layout::new(self.schema(), names, matches!(self, Self::Super(_))).map(Rc::new)
    }

    /// Whether the same names give both the same layout, as they do for children of one supertable.
    pub fn is_shaped_like(&self, other: &Self) -> bool {
        discriminant(self) == discriminant(other) && std::ptr::eq(self.schema(), other.schema())
    }

    #[inline]
    pub fn add_row(
        &self,
        writer: &mut Writer,
        database: &Arc<Database>,
        layout: &Rc<Layout>,
        cells: &[Cell],
    ) -> Result<()> {
        let table = match self {
            Self::Child(table, _) | Self::Normal(table, _) => *table,
            Self::Super(supertable) => {
                let (name, now_nanos) = (layout.table_name(cells)?, writer.now_nanos);
                let describe = || describe_child(database, supertable, name, layout.tags(cells), now_nanos);
                writer.child(database, supertable, name, describe)?
            }
        };
        writer.row(table, layout, cells)
    }

    /// Where the name leads if that needs no look-up.
    fn known(writer: &mut Writer, database: &Arc<Database>, name: &str) -> Option<Self> {
        if let Some(supertable) = database.supertables.get(name) {
            return Some(Self::Super(supertable.clone()));
        }
        writer.known_child(database, name).map(|(table, supertable)| Self::Child(table, supertable))
    }

    fn found(writer: &mut Writer, table: Table) -> Result<Self> {
        let handle = writer.found(&table)?;
        Ok(match &table.supertable {
            Some(supertable) => Self::Child(handle, supertable.clone()),
            None => Self::Normal(handle, Rc::new(table.schema().clone())),
        })
    }
}

impl Session {
    pub(crate) async fn insert_values(&self, sql: &str, targets: &[InsertTarget]) -> Result<Outcome> {
        let (now_nanos, mut warnings) = (self.cluster.now_nanos(), Vec::new());
        let build = async |writer: &mut Writer| {
            let mut reader = ValueReader::new(self, sql, now_nanos);
            let destinations = self.destinations(sql, targets, writer, &mut reader, &mut warnings).await?;
            let (mut cells, mut cells_read) = (Vec::new(), 0);
            let mut last: Option<(&InsertTarget, &Destination, Rc<Layout>)> = None;
            for (target, (database, destination)) in targets.iter().zip(&destinations) {
                let is_alike = |(earlier, its_destination, _): &(&InsertTarget, &Destination, _)| {
                    destination.is_shaped_like(its_destination) && earlier.columns == target.columns
                };
                let layout = match last.take().filter(is_alike) {
                    Some((.., layout)) => layout,
                    None => destination.layout(names(target)).map_err(|error| target.table.span.locate(sql, error))?,
                };
                reader.seek(target.rows, database);
                while let Some(start) = reader.next_list() {
                    reader.read_list(&layout.fields, Role::Column, &mut cells)?;
                    destination.add_row(writer, database, &layout, &cells).map_err(|error| start.locate(sql, error))?;
                    cells_read += cells.len();
                    if cells_read >= CELLS_PER_SLICE {
                        cells_read = 0;
                        yield_if_needed().await;
                    }
                }
                last = Some((target, destination, layout));
            }
            Ok(())
        };
        let rows = writer::write(&self.user, now_nanos, build).await?;
        Ok(Outcome::Affected { rows, warnings })
    }

    /// For each target, its database and where its rows go.
    pub(super) async fn destinations(
        &self,
        sql: &str,
        targets: &[InsertTarget],
        writer: &mut Writer,
        reader: &mut ValueReader<'_>,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<(Arc<Database>, Destination)>> {
        let mut known: Vec<(Arc<Database>, Option<Destination>)> = Vec::with_capacity(targets.len());
        for (position, InsertTarget { table, using, .. }) in targets.iter().enumerate() {
            let mut resolve = || {
                let database = match known.last() {
                    Some((last, _)) if targets[position - 1].table.database == table.database => last.clone(),
                    _ => self.user_database(table.database.as_deref())?,
                };
                let Some(using) = using else {
                    return Ok((Destination::known(writer, &database, &table.name), database));
                };
                let supertable = self.supertable_of(&database, using)?;
                let options = TableOptions::read(sql, &using.options, warnings)?;
                let tags = reader.tags(using, &database, &supertable)?;
                let now_nanos = writer.now_nanos;
                let describe = || options.apply(describe_child(&database, &supertable, &table.name, tags, now_nanos)?);
                let handle = writer.child(&database, &supertable, &table.name, describe)?;
                Ok((Some(Destination::Child(handle, supertable)), database))
            };
            let (destination, database) = resolve().map_err(|error| table.span.locate(sql, error))?;
            known.push((database, destination));
            if position % 256 == 255 {
                yield_if_needed().await;
            }
        }
        let names: Vec<_> = targets.iter().map(|target| target.table.name.as_str()).collect();
        self.look_up_rest(known, &names, writer)
            .await
            .map_err(|(position, error)| targets[position].table.span.locate(sql, error))
    }

    /// Where rows for tables that must exist go.
    pub(super) async fn existing_destinations(
        &self,
        database: &Arc<Database>,
        names: &[&str],
        writer: &mut Writer,
    ) -> Result<Vec<(Arc<Database>, Destination)>> {
        let known = names.iter().map(|name| (database.clone(), Destination::known(writer, database, name))).collect();
        self.look_up_rest(known, names, writer).await.map_err(|(_, error)| error)
    }

    /// An error comes with the position of the name that caused it.
    async fn look_up_rest(
        &self,
        known: Vec<(Arc<Database>, Option<Destination>)>,
        names: &[&str],
        writer: &mut Writer,
    ) -> Result<Vec<(Arc<Database>, Destination)>, (usize, Error)> {
        // Clients often repeat a table before each of its rows, so each name is looked up once.
        let (mut first_positions, mut lookups) = (AHashMap::new(), Vec::new());
        for (position, ((database, destination), &name)) in known.iter().zip(names).enumerate() {
            if destination.is_none() && *first_positions.entry((database.id, name)).or_insert(position) == position {
                lookups.push((database, name));
            }
        }
        let mut found = self.find_tables(&lookups).await.map_err(|error| (0, error))?.into_iter();
        let mut all: Vec<(Arc<Database>, Destination)> = Vec::with_capacity(known.len());
        for (position, ((database, destination), &name)) in known.into_iter().zip(names).enumerate() {
            let earlier = || all.get(first_positions[&(database.id, name)]).map(|(_, earlier)| earlier.clone());
            let destination = match destination.or_else(earlier).ok_or_else(|| found.next().flatten()) {
                Ok(destination) => Ok(destination),
                Err(Some(table)) => Destination::found(writer, table),
                Err(None) => self.refuse_missing(&database, name).await,
            };
            all.push((database, destination.map_err(|error| (position, error))?));
        }
        Ok(all)
    }

    async fn refuse_missing(&self, database: &Database, name: &str) -> Result<Destination> {
        if database.views.contains_key(name) {
            bail!(INVALID_OPERATION, "`{name}` is a view and stores no rows; write to the tables that it reads");
        }
        Err(self.no_such_table(database, name).await)
    }
}

pub(super) fn names(target: &InsertTarget) -> impl Iterator<Item = &str> {
    target.columns.iter().flatten().map(|name: &Name| name.text.as_str())
}
