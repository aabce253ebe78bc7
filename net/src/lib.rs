//! Wire formats and the client driver.

pub mod credentials;
pub mod encoding;
pub mod gzip;
pub mod json;
pub mod line;
pub mod spelling;
