//! The `tidemill` command.

mod backup;
mod check;
mod logging;
mod serve;
mod shell;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A thread-per-core time-series database that speaks TDengine's SQL.
#[derive(Parser)]
#[command(name = "tidemill", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node.
    Serve(Box<serve::Arguments>),
    /// Run SQL, interactively or from a script.
    Sql(shell::Arguments),
    /// Generate load and measure how fast it is taken in.
    Bench(Box<tidemill_bench::Arguments>),
    /// Copy a running cluster's databases and users to a folder or to object storage.
    Backup(Box<backup::save::Arguments>),
    /// Bring a backup back, into a cluster of any shape, and verify it.
    Restore(Box<backup::restore::Arguments>),
    /// Verify a stopped node's data folder, and salvage what is intact.
    Check(check::Arguments),
    /// Print the script with which a shell completes these commands and their flags.
    Completions { shell: clap_complete::Shell },
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Serve(arguments) => serve::run(*arguments),
        Command::Sql(arguments) => shell::run(arguments),
        Command::Bench(arguments) => tidemill_bench::run(*arguments).map(|()| ExitCode::SUCCESS),
        Command::Backup(arguments) => backup::save::run(*arguments),
        Command::Restore(arguments) => backup::restore::run(*arguments),
        Command::Check(arguments) => check::run(arguments),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tidemill", &mut script);
            std::io::stdout().write_all(&script).map(|()| ExitCode::SUCCESS).map_err(Into::into)
        }
    };
    outcome.unwrap_or_else(|failure| {
        eprintln!("tidemill: {failure}");
        ExitCode::FAILURE
    })
}
