//! What each fuzz target checks, and the inputs that it starts from. A check panics when it finds a fault.
//!
//! Nothing here names libFuzzer, so the workspace's tests compile these files too and keep them in step with the code.

pub mod agents;
pub mod csv;
pub mod line;
pub mod native;
pub mod node;
mod seeds;
pub mod websocket;

use std::path::Path;

pub struct Target {
    pub seeds: fn() -> Vec<Vec<u8>>,
    pub check: fn(&[u8]),
}

impl Target {
    /// Adds the seeds to the folder that `TIDEMILL_CORPUS` names.
    pub fn sow(&self) {
        let corpus = std::env::var("TIDEMILL_CORPUS").expect("start a target with fuzz/run");
        for (number, seed) in (self.seeds)().iter().enumerate() {
            std::fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).unwrap();
        }
    }
}
