//! The plan that the flags describe: one of the built-in workloads, and its defaults.

use std::time::Duration;

use tidemill_core::Precision;

use crate::arguments::{Arguments, Kind};
use crate::plan::{Creation, Database, Interface, Load, Setup};
use crate::workload::{Timeline, Workload, cpu, iot, meters};
use crate::{Failure, queries};

/// More would only queue at the server.
const CREATING_THREADS_MAX: u32 = 8;

impl Arguments {
    pub(crate) fn database(&self) -> Result<Database, Failure> {
        let numbers = [("VGROUPS", self.vgroups), ("REPLICA", self.replica)];
        let numbers = numbers.into_iter().filter_map(|(option, value)| Some(format!("{option} {}", value?)));
        let options = Vec::from_iter(numbers.chain(self.database_options.clone())).join(" ");
        let setup = if self.insert_only { Setup::Nothing } else { Setup::Recreate { has_consent: self.yes } };
        queries::check_choices(self)?;
        Ok(Database { name: self.database.clone(), setup, options, precision: None, loads: vec![self.load()?] })
    }

    pub(crate) fn load(&self) -> Result<Load, Failure> {
        let interface = if self.url.is_some() { Interface::LineHttp } else { self.routed(self.interface) };
        let (request_rows, interlace) = if self.workload == Kind::Meters { (30_000, 0) } else { (10_000, 1) };
        let end = self.first_table.checked_add(self.tables).ok_or("--first-table and -t are too large together")?;
        let (tables, threads) = (self.first_table..end, self.threads.unwrap_or(8));
        let creation = match (self.auto_create, self.insert_only) {
            (true, _) => Creation::Automatic,
            (_, true) => Creation::Nothing,
            _ => Creation::Beforehand {
                tables: tables.clone(),
                threads: threads.min(CREATING_THREADS_MAX),
                tables_per_statement: u32::MAX,
            },
        };
        let mut workloads = self.workloads()?;
        workloads.iter_mut().try_for_each(|workload| self.set_times(workload))?;
        if interface.is_lines() && self.normal_tables {
            return Err("line protocol writes only to supertables; leave out -N".into());
        }
        if !interface.is_lines() && (workloads[0].shuffles_fields || workloads[0].shuffles_tags) {
            return Err("only lines have an order of fields and tags; add -I line-http".into());
        }
        Ok(Load {
            workloads,
            tables,
            creation,
            statements: Vec::new(),
            interface,
            threads,
            request_rows: self.request_rows.unwrap_or(request_rows),
            interlace: self.interlace.unwrap_or(interlace),
            pause: Duration::from_millis(self.interval),
            retries: self.retries,
            retry_pause: Duration::from_millis(self.retry_pause),
            survives_failures: false,
        })
    }

    /// The interface as `-Z` has it.
    pub(crate) fn routed(&self, interface: Interface) -> Interface {
        if self.websocket == Some(true) { interface.over_websocket() } else { interface }
    }

    fn workloads(&self) -> Result<Vec<Workload>, Failure> {
        let has_types = !self.column_types.is_empty() || !self.tag_types.is_empty();
        let has_counts = self.columns.or(self.partial_columns).or(self.pool_values).is_some();
        if self.workload != Kind::Meters
            && (has_types || has_counts || self.random || self.chinese || self.normal_tables)
        {
            return Err(
                "TSBS's workloads have their own columns and tags; leave out -b, -l, -A, -L, -F, -M, -C and -N".into(),
            );
        }
        if self.workload != Kind::CpuOnly && !self.shape.is_empty() {
            return Err("--shape varies the hosts; add --workload cpu-only".into());
        }
        let prefix = |usual| self.prefix.as_deref().unwrap_or(usual).to_owned();
        Ok(match self.workload {
            Kind::Meters => vec![Workload { prefix: prefix("d"), ..meters::workload(self) }],
            Kind::CpuOnly => vec![Workload { prefix: prefix("host_"), ..cpu::workload(&self.shape)? }],
            Kind::Iot => iot::workloads(&prefix("truck_")),
        })
    }

    fn set_times(&self, workload: &mut Workload) -> Result<(), Failure> {
        let (start, step) =
            if self.workload == Kind::Meters { (1_500_000_000_000, 1) } else { (1_451_606_400_000, 10_000) };
        let (start, step) = (self.start.unwrap_or(start), self.step.unwrap_or(step));
        (workload.timeline, workload.precision) = (Timeline::Even { start, step }, Precision::Millis);
        if self.rows.max(1) > workload.timeline.rows_max(Precision::Millis) {
            return Err("the timestamps must lie between the years 1678 and 2262; check -s, -S and -n".into());
        }
        let late_steps_max = self.disorder_range.map_or((1000 / step).max(1), |range| range / step);
        if late_steps_max == 0 {
            return Err(format!("a row cannot be late by less than a step; make -R at least {step}").into());
        }
        workload.late_steps_max = late_steps_max.try_into().unwrap_or(u32::MAX);
        workload.late_percent = self.disorder.unwrap_or(if self.workload == Kind::Iot { iot::LATE_PERCENT } else { 0 });
        (workload.seed, workload.rows_per_table) = (self.seed, self.rows);
        Ok(())
    }
}
