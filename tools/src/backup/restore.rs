//! `tidemill restore`.
//!
//! Invariant: the cluster is not changed before it has agreed to every database, and every piece of them has been read,
//! checked and decoded. A database counts as restored only once it has been read back and found equal.

use std::collections::BTreeSet;
use std::process::ExitCode;

use tidemill_core::catalog::{Database, DatabaseOptions, MINUTES_PER_DAY};
use tidemill_net::native::backup::{Answer, Begin, Call, Finish, Write};

use super::census::{Census, Counter, Period};
use super::link::{Link, out_of_step};
use super::manifest::{Manifest, Slice, Vgroup};
use super::place::PlaceFlags;
use super::repository::Repository;
use super::{Result, size_text};
use crate::connection::ConnectionFlags;
use crate::text::{remark, say};

const SOMETHING_LEFT_OUT: u8 = 3;

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
#[command(
    after_help = "Exits with 0 if all is restored, with 3 if a user, TSMA, view, topic or stream was left out, and \
                        otherwise with 1."
)]
pub struct Arguments {
    /// Only list the backups
    #[arg(long, conflicts_with_all = ["check", "backup", "database", "Shape"])]
    list: bool,
    /// Only read and check the backup. It needs no server
    #[arg(long, conflicts_with = "Shape")]
    check: bool,
    /// The backup's name [default: the newest]
    #[arg(long, value_name = "NAME")]
    backup: Option<String>,
    /// Only this database, and no users. May be repeated
    #[arg(short, long, value_name = "NAME")]
    database: Vec<String>,
    #[command(flatten)]
    shape: Shape,
    #[command(flatten)]
    place: PlaceFlags,
    #[command(flatten)]
    link: ConnectionFlags,
}

#[derive(clap::Args)]
struct Shape {
    /// Another name for the one --database, which then comes without its topics and streams
    #[arg(long = "as", value_name = "NAME", requires = "database")]
    new_name: Option<String>,
    /// Drop a database that has the name already
    #[arg(long)]
    overwrite: bool,
    /// [default: as in the backup]
    #[arg(long, value_name = "COUNT")]
    vgroups: Option<u32>,
    /// 1 or 3 [default: as in the backup]
    #[arg(long, value_name = "COUNT")]
    replica: Option<u32>,
    /// Another KEEP, for rows that have outlived the backup's
    #[arg(long, value_name = "DAYS", value_parser = clap::value_parser!(u32).range(1..=365_000))]
    keep: Option<u32>,
}

pub fn run(Arguments { list, check, backup, database: selection, shape, place, link }: Arguments) -> Result<ExitCode> {
    let repository = Repository::open(place, false)?;
    let names = repository.names()?;
    let Some(newest) = names.last() else {
        return Err(format!(
            "{} has no complete backup; name the place that `tidemill backup` was given",
            repository.shown
        )
        .into());
    };
    if list {
        return Ok(print_list(&repository, &names));
    }
    let name = backup.as_ref().unwrap_or(newest);
    if !names.contains(name) {
        return Err(format!("{} has no backup {name}; --list shows those that it has", repository.shown).into());
    }
    let refuse = |cause| format!("{cause}. Nothing was changed; --list shows the backups, and --backup picks another");
    let manifest = repository.manifest(name).map_err(refuse)?;
    let jobs = choose(&manifest, &selection, &shape)?;
    if check {
        for job in &jobs {
            let census = job.census(&repository, manifest.started_nanos).map_err(refuse)?;
            let rows: u64 = census.rows.iter().filter(|((level, _), _)| *level == 0).map(|(_, it)| it.count).sum();
            say(&format!("`{}`: {} table(s) and {rows} row(s).", job.name().escape_debug(), census.tables.count));
        }
        say(&format!("Backup {name} is sound."));
        return Ok(ExitCode::SUCCESS);
    }

    let mut link = Link::connect(link)?;
    let now_nanos = link.describe()?.now_nanos;
    for job in &jobs {
        link.call(Call::Rehearse(job.begin.clone().into())).map_err(|cause| format!("{cause}. Nothing was changed"))?;
    }
    let expected: Result<Vec<Census>> = jobs.iter().map(|job| job.census(&repository, now_nanos)).collect();
    for (job, expected) in jobs.iter().zip(expected.map_err(refuse)?) {
        job.restore(&repository, &mut link, &expected).map_err(|cause| {
            format!("{cause}. `{}` may be incomplete; restore again with --overwrite", job.name().escape_debug())
        })?;
    }
    let finish =
        Finish { accounts: serde_json::to_vec(&manifest.definitions.accounts)?, creates_users: selection.is_empty() };
    let Answer::LeftOut(left_out) = link.call(Call::Finish(finish.into()))? else { return Err(out_of_step()) };
    left_out.iter().for_each(|sentence| remark(&format!("Left out {sentence}")));
    say(&format!("Restored backup {name}{}.", if left_out.is_empty() { "" } else { ", but for what was left out" }));
    Ok(if left_out.is_empty() { ExitCode::SUCCESS } else { SOMETHING_LEFT_OUT.into() })
}

