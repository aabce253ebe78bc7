//! CREATE, DROP, PAUSE and RESUME STREAM, and the statements on snodes.

use std::sync::Arc;

use futures_util::future::try_join_all;
use tidemill_core::catalog::stream::{Position, Progress, StreamChange, StreamDefinition};
use tidemill_core::catalog::{CatalogChange, Database, Supertable, SupertableSpec};
use tidemill_core::schema::{ColumnSpec, Role, Schema};
use tidemill_core::{Code, DataType, Error, Field, Result, SupertableId, bail};

use super::Watched;
use super::naming::{GROUP_TAG, Naming};
use super::plan::{Plan, Windows};
use crate::Session;
use crate::ast::{CreateStream, StreamAction, StreamStatement, Trigger};
use crate::names::TABLE_NAME;
use crate::time::Zone;

const STATEMENT_BYTES_MAX: usize = 64 << 10;

impl Session {
    pub(crate) async fn manage_stream(
        &self,
        sql: &str,
        statement: StreamStatement,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        let catalog = self.cluster.catalog();
        let change = match statement {
            StreamStatement::Create(create)
                if create.if_not_exists && catalog.stream_named(&create.name.text).is_some() =>
            {
                return Ok(());
            }
            StreamStatement::Create(create) => self.new_stream(sql, *create, warnings).await?,
            StreamStatement::Control { name, if_exists, action } => {
                let rights = self.user.rights()?;
                let Some(stream) = catalog.stream_named(&name.text) else {
                    let known = catalog.streams().filter(|stream| rights.controls(stream));
                    let known = known.map(|stream| stream.definition.name.as_str());
                    let error = Error::unknown(Code::NO_SUCH_STREAM, "stream", &name.text, known, "SHOW STREAMS");
                    return if if_exists { Ok(()) } else { Err(error) };
                };
                if !rights.controls(stream) {
                    rights.require_root("drop, pause or resume another user's stream")?;
                }
                match action {
                    StreamAction::Drop => StreamChange::Drop(stream.id),
                    StreamAction::Pause => StreamChange::Pause(stream.id),
                    StreamAction::Resume { skips_untreated: false } => StreamChange::Resume(stream.id, None),
                    StreamAction::Resume { skips_untreated: true } => {
                        let source = catalog.database(&stream.definition.source_database)?;
                        StreamChange::Resume(stream.id, Some(self.start_from_now(source).await?))
                    }
                }
            }
            StreamStatement::CreateSnode(id) => StreamChange::CreateSnode(id),
            StreamStatement::DropSnode(id) => StreamChange::DropSnode(id),
        };
        self.cluster.change_catalog(CatalogChange::Stream(change)).await
    }

    /// Everything is checked before the target is created.
    async fn new_stream(&self, sql: &str, create: CreateStream, warnings: &mut Vec<String>) -> Result<StreamChange> {
        if sql.len() > STATEMENT_BYTES_MAX {
            bail!(STATEMENT_TOO_LONG, "CREATE STREAM has at most 64 KiB; split the query among several streams");
        }
        let plan = Plan::new(self.clone(), sql, create).await?;
        let create = &plan.statement;
        let database = self.user_database(create.target.database.as_deref())?;
        if database.options.precision != plan.database.options.precision {
            bail!(
                UNSUPPORTED,
                "a target of another PRECISION than the source is not supported; use a database of the same"
            );
        }
        let (spec, existing) = (new_target(&plan), database.supertables.get(&create.target.name));
        let schema = match existing {
            Some(target) if target.is_virtual || target.schema.composite_key => {
                bail!(UNSUPPORTED, "a target that is virtual or has a composite key is not supported; name a new one")
            }
            Some(target) => target.schema.clone(),
            None => Schema::new(spec.columns.clone(), spec.tags.clone(), false)?,
        };
        Naming::new(&plan, &schema)?;
        let mut definition = StreamDefinition {
            name: create.name.text.clone(),
            sql: sql.to_owned(),
            zone: Zone::from(&self.zone).into_stored(),
            author: self.user.rights()?.user_id(),
            source_database: plan.database.name.clone(),
            source: plan.family.clone(),
            target_database: database.name.clone(),
            target: create.target.name.clone(),
            target_id: SupertableId::default(),
            columns: target_columns(&plan, &schema)?,
        };
        self.cluster.catalog().check_new_stream(&definition)?;
        let mut progress = self.start_from_now(&plan.database).await?;
        progress.owes_history = create.options.fills_history == Some(true);
        definition.target_id = match existing {
            Some(target) => target.id,
            None => self.create_target(&database, spec).await?.id,
        };
        warn_of_idle_options(&plan, warnings);
        Ok(StreamChange::Create { definition: Box::new(definition), progress, if_not_exists: create.if_not_exists })
    }

