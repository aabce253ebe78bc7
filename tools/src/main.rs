//! The `tidemill` command.

mod backup;
mod check;
mod connection;
mod export;
mod import;
mod logging;
mod serve;
mod shape;
mod shell;
mod text;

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
    /// Load CSV, line protocol or Parquet files, creating what they need.
    Import(Box<import::Arguments>),
    /// Write a table or a query's result as CSV, JSON, line protocol or Parquet.
    Export(Box<export::Arguments>),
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
type Result<T, E = Failure> = std::result::Result<T, E>;

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Serve(arguments) => serve::run(*arguments),
        Command::Sql(arguments) => shell::run(arguments),
        Command::Bench(arguments) => tidemill_bench::run(*arguments).map(|()| ExitCode::SUCCESS),
        Command::Import(arguments) => import::run(*arguments),
        Command::Export(arguments) => export::run(*arguments),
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
        text::report("tidemill", &failure.to_string());
        ExitCode::FAILURE
    })
}
