//! Seeds for property tests and simulations.

pub use fastrand::Rng;

/// The value of `TIDEMILL_SEED`, else 1. It is printed, so that a failure says how to repeat it.
pub fn seed() -> u64 {
    let seed = std::env::var("TIDEMILL_SEED").map_or(1, |text| text.parse().expect("TIDEMILL_SEED is not a number"));
    println!("TIDEMILL_SEED={seed}");
    seed
}

pub fn seeded_rng() -> Rng {
    Rng::with_seed(seed())
}
