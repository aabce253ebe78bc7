//! `tidemill import`: files into tables. `docs/import.md` is its manual.
//!
//! Every file is read twice: by a survey, which finds its columns and their types, and then by a loader.
//!
//! Invariant: what a file leaves ambiguous stops the import before anything is created or written.

mod converter;
mod csv;
mod decoding;
mod evidence;
mod input;
mod layout;
mod line_loader;
mod lines;
mod loader;
mod opening;
mod options;
mod parquet;
mod rejects;
mod source;
pub mod statements;
mod survey;
mod target;
mod times;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use jiff::tz::TimeZone;
use tidemill_core::{Code, Precision};
use tidemill_net::driver::{Client, Settings};
use tidemill_net::native::zone_name;

use self::converter::Converter;
use self::line_loader::{LineLoader, LineSurvey};
use self::loader::Loader;
use self::opening::Opened;
use self::options::Options;
use self::rejects::Rejects;
use self::source::Source;
use self::survey::Survey;
use self::target::{Target, create_database, table_name};
use crate::Result;
use crate::connection::ConnectionFlags;
use crate::shape::{Place, Role, database_meant, database_precision};
use crate::text::{counted, report, say};

/// Some rows were rejected, and all others stored.
const EXIT_REJECTED: u8 = 3;

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Arguments {
    /// CSV, line protocol or Parquet, gzipped or not; `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Created, with no expiry, if it is missing
    #[arg(short, long)]
    database: String,
    /// Created if it is missing [default: each file's name]
    #[arg(long)]
    table: Option<String>,
    /// Where rejected rows go [default: NAME.rejected.csv in the working folder]
    #[arg(long, value_name = "FILE")]
    rejects: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    connection: ConnectionFlags,
}

/// A file that has been surveyed.
enum Job {
    Rows { source: Box<dyn Source>, survey: Survey, target: usize },
    Lines(lines::Lines, LineSurvey),
}

struct Import {
    client: Client,
    database: String,
    /// `None` until the database exists.
    precision: Option<Precision>,
    table: Option<String>,
    options: Options,
    targets: Vec<Target>,
}

pub fn run(Arguments { files, database, table, rejects, options, connection }: Arguments) -> Result<ExitCode> {
    let is_same = |left: &Path, right: &Path| left.canonicalize().is_ok_and(|it| right.canonicalize().ok() == Some(it));
    if rejects.iter().any(|rejects| files.iter().any(|file| is_same(file, rejects))) {
        return Err("--rejects names a file that is to be imported; name another".into());
    }
    // Each file stays open from its survey to its loading.
    rlimit::increase_nofile_limit(u64::MAX)?;
    let mut client = connection.connect(Settings::default())?;
    let database = database_meant(&mut client, &database)?;
    let precision = database_precision(&mut client, &database)?;
    let mut import = Import { client, database, precision, table, options, targets: Vec::new() };
    let jobs = files.iter().map(|path| import.survey(path).map_err(|cause| about(path, &cause)));
    let jobs = jobs.collect::<Result<Vec<_>>>()?;
    let precision = import.prepare(&jobs)?;

    let mut rejects = Rejects::to_file(rejects, table_name(&files[0]));
    let outcome = files.iter().zip(&jobs).try_for_each(|(path, job)| {
        rejects.source = path.display().to_string();
        import.load(job, precision, &mut rejects).map_err(|cause| about(path, &cause))
    });
    let count = rejects.count;
    if let Some(path) = rejects.finish()? {
        report(&format!("{} rejected", counted(count, "row")), &format!("{} has each with its reason", path.display()));
    }
    outcome.map(|()| if count > 0 { EXIT_REJECTED.into() } else { ExitCode::SUCCESS })
}

fn about(path: &Path, cause: &crate::Failure) -> crate::Failure {
    format!("{}: {cause}", path.display()).into()
}

impl Import {
    fn survey(&mut self, path: &Path) -> Result<Job> {
        let (source, own_name) = match opening::open(path, &self.options)? {
            Opened::Rows(source, own_name) => (source, own_name),
            Opened::Lines(lines) => {
                if let Some(flag) = self.options.of_tables().chain(self.table.as_ref().map(|_| "--table")).next() {
                    return Err(format!("line protocol names its own tables, tags and types; leave {flag} out").into());
                }
                let survey = LineSurvey::of(&lines, self.options.time_unit)?;
                self.precision
                    .map_or(Ok(()), |precision| survey.check_precision(precision, self.options.round_times))?;
                say(&format!(
                    "{}: line protocol in {}, times in {}",
                    path.display(),
                    lines.coding.name(),
                    survey.unit.name()
                ));
                return Ok(Job::Lines(lines, survey));
            }
        };
        let name = self.table.clone().or(own_name).unwrap_or_else(|| table_name(path));
        let (place, existing) = Place::find(&mut self.client, &self.database, &name)?;
        let target = self.targets.iter().position(|target| target.place == place).unwrap_or_else(|| {
            self.targets.push(Target::new(place, existing));
            self.targets.len() - 1
        });
        let existing = self.targets[target].existing.as_ref().map(|shape| &shape.members[..]);
        let mut survey = Survey::of(source.as_ref(), existing, &self.options)?;
        self.targets[target].admit(&mut survey, self.precision, &self.options)?;
        say(&format!("{}: {}, {}", path.display(), source.header().description, counted(survey.rows, "row")));
        self.explain(&survey, source.as_ref());
        Ok(Job::Rows { source, survey, target })
    }