fn print_list(repository: &Repository, names: &[String]) -> ExitCode {
    let mut status = ExitCode::SUCCESS;
    for name in names {
        match repository.manifest(name) {
            Ok(manifest) => {
                let databases = Vec::from_iter(manifest.vgroups.keys().map(|name| name.escape_debug().to_string()));
                say(&format!("{name}  {:>12}  {}", size_text(manifest.size_bytes()), databases.join(", ")));
            }
            Err(cause) => {
                say(&format!("{name}  {cause}"));
                status = ExitCode::FAILURE;
            }
        }
    }
    status
}

fn choose<'a>(manifest: &'a Manifest, selection: &[String], shape: &Shape) -> Result<Vec<Job<'a>>> {
    if let Some(unknown) = selection.iter().find(|name| manifest.definitions.database(name).is_none()) {
        return Err(format!("the backup has no database `{unknown}`; --list shows what each backup has").into());
    }
    if shape.new_name.is_some() && selection.len() > 1 {
        return Err("--as names one database; give one --database".into());
    }
    let job = |database: &Database| {
        let mut database = database.clone();
        if let Some(days) = shape.keep {
            if !database.options.retentions.is_empty() {
                return Err(format!("`{}` has RETENTIONS, which --keep cannot change", database.name).into());
            }
            let ([first, second, _], keep) = (database.options.keep_minutes, days * MINUTES_PER_DAY);
            database.options.keep_minutes = [first.min(keep), second.min(keep), keep];
        }
        let begin = Begin {
            database: serde_json::to_vec(&database)?,
            name: shape.new_name.clone().unwrap_or(database.name.clone()),
            vgroups: shape.vgroups.unwrap_or(database.vgroups.len() as u32),
            replicas: shape.replica.unwrap_or(database.replicas() as u32),
            overwrites: shape.overwrite,
        };
        Ok(Job { vgroups: &manifest.vgroups[&database.name], database, begin })
    };
    manifest
        .definitions
        .databases
        .iter()
        .filter(|it| selection.is_empty() || selection.contains(&it.name))
        .map(job)
        .collect()
}

/// One database to restore.
struct Job<'a> {
    database: Database,
    vgroups: &'a [Vgroup],
    begin: Begin,
}

