//! What each statement needs. The matches have no catch-all, so a new statement does not compile until it is listed.

use tidemill_core::catalog::account::Privilege::{Read, Write};
use tidemill_core::{Code, Result, bail};

use super::{Rights, User};
use crate::ast::{AccountStatement, Alteration, Definition, Show, Statement, StreamStatement, TableName, TsmaKind};
use crate::expr::Expr;
use crate::names::Relation;
use crate::{Session, system};

pub(crate) enum Verdict {
    Run,
    /// The statement asks for what is so already. Run, it could meet a later state in which it is not allowed.
    NothingToDo,
}

/// On what terms a query reads a relation.
pub(crate) enum Reading {
    Whole,
    /// The children that meet a condition over the supertable's tags, in their order, and then the table's name.
    Children(Expr),
    /// A view, with this user's rights.
    As(User),
}

impl Session {
    pub(crate) async fn authorize(&self, statement: &Statement) -> Result<Verdict> {
        let rights = &self.user.rights()?;
        if rights.is_root() {
            return Ok(Verdict::Run);
        }
        match statement {
            // Each table is judged as it is bound, or as it is written to.
            Statement::Query(_) | Statement::Explain(_) | Statement::Insert(_) | Statement::InsertQuery(..) => {}
            // Finding the name needs some right on it.
            Statement::Describe(_) | Statement::Use(_) => {}
            // Judged once its database is known.
            Statement::Topic(_) => {}
            Statement::SetTimeZone(_) | Statement::ResetQueryCache => {}
            Statement::Delete { table, .. } => match self.relation(table).await? {
                Relation::Super(database, supertable) => {
                    drop(rights.require_children(Write, &database, &supertable)?)
                }
                Relation::Table(table) => rights.require_table(Write, &table.database, &table.meta)?,
                Relation::View(database, _) => rights.require_all_tables(Write, &database)?,
                Relation::System(_) => rights.require_root("change a system table")?,
            },
            Statement::Define(definition) => return self.authorize_definition(rights, definition).await,
            Statement::Show(show) => self.authorize_show(rights, show).await?,
            Statement::Maintain(maintain) => {
                let database = self.user_database(maintain.database.as_ref().map(|name| name.text.as_str()))?;
                rights.require_all_tables(Write, &database)?;
            }
            Statement::KillQuery(kill_id) => {
                let (id, running) = (Self::query_id(&kill_id.text), self.cluster.running_queries().await?);
                if !running.iter().any(|query| Some(query.id) == id && rights.oversees(&query.user)) {
                    rights.require_root("kill a query that is not among the user's own, which SHOW QUERIES lists")?;
                }
            }
            Statement::Account(AccountStatement::AlterUser { name, settings })
                if name.text == self.user.name() && settings.switches.is_empty() => {}
            // The source is judged as it is bound.
            Statement::Stream(StreamStatement::Create(stream)) => {
                let target = self.user_database(stream.target.database.as_deref())?;
                rights.require_all_tables(Write, &target)?;
                rights.require_whole(Read, &target, &stream.target.name)?;
            }
            // The author is checked where the stream is found, so that both mean the same one.
            Statement::Stream(StreamStatement::Control { .. }) => {}
            Statement::Stream(StreamStatement::CreateSnode(_) | StreamStatement::DropSnode(_)) => {
                rights.require_root("manage the cluster")?
            }
            Statement::Cluster(_) => rights.require_root("manage the cluster")?,
            Statement::Account(_) => {
                rights.require_root("manage users and grants; others may change their own PASS")?
            }
        }
        Ok(Verdict::Run)
    }

