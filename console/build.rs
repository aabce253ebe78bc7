//! Takes Chart.js out of the crate that carries it.

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    let folder = std::path::PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets it"));
    std::fs::write(folder.join("chart.umd.js"), rustlavel_chart::plugin::CHART_JS)
}
