//! A group under every fault at once, replayed exactly by its seed. Each seed draws its own group size, bounds and
//! fault rates, runs clients through the faults, then ends the faults and requires progress on every member.
//!
//! `TIDEMILL_SEED` is the first seed and `TIDEMILL_SEEDS` is how many to run.

mod clients;
mod faults;
mod safety;
mod world;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use world::World;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

#[test]
fn a_group_is_safe_under_faults_and_recovers_after_them() {
    let (first, seeds) = (setting("TIDEMILL_SEED", 1), setting("TIDEMILL_SEEDS", 1000));
    let mut totals = BTreeMap::new();
    for seed in first..first + seeds {
        let counts = catch_unwind(|| World::new(seed).run());
        for (what, count) in counts.unwrap_or_else(|_| panic!("repeat with TIDEMILL_SEED={seed} TIDEMILL_SEEDS=1")) {
            *totals.entry(what).or_insert(0) += count;
        }
    }
    println!("{seeds} seeds from {first}: {totals:#?}");
    // A simulation that no longer reaches the hard cases would pass without showing anything.
    for what in ["writes", "reads", "elections", "truncations", "snapshots", "changes", "transfers", "torn writes"] {
        assert!(totals.get(what).copied().unwrap_or(0) >= seeds / 100 * 25, "too few {what}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 1..=5 {
        assert_eq!(World::new(seed).run(), World::new(seed).run());
    }
}
