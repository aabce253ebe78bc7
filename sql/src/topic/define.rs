//! Creates and drops topics and consumer groups. Only root and a database's creator may.

use tidemill_core::catalog::topic::{Cargo, Subject, TopicChange, TopicDefinition};
use tidemill_core::catalog::{CatalogChange, table_hash};
use tidemill_core::{Result, bail};

use super::{GroupRequest, bind};
use crate::Session;
use crate::ast::{Name, TopicSource, TopicStatement};
use crate::names::Relation;
use crate::time::Zone;

/// The catalogue holds the text, and every read parses it.
const STATEMENT_BYTES_MAX: usize = 60 << 10;

impl Session {
    pub(crate) async fn define_topic(&self, sql: &str, statement: TopicStatement) -> Result<()> {
        let change = match statement {
            TopicStatement::Create { name, cargo, source, if_not_exists } => {
                let (database, definition) = self.describe_topic(sql, cargo, &source).await?;
                TopicChange::Create { database, name: name.text, definition: definition.into(), if_not_exists }
            }
            TopicStatement::Drop { name, group, if_exists, force } => {
                let Some(change) = self.topic_removal(&name.text, group, if_exists, force).await? else {
                    return Ok(());
                };
                change
            }
        };
        self.cluster.change_catalog(CatalogChange::Topic(change)).await
    }

    async fn describe_topic(&self, sql: &str, cargo: Cargo, source: &TopicSource) -> Result<(String, TopicDefinition)> {
        if sql.len() > STATEMENT_BYTES_MAX {
            bail!(STATEMENT_TOO_LONG, "a topic's statement has at most {STATEMENT_BYTES_MAX} bytes; shorten it");
        }
        let (database, subject, schema) = match source {
            TopicSource::Database(name) => (self.user_database(Some(&name.text))?, Subject::Database, None),
            TopicSource::Supertable(name, _) => match self.relation(name).await? {
                Relation::Super(database, it) if !it.is_virtual => {
                    (database, Subject::Children(it.id), Some(it.schema.clone()))
                }
                _ => bail!(BAD_TOPIC, "`{}` is not a supertable that stores rows; use AS SELECT on a table", name.name),
            },
            TopicSource::Query(_) if cargo.has_notices() => {
                bail!(BAD_TOPIC, "a query's rows belong to no table; use META with AS STABLE or AS DATABASE")
            }
            TopicSource::Query(query) => match self.relation(bind::plain_select(query)?.1).await? {
                Relation::Super(database, it) if !it.is_virtual => {
                    (database, Subject::Children(it.id), Some(it.schema.clone()))
                }
                Relation::Table(it) if !it.is_virtual() => {
                    (it.database.clone(), Subject::Table(table_hash(&it.meta.name), it.id), Some(it.schema().clone()))
                }
                _ => {
                    bail!(BAD_TOPIC, "a topic follows writes, so FROM must name a table or supertable that stores rows")
                }
            },
        };
        self.user.rights()?.require_topic_change(&database)?;
        let zone = Zone::from(&self.zone).into_stored().unwrap_or_default();
        let definition = TopicDefinition { sql: sql.to_owned(), zone, subject, cargo, schema };
        bind::plan(self, &database, &definition)?;
        Ok((database.name.clone(), definition))
    }

    async fn topic_removal(
        &self,
        name: &str,
        group: Option<Name>,
        if_exists: bool,
        force: bool,
    ) -> Result<Option<TopicChange>> {
        let (catalog, group) = (self.cluster.catalog(), group.map(|group| group.text));
        let (database, topic) = match catalog.topic(name) {
            Err(_) if if_exists => return Ok(None),
            found => found?,
        };
        self.user.rights()?.require_topic_change(database)?;
        let members = if force { Vec::new() } else { self.cluster.ask_groups(GroupRequest::List).await?.members };
        let mut readers = members.iter().filter(|member| member.topics.contains(&topic.id));
        Ok(Some(match group {
            None if readers.next().is_some() => {
                bail!(TOPIC_IN_USE, "topic `{name}` has consumers; close them, or use DROP TOPIC FORCE")
            }
            None => TopicChange::Drop { topic: topic.id },
            Some(group) if readers.any(|member| member.group.as_ref() == Some(&group)) => {
                bail!(GROUP_IN_USE, "group `{group}` has consumers; close them, or use DROP CONSUMER GROUP FORCE")
            }
            Some(group) if topic.groups.contains_key(&group) => TopicChange::DropGroup { topic: topic.id, group },
            Some(_) if if_exists => return Ok(None),
            Some(group) => bail!(BAD_PARAMETER, "topic `{name}` has no group `{group}`; SHOW SUBSCRIPTIONS lists them"),
        }))
    }
}