    fn explain(&self, survey: &Survey, source: &dyn Source) {
        let Some((key, Some(rule))) = survey.columns.first().map(|key| (key, key.times)) else { return };
        let cells = [key.cell].into_iter().chain(survey.clock_cell);
        let names = cells.map(|cell| match source.header().names[cell].as_str() {
            "" => format!("column {}", cell + 1),
            name => format!("`{name}`"),
        });
        let mut facts = vec![format!("The time is {}", names.collect::<Vec<_>>().join(" with "))];
        facts.extend(rule.unit.map(|unit| format!("in {}", unit.name())));
        facts.extend(rule.order.map(|order| format!("in the order {}", order.name())));
        if rule.unit.is_none_or(|unit| unit > times::Unit::Ns) {
            facts.push(format!("in {} unless it names its zone (--timezone)", zone_name(&self.zone())));
        }
        say(&format!("  {}", facts.join(", ")));
        if survey.columns.iter().any(|column| column.mark == ',' && column.member.data_type.is_numeric()) {
            say("  Numbers have a decimal comma");
        }
    }

    fn zone(&self) -> TimeZone {
        self.options.timezone.clone().unwrap_or(TimeZone::UTC)
    }

    /// Creates what is missing, and returns the database's precision.
    fn prepare(&mut self, jobs: &[Job]) -> Result<Precision> {
        let (mut finest, mut span_seconds) = (Precision::Millis, 0.0_f64);
        for job in jobs {
            match job {
                // As for any database that lines create, since agents will add theirs.
                Job::Lines(_, survey) => {
                    (finest, span_seconds) = (Precision::Nanos, span_seconds.max(survey.span_seconds))
                }
                Job::Rows { source, survey, .. } => {
                    let rules = || survey.columns.iter().filter_map(|column| column.times);
                    let exported = source.header().shape.as_ref().map(|shape| shape.precision);
                    finest = rules().map(|rule| rule.written).chain(exported).fold(finest, Precision::max);
                    span_seconds = rules().take(1).fold(span_seconds, |span, key| span.max(key.span_seconds));
                }
            }
        }
        if self.precision.is_none() {
            create_database(&mut self.client, &self.database, finest, span_seconds)?;
            self.precision = database_precision(&mut self.client, &self.database)?;
            say(&format!("Created the database {}, with precision {} and no expiry", self.database, finest.name()));
        }
        for target in &mut self.targets {
            target.prepare(&mut self.client)?.iter().for_each(|sql| say(sql));
        }
        Ok(self.precision.unwrap_or(finest))
    }

    fn load(&mut self, job: &Job, precision: Precision, rejects: &mut Rejects) -> Result<()> {
        let (tables, destination) = match job {
            Job::Rows { survey, .. } if survey.rows == 0 => return Ok(()),
            Job::Rows { target, .. } => {
                let place = &self.targets[*target].place;
                (&BTreeSet::from([place.table.clone()]), place.to_string())
            }
            Job::Lines(_, survey) => (&survey.measurements, self.database.clone()),
        };
        let (before, rejected_before, zone) = (self.count(tables), rejects.count, self.zone());
        let Self { client, database, targets, .. } = self;
        let (stored, may_want_tags) = match job {
            Job::Lines(lines, survey) => {
                (LineLoader { client, database, precision, rejects }.load(lines, survey)?, false)
            }
            Job::Rows { source, survey, target } => {
                let (place, converter) =
                    (&targets[*target].place, Converter::new(survey, &targets[*target], precision, &zone));
                let is_plain = converter.members.iter().all(|member| member.role != Role::Tag);
                let has_text = converter.members.iter().any(|member| member.data_type.is_text());
                (Loader { client, place, converter, rejects }.load(source.as_ref())?, is_plain && has_text)
            }
        };
        let mut summary = format!("{}: imported {} into {destination}", rejects.source, counted(stored, "row"));
        // The server's counts tell this exactly, without the importer remembering every key.
        let added = before.zip(self.count(tables)).map(|(before, after)| after.saturating_sub(before));
        if let Some(repeated @ 1..) = added.map(|added| stored.saturating_sub(added)) {
            summary += &format!("; {} replaced an earlier row", counted(repeated, "repeated timestamp"));
            if may_want_tags && before == Some(0) {
                summary += " (if the rows are of several series, name what tells them apart with --tags)";
            }
        }
        if rejects.count > rejected_before {
            summary += &format!("; rejected {}", counted(rejects.count - rejected_before, "row"));
        }
        say(&summary);
        Ok(())
    }

    /// `None` if this user may not read them.
    fn count(&mut self, tables: &BTreeSet<String>) -> Option<u64> {
        let mut count = |table: &String| {
            let place = Place { database: self.database.clone(), table: table.clone() };
            match self.client.query(&format!("SELECT COUNT(*) FROM {}", place.sql())).and_then(|rows| rows.gather()) {
                Ok(found) => Some(found.columns[0].ints().iter().sum::<i64>() as u64),
                Err(error) => (error.code == Code::NO_SUCH_TABLE).then_some(0),
            }
        };
        tables.iter().map(&mut count).sum()
    }
}
