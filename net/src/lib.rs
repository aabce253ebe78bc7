//! Wire formats and the client driver.

pub mod line;
