//! Remote write: decodes its series and their samples. The fields, by number:
//!
//! ```text
//! WriteRequest  1 TimeSeries..., 3 metadata...
//! TimeSeries    1 Label..., 2 Sample..., 3 exemplars..., 4 histograms...
//! Label         1 name, 2 value
//! Sample        1 value, 2 timestamp
//! ```

use tidemill_core::{Result, varint};

use super::Sample;
use super::protobuf::{Wire, fields, repeated};

/// One series of a write. Its parts are checked as they are read.
#[derive(Debug, Clone, Copy)]
pub struct TimeSeries<'a>(&'a [u8]);

/// The series of an inflated `WriteRequest`.
pub fn written_series(message: &[u8]) -> impl Iterator<Item = Result<TimeSeries<'_>>> {
    repeated(message, 1).map(|series| series.map(TimeSeries))
}

impl<'a> TimeSeries<'a> {
    /// Appends the labels undecoded, for [`super::unpack_labels`].
    pub fn pack_labels(self, out: &mut Vec<u8>) -> Result<()> {
        repeated(self.0, 1).try_for_each(|label| label.map(|label| varint::put_bytes(out, label)))
    }

    pub fn samples(self) -> impl Iterator<Item = Result<Sample>> + 'a {
        repeated(self.0, 2).map(|message| {
            fields(message?).try_fold(Sample::default(), |sample, field| {
                Ok(match field? {
                    (1, Wire::Fixed64(bits)) => Sample { value: f64::from_bits(bits), ..sample },
                    (2, Wire::Varint(timestamp)) => Sample { timestamp_ms: timestamp as i64, ..sample },
                    _ => sample,
                })
            })
        })
    }

    /// How many of its samples are native histograms.
    pub fn histograms(self) -> u64 {
        repeated(self.0, 4).flatten().count() as u64
    }
}
