//! Schemaless writes whose text has all arrived, in a frame or a message.

use tidemill_core::Result;
use tidemill_core::runtime::yield_if_needed;

use super::connection::BULK_BUFFER_BYTES;
use super::{Front, User};
use crate::ingest::{Format, WriteOptions, WriteReport};
use crate::metrics;

impl Front {
    /// Stores the good lines, and reports on the others.
    pub(super) async fn write_schemaless(
        &self,
        user: &User,
        format: Format,
        options: WriteOptions,
        text: &[u8],
    ) -> Result<WriteReport> {
        let mut writer = self.lines.writer_of(format, user, options);
        for piece in text.chunks(BULK_BUFFER_BYTES) {
            writer.push(piece).await?;
            yield_if_needed().await;
        }
        writer.finish().await.inspect(metrics::count_write)
    }
}
