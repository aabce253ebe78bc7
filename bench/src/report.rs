//! The figures of a run.

use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;

const PERCENTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p95", 0.95), ("p99", 0.99), ("p99.9", 0.999)];

/// What was accepted.
pub struct Tally {
    pub rows: u64,
    pub retries: u64,
    bytes: u64,
    latencies_micros: Histogram<u64>,
}

impl Default for Tally {
    fn default() -> Self {
        let latencies_micros = Histogram::new(3).expect("three digits is a valid precision");
        Self { rows: 0, retries: 0, bytes: 0, latencies_micros }
    }
}

impl Tally {
    pub fn record(&mut self, bytes: usize, latency: Duration) {
        self.bytes += bytes as u64;
        self.latencies_micros.record(latency.as_micros() as u64).expect("the histogram grows as needed");
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.rows += other.rows;
        self.retries += other.retries;
        self.bytes += other.bytes;
        self.latencies_micros += other.latencies_micros;
        self
    }
}

pub struct Report {
    pub tally: Tally,
    pub elapsed: Duration,
    pub threads: u32,
    /// The generator's own processor time, which on a shared machine the server could not use.
    pub processor_time: Duration,
}

impl Report {
    fn per_second(&self, amount: u64) -> f64 {
        amount as f64 / self.elapsed.as_secs_f64()
    }

    fn own_nanos_per_row(&self) -> f64 {
        self.processor_time.as_nanos() as f64 / self.tally.rows.max(1) as f64
    }

    fn latencies_ms(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let micros = &self.tally.latencies_micros;
        let percentiles = PERCENTILES.map(|(name, quantile)| (name, micros.value_at_quantile(quantile) as f64));
        let all = [("min", micros.min() as f64), ("avg", micros.mean())].into_iter().chain(percentiles);
        all.chain([("max", micros.max() as f64)]).map(|(name, micros)| (name, micros / 1000.0))
    }

    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({
            "rows": self.tally.rows,
            "bytes": self.tally.bytes,
            "requests": self.tally.latencies_micros.len(),
            "retries": self.tally.retries,
            "threads": self.threads,
            "seconds": self.elapsed.as_secs_f64(),
            "rows_per_second": self.per_second(self.tally.rows),
            "generator_ns_per_row": self.own_nanos_per_row(),
            "latency_ms": self.latencies_ms().collect::<serde_json::Value>(),
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tally: Tally { rows, retries, bytes, latencies_micros }, elapsed, threads, .. } = self;
        let (rate, megabytes) = (self.per_second(*rows), self.per_second(*bytes) / 1e6);
        writeln!(
            formatter,
            "Wrote {rows} rows in {elapsed:.3?} with {threads} threads: {rate:.0} rows/s, {megabytes:.1} MB/s"
        )?;
        let latencies: Vec<_> = self.latencies_ms().map(|(name, ms)| format!("{name} {ms:.2}")).collect();
        writeln!(formatter, "Latency of {} requests, ms: {}", latencies_micros.len(), latencies.join(", "))?;
        write!(formatter, "Retries: {retries}. The generator's own CPU time: {:.0} ns/row", self.own_nanos_per_row())
    }
}

/// The processor time that this process has used.
pub fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only fills in the structure that it is given.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
