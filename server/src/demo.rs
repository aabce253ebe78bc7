//! Sample data for `serve --demo`: a day of readings from a few electricity meters.

use std::f64::consts::TAU;
use std::fmt::Write;

use tidemill_core::{Code, Result};
use tidemill_sql::Session;

const LOCATIONS: [&str; 6] = ["Bakery", "Clinic", "Library", "School", "Station", "Workshop"];
const MINUTES_PER_DAY: i64 = 24 * 60;
const MS_PER_MINUTE: i64 = 60_000;

/// A database of that name may be somebody's own, so one that exists is left alone.
pub async fn create(mut session: Session) -> Result<()> {
    match session.execute("CREATE DATABASE demo").await {
        Err(cause) if cause.code == Code::DATABASE_EXISTS => {
            tracing::info!("the database `demo` exists already, and is left as it is");
            return Ok(());
        }
        outcome => drop(outcome?),
    }
    let columns = "ts TIMESTAMP, current FLOAT, voltage INT, phase FLOAT";
    session.execute(&format!("CREATE STABLE demo.meters ({columns}) TAGS (location VARCHAR(64), groupid INT)")).await?;
    let now = session.cluster.now_nanos() / 1_000_000 / MS_PER_MINUTE;
    for (meter, location) in LOCATIONS.iter().enumerate() {
        let mut sql =
            format!("INSERT INTO demo.d{meter} USING demo.meters TAGS ('{location}', {}) VALUES", 1 + meter % 3);
        let (mut rng, mut drift) = (fastrand::Rng::with_seed(meter as u64), 0.0);
        for minute in now - MINUTES_PER_DAY + 1..=now {
            // Each has its own size and its own busiest hour.
            let day = TAU * (minute + 150 * meter as i64) as f64 / MINUTES_PER_DAY as f64;
            drift = 0.95 * drift + 0.5 * (rng.f64() - 0.5);
            let current = (6.0 + 1.5 * meter as f64) * (1.0 + 0.55 * day.sin() + 0.2 * (3.0 * day).sin()) + drift;
            let (voltage, phase) = (234.0 - 0.4 * current + 2.0 * rng.f64(), 0.3 + 0.004 * current + 0.01 * rng.f64());
            _ = write!(sql, " ({}, {current:.2}, {voltage:.0}, {phase:.3})", minute * MS_PER_MINUTE);
        }
        session.execute(&sql).await?;
    }
    tracing::info!("the table demo.meters has a day of sample readings");
    Ok(())
}
