//! `tidemill check`: verifies a stopped node's files, and salvages the vgroups that have no other replica.

use std::process::ExitCode;
use std::rc::Rc;

use tidemill_core::catalog::Database;
use tidemill_core::runtime::{self, SystemClock, UringDisk};
use tidemill_core::{Result, TimeRange, VgroupId, bail};
use tidemill_server::config::Given;
use tidemill_server::objects::Bucket;
use tidemill_server::{Budget, DataLock};
use tidemill_storage::check::{Loss, check_vnode};
use tidemill_storage::{Identity, Resources, Settings, catalog_files};

use crate::serve::Location;
use crate::text::say;

#[derive(clap::Args)]
#[command(after_help = "Exits with 0 if the folder is sound or has been salvaged, and otherwise with 1.")]
pub struct Arguments {
    #[command(flatten)]
    location: Location,
    /// Rebuild damaged files from their intact parts, and keep the originals as *.damaged
    #[arg(long, visible_alias = "repair")]
    salvage: bool,
}

pub fn run(Arguments { location, salvage }: Arguments) -> Result<ExitCode, crate::Failure> {
    crate::logging::start(&Default::default());
    runtime::probe_io_uring()?;
    let given = location.complete(Given::default())?;
    let (settings, bucket) = (Settings::new(given.data_dirs()?), given.objects.resolve()?);
    if let Some(missing) = settings.data_dirs.all().iter().find(|dir| !dir.path.is_dir()) {
        return Err(
            format!("there is no folder {}; name the data folder with --data-dir", missing.path.display()).into()
        );
    }
    let _lock = DataLock::acquire(&settings.data_dirs)?;
    let damaged = runtime::block_on(async move || check(settings, bucket, salvage).await)??;
    match (damaged, salvage) {
        (0, false) => say("No damage was found."),
        (0, true) => say("No damage was found that needs salvage."),
        (_, true) => say(&format!("Salvaged {damaged} damaged file(s). The originals are kept as *.damaged.")),
        (_, false) => {
            say(&format!("Found {damaged} damaged file(s). Restore them, or keep what is intact with --salvage."))
        }
    }
    Ok(if damaged == 0 || salvage { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The number of damaged files.
async fn check(settings: Settings, bucket: Option<Bucket>, salvage: bool) -> Result<usize> {
    let primary = settings.data_dirs.primary();
    let Some(Identity { node_id: dnode, cluster_id, .. }) = Identity::read(&UringDisk, primary).await? else {
        bail!(BAD_PARAMETER, "{} is not a node's data folder; name one with --data-dir", primary.path.display());
    };
    let memory = Budget::new(Budget::default_total_bytes().min(1 << 30)).storage;
    let resources = Resources::new(Rc::new(UringDisk), Rc::new(SystemClock), settings, memory);
    bucket.inspect(|bucket| bucket.attach(&resources, cluster_id, dnode));
    let catalog = catalog_files::read_latest(resources.disk.clone(), &resources.settings).await?;
    let mut damaged = 0;
    for database in catalog.databases.values() {
        for vgroup in database.vgroups.iter().filter(|vgroup| vgroup.dnodes.contains(&dnode)) {
            let is_alone = catalog.hosts(vgroup.id).len() == 1;
            let reports = check_vnode(&resources, dnode, vgroup.id, database.clone(), salvage && is_alone).await?;
            let verdict = match reports.is_empty() {
                true => "sound",
                false if is_alone => "damaged",
                false => "damaged; the node rebuilds it from the other replicas when it runs, so it is not salvaged",
            };
            say(&format!("{}, vgroup {}: {verdict}", database.name.escape_debug(), vgroup.id));
            for report in &reports {
                // The remedy that ends the message is this very command.
                let message = &*report.cause.message;
                say(&format!("  {}", message.rsplit_once("; ").map_or(message, |(cause, _)| cause)));
                for loss in report.lost.iter().filter(|_| is_alone) {
                    say(&format!("    lost: {}", describe(loss, database, vgroup.id)));
                }
            }
            damaged += if salvage && !is_alone { 0 } else { reports.len() };
        }
    }
    Ok(damaged)
}

fn describe(loss: &Loss, database: &Database, vgroup: VgroupId) -> String {
    let time = |ticks: i64| {
        let nanos = i128::from(ticks) * i128::from(database.options.precision.nanos_per_tick());
        jiff::Timestamp::from_nanosecond(nanos).map_or_else(|_| ticks.to_string(), |time| format!("{time} ({ticks})"))
    };
    let span = |range: &TimeRange| format!("from {} to {}", time(range.first), time(range.last));
    match loss {
        Loss::Rows { table, range } => {
            format!("rows of {}.{} {}", database.name.escape_debug(), table.escape_debug(), span(range))
        }
        Loss::UnknownTable(range) => format!("rows {} of a table whose name is lost", span(range)),
        Loss::Entries { first, last } => format!("log entries {first} to {last}, and whatever they wrote or changed"),
        Loss::TableRecords => "the names, tags and deletions of up to 2048 tables, and so their rows".to_owned(),
        Loss::Vgroup => format!("every table of vgroup {vgroup}"),
    }
}
