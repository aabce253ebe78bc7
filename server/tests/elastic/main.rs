//! Runs whole nodes, from SQL down to their files, on simulated machines: their own tasks, clock, disks and network.
//!
//! `TIDEMILL_SEEDS` makes the run longer, and `TIDEMILL_SEED` makes it another one.

mod clients;
mod cluster;
mod executor;
mod network;
mod operations;
mod policies;
mod repeats;
mod scale;

use std::collections::BTreeMap;
use std::rc::Rc;

use cluster::Cluster;
use operations::{Operation, Victim};
use tidemill_core::testing::seed;
use tidemill_server::config::GivenPlacement;

const THREADS: u64 = 2;

/// How often a node was struck in each stage of each operation.
type Tally = BTreeMap<(Operation, &'static str), u64>;

/// On a thread of its own, since a core keeps some of what it knows in its thread.
fn simulate<T: Send + 'static>(seed: u64, run: impl FnOnce(u64) -> T + Send + 'static) -> Result<T, String> {
    let thread = std::thread::Builder::new().stack_size(16 << 20).spawn(move || run(seed)).unwrap();
    thread.join().map_err(|_| format!("TIDEMILL_SEED={seed} failed"))
}

fn with_cluster(nodes: usize, placement: GivenPlacement, test: fn(&Rc<Cluster>)) {
    let run = move |seed| {
        let cluster = Cluster::with_nodes(seed, nodes, placement);
        test(&cluster);
        cluster.end();
    };
    simulate(seed(), run).unwrap();
}

#[test]
fn no_crash_in_any_operation_loses_a_row_or_stops_the_operation() {
    let cases = (Operation::ALL.len() * Victim::ALL.len()) as u64;
    let (first, seeds) = (seed(), std::env::var("TIDEMILL_SEEDS").map_or(cases, |text| text.parse().unwrap()));
    let share = move |thread: u64| (first..first + seeds).filter(move |seed| seed % THREADS == thread);
    let run = |thread| std::thread::spawn(move || share(thread).map(|seed| simulate(seed, operations::run)).collect());
    let mut total = Tally::new();
    for thread in (0..THREADS).map(run).collect::<Vec<_>>() {
        let tallies: Result<Vec<Tally>, String> = thread.join().unwrap();
        tallies.unwrap().into_iter().flatten().for_each(|(what, count)| *total.entry(what).or_default() += count);
    }
    println!("{seeds} seeds: {total:#?}");
    for operation in Operation::ALL.into_iter().filter(|_| seeds >= cases) {
        for stage in operation.stages() {
            assert!(total.contains_key(&(operation, stage)), "no node was struck in {operation:?}'s stage {stage}");
        }
    }
}

#[test]
fn a_hundred_nodes_even_out_and_the_mnode_s_traffic_grows_no_faster_than_they() {
    let [small, large] = [25, 100].map(|nodes| simulate(seed(), move |seed| scale::run(seed, nodes)).unwrap());
    println!("25 nodes: {small:?}\n100 nodes: {large:?}");
    let growth = |figure: fn(&scale::Traffic) -> u64| figure(&large) as f64 / figure(&small) as f64;
    assert!(growth(|traffic| traffic.resting_bytes_per_second) <= 4.4);
    assert!(growth(|traffic| traffic.balancing_messages) <= 4.4);
}
