//! The figures of a run.

use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde_json::{Value, json};

const PERCENTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p95", 0.95), ("p99", 0.99), ("p99.9", 0.999)];

/// In microseconds, with three significant digits.
#[derive(Clone)]
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new(3).expect("three digits is a valid precision"))
    }
}

impl Latencies {
    pub fn record(&mut self, latency: Duration) {
        self.0.record(latency.as_micros() as u64).expect("the histogram grows as needed");
    }

    pub fn add(&mut self, other: &Self) {
        self.0 += &other.0;
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    fn figures_ms(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let micros = &self.0;
        let percentiles = PERCENTILES.map(|(name, quantile)| (name, micros.value_at_quantile(quantile) as f64));
        let all = [("min", micros.min() as f64), ("avg", micros.mean())].into_iter().chain(percentiles);
        all.chain([("max", micros.max() as f64)]).map(|(name, micros)| (name, micros / 1000.0))
    }

    pub fn to_json(&self) -> Value {
        self.figures_ms().collect()
    }
}

impl fmt::Display for Latencies {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&Vec::from_iter(self.figures_ms().map(|(name, ms)| format!("{name} {ms:.2}"))).join(", "))
    }
}

/// What became of some writers' requests.
#[derive(Clone, Default)]
pub struct Tally {
    /// Those that were accepted.
    pub rows: u64,
    pub failed_rows: u64,
    pub first_failure: Option<String>,
    pub retries: u64,
    bytes: u64,
    /// From when a request was due.
    latencies: Latencies,
    /// From when it was first sent.
    service_times: Latencies,
}

impl Tally {
    pub fn record(&mut self, rows: u64, bytes: usize, latency: Duration, service_time: Duration) {
        self.rows += rows;
        self.bytes += bytes as u64;
        self.latencies.record(latency);
        self.service_times.record(service_time);
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.rows += other.rows;
        self.failed_rows += other.failed_rows;
        self.first_failure = self.first_failure.or(other.first_failure);
        self.retries += other.retries;
        self.bytes += other.bytes;
        self.latencies.add(&other.latencies);
        self.service_times.add(&other.service_times);
        self
    }
}

#[derive(Clone)]
pub struct Written {
    pub tally: Tally,
    pub elapsed: Duration,
    pub threads: usize,
    /// The generator's own processor time, which on a shared machine the server could not use.
    pub processor_time: Duration,
    /// The rows a second that were asked for.
    pub rate: Option<f64>,
}

impl Written {
    /// The figures of two loads that ran one after the other.
    pub fn then(self, next: Self) -> Self {
        Self {
            tally: self.tally.merge(next.tally),
            elapsed: self.elapsed + next.elapsed,
            threads: self.threads.max(next.threads),
            processor_time: self.processor_time + next.processor_time,
            rate: self.rate,
        }
    }

    fn own_nanos_per_row(&self) -> f64 {
        self.processor_time.as_nanos() as f64 / self.tally.rows.max(1) as f64
    }

    pub fn to_json(&self) -> Value {
        let Self { tally, elapsed, .. } = self;
        let mut figures = json!({
            "rows": tally.rows,
            "failed_rows": tally.failed_rows,
            "bytes": tally.bytes,
            "requests": tally.latencies.count(),
            "retries": tally.retries,
            "threads": self.threads,
            "seconds": elapsed.as_secs_f64(),
            "rows_per_second": per_second(tally.rows, *elapsed),
            "bytes_per_second": per_second(tally.bytes, *elapsed),
            "generator_ns_per_row": self.own_nanos_per_row(),
            "latency_ms": tally.latencies.to_json(),
        });
        if let Some(rate) = self.rate {
            figures["asked_rows_per_second"] = rate.into();
            figures["service_ms"] = tally.service_times.to_json();
        }
        figures
    }
}

impl fmt::Display for Written {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tally, elapsed, threads, .. } = self;
        let Tally { rows, failed_rows, retries, latencies, service_times, .. } = tally;
        let (rate, megabytes) = (per_second(*rows, *elapsed), per_second(tally.bytes, *elapsed) / 1e6);
        writeln!(
            formatter,
            "Wrote {rows} rows in {elapsed:.3?} with {threads} threads: {rate:.0} rows/s, {megabytes:.1} MB/s"
        )?;
        writeln!(formatter, "Latency of {} requests, ms: {latencies}", latencies.count())?;
        if let Some(asked) = self.rate {
            writeln!(
                formatter,
                "That is from when each was due, at {asked} rows/s. From its sending: {service_times}"
            )?;
        }
        if let Some(cause) = &tally.first_failure {
            writeln!(formatter, "The requests with {failed_rows} more rows failed, such as: {cause}")?;
        }
        write!(formatter, "Retries: {retries}. The generator's own CPU time: {:.0} ns/row", self.own_nanos_per_row())
    }
}

pub fn per_second(amount: u64, elapsed: Duration) -> f64 {
    amount as f64 / elapsed.as_secs_f64().max(1e-9)
}

/// The processor time that this process has used.
pub fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only fills in the structure that it is given.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