    async fn authorize_definition(&self, rights: &Rights, definition: &Definition) -> Result<Verdict> {
        let database_of = |name: &TableName| self.user_database(name.database.as_deref());
        match definition {
            Definition::CreateDatabase { name, if_not_exists, .. } => {
                // Agents send this first, whether or not they may create anything.
                match system::is_database(&name.text) || rights.database(&name.text).is_ok() {
                    true if *if_not_exists => return Ok(Verdict::NothingToDo),
                    true => bail!(DATABASE_EXISTS, "database `{}` exists already; add IF NOT EXISTS", name.text),
                    false => rights.require_new_database(&name.text)?,
                }
            }
            Definition::AlterDatabase { name, .. } => rights.require_owner(&*self.user_database(Some(&name.text))?)?,
            Definition::DropDatabase { name, if_exists } => match self.user_database(Some(&name.text)) {
                Err(error) if *if_exists && error.code == Code::NO_SUCH_DATABASE => return Ok(Verdict::NothingToDo),
                database => rights.require_owner(&*database?)?,
            },
            Definition::CreateTable(table) => rights.require_all_tables(Write, &*database_of(&table.name)?)?,
            // Each child is judged once its tags are known.
            Definition::CreateChildren(_) | Definition::EnableTsmas => {}
            Definition::AlterTable { table, action, .. } => {
                self.authorize_change(rights, table).await?;
                let supertable = match self.relation(table).await? {
                    Relation::Super(_, supertable) => Some(supertable),
                    Relation::Table(table) => table.supertable,
                    Relation::View(..) | Relation::System(_) => None,
                };
                if let (Some(supertable), Alteration::Schema(..) | Alteration::SetTags(_)) = (supertable, action) {
                    rights.require_retagging(&*database_of(table)?, &supertable)?;
                }
            }
            Definition::DropTables { tables, .. } => {
                for (table, _) in tables {
                    self.authorize_change(rights, table).await?;
                }
            }
            Definition::CreateView { name, .. } | Definition::DropView { name, .. } => {
                let database = database_of(name)?;
                match database.views.contains_key(&name.name) {
                    true => rights.require_view_change(&database, &name.name)?,
                    false => rights.require_all_tables(Write, &database)?,
                }
            }
            Definition::CreateIndex { name, table, .. } => {
                let database = self.shared_database(name, table)?;
                rights.require_definition(&database, &table.name)?;
            }
            Definition::CreateTsma(create) => {
                let (database, source) = (self.shared_database(&create.name, &create.source)?, &create.source.name);
                match database.tsma(source) {
                    _ if create.kind != TsmaKind::Recursive => rights.require_definition(&database, source)?,
                    Some(tsma) => rights.require_definition(&database, &tsma.table)?,
                    None => rights.require_all_tables(Write, &database)?,
                }
            }
            Definition::DropTsma { name, .. } => {
                let database = database_of(name)?;
                match database.tsma(&name.name) {
                    Some(tsma) => rights.require_definition(&database, &tsma.table)?,
                    None => rights.require_all_tables(Write, &database)?,
                }
            }
            Definition::DropIndex { name, .. } => {
                let database = self.user_database(Some(&self.owner_of_index(name)?))?;
                match database.indexed_by(&name.name) {
                    Some(supertable) => rights.require_definition(&database, &supertable.name)?,
                    None => rights.require_all_tables(Write, &database)?,
                }
            }
        }
        Ok(Verdict::Run)
    }

    /// To alter or drop a table. A child counts as a part of its supertable.
    async fn authorize_change(&self, rights: &Rights, name: &TableName) -> Result<()> {
        let database = self.user_database(name.database.as_deref())?;
        if rights.covers(Write, &database) {
            return Ok(());
        }
        let supertable = self.find_table(&database, &name.name).await?.and_then(|table| table.supertable);
        rights.require_definition(&database, supertable.as_ref().map_or(&name.name, |supertable| &supertable.name))
    }

    async fn authorize_show(&self, rights: &Rights, show: &Show) -> Result<()> {
        match show {
            // These are queries.
            Show::List { .. } | Show::TableTags { .. } | Show::Tags(_) | Show::Indexes(_) => Ok(()),
            // Finding the name needs some right on it.
            Show::CreateDatabase(_) | Show::CreateTable(_) => Ok(()),
            Show::CreateView(name) => {
                let database = self.user_database(name.database.as_deref())?;
                let is_seen = rights.sees_view(&database, &name.name);
                if is_seen { Ok(()) } else { Err(rights.lacks("READ", &database.name, Some(&name.name))) }
            }
            Show::Distribution(name) => match self.relation(name).await? {
                Relation::Super(database, _) => rights.require_whole(Read, &database, &name.name),
                relation => self.reading(&relation, &name.name).map(drop),
            },
        }
    }

    /// Refuses a name on which the user has no right at all.
    pub(crate) fn require_sight(&self, relation: &Relation, name: &str) -> Result<()> {
        let rights = self.user.rights()?;
        let (database, is_seen) = match relation {
            Relation::Super(database, supertable) => (database, rights.sees_supertable(database, supertable)),
            Relation::Table(table) => (&table.database, rights.sees_table(&table.database, &table.meta)),
            Relation::View(database, _) => (database, rights.sees_view(database, name)),
            Relation::System(_) => return Ok(()),
        };
        if is_seen { Ok(()) } else { Err(rights.lacks("READ", &database.name, Some(name))) }
    }

    pub(crate) fn reading(&self, relation: &Relation, name: &str) -> Result<Reading> {
        let rights = self.user.rights()?;
        match relation {
            Relation::Super(database, supertable) => {
                let filter = rights.require_children(Read, database, supertable)?;
                Ok(filter.map_or(Reading::Whole, |filter| Reading::Children(filter.condition.clone())))
            }
            Relation::Table(table) => rights.require_table(Read, &table.database, &table.meta).map(|()| Reading::Whole),
            Relation::View(database, _) => rights.view_reader(database, name).map(Reading::As),
            Relation::System(table) => rights.require_system(table).map(|()| Reading::Whole),
        }
    }

    /// The session in which a view's query is bound.
    pub(crate) fn within_view(&self, reading: Reading) -> Self {
        match reading {
            Reading::As(user) => Self { user, ..self.clone() },
            Reading::Whole | Reading::Children(_) => self.clone(),
        }
    }
}
