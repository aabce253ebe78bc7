//! Wire formats and the client driver.

pub mod backup;
pub mod cluster;
pub mod consumer;
pub mod credentials;
pub mod csv;
pub mod driver;
pub mod encoding;
pub mod gzip;
pub mod influxql;
pub mod json;
pub mod line;
pub mod native;
pub mod opentsdb;
pub mod point;
pub mod prometheus;
pub mod spelling;
pub mod tls;
pub mod ws;
