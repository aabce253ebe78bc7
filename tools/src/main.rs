//! The `tidemill` command.

mod check;
mod serve;
mod shell;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A thread-per-core time-series database that speaks TDengine's SQL.
#[derive(Parser)]
#[command(version)]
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
    /// Verify a stopped node's data folder, and salvage what is intact.
    Check(check::Arguments),
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Serve(arguments) => serve::run(*arguments),
        Command::Sql(arguments) => shell::run(arguments),
        Command::Bench(arguments) => tidemill_bench::run(*arguments).map(|()| ExitCode::SUCCESS),
        Command::Check(arguments) => check::run(arguments),
    };
    outcome.unwrap_or_else(|failure| {
        eprintln!("tidemill: {failure}");
        ExitCode::FAILURE
    })
}
