//! The fuzz targets hold for their own seeds. Those that need a node are only compiled: other tests run their seeds.

#[path = "../../../fuzz/src/targets/mod.rs"]
pub mod targets;

use targets::{agents, csv, line, native, websocket};

#[test]
fn every_target_passes_its_seeds() {
    for target in [
        line::LINE,
        native::NATIVE,
        agents::OPENTSDB,
        agents::PROMETHEUS,
        agents::INFLUXQL,
        websocket::BIND,
        websocket::WEBSOCKET,
        csv::CSV,
    ] {
        let seeds = (target.seeds)();
        assert!(seeds.len() > 10);
        seeds.iter().for_each(|seed| (target.check)(seed));
    }
}
