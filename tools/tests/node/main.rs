//! A node's life through the real binary: starting, stopping, being killed, and looking after its disks and memory.

#[path = "../support/mod.rs"]
pub mod support;

mod crashes;
mod damage;
mod formats;
mod full_disk;
mod life_cycle;
mod memory;
mod observing;
mod starting;

use std::fmt::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use support::{Server, run, tidemill};

/// In seconds. Far enough from an edge of the default DURATION for all that [`lines`] is asked for.
const START: u64 = 1_700_000_000;

/// A line for each host and second, whose values do not compress away.
fn lines(hosts: Range<u64>, seconds: Range<u64>) -> String {
    let mut lines = String::new();
    for second in seconds {
        for host in hosts.clone() {
            let noise = (second * 1009 + host).pow(2).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 24;
            writeln!(lines, "m,host=h{host} second={second}i,noise={noise}i {}000000000", START + second).unwrap();
        }
    }
    lines
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<PathBuf> =
        entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

fn files_of_kind(folder: &Path, extension: &str) -> Vec<PathBuf> {
    files_in(folder).into_iter().filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

fn segment_bytes(folder: &Path) -> u64 {
    files_of_kind(folder, "seg").iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum()
}

fn check(server: &Server, flags: &[&str]) -> (bool, String) {
    run(tidemill().arg("check").arg("--data-dir").arg(server.data_dir()).args(flags))
}

#[track_caller]
fn assert_refused((succeeded, output): (bool, String), words: &[&str]) {
    assert!(!succeeded && words.iter().all(|word| output.contains(word)), "{output}");
}
