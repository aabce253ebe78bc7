//! Runs the real `tidemill` binary for tests, on loopback and in a temporary folder.
//!
//! A test binary takes it in with `#[path = "../support/mod.rs"] pub mod support;`. Being public, the parts that one
//! binary does not use are not reported as dead.

mod certificates;
mod cluster;
mod http;
mod ports;
mod server;

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

pub use certificates::issue_certificate;
pub use cluster::Cluster;
pub use http::{Http, Reply, SqlError, Table};
pub use server::{Server, tidemill};

/// Generous, because tests share few cores with each other. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives something. `what` completes "gave up waiting for ...".
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep((started.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Whether the command succeeded, and all that it printed.
pub fn run(command: &mut Command) -> (bool, String) {
    let output = command.output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

/// Copies a data folder, without the room that it keeps spare.
pub fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap).filter(|entry| entry.file_name() != "spare") {
        match entry.path().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => drop(std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
        }
    }
}
