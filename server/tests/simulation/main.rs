//! Drives the real vnode and catalogue with seeded work on a simulated disk, crashes them anywhere, recovery included,
//! and compares what comes back with a plain model.
//!
//! `TIDEMILL_CRASHES` makes the run longer, and `TIDEMILL_SEED` makes it another one.

mod damage;
mod driver;
mod model;
mod objects;
mod observe;
mod oracle;
mod rollups;
mod scheduler;
mod workload;

use driver::World;
use tidemill_core::runtime::Synced;
use tidemill_core::testing::seed;

const CRASHES_PER_WORLD: u64 = 40;

/// Runs worlds with seeds from `first_seed` on. The error names the first that broke a promise.
fn simulate(first_seed: u64, crashes: u64, is_sync_skipped: fn(Synced<'_>) -> bool) -> Result<u64, String> {
    let mut acknowledged = 0;
    for seed in (first_seed..).take(crashes.div_ceil(CRASHES_PER_WORLD) as usize) {
        let world = World::new(seed);
        world.disk.skip_syncs(is_sync_skipped);
        let outcome =
            (0..CRASHES_PER_WORLD).try_for_each(|_| world.live_and_crash()).and_then(|()| world.heal_and_verify());
        outcome.map_err(|broken| format!("TIDEMILL_SEED={seed}: {broken}"))?;
        acknowledged += world.oracle.borrow().acknowledged;
    }
    Ok(acknowledged)
}

#[test]
fn no_crash_loses_an_acknowledged_change() {
    let crashes = std::env::var("TIDEMILL_CRASHES").map_or(2400, |text| text.parse().unwrap());
    let acknowledged = simulate(seed(), crashes, |_| false).unwrap();
    println!("{crashes} crashes, {acknowledged} acknowledged changes");
    assert!(acknowledged > crashes, "the workload got almost nothing done");
}

fn assert_caught(is_sync_skipped: fn(Synced<'_>) -> bool) {
    println!("{}", simulate(seed(), 4000, is_sync_skipped).expect_err("the missing sync went unnoticed"));
}

#[test]
fn a_missing_sync_of_a_log_is_caught() {
    assert_caught(
        |synced| matches!(synced, Synced::File(path) if path.starts_with("/data/vnode") && path.extension().unwrap() == "log"),
    );
    assert_caught(|synced| matches!(synced, Synced::File(path) if path.starts_with("/data/mnode/wal")));
}

#[test]
fn a_missing_sync_of_a_manifest_is_caught() {
    assert_caught(|synced| matches!(synced, Synced::File(path) if path.ends_with("1/staged.tmp")));
}

#[test]
fn a_missing_sync_of_a_segment_or_table_file_is_caught() {
    assert_caught(|synced| matches!(synced, Synced::File(path) if path.extension().unwrap() == "seg"));
    assert_caught(|synced| matches!(synced, Synced::File(path) if path.extension().unwrap() == "tab"));
}

#[test]
fn a_missing_sync_of_a_folder_is_caught() {
    assert_caught(|synced| matches!(synced, Synced::Folder(path) if path.ends_with("1/wal")));
    assert_caught(|synced| matches!(synced, Synced::Folder(path) if path.ends_with("data/vnode/1")));
    assert_caught(|synced| matches!(synced, Synced::Folder(path) if path.ends_with("cold/vnode/1")));
}
