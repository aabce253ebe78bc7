//! Runs the real Raft, log, snapshot and apply code of one vgroup on four simulated machines, under loss, duplication,
//! reordering, one-way partitions, pauses, failing and lost disks, power cuts and moves.
//!
//! Raft's safety properties are checked after every step, the clients' history by Porcupine, and progress once the
//! faults end. `TIDEMILL_SEEDS` makes the run longer, and `TIDEMILL_SEED` makes it another one.

mod clients;
mod faults;
mod machine;
mod network;
mod safety;
#[path = "../simulation/scheduler.rs"]
mod scheduler;
mod world;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use tidemill_core::runtime::Synced;
use tidemill_core::testing::seed;
use world::World;

const THREADS: u64 = 2;

/// How often each thing happened that the simulation is there to exercise.
type Tally = BTreeMap<&'static str, u64>;

fn simulate(seed: u64, is_sync_skipped: fn(Synced<'_>) -> bool) -> Result<Tally, String> {
    catch_unwind(|| World::new(seed, is_sync_skipped).run()).map_err(|_| format!("TIDEMILL_SEED={seed} failed"))
}

#[test]
fn no_fault_loses_or_repeats_an_acknowledged_change() {
    let (first, seeds) = (seed(), std::env::var("TIDEMILL_SEEDS").map_or(1000, |text| text.parse().unwrap()));
    let share = move |thread: u64| (first..first + seeds).filter(move |seed| seed % THREADS == thread);
    let run = |thread| std::thread::spawn(move || share(thread).map(|seed| simulate(seed, |_| false)).collect());
    let mut total = Tally::new();
    for thread in (0..THREADS).map(run).collect::<Vec<_>>() {
        let tallies: Result<Vec<Tally>, String> = thread.join().unwrap();
        tallies.unwrap().into_iter().flatten().for_each(|(what, count)| *total.entry(what).or_default() += count);
    }
    println!("{seeds} seeds: {total:#?}");
    for what in ["writes", "reads", "retries in doubt", "elections", "snapshots", "power cuts", "lost disks", "moves"] {
        assert!(total.get(what).copied().unwrap_or(0) >= seeds / 20, "the run had too few {what}");
    }
}

fn assert_caught(is_sync_skipped: fn(Synced<'_>) -> bool) {
    let first = seed();
    let caught = (first..first + 300).find_map(|seed| simulate(seed, is_sync_skipped).err());
    println!("{}", caught.expect("the missing sync went unnoticed"));
}

#[test]
fn an_acknowledgement_before_the_sync_is_caught() {
    assert_caught(|synced| matches!(synced, Synced::File(path) if path.extension().unwrap() == "log"));
}

#[test]
fn a_vote_that_is_not_durable_is_caught() {
    assert_caught(|synced| matches!(synced, Synced::Folder(path) if path.ends_with("wal")));
}
