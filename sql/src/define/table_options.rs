//! The options that follow a table's definition.

use tidemill_core::catalog::Rollup;
use tidemill_core::table::TableMeta;
use tidemill_core::{Code, Error, Result, bail, limits};

use super::warn;
use crate::ast::Setting;

#[derive(Debug, Default)]
pub(crate) struct TableOptions {
    /// `Some(None)` is an empty comment, which removes one.
    pub comment: Option<Option<String>>,
    pub ttl_days: Option<u32>,
    pub is_virtual: bool,
    pub rollup: Option<Rollup>,
}

impl TableOptions {
    pub fn read(sql: &str, settings: &[Setting], warnings: &mut Vec<String>) -> Result<Self> {
        let mut options = Self::default();
        for setting in settings {
            options.set(setting, warnings).map_err(|error| {
                let code = if error.code == Code::BAD_DATABASE_OPTION { Code::BAD_TABLE_OPTION } else { error.code };
                setting.span.locate(sql, Error { code, ..error })
            })?;
        }
        Ok(options)
    }

    fn set(&mut self, setting: &Setting, warnings: &mut Vec<String>) -> Result<()> {
        match setting.name.as_str() {
            "COMMENT" => {
                let fitting = |text: &str| (text.len() <= limits::COMMENT_BYTES_MAX).then(|| text.to_owned());
                let comment =
                    setting.choice(fitting, &format!("a string of at most {} bytes", limits::COMMENT_BYTES_MAX))?;
                self.comment = Some(Some(comment).filter(|comment| !comment.is_empty()));
            }
            "TTL" => self.ttl_days = Some(setting.integer(0..=i32::MAX as u32)?),
            "VIRTUAL" => self.is_virtual = setting.integer(0..=1)? == 1,
            "ROLLUP" => self.rollup = Some(setting.choice(Rollup::from_name, "avg, sum, min, max, first or last")?),
            "SMA" => warn(warnings, "SMA has no effect: every numeric column has block summaries".to_owned()),
            "KEEP" => warn(warnings, "KEEP has no effect on a table: the database's KEEP applies".to_owned()),
            name => warn(warnings, format!("{name} has no effect: rollups never lag, and late rows always count")),
        }
        Ok(())
    }

    /// A new child or normal table, with these options.
    pub fn apply(self, mut table: TableMeta) -> Result<TableMeta> {
        if self.is_virtual {
            bail!(BAD_TABLE_OPTION, "VIRTUAL is for supertables; create any other virtual table with CREATE VTABLE");
        }
        if self.rollup.is_some() {
            bail!(BAD_TABLE_OPTION, "ROLLUP is for supertables; leave it out, or add TAGS");
        }
        table.ttl_days = self.ttl_days.unwrap_or(0);
        if let Some(comment @ Some(_)) = self.comment {
            table.extras.get_or_insert_default().comment = comment;
        }
        Ok(table)
    }

    pub fn check_for_supertable(&self) -> Result<()> {
        if self.ttl_days.is_some_and(|days| days > 0) {
            bail!(BAD_TABLE_OPTION, "a supertable has no TTL; give one to each child");
        }
        Ok(())
    }
}