impl Job<'_> {
    fn name(&self) -> &str {
        &self.begin.name
    }

    /// Reads, checks and decodes every piece.
    fn census(&self, repository: &Repository, now_nanos: i64) -> Result<Census> {
        let mut census = Census::default();
        for vgroup in self.vgroups {
            let mut counter = Counter::new(&self.database, self.name(), now_nanos);
            for piece in &vgroup.tables {
                counter.add_tables(&repository.piece(piece)?)?;
            }
            for slice in &vgroup.slices {
                for piece in &slice.pieces {
                    counter.add_rows((slice.level, slice.file_set), &repository.piece(piece)?)?;
                }
            }
            census.absorb(counter.census);
        }
        Ok(census)
    }

    fn restore(&self, repository: &Repository, link: &mut Link, expected: &Census) -> Result<()> {
        let (options, now_nanos) = (&self.database.options, link.describe()?.now_nanos);
        let is_live = |period: Period| !has_expired(options, period, now_nanos);
        // While a file set's raw rows live, the server works its levels out of them.
        let is_wanted = |&(level, file_set): &Period| {
            is_live((level, file_set))
                && (level == 0 || !is_live((0, file_set)) || !expected.rows.contains_key(&(0, file_set)))
        };
        let wanted: BTreeSet<Period> = expected.rows.keys().copied().filter(is_wanted).collect();
        link.call(Call::Begin(self.begin.clone().into()))?;
        let mut send = |call: Call| link.persist(|link| link.call(call.clone()));
        for Vgroup { id, tables, slices } in self.vgroups {
            for piece in tables {
                send(Call::CreateTables { vgroup: id.0, piece: repository.piece(piece)? })?;
            }
            for &Slice { level, file_set, ref pieces, .. } in slices {
                for piece in pieces.iter().filter(|_| wanted.contains(&(level, file_set))) {
                    send(Call::Write(Write { level, file_set, piece: repository.piece(piece)? }.into()))?;
                }
            }
        }
        send(Call::Flush)?;
        link.persist(|link| self.verify(link, expected, &wanted))?;
        self.report(expected, &wanted);
        Ok(())
    }

    /// Reads the database back, as a backup would.
    fn verify(&self, link: &mut Link, expected: &Census, wanted: &BTreeSet<Period>) -> Result<()> {
        let (definitions, mut found) = (link.describe()?, Census::default());
        let database = definitions.database(self.name()).ok_or("the database was dropped meanwhile")?;
        for vgroup in database.vgroup_ids() {
            let (mut counter, slices) =
                (Counter::new(database, self.name(), definitions.now_nanos), link.open(vgroup)?);
            link.read(None, |piece| counter.add_tables(&piece))?;
            for (number, period) in (0..).zip(slices.iter().map(|slice| (slice.level, slice.file_set))) {
                if wanted.contains(&period) {
                    link.read(Some(number), |piece| counter.add_rows(period, &piece))?;
                }
            }
            found.absorb(counter.census);
        }
        let differs = |what: &str, found: u64, expected: u64| {
            Err(format!(
                "the restored {what} differ from the backup's ({found} for {expected}); if something writes to the \
                 database, stop it"
            )
            .into())
        };
        if found.tables != expected.tables {
            return differs("tables", found.tables.count, expected.tables.count);
        }
        let (options, now_nanos) = (&database.options, link.describe()?.now_nanos);
        for &period in wanted {
            // Raw rows that have expired meanwhile may have been rolled up before all of them were there.
            let may_be_gone = has_expired(options, period, now_nanos) && (period.0 > 0 || options.retentions.len() < 2);
            let (found, expected) = (found.rows.get(&period).copied().unwrap_or_default(), expected.rows[&period]);
            if found != expected && !may_be_gone {
                return differs(&format!("rows of file set {}", period.1), found.count, expected.count);
            }
        }
        Ok(())
    }

    fn report(&self, expected: &Census, wanted: &BTreeSet<Period>) {
        let rows = |is_raw: bool, is_wanted: bool| -> u64 {
            let chosen =
                expected.rows.iter().filter(|(it, _)| (it.0 == 0) == is_raw && wanted.contains(it) == is_wanted);
            chosen.map(|(_, tally)| tally.count).sum()
        };
        let (name, tables, raw) = (self.name().escape_debug(), expected.tables.count, rows(true, true));
        let rolled_up = match rows(false, true) {
            0 => String::new(),
            rows => format!(", {rows} rolled-up row(s)"),
        };
        say(&format!("`{name}`: restored and verified {tables} table(s), {raw} row(s){rolled_up}."));
        match rows(true, false) {
            0 => {}
            rows if self.database.options.retentions.is_empty() => {
                say(&format!("`{name}`: left out {rows} row(s) that have outlived KEEP; --keep brings them back."));
            }
            rows => {
                say(&format!("`{name}`: left out {rows} raw row(s) that have outlived the first of its RETENTIONS."))
            }
        }
        if let outlived @ 1.. = expected.outlived_tables {
            say(&format!("`{name}`: {outlived} table(s) have outlived their TTL, and will be dropped."));
        }
    }
}

/// Whether all of the file set has outlived the level's keep.
fn has_expired(options: &DatabaseOptions, (level, file_set): Period, now_nanos: i64) -> bool {
    let oldest = match level as usize {
        0 => options.live_range(now_nanos).first,
        level if level < options.retentions.len() => options.oldest_on_level(level, now_nanos),
        _ => return true,
    };
    file_set < oldest.div_euclid(options.precision.ticks_from_minutes(options.duration_minutes))
}
