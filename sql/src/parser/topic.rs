//! CREATE TOPIC, DROP TOPIC and DROP CONSUMER GROUP.

use tidemill_core::Result;
use tidemill_core::catalog::topic::Cargo;

use super::Parser;
use crate::ast::{TopicSource, TopicStatement};

impl Parser<'_> {
    pub(super) fn topic_statement(&mut self) -> Result<Option<TopicStatement>> {
        if self.eat("CREATE TOPIC") {
            let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.name()?);
            let cargo = self.eat_one_of(&[("WITH META", Cargo::WithMeta), ("ONLY META", Cargo::OnlyMeta)]);
            let cargo = cargo.unwrap_or(Cargo::Rows);
            self.expect("AS")?;
            return Ok(Some(TopicStatement::Create { name, cargo, source: self.topic_source()?, if_not_exists }));
        }
        let Some(is_group) = self.eat_one_of(&[("DROP TOPIC", false), ("DROP CONSUMER GROUP", true)]) else {
            return Ok(None);
        };
        let (if_exists, force, mut group) = (self.eat("IF EXISTS"), self.eat("FORCE"), None);
        if is_group {
            group = Some(self.name()?);
            self.expect("ON")?;
        }
        Ok(Some(TopicStatement::Drop { name: self.name()?, group, if_exists, force }))
    }

    fn topic_source(&mut self) -> Result<TopicSource> {
        Ok(if self.eat("DATABASE") {
            TopicSource::Database(self.name()?)
        } else if self.eat("STABLE") {
            TopicSource::Supertable(self.table_name()?, self.after("WHERE", Self::expr)?)
        } else {
            TopicSource::Query(Box::new(self.query()?))
        })
    }
}
