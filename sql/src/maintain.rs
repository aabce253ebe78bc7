//! Carries out FLUSH, TRIM and COMPACT.

use futures_util::future::join_all;
use tidemill_core::{Result, TimeRange, bail};

use crate::ast::{Maintain, Work};
use crate::expr::Binder;
use crate::{Maintenance, Session};

impl Session {
    /// Returns once every vgroup has done the work.
    pub(crate) async fn maintain(&self, sql: &str, maintain: Maintain, warnings: &mut Vec<String>) -> Result<()> {
        let database = self.user_database(maintain.database.as_ref().map(|name| name.text.as_str()))?;
        let work = match &maintain.work {
            Work::Flush => Maintenance::Flush,
            Work::Trim => Maintenance::Trim,
            Work::Compact { start, end } => {
                let binder = Binder::new(self, sql, database.options.precision);
                let first = start.as_ref().map_or(Ok(i64::MIN), |time| binder.timestamp(time))?;
                let last = end.as_ref().map_or(Ok(i64::MAX), |time| binder.timestamp(time))?;
                if first > last {
                    bail!(BAD_PARAMETER, "START WITH is later than END WITH; exchange them");
                }
                Maintenance::Compact(TimeRange::new(first, last))
            }
        };
        let vgroups = || database.vgroups.iter().map(|vgroup| vgroup.id);
        if let Some(unknown) = maintain.vgroups.iter().find(|&&id| vgroups().all(|known| u64::from(known.0) != id)) {
            bail!(
                BAD_PARAMETER,
                "database `{}` has no vgroup {unknown}; SHOW VGROUPS lists those it has",
                database.name
            );
        }
        warnings.extend(
            maintain.ignored.iter().map(|word| format!("{word} has no effect: the work is always done in full")),
        );
        let chosen = vgroups().filter(|id| maintain.vgroups.is_empty() || maintain.vgroups.contains(&id.0.into()));
        join_all(chosen.map(|vgroup| self.cluster.maintain(vgroup, work))).await.into_iter().collect()
    }
}
