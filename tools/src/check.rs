//! `tidemill check`.

use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {}

pub fn run(_arguments: Arguments) -> Result<ExitCode, crate::Failure> {
    Err("this command is not built yet".into())
}