    async fn create_target(&self, database: &Arc<Database>, spec: SupertableSpec) -> Result<Arc<Supertable>> {
        let name = spec.name.clone();
        if spec.columns.iter().chain(&spec.tags).any(|column| column.name == TABLE_NAME) {
            bail!(BAD_IDENTIFIER, "the target cannot have a column or tag named `tbname`; give it an alias");
        }
        if self.find_table(database, &name).await?.is_some() {
            bail!(TABLE_EXISTS, "`{name}` is not a supertable, which a stream's target must be; choose another name");
        }
        let change = CatalogChange::CreateSupertable { database: database.name.clone(), spec, if_not_exists: false };
        self.cluster.change_catalog(change).await?;
        self.cluster.catalog().database(&database.name)?.supertable(&name).cloned()
    }

    async fn start_from_now(&self, source: &Database) -> Result<Progress> {
        let position = async |vgroup| {
            let end = self.cluster.changes(vgroup, None, Watched::Children(SupertableId::default())).await;
            end.map(|end| Position { vgroup, read: end.last, newest: None })
        };
        Ok(Progress { positions: try_join_all(source.vgroup_ids().map(&position)).await?, ..Progress::default() })
    }
}

fn new_target(plan: &Plan) -> SupertableSpec {
    let create = &plan.statement;
    let column = |(position, field): (usize, &Field)| {
        let given = create.columns.as_ref().and_then(|names| names.get(position));
        ColumnSpec::new(given.map_or(&field.name, |name| &name.text), field.data_type)
    };
    let default_tags = || vec![ColumnSpec::new(GROUP_TAG, DataType::UBigInt)];
    SupertableSpec {
        name: create.target.name.clone(),
        columns: plan.columns.iter().enumerate().map(column).collect(),
        tags: if create.tags.is_empty() { default_tags() } else { create.tags.clone() },
        ..SupertableSpec::default()
    }
}

/// By the column list, or else by position.
fn target_columns(plan: &Plan, schema: &Schema) -> Result<Vec<String>> {
    let names: Vec<String> = match &plan.statement.columns {
        Some(names) => names.iter().map(|name| name.text.clone()).collect(),
        None => schema.columns.iter().map(|column| column.name.clone()).collect(),
    };
    if names.len() != plan.columns.len() {
        let (given, wanted) = (plan.columns.len(), names.len());
        bail!(COLUMN_COUNT, "the query gives {given} columns, with its timestamp, for {wanted}; list those to write");
    }
    for (position, name) in names.iter().enumerate() {
        schema.find(Role::Column, name)?;
        if names[..position].contains(name) {
            bail!(DUPLICATE_COLUMN, "`{name}` is named twice");
        }
    }
    if names[0] != schema.columns[0].name {
        bail!(KEY_NOT_TIMESTAMP, "the first column to write must be the target's key, `{}`", schema.columns[0].name);
    }
    Ok(names)
}

fn warn_of_idle_options(plan: &Plan, warnings: &mut Vec<String>) {
    let options = &plan.statement.options;
    let waits = options.trigger.as_ref().is_some_and(|trigger| *trigger != Trigger::AtOnce)
        || options.watermark.is_some()
        || options.ignores_expired == Some(true);
    let idle = [
        (
            options.ignores_updates == Some(true) && !plan.timing.is_forced,
            "IGNORE UPDATE 1 has no effect: an overwrite always replaces its row, and is never counted twice",
        ),
        (
            matches!(options.trigger, Some(Trigger::ContinuousWindowClose(Some(_)))),
            "RECALCULATE has no effect: a closed window is computed again as soon as it changes",
        ),
        (options.delete_mark.is_some(), "DELETE_MARK has no effect: a stream keeps no state for its windows"),
        (
            waits && matches!(plan.windows, Windows::None),
            "TRIGGER, WATERMARK and IGNORE EXPIRED have no effect: without a window, each row is written at once",
        ),
    ];
    warnings.extend(idle.into_iter().filter(|(holds, _)| *holds).map(|(_, warning)| warning.to_owned()));
}
